# Gives the program a run for each analysis. That of an object is rebuilt from what the object holds now.

# Whether the folder `run` still has the fit with this log-likelihood.
holds_fit <- function(run, loglik) {
  file.exists(file.path(run, "summary.json")) && identical(read_summary(run)$loglik, loglik)
}

# A fit that `read_fit` has returned, as `held_in` gives that of an object.
held_in_list <- function(fit) {
  if (is.null(fit$record)) {
    fail(sprintf("%s: no longer holds this fit, which an earlier release has read", fit$run), "give the run's folder")
  }
  features <- fit$features[c("name", "accession", "feature_type", "genome")]
  names(features) <- c("gene_symbols", "gene_ids", "feature_types", "genome")
  data <- list(
    cell_names = fit$cells$cell, cells = fit$cells[-1], feature_names = fit$features$feature,
    features = Filter(function(column) any(nzchar(column)), features)
  )
  parts <- fit[c("proportions", "sizes", "batches", "topics", "multipliers")]
  c(parts, list(weights = fit$weights, data = data, notes = c(fit[c("run", "record")], naming_in(fit$summary))))
}

write_held <- function(held, staged) {
  obsm <- list(
    X_topics = held$proportions,
    topic_sizes = if (is.numeric(held$sizes)) as.matrix(held$sizes),
    topic_fit = if (is.numeric(held$origins)) as.matrix(held$origins),
    topic_batches = if (!is.null(held$batches)) list(batch = held$batches)
  )
  multipliers <- if (!is.null(held$multipliers)) as.list(as.data.frame(held$multipliers, optional = TRUE))
  varm <- list(topics = held$topics, topic_multipliers = multipliers, topic_weights = held$weights)
  notes <- c(list(record = held$notes$record, run = held$notes$run), naming_in(held$notes))
  write_names(held$data, staged, obsm, varm, notes)
}

# The counts of a Seurat assay in the order that `data` describes, or NULL if they have other features.
in_order_of <- function(data, counts) {
  if (setequal(counts$names[[1]], data$feature_names)) joined_blocks(list(counts), data$feature_names, data$cell_names)
}

# Calls `restore` with each assay that may have the counts that were fitted, until the program finds that one does.
add_counts <- function(x, held, staged, restore) {
  accepts_fractions <- isTRUE(held$notes$allow_fractional)
  for (assay in unique(c(held$notes$assay, raw_assay(x), assays_of(x)))) {
    counts <- raw_counts_in(x, assay, if (identical(assay, held$notes$assay)) held$notes$layer, accepts_fractions)
    if (is_seurat(x)) counts <- in_order_of(held$data, counts)
    if (is.null(counts)) next
    write_counts(counts, staged)
    if (!is.null(unless_refused(restore(staged = TRUE, force = TRUE, allow_fractional = accepts_fractions)))) {
      is_usual <- assay %in% c(held$notes$assay, raw_assay(x))
      if (!is_usual) warning(sprintf("the assay %s is taken for the fitted counts", quoted(assay)), call. = FALSE)
      break
    }
  }
}

# The folder of a run that stands for `fit`: a path, a fit, or an object with the reduction `name`. An object's counts
# are converted only if the analysis `reads_counts`, and the fit's own store cannot serve.
run_folder <- function(fit, name, scratch, options = list(), reads_counts = FALSE, shown = "`fit`") {
  if (is.character(fit)) {
    return(path.expand(fit))
  }
  if (is_object(fit)) {
    return(restored_folder(held_in(fit, name), if (reads_counts) fit, scratch, options, shown))
  }
  if (!inherits(fit, "topicstream_fit")) {
    fail(sprintf("%s is not a fit", shown), "give a fit, its folder, or an object that `fit_topics` has returned")
  }
  is_in_run <- is.null(fit$summary$restored) && holds_fit(fit$run, fit$summary$loglik)
  if (is_in_run) fit$run else restored_folder(held_in_list(fit), NULL, scratch, options, shown)
}

# Has the program rebuild a run from what is `held`, and if need be from the counts of the object `x`.
restored_folder <- function(held, x, scratch, options, shown) {
  own <- basename(tempfile(""))
  staged <- scratch_place(scratch, paste0(own, ".zarr"), shown)
  # The report is headed by the folder's name.
  folder <- scratch_place(scratch, file.path(own, basename(c(held$notes$run, "run")[1])), shown)
  scratch$shown[[file.path(folder, "cells.parquet")]] <- sprintf("the cells' annotations in %s", shown)
  limits <- options[names(options) %in% c("threads", "memory")]
  restore <- function(...) {
    own <- list(output = folder, cache = file.path(tempdir(), "topicstream-cache"), quiet = TRUE, ...)
    run_program("restore", staged, c(limits, own), scratch$shown)
  }
  write_held(held, staged)
  restore()
  if (!is.null(x) && !nzchar(read_summary(folder)$store)) add_counts(x, held, staged, restore)
  folder
}
