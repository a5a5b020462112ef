# Takes counts out of Seurat and SingleCellExperiment objects, and puts results into them.

is_seurat <- function(x) inherits(x, "Seurat")

is_experiment <- function(x) isS4(x) && methods::is(x, "SingleCellExperiment")

is_object <- function(x) is_seurat(x) || is_experiment(x)

require_choice <- function(chosen, choices, argument) {
  if (!chosen %in% choices) {
    fail(sprintf("there is no %s %s", argument, dQuote(chosen, FALSE)), sprintf(
      "choose `%s` from %s", argument, paste(dQuote(choices, FALSE), collapse = ", ")
    ))
  }
}

cell_annotations <- function(x) {
  if (is_seurat(x)) x[[]] else as.data.frame(SummarizedExperiment::colData(x), optional = TRUE)
}

# The coordinates that the report can draw, under AnnData's names. `read` gives those of a name.
known_embeddings <- function(names, read) {
  known <- c(X_umap = "umap", X_tsne = "tsne", spatial = "spatial")
  # An object without reductions has NULL for their names.
  found <- stats::setNames(as.character(names)[match(known, tolower(names))], names(known))
  Filter(function(coordinates) ncol(coordinates) >= 2, lapply(found[!is.na(found)], read))
}

seurat_counts <- function(assay, layer) {
  # Seurat 5 calls its slots layers, and may split one by sample.
  if (!inherits(assay, "Assay5")) {
    require_choice(layer, c("counts", "data"), "layer")
    return(methods::slot(assay, layer))
  }
  layers <- getExportedValue("SeuratObject", "Layers")(assay)
  if (!layer %in% layers && any(startsWith(layers, paste0(layer, ".")))) {
    fail(sprintf("the layer %s is split", dQuote(layer, FALSE)), "join its parts with SeuratObject::JoinLayers()")
  }
  require_choice(layer, layers, "layer")
  getExportedValue("SeuratObject", "LayerData")(assay, layer = layer)
}

from_seurat <- function(x, assay, layer) {
  require_choice(assay, SeuratObject::Assays(x), "assay")
  counts <- seurat_counts(x[[assay]], if (is.null(layer)) "counts" else layer)
  read <- function(name) {
    coordinates <- SeuratObject::Embeddings(x, name)
    coordinates[match(colnames(counts), rownames(coordinates)), , drop = FALSE]
  }
  cells <- cell_annotations(x)[colnames(counts), , drop = FALSE]
  list(counts = counts, cells = cells, embeddings = known_embeddings(names(x@reductions), read))
}

from_experiment <- function(x, assay) {
  require_choice(assay, SummarizedExperiment::assayNames(x), "assay")
  read <- function(name) as.matrix(SingleCellExperiment::reducedDim(x, name))
  list(
    counts = SummarizedExperiment::assay(x, assay),
    cells = cell_annotations(x),
    features = as.data.frame(SummarizedExperiment::rowData(x), optional = TRUE),
    embeddings = known_embeddings(SingleCellExperiment::reducedDimNames(x), read)
  )
}

assay_of <- function(x, assay) {
  if (!is.null(assay)) assay else if (is_seurat(x)) SeuratObject::DefaultAssay(x) else "counts"
}

# Unnamed cells and features are numbered from 0, as the program numbers them.
names_or_numbers <- function(names, count) {
  if (is.null(names)) as.character(seq_len(count) - 1L) else ifelse(is.na(names), "NA", names)
}

as_sparse <- function(counts) {
  if (is.data.frame(counts)) counts <- as.matrix(counts)
  if (length(dim(counts)) != 2 || (is.matrix(counts) && !is.numeric(counts) && !is.logical(counts))) {
    fail("`x` holds no counts", "give a matrix of numbers, a Seurat object, a SingleCellExperiment or paths")
  }
  if (any(dim(counts) == 0)) {
    fail("`x` has no cells or no features", "choose an `assay` and a `layer` that hold raw counts")
  }
  if (!is.matrix(counts) && !methods::is(counts, "Matrix")) counts <- methods::as(counts, "dgCMatrix")
  methods::as(methods::as(methods::as(counts, "CsparseMatrix"), "generalMatrix"), "dMatrix")
}

