# The temporary files through which R's values reach the program.

# A folder that lasts until the calling function returns. `shown` has what messages are to say in place of each file.
local_scratch <- function(caller = parent.frame()) {
  path <- tempfile("topicstream-")
  dir.create(path)
  do.call(on.exit, list(call("unlink", path, recursive = TRUE), add = TRUE), envir = caller)
  list2env(list(path = normalizePath(path), shown = list()))
}

scratch_place <- function(scratch, name, shown) {
  path <- file.path(scratch$path, name)
  scratch$shown[[path]] <- shown
  path
}

# Writes a data frame that stands for `argument`, and returns its path.
stage_table <- function(table, argument, scratch, has_header = TRUE) {
  path <- scratch_place(scratch, basename(tempfile(argument, fileext = ".csv")), sprintf("`%s`", argument))
  utils::write.table(
    table, path, sep = ",", qmethod = "double", row.names = FALSE, col.names = has_header, fileEncoding = "UTF-8"
  )
  path
}

# A data frame or a matrix with its row names, if it has any, in a first column called `rows`.
with_row_names <- function(table, rows) {
  has_names <- if (is.data.frame(table)) .row_names_info(table) > 0 else !is.null(rownames(table))
  columns <- as.data.frame(table, optional = TRUE)
  if (has_names) cbind(stats::setNames(list(rownames(table)), rows), columns) else columns
}

# The options, with a file for each data frame or matrix of factors among them, and for any gene sets.
stage_factors <- function(options, scratch) {
  for (argument in intersect(c("fixed_topics", "prior_shape", "init_h", "init_w"), names(options))) {
    table <- options[[argument]]
    if (length(dim(table)) == 2) {
      if (!is.data.frame(table)) table <- as.matrix(table)
      if (is.null(colnames(table))) colnames(table) <- paste0("k", seq_len(ncol(table)))
      options[[argument]] <- stage_table(with_row_names(table, "name"), argument, scratch)
    }
  }
  if (!is.null(options[["weights"]])) options$weights <- stage_weights(options[["weights"]], scratch)
  if (!is.null(options[["gene_sets"]])) options$gene_sets <- stage_gene_sets(options[["gene_sets"]], scratch)
  options
}

# The path of a file that has `gene_sets`.
stage_gene_sets <- function(gene_sets, scratch) {
  if (is.character(gene_sets) && length(gene_sets) == 1) {
    return(gene_sets)
  }
  if (!is.list(gene_sets) || is.null(names(gene_sets)) || !all(nzchar(names(gene_sets)))) {
    fail("`gene_sets` is not valid", "give a named list of genes, a data frame or the path of a GMT file")
  }
  if (!is.data.frame(gene_sets)) {
    # An empty set keeps its place.
    genes <- lapply(gene_sets, function(own) if (length(own) == 0) "" else as.character(own))
    names(genes) <- make.unique(names(genes))
    gene_sets <- data.frame(gene_set = rep(names(genes), lengths(genes)), gene = unlist(genes, use.names = FALSE))
  }
  stage_table(Filter(is.atomic, gene_sets), "gene_sets", scratch)
}

# The word or the path that stands for `weights`.
stage_weights <- function(weights, scratch) {
  if (is.character(weights) && length(weights) == 1) {
    return(weights)
  }
  if (is.data.frame(weights)) {
    return(stage_table(with_row_names(weights, "feature"), "weights", scratch))
  }
  if (!(is.numeric(weights) || is.logical(weights)) || NCOL(weights) != 1) {
    fail("`weights` is not valid", "give \"balanced\", or a number or a logical value for each feature")
  }
  columns <- list(feature = rownames(as.matrix(weights)), weight = as.numeric(weights))
  stage_table(data.frame(Filter(length, columns)), "weights", scratch)
}

# The options, with a file for each table of labels among them.
stage_labels <- function(options, scratch) {
  for (argument in intersect(c("cell_table", "groups", "init_labels"), names(options))) {
    if (is.data.frame(options[[argument]])) {
      options[[argument]] <- stage_table(with_row_names(options[[argument]], "cell_name"), argument, scratch)
    }
  }
  options
}

# The options, with a file for each filter that is names or a mask. `names` has those of each side, if they are known.
stage_filters <- function(options, names, scratch) {
  # A second column makes the delimiter plain, whatever the values hold.
  stage <- function(values, argument) stage_table(cbind(values, rep("", length(values))), argument, scratch, FALSE)
  for (side in c("cell", "feature")) {
    masks <- list()
    for (argument in intersect(sprintf(c("keep_%ss", "drop_%ss"), side), names(options))) {
      value <- as_filter(options[[argument]], argument, names[[side]])
      options[[argument]] <- if (is.list(value)) stage(value$names, argument) else if (is.character(value)) value
      if (is.logical(value)) masks[[argument]] <- value != startsWith(argument, "drop")
    }
    if (length(unique(lengths(masks))) > 1) fail("the masks differ in length", paste("give a value for each", side))
    if (length(masks) > 0) options[[paste0(side, "_mask")]] <- stage(as.integer(Reduce(`&`, masks)), names(masks)[1])
  }
  options
}

# A filter as a path, a mask in the data's order, or a list with `names`. `known` are the data's names.
as_filter <- function(value, argument, known) {
  if (is.factor(value)) value <- as.character(value)
  if (is.null(value) || isFALSE(value)) {
    return(NULL)
  }
  if (anyNA(value) || !typeof(value) %in% c("character", "logical")) {
    fail(sprintf("`%s` is not valid", argument), "give a file, some names, or TRUE or FALSE for each, without NA")
  }
  if (is.logical(value)) as_mask(value, argument, known) else if (is_file(value, known)) value else list(names = value)
}

is_file <- function(texts, names) length(texts) == 1 && (file.exists(texts) || !texts %in% names)

# A mask under other names than the data's is a list of those that it marks.
as_mask <- function(mask, argument, known) {
  if (is.null(names(mask)) || identical(names(mask), known)) {
    return(mask)
  }
  if (anyDuplicated(names(mask)) > 0) {
    fail(sprintf("the names of `%s` repeat, and are not the data's", argument), "give a mask in the data's order")
  }
  list(names = names(mask)[mask])
}
