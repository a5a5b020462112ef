# Fits, their updates, and choices of the number of topics.

# Runs a `command` that fits the counts in `x`, and returns the fit or the object with it. `operands` come first.
fit_into <- function(x, command, options, out, name, scratch, operands = character()) {
  run <- output_folder(out)
  staged <- stage_counts(x, c(options, output = run), scratch)
  say_where <- function(condition) {
    if (is.null(out) && dir.exists(run)) message(sprintf("To continue, repeat the call with out = \"%s\".", run))
  }
  withCallingHandlers(
    run_on_counts(command, x, staged, scratch, operands),
    interrupt = say_where, topicstream_stopped = say_where
  )
  if (!is_object(x)) {
    return(read_run(run))
  }
  notes <- list(assay = staged$assay, layer = options[["layer"]], allow_fractional = options[["allow_fractional"]])
  put_fit(x, name, read_run(run), staged, match_rows(run, staged$operands, scratch), notes, options[["assay"]])
}

fit_topics <- function(x, k, batch = NULL, assay = NULL, layer = NULL, out = NULL, name = "topics", ...) {
  scratch <- local_scratch()
  fit_into(x, "fit", list(topics = k, batch = batch, assay = assay, layer = layer, ...), out, name, scratch)
}

update_topics <- function(fit, x, new_topics = 0, batch = NULL, assay = NULL, layer = NULL, out = NULL,
                          name = "topics", ...) {
  scratch <- local_scratch()
  options <- list(new_topics = new_topics, batch = batch, assay = assay, layer = layer, ...)
  fit_into(x, "update", options, out, name, scratch, run_folder(fit, name, scratch, options))
}

select_k <- function(x, k, batch = NULL, assay = NULL, layer = NULL, out = NULL, ...) {
  scratch <- local_scratch()
  folder <- output_folder(out)
  options <- list(topics = paste(k, collapse = ","), output = folder, batch = batch, assay = assay, layer = layer, ...)
  printed <- run_on_counts("select-k", x, stage_counts(x, options, scratch), scratch)
  if (length(printed) == 0) {
    fail(sprintf("%s: other processes still have trials to finish", folder), "repeat the call when they end")
  }
  scores <- read_table(file.path(folder, "select-k.tsv"))
  scores$recommended <- scores$k == as.numeric(sub("recommended K: ", "", utils::tail(printed, 1)))
  scores[unique(c(names(scores)[1:5], "recommended", names(scores)))]
}
