# Runs the program, and turns R's arguments into its flags.

# The exit code of work that stopped with its state saved.
stopped_code <- 75L
# What the program's messages call counts that are not in a file, and the table of cells in any store.
in_memory <- "counts-in-memory"
any_cell_table <- "/cells.parquet"

fail <- function(cause, remedy, class = NULL) {
  text <- if (missing(remedy)) cause else paste0(cause, "\n  remedy: ", remedy)
  stop(errorCondition(text, class = c(class, "topicstream_error")))
}

# The value of `call`, or NULL if the program refuses its input.
unless_refused <- function(call) {
  tryCatch(call, topicstream_error = function(error) {
    # A lack of memory or of disk space says nothing about the input.
    if (grepl("this needs .* of memory|: cannot (write|be written)|stopped before", error$message)) stop(error)
  })
}

find_program <- function() {
  given <- getOption("topicstream.program", Sys.getenv("TOPICSTREAM"))
  name <- if (nzchar(given)) path.expand(given) else "topicstream"
  found <- unname(Sys.which(name))
  if (!nzchar(found)) {
    fail(
      sprintf("cannot find the program %s", dQuote(name, FALSE)),
      "install it with pip or from a release archive, and put it on PATH or in options(topicstream.program = ...)"
    )
  }
  found
}

# TRUE gives a bare flag, FALSE and NULL give none, and a vector repeats the flag.
as_flag <- function(name, value) {
  name <- paste0("--", chartr("_", "-", name))
  if (length(value) == 0 || isFALSE(value)) {
    return(NULL)
  }
  if (isTRUE(value)) {
    return(name)
  }
  if (!is.atomic(value) || anyNA(value)) {
    fail(sprintf("%s is not valid", as_arguments(name)), "give text, numbers, TRUE or FALSE")
  }
  text <- if (is.numeric(value)) vapply(value, format, "", scientific = FALSE, digits = 15) else as.character(value)
  paste0(name, "=", ifelse(startsWith(text, "~/"), path.expand(text), text))
}

as_flags <- function(options) {
  if (length(options) > 0 && (is.null(names(options)) || !all(nzchar(names(options))))) {
    fail("an option has no name", "name it as the program's flag, such as threads = 4")
  }
  unlist(Map(as_flag, names(options), options), use.names = FALSE)
}

# Spells the flags in a message as R's arguments.
as_arguments <- function(text) {
  text <- gsub("--weights balanced", "`weights = \"balanced\"`", text, fixed = TRUE)
  text <- gsub("use --variational", "use `variational = TRUE`", text, fixed = TRUE)
  flags <- gregexpr("(?<![^\\s(',])--[a-z][a-z-]*", text, perl = TRUE)
  spell <- function(found) sprintf("`%s`", sub("^topics$", "k", chartr("-", "_", substring(found, 3))))
  regmatches(text, flags) <- lapply(regmatches(text, flags), spell)
  text
}

# Puts the user's names for the temporary files into some texts.
as_shown <- function(texts, shown) {
  paths <- setdiff(names(shown), c(any_cell_table, in_memory))
  for (own in paths[order(-nchar(paths))]) texts <- gsub(own, shown[[own]], texts, fixed = TRUE)
  if (!is.null(shown[[in_memory]])) {
    pattern <- sprintf("^(error: |warning: )?/.*%s:", any_cell_table)
    texts <- sub(pattern, sprintf("\\1%s:", shown[[any_cell_table]]), texts)
    texts <- sub(paste0(in_memory, ":"), paste0(shown[[in_memory]], ":"), texts, fixed = TRUE)
  }
  texts
}

# Passes on the program's messages as they come, and returns the lines of its error, if it has one.
follow <- function(process, shown) {
  failure <- character()
  while (process$is_incomplete_error()) {
    process$poll_io(200)
    for (line in as_shown(as_arguments(process$read_error_lines()), shown)) {
      if (length(failure) > 0 || grepl("^(error: |stopped before)", line)) {
        failure <- c(failure, sub("^error: ", "", line))
      } else if (startsWith(line, "warning: ")) {
        warning(sub("^warning: ", "", line), call. = FALSE)
      } else {
        message(line)
      }
    }
  }
  process$wait()
  failure
}

# Runs one command, and returns what it printed on standard output.
run_program <- function(command, operands = character(), options = list(), shown = list()) {
  force(operands)
  printed <- tempfile()
  arguments <- c(command, as_flags(options), "--", path.expand(operands))
  process <- processx::process$new(find_program(), arguments, stdout = printed, stderr = "|", encoding = "UTF-8")
  on.exit({
    # R has been interrupted if the program is still running. It saves its work before it ends.
    if (process$is_alive() && process$interrupt()) process$wait()
    unlink(printed)
  })
  failure <- follow(process, shown)
  code <- process$get_exit_status()
  if (code != 0) {
    # After wrong usage, the program goes on to describe its command line.
    cause <- failure[cumsum(grepl("^(Usage:|For more information)", failure)) == 0 & nzchar(failure)]
    cause <- if (length(cause) > 0) paste(cause, collapse = "\n") else sprintf("the program ended with code %d", code)
    fail(cause, class = if (code == stopped_code) "topicstream_stopped")
  }
  readLines(printed, encoding = "UTF-8")
}

topicstream <- function(command, paths = character(), ...) {
  invisible(run_program(command, paths, list(...)))
}
