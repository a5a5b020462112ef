# Reads what the program writes.

# The program keeps spreadsheets from running text as a formula by a leading apostrophe.
without_guard <- function(texts) {
  sub("^'(?=[-=+@\t\r])", "", texts, perl = TRUE)
}

# Reads a table. The columns named in `texts` stay text whatever they hold; the others get the type that fits.
read_table <- function(path, texts = character()) {
  separator <- if (endsWith(path, ".csv")) "," else "\t"
  table <- utils::read.csv(
    path, sep = separator, colClasses = "character", na.strings = character(), check.names = FALSE, encoding = "UTF-8"
  )
  typed <- function(column, name) {
    if (name %in% texts || endsWith(name, "topic_name")) {
      return(without_guard(column))
    }
    if (all(column %in% c("true", "false", ""))) {
      return(as.logical(column))
    }
    numbers <- suppressWarnings(as.numeric(column))
    if (all(!is.na(numbers) | column %in% c("", "NA", "NaN"))) numbers else without_guard(column)
  }
  names(table) <- without_guard(names(table))
  table[] <- Map(typed, table, names(table))
  table
}

# Reads a table of names and numbers.
read_matrix <- function(path) {
  read <- function(...) {
    scan(path, sep = ",", quote = "\"", na.strings = character(), quiet = TRUE, encoding = "UTF-8", ...)
  }
  header <- without_guard(read(what = "", nlines = 1))
  columns <- read(what = c(list(""), rep(list(0), length(header) - 1)), skip = 1)
  structure(do.call(cbind, columns[-1]), dimnames = list(without_guard(columns[[1]]), header[-1]))
}

read_summary <- function(run) {
  jsonlite::read_json(file.path(run, "summary.json"), simplifyVector = TRUE)
}

read_text <- function(path) {
  paste0(readLines(path, encoding = "UTF-8"), "\n", collapse = "")
}

guided_files <- c("guided.tsv", "guided-genes.tsv")

has_gene_sets <- function(summary) {
  guided_files[1] %in% names(summary$files)
}

# What an object must keep of the run besides its matrices, as the program reads it. `scales` are the column sums of W.
record_of <- function(run, scales) {
  progress <- file.path(run, "progress.tsv")
  record <- list(
    layout = 2, summary = structure(read_text(file.path(run, "summary.json")), class = "json"),
    progress = if (file.exists(progress)) read_text(progress), scales = I(unname(scales))
  )
  if (has_gene_sets(read_summary(run))) record$guided <- lapply(file.path(run, guided_files), read_text)
  as.character(jsonlite::toJSON(record, auto_unbox = TRUE, null = "null", digits = NA, json_verbatim = TRUE))
}

# Reads all of a finished run.
read_run <- function(run) {
  tables <- local_scratch()$path
  summary <- if (file.exists(file.path(run, "summary.json"))) read_summary(run)
  has_sizes <- "H.parquet" %in% names(summary$files)
  run_program("export", run, list(output = tables, factors = has_sizes, quiet = TRUE))
  if (is.null(summary)) fail(sprintf("%s: the run has not finished", run), "repeat the call that began it")
  table <- function(name) file.path(tables, paste0(name, ".csv"))
  # The headings have the topics' names after their ids.
  by_id <- function(name) `colnames<-`(read_matrix(table(name)), topic_ids(summary$settings$k))
  topics <- by_id("F")
  scales <- if (has_sizes) colSums(read_matrix(table("W"))) / colSums(topics) else numeric()
  has_batches <- file.exists(table("multipliers"))
  guided <- function(at, texts) if (has_gene_sets(summary)) read_table(file.path(run, guided_files[at]), texts)
  parts <- list(
    run = c(summary$restored$run, normalizePath(run))[1],
    proportions = by_id("L"),
    topics = topics,
    sizes = if (has_sizes) drop(read_matrix(table("H")) %*% scales),
    batches = if (has_batches) read_table(table("batches"), c("cell", "batch"))$batch,
    multipliers = if (has_batches) read_matrix(table("multipliers")),
    weights = if (file.exists(table("weights"))) read_matrix(table("weights")),
    cells = read_table(table("cells"), c("cell", "barcode", "sample")),
    features = read_table(table("features"), c("feature", "name", "accession", "feature_type", "genome")),
    progress = if ("progress.tsv" %in% names(summary$files)) read_table(file.path(run, "progress.tsv")),
    summary = summary,
    record = record_of(run, scales),
    guided = guided(1, c("gene_set", "covered_by", "same_as")),
    guided_genes = guided(2, c("topic", "gene_set", "feature", "name", "fate"))
  )
  structure(parts, class = "topicstream_fit")
}

read_fit <- function(fit, name = "topics") {
  if (inherits(fit, "topicstream_fit")) {
    return(fit)
  }
  scratch <- local_scratch()
  folder <- run_folder(fit, name, scratch)
  read <- read_run(folder)
  if (is_object(fit)) read$run <- c(notes_of(fit, name)$run, name)[1]
  read
}

print.topicstream_fit <- function(x, ...) {
  verdict <- if (x$summary$converged) "converged" else "not converged"
  cat(sprintf(
    "A fit of %d topics to %d cells and %d features, %s, in %s\n",
    ncol(x$topics), nrow(x$proportions), nrow(x$topics), verdict, x$run
  ))
  if (!is.null(x$summary$restored$subset)) cat(sprintf("It is a subset: %s\n", x$summary$restored$subset))
  invisible(x)
}

as_fasttopics <- function(fit, name = "topics") {
  fit <- read_fit(fit, name)
  if (is.null(fit$sizes)) fail("`fit` is of an earlier release, and its run is gone", "fit again")
  # fastTopics demands the names that the counts have, and the program has numbered what had none.
  without_numbers <- function(values) {
    if (identical(rownames(values), names_or_numbers(NULL, nrow(values)))) rownames(values) <- NULL
    values
  }
  proportions <- without_numbers(fit$proportions)
  # Its topics sum to 1, also over some of the features. It refuses a size of 0, which an empty cell has.
  covered <- colSums(fit$topics)
  expected <- sweep(proportions, 2, covered, "*")
  is_part <- any(covered < 0.999)
  converted <- list(
    F = without_numbers(if (is_part) sweep(fit$topics, 2, covered, "/") else fit$topics),
    L = if (is_part) expected / rowSums(expected) else proportions,
    s = pmax(rowSums(expected) * unname(fit$sizes), .Machine$double.eps)
  )
  structure(converted, class = c("multinom_topic_model_fit", "list"))
}
