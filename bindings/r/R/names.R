# The topics' names and colours, and the annotations by which Seurat's and scater's plots can show the topics.

naming_parts <- c("topic_names", "topic_colours")

topic_ids <- function(k) paste0("k", seq_len(k))

# The names and colours in an object's notes or in a run's summary, as far as there are any.
naming_in <- function(notes) {
  Filter(length, notes[intersect(naming_parts, names(notes))])
}

# The `usual` text of each topic, or the one that is `given` under its id.
filled_in <- function(given, usual) {
  ids <- topic_ids(length(usual))
  unname(replace(stats::setNames(usual, ids), names(given), unlist(given))[ids])
}

# A row for each of `k` topics, with its name or else its id, and its colour.
naming_table <- function(notes, k) {
  ids <- topic_ids(k)
  colours <- filled_in(notes$topic_colours, run_program("palette", as.character(k)))
  data.frame(topic = ids, name = filled_in(notes$topic_names, ids), colour = colours)
}

# The gene set of each guided topic under its id, or NA if the counts do not support it.
gene_sets_in <- function(record) {
  # The program says what is wrong with a record.
  summary <- if (isTRUE(jsonlite::validate(c(record, "")[1]))) jsonlite::fromJSON(record)$summary
  sets <- as.character(summary$settings$gene_sets$names)
  ids <- sprintf("k%d", summary$settings$k - length(sets) + seq_along(sets))
  stats::setNames(replace(sets, is.na(summary$guided), NA), ids)
}

proportions_in <- function(x, name) {
  if (is_seurat(x)) {
    embeddings <- SeuratObject::Embeddings(x, name)
    embeddings[match(rownames(x[[]]), rownames(embeddings)), , drop = FALSE]
  } else {
    as.matrix(SingleCellExperiment::reducedDim(x, name))
  }
}

annotations_in <- function(x) if (is_seurat(x)) x[[]] else SummarizedExperiment::colData(x)

# Sets some annotations, and removes those that are NULL.
with_annotations <- function(x, columns) {
  all <- annotations_in(x)
  for (column in names(columns)) all[[column]] <- columns[[column]]
  if (is_seurat(x)) x@meta.data <- all else SummarizedExperiment::colData(x) <- all
  x
}

column_prefix <- function(name) if (name != "topics") paste0(name, "_") else ""

# The annotations of the fit `name`: one for each topic's id and for its name, and one of each cell's largest topic.
planned_columns <- function(x, name) {
  shares <- unname(proportions_in(x, name))
  notes <- notes_of(x, name)
  ids <- topic_ids(ncol(shares))
  sets <- gene_sets_in(notes$record)
  used <- which(!ids %in% names(sets)[is.na(sets)])
  labels <- filled_in(notes$topic_names, ids)
  named <- used[labels[used] != ids[used]]
  columns <- lapply(c(used, named), function(place) shares[, place])
  names(columns) <- paste0(column_prefix(name), c(ids[used], labels[named]))
  largest <- max.col(shares, "first")
  # A cell without counts has equal shares.
  largest[which(ncol(shares) > 1 & shares[cbind(seq_along(largest), largest)] <= 1 / ncol(shares))] <- NA
  columns[[paste0(name, "_main")]] <- factor(largest, used, labels[used])
  columns
}

# Those of a fit that the object has lost, as after `merge`. They are known by their order and their sum.
orphan_columns <- function(annotations, name) {
  main <- paste0(name, "_main")
  before <- Filter(is.double, as.list(annotations)[seq_len(match(main, names(annotations), 0))])
  is_id <- names(before) %in% paste0(column_prefix(name), topic_ids(length(before)))
  sums <- if (any(is_id)) rowSums(do.call(cbind, before[is_id]), na.rm = TRUE)
  if (!any(sums != 0) || any(sums != 0 & abs(sums - 1) > 1e-3)) {
    return(character())
  }
  is_copy <- function(column) any(vapply(before[is_id], identical, TRUE, column))
  c(names(Filter(is_copy, before[cumsum(is_id) > 0])), main)
}

# Those that the object has, still as they were written. Any other is the user's.
own_columns <- function(x, name) {
  annotations <- annotations_in(x)
  if (length(notes_of(x, name)) == 0) {
    return(orphan_columns(annotations, name))
  }
  planned <- planned_columns(x, name)
  is_own <- function(column) isTRUE(all.equal(as.vector(annotations[[column]]), as.vector(planned[[column]])))
  Filter(is_own, intersect(names(planned), names(annotations)))
}

