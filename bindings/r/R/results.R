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
    if (name %in% texts) {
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

# The folder of a fit, of a reduction of an object, or a path.
run_folder <- function(fit, name = "topics") {
  if (is.character(fit)) {
    return(path.expand(fit))
  }
  is_fit <- inherits(fit, "topicstream_fit")
  noted <- if (is_fit) list(run = fit$run, loglik = fit$summary$loglik) else noted_run(fit, name)
  if (is.null(noted) || !file.exists(file.path(noted$run, "summary.json"))) {
    fail("`fit` names no run that still exists", "give the run's folder; a run outlasts the session only with `out`")
  }
  if (read_summary(noted$run)$loglik != noted$loglik) {
    fail(sprintf("%s: holds another fit now", noted$run), "give that folder, or fit again")
  }
  noted$run
}

read_fit <- function(fit, name = "topics") {
  if (inherits(fit, "topicstream_fit")) {
    return(fit)
  }
  run <- run_folder(fit, name)
  tables <- tempfile()
  on.exit(unlink(tables, recursive = TRUE))
  run_program("export", run, list(output = tables, factors = TRUE, quiet = TRUE))
  if (!file.exists(file.path(run, "summary.json"))) {
    fail(sprintf("%s: the run has not finished", run), "repeat the call that began it")
  }
  table <- function(name) file.path(tables, paste0(name, ".csv"))
  parts <- list(
    run = normalizePath(run),
    proportions = read_matrix(table("L")),
    topics = read_matrix(table("F")),
    sizes = drop(read_matrix(table("H")) %*% colSums(read_matrix(table("W")))),
    multipliers = if (file.exists(table("multipliers"))) read_matrix(table("multipliers")),
    cells = read_table(table("cells"), c("cell", "barcode", "sample")),
    features = read_table(table("features"), c("feature", "name", "accession", "feature_type", "genome")),
    progress = read_table(file.path(run, "progress.tsv")),
    summary = read_summary(run)
  )
  structure(parts, class = "topicstream_fit")
}

print.topicstream_fit <- function(x, ...) {
  verdict <- if (x$summary$converged) "converged" else "not converged"
  cat(sprintf(
    "A fit of %d topics to %d cells and %d features, %s, in %s\n",
    ncol(x$topics), nrow(x$proportions), nrow(x$topics), verdict, x$run
  ))
  invisible(x)
}

as_fasttopics <- function(fit, name = "topics") {
  fit <- read_fit(fit, name)
  # fastTopics refuses a size of 0, which an empty cell has.
  sizes <- pmax(fit$sizes, .Machine$double.eps)
  structure(list(F = fit$topics, L = fit$proportions, s = sizes), class = c("multinom_topic_model_fit", "list"))
}
