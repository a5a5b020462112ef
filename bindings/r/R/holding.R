# How a Seurat object or a SingleCellExperiment holds a fit. Every part lies where subsetting, sorting and renaming
# take it along: the proportions in a reduction, each cell's size and batch among its annotations, and the topics in
# the reduction's loadings or among the features' annotations.

# The annotations in which the cells or the features keep these `parts` of the fit `name`. Their prefix keeps them
# apart from the user's own.
fit_columns <- function(name, parts = c(sizes = "size", origins = "fit", batches = "batch")) {
  stats::setNames(paste0("topicstream_", column_prefix(name), parts), names(parts))
}

feature_columns <- function(name) {
  fit_columns(name, c(topics = "topics", multipliers = "multipliers", weights = "weights"))
}

is_fit_column <- function(names) grepl("^topicstream_(.*_)?(size|fit|batch)$", names)

reductions_of <- function(x) {
  if (is_seurat(x)) names(x@reductions) else SingleCellExperiment::reducedDimNames(x)
}

# A number for each feature that stays with it under any name. Seurat renames the loadings, but not a reduction's notes.
feature_keys <- function(topics) unname(rowSums(sweep(topics, 2, sqrt(seq_len(ncol(topics))), "*")))

# What has been noted of the fit `name`, or NULL.
notes_of <- function(x, name) {
  if (is_seurat(x)) {
    if (name %in% names(x@reductions)) SeuratObject::Misc(x[[name]])[["topicstream"]]
  } else if (name %in% SingleCellExperiment::reducedDimNames(x)) {
    S4Vectors::metadata(x)[["topicstream"]][[name]]
  }
}

# The names of the object's fits.
fit_names <- function(x) {
  Filter(function(name) !is.null(notes_of(x, name)), reductions_of(x))
}

# These `rows` of a matrix under these `names`, with `fill` for a row of NA.
take_rows <- function(values, rows, names, fill = NA) {
  if (is.null(values)) {
    return(NULL)
  }
  taken <- values[rows, , drop = FALSE]
  taken[is.na(rows), ] <- fill
  rownames(taken) <- names
  taken
}

put_in_experiment <- function(x, name, held, notes) {
  SingleCellExperiment::reducedDim(x, name) <- structure(held$proportions, loadings = held$topics)
  for (part in names(fit_columns(name))) SummarizedExperiment::colData(x)[[fit_columns(name)[[part]]]] <- held[[part]]
  columns <- feature_columns(name)
  for (part in names(columns)) SummarizedExperiment::rowData(x)[[columns[[part]]]] <- held[[part]]
  S4Vectors::metadata(x)$topicstream[[name]] <- notes
  x
}

put_in_seurat <- function(x, name, held, notes, assay) {
  key <- paste0(gsub("[^[:alnum:]]", "", name), "_")
  colnames(held$proportions) <- colnames(held$topics) <- paste0(key, seq_len(ncol(held$topics)))
  by_feature <- Filter(Negate(is.null), held[c("multipliers", "weights")])
  if (length(by_feature) > 0) notes <- c(notes, by_feature, list(keys = feature_keys(held$topics)))
  # Seurat names a graph after its reduction's assay, and then looks for it under that of the default assay.
  default <- SeuratObject::DefaultAssay(x)
  has_cells <- all(rownames(held$proportions) %in% colnames(x[[default]]))
  x[[name]] <- SeuratObject::CreateDimReducObject(
    held$proportions, held$topics,
    assay = if (is.null(assay) && has_cells) default else notes$assay, key = key, misc = list(topicstream = notes)
  )
  rows <- match(rownames(x[[]]), rownames(held$proportions))
  for (part in names(fit_columns(name))) x@meta.data[[fit_columns(name)[[part]]]] <- held[[part]][rows]
  x
}

# Puts a fit into `x`. `rows` has the fit's row for each of the cells and features that `data` describes, and `notes`
# says where the counts are.
put_fit <- function(x, name, fit, data, rows, notes, assay) {
  if (anyNA(rows$cells)) {
    warning(sprintf("%d cells were left out of the fit, and are NA", sum(is.na(rows$cells))), call. = FALSE)
  }
  names <- if (is_seurat(x)) data[c("feature_names", "cell_names")] else dimnames(x)
  held <- list(
    proportions = take_rows(fit$proportions, rows$cells, names[[2]]),
    sizes = unname(fit$sizes[rows$cells]),
    origins = ifelse(is.na(rows$cells), NA_real_, abs(c(fit$summary$loglik, NA_real_)[1])),
    batches = if (!is.null(fit$batches)) unname(fit$batches[rows$cells]),
    topics = take_rows(fit$topics, rows$features, names[[1]], 0),
    multipliers = take_rows(fit$multipliers, rows$features, names[[1]]),
    weights = take_rows(fit$weights, rows$features, names[[1]], 0)
  )
  notes <- c(list(run = fit$run, loglik = fit$summary$loglik, record = fit$record), naming_in(fit$summary), notes)
  x <- without_topic_columns(x, name)
  x <- if (is_seurat(x)) put_in_seurat(x, name, held, notes, assay) else put_in_experiment(x, name, held, notes)
  with_topic_columns(x, name)
}