# The counts of `x` as a dgCMatrix of features by cells, with all that is known of those.
gather <- function(x, assay, layer, orientation) {
  if ((!is.null(layer) && !is_seurat(x)) || (!is.null(assay) && !is_object(x))) {
    fail("`assay` or `layer` does not apply to this kind of `x`", "leave it out")
  }
  data <- if (is_seurat(x)) {
    from_seurat(x, assay_of(x, assay), layer)
  } else if (is_experiment(x)) {
    from_experiment(x, assay_of(x, assay))
  } else {
    list(counts = x)
  }
  data$counts <- as_sparse(data$counts)
  if (!is.null(orientation)) {
    require_choice(orientation, c("features-by-cells", if (!is_object(x)) "cells-by-features"), "orientation")
    if (orientation == "cells-by-features") data$counts <- Matrix::t(data$counts)
  }
  data$cell_names <- names_or_numbers(colnames(data$counts), ncol(data$counts))
  data$feature_names <- names_or_numbers(rownames(data$counts), nrow(data$counts))
  data
}

# The rows of `table` for `names`, with `fill` for those that the fit left out.
rows_for <- function(table, names, what, fill) {
  if (nrow(table) == length(names) && (anyDuplicated(names) > 0 || identical(rownames(table), names))) {
    rownames(table) <- names
    return(table)
  }
  rows <- match(names, rownames(table))
  if (all(is.na(rows)) || anyDuplicated(names) > 0) {
    fail(sprintf("the object's %s cannot be matched with the fit's", what), "give the object that was fitted")
  }
  table <- table[rows, , drop = FALSE]
  table[is.na(rows), ] <- fill
  rownames(table) <- names
  table
}

add_topics <- function(x, fit, name = "topics", assay = NULL) {
  if (!is_object(x)) fail("`x` cannot hold a reduction", "give a Seurat object or a SingleCellExperiment")
  fit <- read_fit(fit)
  part <- if (is_seurat(x)) x[[assay_of(x, assay)]] else x
  proportions <- rows_for(fit$proportions, names_or_numbers(colnames(part), ncol(part)), "cells", NA)
  if (anyNA(proportions)) {
    warning(sprintf("%d cells were left out of the fit, and are NA", sum(is.na(proportions[, 1]))), call. = FALSE)
  }
  features <- names_or_numbers(rownames(part), nrow(part))
  topics <- fit$topics
  # An object may know the features of a file by their symbols, which Seurat also makes unique and rids of "_".
  if (!any(features %in% rownames(topics))) rownames(topics) <- make.unique(fit$features$name)
  if (is_seurat(x)) rownames(topics) <- chartr("_", "-", rownames(topics))
  topics <- rows_for(topics, features, "features", 0)
  noted <- list(run = fit$run, loglik = fit$summary$loglik)
  if (is_experiment(x)) {
    rownames(proportions) <- colnames(x)
    SingleCellExperiment::reducedDim(x, name) <- structure(proportions, loadings = topics)
    S4Vectors::metadata(x)$topicstream[[name]] <- noted
    return(x)
  }
  key <- paste0(gsub("[^[:alnum:]]", "", name), "_")
  colnames(proportions) <- colnames(topics) <- paste0(key, seq_len(ncol(topics)))
  x[[name]] <- SeuratObject::CreateDimReducObject(
    proportions, topics, assay = assay_of(x, assay), key = key, misc = list(topicstream = noted)
  )
  x
}

# What `add_topics` has noted of the run behind a reduction, or NULL.
noted_run <- function(x, name) {
  if (is_seurat(x) && name %in% SeuratObject::Reductions(x)) {
    SeuratObject::Misc(x[[name]])$topicstream
  } else if (is_experiment(x)) {
    S4Vectors::metadata(x)$topicstream[[name]]
  }
}
