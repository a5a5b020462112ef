# What is done with a fit.

# Calls `write` with a path in a scratch folder, and reads the table that it writes there.
table_from <- function(write, texts) {
  scratch <- tempfile()
  dir.create(scratch)
  on.exit(unlink(scratch, recursive = TRUE))
  write(file.path(scratch, "table.csv"))
  read_table(file.path(scratch, "table.csv"), texts)
}

# Writes those `columns` of an object's annotations to `path` and returns it, if they or the cells have changed
# since the fit. Otherwise the run's own annotations serve.
changed_labels <- function(fit, name, columns, path) {
  if (!is_object(fit) || length(columns) == 0) {
    return(NULL)
  }
  now <- cell_annotations(fit)
  now <- c(list(cell = names_or_numbers(colnames(fit), ncol(fit))), now[intersect(columns, names(now))])
  then <- read_fit(fit, name)$cells
  if (identical(lapply(now, as.character), lapply(then[intersect(names(now), names(then))], as.character))) {
    return(NULL)
  }
  utils::write.csv(data.frame(now, check.names = FALSE), path, row.names = FALSE, fileEncoding = "UTF-8")
  path
}

topic_markers <- function(fit, name = "topics", ...) {
  write <- function(path) run_program("markers", run_folder(fit, name), list(output = path, ...))
  table_from(write, c("topic", "feature", "name"))
}

topic_enrichment <- function(fit, gene_sets, name = "topics", ...) {
  write <- function(path) run_program("enrich", run_folder(fit, name), list(gene_sets = gene_sets, output = path, ...))
  table_from(write, c("topic", "gene_set", "leading_genes"))
}

topic_contrast <- function(fit, by, sample, covariate = NULL, numeric_covariate = NULL, name = "topics", ...) {
  design <- list(by = by, sample = sample, covariate = covariate, numeric_covariate = numeric_covariate)
  write <- function(path) {
    labels <- changed_labels(fit, name, unlist(design), file.path(dirname(path), "labels.csv"))
    options <- utils::modifyList(list(output = path, cell_table = labels), list(...))
    run_program("contrast", run_folder(fit, name), c(design, options))
  }
  table_from(write, c("topic", "level"))
}

project_topics <- function(fit, x, batch = NULL, assay = NULL, layer = NULL, transfer = NULL, name = "topics", ...) {
  options <- list(batch = batch, assay = assay, layer = layer, transfer = transfer, ...)
  write <- function(path) run_on_counts("project", x, dirname(path), c(options, output = path), run_folder(fit, name))
  table_from(write, c("cell", transfer))
}

compare_topics <- function(fits, name = "topics", ...) {
  if (inherits(fits, "topicstream_fit")) fits <- list(fits)
  folder <- tempfile()
  on.exit(unlink(folder, recursive = TRUE))
  run_program("compare", vapply(fits, run_folder, "", name), list(output = folder, ...))
  texts <- c("source", "topic", "other_source", "other_topic", "members", "top_features")
  lapply(c(matches = "matches.tsv", groups = "groups.tsv"), function(file) read_table(file.path(folder, file), texts))
}

topic_report <- function(fit, out, group_by = NULL, name = "topics", ...) {
  labels <- changed_labels(fit, name, group_by, tempfile(fileext = ".csv"))
  on.exit(unlink(labels))
  options <- utils::modifyList(list(output = out, group_by = group_by, groups = labels), list(...))
  run_program("report", run_folder(fit, name), options)
  invisible(out)
}
