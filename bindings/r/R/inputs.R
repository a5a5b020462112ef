# Turns the counts that users pass, with their batches and filters, into the program's operands and flags.

# Whether `batch` has a label for each cell, and not the names of columns.
is_labels <- function(batch) !is.null(batch) && (!is.character(batch) || anyDuplicated(batch) > 0)

# Adds labels of batches to the cells' annotations. Those under other names than the cells' go into a table, for the
# program to match.
with_batches <- function(data, batch, scratch) {
  if (!is_labels(batch)) {
    data$options <- list(batch = if (!is.null(batch)) stored_name(batch))
    return(data)
  }
  column <- utils::tail(make.unique(c(names(data$cells), "batch")), 1)
  data$options <- list(batch = column)
  if (!is.null(names(batch)) && !is.null(data$counts$names[[2]]) && !identical(names(batch), data$cell_names)) {
    labels <- stats::setNames(data.frame(names(batch), unname(batch)), c("cell", column))
    data$options$cell_table <- stage_table(labels, "batch", scratch)
    return(data)
  }
  if (length(batch) != length(data$cell_names)) {
    fail(
      sprintf("`batch` has %d labels, but there are %d cells", length(batch), length(data$cell_names)),
      "give a label for each cell, or the name of a column; the cells of a matrix are its columns"
    )
  }
  data$cells <- c(data$cells, stats::setNames(list(batch), column))
  data
}

# The `operands` and `options` that give the program the counts `x`. Counts in R are first written to the scratch
# folder, and then the result also has all that `gather` returns.
stage_counts <- function(x, options, scratch) {
  options <- stage_factors(stage_labels(options, scratch), scratch)
  if (is.character(x) && is.null(dim(x))) {
    return(list(operands = x, options = stage_filters(options, list(), scratch)))
  }
  data <- gather(x, options[["assay"]], options[["layer"]], options[["orientation"]])
  data <- with_batches(data, options[["batch"]], scratch)
  options <- options[!names(options) %in% c("assay", "layer", "orientation", "batch")]
  options <- stage_filters(options, list(cell = data$cell_names, feature = data$feature_names), scratch)
  data$options <- c(options, data$options, staged = TRUE)
  data$operands <- scratch_place(scratch, "counts.zarr", "`x`")
  scratch$shown[[in_memory]] <- data$shown
  scratch$shown[[any_cell_table]] <- "the cells' annotations in `x`"
  write_names(data, data$operands)
  write_counts(data$counts, data$operands)
  data
}

# Runs `command` on counts that are `staged`, after any other `operands`. If they turn out to be no counts, the error
# names the assays of `x` that have some.
run_on_counts <- function(command, x, staged, scratch, operands = character()) {
  advise <- function(error) {
    marker <- "topic models need raw counts"
    is_relevant <- is_object(x) && grepl(marker, conditionMessage(error), fixed = TRUE)
    assays <- if (is_relevant) Filter(function(assay) !is.null(raw_counts_in(x, assay)), assays_of(x))
    if (length(assays) > 0) {
      layer <- if (is_seurat(x)) " and `layer = \"counts\"`" else ""
      advice <- sprintf("pass `assay = %s`%s; %s", quoted(assays[1]), layer, marker)
      error$message <- sub(marker, advice, error$message, fixed = TRUE)
    }
    stop(error)
  }
  operands <- c(operands, staged$operands)
  tryCatch(run_program(command, operands, staged$options, scratch$shown), topicstream_error = advise)
}

# The folder `out`, or one that lasts as long as this R session. Such runs share the stores of equal counts.
output_folder <- function(out) {
  if (is.null(out)) file.path(tempdir(), "topicstream-runs", basename(tempfile("run-"))) else path.expand(out)
}