# Those of all its fits.
copies_in <- function(x) unlist(lapply(union("topics", fit_names(x)), own_columns, x = x))

# Those that have shares, which the library has anyway. Each cell's largest topic is also a label to group by.
copied_shares_in <- function(x) {
  annotations <- annotations_in(x)
  Filter(function(column) is.double(annotations[[column]]), copies_in(x))
}

without_topic_columns <- function(x, name) {
  own <- own_columns(x, name)
  with_annotations(x, stats::setNames(vector("list", length(own)), own))
}

# Adds those whose names are free.
with_topic_columns <- function(x, name) {
  columns <- planned_columns(x, name)
  is_taken <- names(columns) %in% c(names(annotations_in(x)), rownames(x))
  if (any(is_taken)) {
    cause <- "these names are those of features or of other annotations, so plots of them do not show this fit:"
    warning(paste(cause, quoted(names(columns)[is_taken])), call. = FALSE)
  }
  with_annotations(x, columns[!is_taken])
}

topic_names <- function(fit, name = "topics") {
  if (is_object(fit)) {
    held <- held_in(fit, name)
    return(naming_table(held$notes, ncol(held$proportions)))
  }
  summary <- read_fit(fit, name)$summary
  naming_table(summary, summary$settings$k)
}

# A table of `k` topics with the names or colours of a vector in this `column`.
naming_frame <- function(values, column, k) {
  if (is.null(names(values)) && length(values) != k) {
    cause <- sprintf("`%ss` has %d entries for %d topics", column, length(values), k)
    fail(cause, "give one for each topic, or name them as in c(k1 = ...)")
  }
  topics <- if (is.null(names(values))) topic_ids(k) else names(values)
  texts <- vapply(values, function(own) c(as.character(own), NA)[1], "", USE.NAMES = FALSE)
  stats::setNames(data.frame(topics, texts), c("topic", column))
}

# R's own ways to write colours become the one that the program reads.
as_hex <- function(colours) {
  is_word <- colours %in% grDevices::colours() | grepl("^#[[:xdigit:]]{8}$", colours)
  replace(colours, is_word, grDevices::rgb(t(grDevices::col2rgb(colours[is_word])), maxColorValue = 255))
}

# The path of a table that has the names or colours `values` in this `column`.
stage_naming <- function(values, column, k, scratch) {
  is_one_text <- is.character(values) & length(values) == 1 & is.null(names(values))
  if (is_one_text && (k > 1 || file.exists(values))) {
    return(values)
  }
  if (!is.data.frame(values)) values <- naming_frame(values, column, k)
  values[] <- lapply(values, function(own) ifelse(is.na(own), "", as.character(own)))
  colours <- intersect(c("colour", "color"), names(values))
  values[colours] <- lapply(values[colours], as_hex)
  table <- if ("topic" %in% names(values)) values else with_row_names(values, "topic")
  stage_table(table, paste0(column, "s"), scratch)
}

name_topics <- function(fit, names = NULL, colours = NULL, name = "topics") {
  scratch <- local_scratch()
  folder <- run_folder(fit, name, scratch)
  k <- length(run_program("name", folder, shown = scratch$shown))
  given <- Filter(Negate(is.null), list(name = names, colour = colours))
  for (column in base::names(given)) {
    run_program("name", c(folder, stage_naming(given[[column]], column, k, scratch)), shown = scratch$shown)
  }
  renamed <- function(notes) c(notes[!base::names(notes) %in% naming_parts], naming_in(read_summary(folder)))
  if (is.character(fit)) {
    return(invisible(fit))
  }
  if (!is_object(fit)) {
    fit$summary <- renamed(fit$summary)
    return(fit)
  }
  fit <- without_topic_columns(fit, name)
  if (is_seurat(fit)) {
    fit@reductions[[name]]@misc$topicstream <- renamed(notes_of(fit, name))
  } else {
    S4Vectors::metadata(fit)$topicstream[[name]] <- renamed(notes_of(fit, name))
  }
  with_topic_columns(fit, name)
}

suggest_topic_names <- function(fit, annotation = NULL, gene_sets = NULL, name = "topics", ...) {
  scratch <- local_scratch()
  sets <- if (!is.null(gene_sets)) stage_gene_sets(gene_sets, scratch)
  options <- list(annotation = stored_names(annotation, fit), gene_sets = sets, ...)
  texts <- c("topic", "name", "label", "gene_set", "top_genes")
  analyse("suggest-names", fit, name, options, texts, scratch, reads_counts = TRUE)
}
