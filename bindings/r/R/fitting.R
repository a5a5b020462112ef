# Fits, and choices of the number of topics.

fit_topics <- function(x, k, batch = NULL, assay = NULL, layer = NULL, out = NULL, name = "topics", ...) {
  scratch <- local_scratch()
  run <- output_folder(out)
  options <- list(topics = k, output = run, batch = batch, assay = assay, layer = layer, ...)
  staged <- stage_counts(x, options, scratch)
  say_where <- function(condition) {
    if (is.null(out) && dir.exists(run)) message(sprintf("To continue, repeat the call with out = \"%s\".", run))
  }
  withCallingHandlers(run_on_counts("fit", x, staged, scratch), interrupt = say_where, topicstream_stopped = say_where)
  if (!is_object(x)) {
    return(read_run(run))
  }
  notes <- list(assay = staged$assay, layer = layer, allow_fractional = options[["allow_fractional"]])
  put_fit(x, name, read_run(run), staged, match_rows(run, staged$operands, scratch), notes, assay)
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
