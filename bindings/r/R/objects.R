# Takes counts, annotations and coordinates out of Seurat and SingleCellExperiment objects.

is_seurat <- function(x) inherits(x, "Seurat")

is_experiment <- function(x) isS4(x) && methods::is(x, "SingleCellExperiment")

is_object <- function(x) is_seurat(x) || is_experiment(x)

quoted <- function(names) paste(dQuote(names, FALSE), collapse = ", ")

require_choice <- function(chosen, choices, argument) {
  if (length(chosen) != 1 || !chosen %in% choices) {
    cause <- sprintf("there is no %s %s", argument, quoted(chosen))
    fail(cause, sprintf("choose `%s` from %s", argument, quoted(choices)))
  }
}

# The first two coordinates of the embeddings that the report can draw, under AnnData's names. `read` gives those of
# a name.
known_embeddings <- function(names, read) {
  known <- c(X_umap = "umap", X_tsne = "tsne", spatial = "spatial")
  # An object without reductions has NULL for their names.
  found <- stats::setNames(as.character(names)[match(known, tolower(names))], names(known))
  usable <- Filter(function(own) is.numeric(own) && ncol(own) >= 2, lapply(found[!is.na(found)], read))
  lapply(usable, function(coordinates) coordinates[, 1:2, drop = FALSE])
}

# The layers of a Seurat assay. Before version 5 they are slots.
layers_of <- function(assay) {
  if (inherits(assay, "StdAssay")) {
    return(getExportedValue("SeuratObject", "Layers")(assay))
  }
  Filter(function(layer) all(dim(methods::slot(assay, layer)) > 0), c("counts", "data"))
}

# The layers that make up `layer`. Seurat 5 splits one by sample, as in "counts.donor1".
parts_of <- function(assay, layer) {
  layers <- layers_of(assay)
  if (layer %in% layers) layer else layers[startsWith(layers, paste0(layer, "."))]
}

seurat_counts <- function(assay, layer) {
  parts <- parts_of(assay, layer)
  if (length(parts) == 0) require_choice(layer, layers_of(assay), "layer")
  if (!inherits(assay, "StdAssay")) {
    return(in_blocks(methods::slot(assay, layer)))
  }
  read <- function(part) in_blocks(getExportedValue("SeuratObject", "LayerData")(assay, layer = part))
  joined_blocks(lapply(parts, read), rownames(assay), colnames(assay))
}

assays_of <- function(x) {
  if (is_seurat(x)) names(x@assays) else SummarizedExperiment::assayNames(x)
}

# The assay with the raw counts. Seurat's default assay may be derived from it, by SCTransform or by integration.
raw_assay <- function(x) {
  if (!is_seurat(x)) {
    return("counts")
  }
  default <- SeuratObject::DefaultAssay(x)
  is_raw <- function(name) !inherits(x[[name]], "SCTAssay") && length(parts_of(x[[name]], "counts")) > 0
  models <- if (inherits(x[[default]], "SCTAssay")) x[[default]]@SCTModel.list
  origins <- unlist(lapply(models, methods::slot, "umi.assay"))
  c(Filter(is_raw, intersect(c(default, origins, "RNA"), assays_of(x))), default)[[1]]
}

# The `assay` to fit, which by default is the raw one. The user is told if that is not the one they may expect.
assay_to_fit <- function(x, assay) {
  chosen <- if (is.null(assay)) raw_assay(x) else assay
  require_choice(chosen, assays_of(x), "assay")
  default <- if (is_seurat(x) && is.null(assay)) SeuratObject::DefaultAssay(x) else chosen
  if (is_seurat(x) && inherits(x[[chosen]], "SCTAssay")) {
    warning(sprintf("the assay %s has SCTransform's corrected counts, not raw ones", quoted(chosen)), call. = FALSE)
  } else if (chosen != default) {
    message(sprintf("taking the raw counts of the assay %s, not %s", quoted(chosen), quoted(default)))
  }
  chosen
}

counts_in <- function(x, assay, layer = NULL) {
  if (is_seurat(x)) {
    seurat_counts(x[[assay]], if (is.null(layer)) "counts" else layer)
  } else {
    in_blocks(SummarizedExperiment::assay(x, assay))
  }
}

