# Turns the counts that users pass into paths for the program.

# The options that decide what a store holds, where the counts are in memory.
converting <- c(
  "feature_type", "genome", "allow_fractional", "keep_cells", "drop_cells", "min_counts", "min_features",
  "keep_features", "drop_features", "drop_pattern", "min_cells", "top_features"
)
# The options that every command takes.
common <- c("threads", "memory", "max_time", "checkpoint_every", "quiet", "verbose")

# Names the contents of a folder, the options, and the contents of any files that those name.
digest <- function(folder, options) {
  members <- sort(list.files(folder, recursive = TRUE, all.files = TRUE), method = "radix")
  lists <- Filter(file.exists, as.character(unlist(options[grepl("^(keep|drop)_(cells|features)$", names(options))])))
  summary <- tempfile()
  on.exit(unlink(summary))
  sums <- tools::md5sum(c(file.path(folder, members), lists))
  writeLines(c(members, sums, sort(as.character(as_flags(options)), method = "radix")), summary, useBytes = TRUE)
  substr(tools::md5sum(summary), 1, 12)
}

# Adds `batch` to the cells' annotations if it has a label for each cell, and not the names of columns.
with_batches <- function(data, batch) {
  if (is.null(batch) || (is.character(batch) && anyDuplicated(batch) == 0)) {
    data$batch <- if (!is.null(batch)) stored_name(batch)
    return(data)
  }
  if (length(batch) != ncol(data$counts)) {
    fail(
      sprintf("`batch` has %d labels, but there are %d cells", length(batch), ncol(data$counts)),
      "give a label for each cell, or the name of a column; the cells of a matrix are its columns"
    )
  }
  if (all(data$cell_names %in% names(batch)) && anyDuplicated(names(batch)) == 0) batch <- batch[data$cell_names]
  data$batch <- utils::tail(make.unique(c(names(data$cells), "batch")), 1)
  data$cells <- c(as.list(data$cells), stats::setNames(list(batch), data$batch))
  data
}

# Runs `command` on the counts `x`, after any other `operands`. Counts in memory are first converted into a store
# in `folder`. It is named by what it holds, so that a repeated call finds it and continues the same run.
run_on_counts <- function(command, x, folder, options, operands = character()) {
  if (is.character(x) && is.null(dim(x))) {
    return(run_program(command, c(operands, x), options))
  }
  data <- with_batches(gather(x, options[["assay"]], options[["layer"]], options[["orientation"]]), options[["batch"]])
  scratch <- tempfile()
  dir.create(scratch)
  on.exit(unlink(scratch, recursive = TRUE))
  staged <- file.path(scratch, "counts.zarr")
  write_zarr(data, staged)
  recipe <- options[names(options) %in% converting]
  store <- options[["store"]]
  if (!is.null(store)) fail("`store` applies only to paths", "leave it out; the store is kept beside `out`")
  store <- file.path(folder, sprintf("counts-%s.store", digest(staged, recipe)))
  if (!file.exists(file.path(store, "manifest.bin"))) {
    limits <- options[names(options) %in% setdiff(common, "max_time")]
    run_program("convert", staged, c(recipe, limits, output = store, orientation = "cells-by-features"))
  }
  unlink(scratch, recursive = TRUE)
  rest <- options[!names(options) %in% c(converting, "assay", "layer", "orientation", "batch")]
  run_program(command, c(operands, store), c(rest, list(batch = data[["batch"]])))
}

# The folder `out`, or one that lasts as long as this R session.
output_folder <- function(out) {
  if (is.null(out)) file.path(tempfile("topicstream-"), "run") else path.expand(out)
}
