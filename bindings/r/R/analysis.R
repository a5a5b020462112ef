# What is done with a fit.

# Runs an analysis of `fit` that writes a table, and reads that. `texts` are its columns of text.
analyse <- function(command, fit, name, options, texts, scratch, reads_counts = FALSE) {
  folder <- run_folder(fit, name, scratch, options, reads_counts)
  path <- file.path(scratch$path, "table.csv")
  run_program(command, folder, c(stage_labels(options, scratch), output = path), scratch$shown)
  summary <- read_summary(folder)
  # Without counts of its own, a part of a fit has the markers of the whole.
  is_own <- !reads_counts || nzchar(summary$store)
  table <- read_table(path, texts)
  structure(table, subset = if (is_own) summary$restored$subset, colours = summary$topic_colours)
}

# The names under which the program knows some annotations of `fit`.
stored_names <- function(names, fit) {
  if (is_object(fit) && length(names) > 0) stored_name(names) else names
}

describe_topics <- function(fit, name = "topics", ...) {
  scratch <- local_scratch()
  analyse("describe", fit, name, list(...), c("topic", "kind", "marks", "top_genes"), scratch, reads_counts = TRUE)
}

topic_markers <- function(fit, name = "topics", ...) {
  scratch <- local_scratch()
  analyse("markers", fit, name, list(...), c("topic", "feature", "name"), scratch, reads_counts = TRUE)
}

topic_intervals <- function(fit, level = 0.9, name = "topics", ...) {
  scratch <- local_scratch()
  analyse("intervals", fit, name, list(level = level, ...), "cell", scratch, reads_counts = TRUE)
}

# What the report calls sets that are not in a file, unless the user names them.
name_of_collection <- function(gene_sets) {
  if (is.data.frame(gene_sets)) {
    sprintf("a table of %d rows", nrow(gene_sets))
  } else if (is.list(gene_sets)) {
    paste(c(names(gene_sets)[1], if (length(gene_sets) > 1) c("and", length(gene_sets) - 1, "more")), collapse = " ")
  }
}

topic_enrichment <- function(fit, gene_sets, name = "topics", ...) {
  scratch <- local_scratch()
  options <- list(gene_sets = stage_gene_sets(gene_sets, scratch), ...)
  if (is.null(options$collection)) options$collection <- name_of_collection(gene_sets)
  analyse("enrich", fit, name, options, c("topic", "gene_set", "leading_genes"), scratch, reads_counts = TRUE)
}

# The levels of the column `by` from the lowest up, if that is an ordered factor in one of these data frames.
ranking_of <- function(by, tables) {
  column <- Find(Negate(is.null), lapply(Filter(is.data.frame, tables), `[[`, by))
  if (is.ordered(column)) levels(column)
}

topic_contrast <- function(fit, by, sample, covariate = NULL, numeric_covariate = NULL, name = "topics", ...,
                           within = NULL, sample_table = NULL) {
  scratch <- local_scratch()
  design <- list(by = by, sample = sample, covariate = covariate, numeric_covariate = numeric_covariate)
  options <- c(lapply(c(design, within = within), stored_names, fit), list(...))
  if (is.logical(options$reference)) options$reference <- as.character(options$reference)
  if (length(dim(sample_table)) == 2) sample_table <- as.data.frame(sample_table, optional = TRUE)
  options$ranking <- ranking_of(by, list(sample_table, options$cell_table))
  if (is.data.frame(sample_table)) {
    sample_table <- stage_table(with_row_names(sample_table, "row names"), "sample_table", scratch)
  }
  if (is.null(options$replicates)) options$replicates <- file.path(scratch$path, "replicates.csv")
  texts <- c("topic", "sample", "level", "group")
  effects <- analyse("contrast", fit, name, c(options, sample_table = sample_table), texts, scratch)
  replicates <- read_table(path.expand(options$replicates), texts)
  reference <- if (any(effects$level %in% replicates$level)) setdiff(replicates$level, effects$level)
  structure(effects, by = by, reference = reference, replicates = replicates)
}

is_table <- function(x) !is_object(x) && length(dim(x)) == 2

# The path of a run, or of a table of programs. A matrix without names has the `features` in their order.
stage_topics <- function(fit, argument, name, options, scratch, features = NULL) {
  if (!is_table(fit)) {
    return(run_folder(fit, name, scratch, options, shown = sprintf("`%s`", argument)))
  }
  if (!is.data.frame(fit)) {
    fit <- as.matrix(fit)
    if (is.null(rownames(fit)) && ncol(fit) > nrow(fit)) fit <- t(fit)
    if (is.null(rownames(fit)) && nrow(fit) != length(features)) {
      fail(sprintf("the matrix of programs in `%s` has no names", argument), "name its rows after the features")
    }
    if (is.null(rownames(fit))) rownames(fit) <- features
    if (is.null(colnames(fit))) colnames(fit) <- paste0("k", seq_len(ncol(fit)))
  }
  stage_table(with_row_names(fit, "feature"), argument, scratch)
}

project_topics <- function(fit, x, batch = NULL, assay = NULL, layer = NULL, transfer = NULL, name = "topics", ...) {
  scratch <- local_scratch()
  path <- file.path(scratch$path, "table.csv")
  transfer <- stored_names(transfer, fit)
  options <- list(batch = batch, assay = assay, layer = layer, transfer = transfer, output = path, ...)
  if (is_table(fit) && is.null(unlist(dimnames(fit)))) options$match_by_number <- TRUE
  staged <- stage_counts(x, options, scratch)
  run_on_counts("project", x, staged, scratch, stage_topics(fit, "fit", name, options, scratch, staged$feature_names))
  read_table(path, c("cell", "cell_original", transfer))
}

compare_topics <- function(fits, name = "topics", ...) {
  if (inherits(fits, "topicstream_fit") || !is.vector(fits)) fits <- list(fits)
  scratch <- local_scratch()
  stage <- function(at) stage_topics(fits[[at]], sprintf("fits[[%d]]", at), name, list(...), scratch)
  paths <- vapply(seq_along(fits), stage, "")
  folder <- file.path(scratch$path, "comparison")
  run_program("compare", paths, list(output = folder, ...), scratch$shown)
  # A source is called after its run's folder while it has one.
  for (path in Filter(dir.exists, intersect(paths, names(scratch$shown)))) {
    scratch$shown[[path]] <- c(read_summary(path)$restored$run, scratch$shown[[path]])[1]
  }
  texts <- c("source", "topic", "other_source", "other_topic", "members", "top_features")
  read <- function(file) {
    table <- read_table(file.path(folder, file), texts)
    table[] <- lapply(table, function(column) if (is.character(column)) as_shown(column, scratch$shown) else column)
    table
  }
  lapply(c(matches = "matches.tsv", groups = "groups.tsv"), read)
}

topic_report <- function(fit, out, group_by = NULL, name = "topics", ...) {
  scratch <- local_scratch()
  options <- stage_labels(list(output = out, group_by = stored_names(group_by, fit), ...), scratch)
  folder <- run_folder(fit, name, scratch, options, reads_counts = TRUE)
  run_program("report", folder, options, scratch$shown)
  invisible(out)
}

export_topics <- function(fit, out, format = NULL, name = "topics", ...) {
  scratch <- local_scratch()
  options <- list(output = out, format = format, ...)
  reads_counts <- identical(format, "cnmf") || !is.null(options[["intervals"]])
  folder <- run_folder(fit, name, scratch, options, reads_counts)
  run_program("export", folder, options, scratch$shown)
  invisible(out)
}