held_in_seurat <- function(x, name, notes) {
  proportions <- SeuratObject::Embeddings(x, name)
  topics <- SeuratObject::Loadings(x, name, projected = FALSE)
  assay <- x[[if (isTRUE(notes$assay %in% assays_of(x))) notes$assay else raw_assay(x)]]
  features <- rownames(assay)
  if (!any(features %in% rownames(topics))) features <- rownames(topics)
  cells <- intersect(colnames(assay), rownames(proportions))
  topics <- if (length(topics) > 0) take_rows(topics, match(features, rownames(topics)), features, 0)
  noted <- function(values) if (!is.null(topics)) take_rows(values, match(feature_keys(topics), notes$keys), features)
  list(
    data = describe_object(x, list(features, cells)),
    proportions = proportions[cells, , drop = FALSE],
    annotations = x[[]][cells, , drop = FALSE],
    topics = topics,
    multipliers = noted(notes$multipliers),
    weights = noted(notes$weights)
  )
}

held_in_experiment <- function(x, name, notes) {
  proportions <- SingleCellExperiment::reducedDim(x, name)
  features <- SummarizedExperiment::rowData(x)
  # The first layout had the topics only as an attribute, which subsetting leaves behind.
  earlier <- attr(proportions, "loadings")
  is_usable <- is.null(notes$record) && !is.null(rownames(x)) && identical(rownames(earlier), rownames(x))
  list(
    data = describe_object(x, NULL),
    proportions = as.matrix(proportions),
    annotations = SummarizedExperiment::colData(x),
    topics = if (is_usable) earlier else features[[feature_columns(name)[["topics"]]]],
    multipliers = features[[feature_columns(name)[["multipliers"]]]],
    weights = features[[feature_columns(name)[["weights"]]]]
  )
}

# The fit `name` of an object, in the object's own order, with its `notes` and the `data` that describe the rows.
held_in <- function(x, name) {
  if (!name %in% reductions_of(x)) {
    remedy <- "fit it, or after merging or converting a fitted object put its fit back with `add_topics`"
    if (length(fit_names(x)) > 0) remedy <- paste("choose `name` from", quoted(fit_names(x)))
    fail(sprintf("the object has no fit called %s", quoted(name)), remedy)
  }
  notes <- notes_of(x, name)
  # An object of the first layout holds too little, and gets the rest from its run.
  if (!is.null(notes) && is.null(notes$record) && holds_fit(notes$run, notes$loglik)) {
    upgraded <- unless_refused(suppressWarnings(add_topics(x, notes$run, name)))
    if (!is.null(upgraded)) {
      return(held_in(upgraded, name))
    }
  }
  held <- if (is_seurat(x)) held_in_seurat(x, name, notes) else held_in_experiment(x, name, notes)
  c(held, lapply(fit_columns(name), function(column) held$annotations[[column]]), list(notes = notes))
}

# The row in the run `folder` of each cell and feature of the object that is `staged`, or NA.
match_rows <- function(folder, staged, scratch, has_counts = TRUE) {
  printed <- run_program("match-rows", c(folder, staged), list(staged = has_counts, quiet = TRUE), scratch$shown)
  rows <- lapply(strsplit(printed, " ", fixed = TRUE), as.integer)
  stats::setNames(lapply(rows, function(own) replace(own, own == 0, NA)), c("cells", "features"))
}

add_topics <- function(x, fit, name = "topics", assay = NULL) {
  if (!is_object(x)) fail("`x` cannot hold a reduction", "give a Seurat object or a SingleCellExperiment")
  scratch <- local_scratch()
  folder <- run_folder(fit, if (is_object(fit) && name %in% fit_names(fit)) name else "topics", scratch)
  chosen <- if (is.null(assay)) raw_assay(x) else assay
  if (is_seurat(x)) require_choice(chosen, assays_of(x), "assay")
  data <- describe_object(x, if (is_seurat(x)) dimnames(x[[chosen]]))
  staged <- scratch_place(scratch, "object.zarr", "`x`")
  write_names(data, staged)
  # Where the names are not enough, the counts must show which cell is which.
  rows <- tryCatch(match_rows(folder, staged, scratch, has_counts = FALSE), topicstream_error = function(error) {
    counts <- raw_counts_in(x, chosen)
    if (is.null(counts)) stop(error)
    write_counts(counts, staged)
    match_rows(folder, staged, scratch)
  })
  put_fit(x, name, read_run(folder), data, rows, list(assay = chosen), assay)
}