# What messages call those counts.
counts_name <- function(x, assay, layer = NULL) {
  if (is_seurat(x)) {
    sprintf("the layer %s of the assay %s", quoted(if (is.null(layer)) "counts" else layer), quoted(assay))
  } else {
    sprintf("the assay %s", quoted(assay))
  }
}

# The counts of an assay, or NULL if it has none or they are not whole numbers.
raw_counts_in <- function(x, assay, layer = NULL, accepts_fractions = FALSE) {
  counts <- if (assay %in% assays_of(x)) unless_refused(counts_in(x, assay, layer))
  if (!is.null(counts) && (accepts_fractions || starts_with_counts(counts))) counts
}

# Unnamed cells and features are numbered from 0, as the program numbers them.
names_or_numbers <- function(names, count) {
  if (is.null(names)) as.character(seq_len(count) - 1L) else ifelse(is.na(names), "NA", names)
}

# The names and annotations of an object's cells and features. Of a Seurat object, those that `names` lists.
describe_object <- function(x, names, left_out = copied_shares_in(x)) {
  if (is_seurat(x)) {
    read <- function(name) {
      coordinates <- SeuratObject::Embeddings(x, name)
      coordinates[match(names[[2]], rownames(coordinates)), , drop = FALSE]
    }
    data <- list(cells = x[[]][names[[2]], , drop = FALSE], embeddings = known_embeddings(names(x@reductions), read))
  } else {
    names <- dimnames(x)
    read <- function(name) as.matrix(SingleCellExperiment::reducedDim(x, name))
    data <- list(
      cells = as.list(SummarizedExperiment::colData(x)),
      features = as.list(SummarizedExperiment::rowData(x)),
      embeddings = known_embeddings(SingleCellExperiment::reducedDimNames(x), read)
    )
    if (methods::is(x, "SpatialExperiment")) {
      read <- function(name) getExportedValue("SpatialExperiment", "spatialCoords")(x)
      data$embeddings <- utils::modifyList(known_embeddings("spatial", read), data$embeddings)
    }
  }
  data$cells <- as.list(data$cells)[!is_fit_column(names(data$cells)) & !names(data$cells) %in% left_out]
  names <- Map(names_or_numbers, list(names[[1]], names[[2]]), if (is_seurat(x)) lengths(names) else dim(x))
  c(data, list(feature_names = names[[1]], cell_names = names[[2]]))
}

gather_object <- function(x, assay, layer) {
  # Another layer than the counts is one of the assay that the user is working with.
  if (is.null(assay) && any(layer != "counts")) assay <- SeuratObject::DefaultAssay(x)
  assay <- assay_to_fit(x, assay)
  counts <- counts_in(x, assay, layer)
  data <- describe_object(x, counts$names, left_out = copies_in(x))
  c(data, list(counts = counts, assay = assay, shown = counts_name(x, assay, layer)))
}

gather_matrix <- function(x, orientation) {
  is_transposed <- identical(orientation, "cells-by-features") && length(dim(x)) == 2
  counts <- in_blocks(if (is_transposed) Matrix::t(if (is.data.frame(x)) as.matrix(x) else x) else x)
  list(
    counts = counts, shown = "`x`",
    feature_names = names_or_numbers(counts$names[[1]], counts$shape[1]),
    cell_names = names_or_numbers(counts$names[[2]], counts$shape[2])
  )
}

# The counts of `x` in blocks, with all that is known of their cells and features.
gather <- function(x, assay, layer, orientation) {
  if ((!is.null(layer) && !is_seurat(x)) || (!is.null(assay) && !is_object(x))) {
    fail("`assay` or `layer` does not apply to this kind of `x`", "leave it out")
  }
  if (!is.null(orientation)) {
    require_choice(orientation, c("features-by-cells", if (!is_object(x)) "cells-by-features"), "orientation")
  }
  data <- if (is_object(x)) gather_object(x, assay, layer) else gather_matrix(x, orientation)
  if (any(data$counts$shape == 0)) {
    fail(sprintf("%s has no cells or no features", data$shown), "choose an `assay` and a `layer` that hold raw counts")
  }
  data
}
