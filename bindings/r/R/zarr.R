# Hands counts to the program as an uncompressed AnnData Zarr, which base R can write at the speed of the disk.

# The values in one chunk of an array.
chunk_length <- 2^20

write_json <- function(value, folder, name) {
  text <- jsonlite::toJSON(value, auto_unbox = TRUE, null = "null", digits = NA)
  writeLines(enc2utf8(text), file.path(folder, name), useBytes = TRUE)
}

write_group <- function(folder, attributes = list(`encoding-type` = "dict")) {
  dir.create(folder)
  write_json(list(zarr_format = 2), folder, ".zgroup")
  write_json(attributes, folder, ".zattrs")
}

little_endian <- function(numbers) {
  writeBin(numbers, raw(), endian = "little")
}

# The number of texts, and then the length and the bytes of each.
encode_texts <- function(texts) {
  bytes <- lapply(enc2utf8(texts), charToRaw)
  sizes <- asplit(matrix(little_endian(lengths(bytes)), nrow = 4), 2)
  c(little_endian(length(texts)), unlist(rbind(sizes, bytes), use.names = FALSE))
}

describe_array <- function(folder, type, shape, chunk_rows) {
  is_text <- type == "character"
  description <- list(
    zarr_format = 2, shape = I(shape), chunks = I(c(chunk_rows, shape[-1])), order = "C",
    dtype = c(character = "|O", integer = "<i4", double = "<f8")[[type]],
    compressor = NULL, fill_value = if (is_text) "" else 0, filters = if (is_text) list(list(id = "vlen-utf8"))
  )
  write_json(description, folder, ".zarray")
}

# Writes a chunk, which is filled up to `size` values.
write_chunk <- function(values, file, size) {
  values <- c(values, vector(typeof(values), size - length(values)))
  bytes <- if (is.character(values)) encode_texts(values) else little_endian(values)
  writeBin(bytes, file)
  if (file.size(file) != length(bytes)) {
    fail(sprintf("%s: cannot be written", file), "free some disk space there, or set TMPDIR before starting R")
  }
}

# An array of integers, doubles or text that is written as it grows: `add` appends values, and `finish` ends it.
# With `width`, the values are the rows of a matrix, one after another.
growing_array <- function(folder, type, width = NULL) {
  dir.create(folder)
  per_row <- if (is.null(width)) 1 else width
  size <- max(1, chunk_length %/% per_row) * per_row
  state <- list2env(list(chunks = 0L, pending = vector(type)))
  write <- function(values, size) {
    write_chunk(values, file.path(folder, paste(c(state$chunks, if (!is.null(width)) 0L), collapse = ".")), size)
    state$chunks <- state$chunks + 1L
  }
  add <- function(values) {
    values <- c(state$pending, values)
    whole <- length(values) %/% size
    for (chunk in seq_len(whole)) write(values[(chunk - 1) * size + seq_len(size)], size)
    state$pending <- values[whole * size + seq_len(length(values) - whole * size)]
  }
  finish <- function() {
    count <- state$chunks * size + length(state$pending)
    size <- max(per_row, min(size, count))
    if (length(state$pending) > 0) write(state$pending, size)
    describe_array(folder, type, c(count / per_row, width), size / per_row)
  }
  list(add = add, finish = finish)
}

write_array <- function(values, folder, width = NULL) {
  array <- growing_array(folder, typeof(values), width)
  array$add(values)
  array$finish()
}

write_column <- function(values, folder) {
  if (is.numeric(values)) {
    return(write_array(if (is.integer(values) && !anyNA(values)) as.integer(values) else as.double(values), folder))
  }
  if (!is.factor(values)) {
    values <- as.character(values)
    values <- factor(values, sort(unique(values), method = "radix"))
  }
  values <- factor(values, levels(values), exclude = NA, ordered = is.ordered(values))
  write_group(folder, list(`encoding-type` = "categorical", ordered = is.ordered(values)))
  write_array(ifelse(is.na(values), -1L, as.integer(values) - 1L), file.path(folder, "codes"))
  write_array(levels(values), file.path(folder, "categories"))
}

# The name under which an annotation is stored, which must serve as a name in HDF5.
stored_name <- function(names) {
  gsub("/|^[._]+", "_", names)
}

# Writes a data frame with numbered columns, which may then have any names.
write_frame <- function(index, columns, folder) {
  names <- c("", names(columns))
  write_group(folder, list(
    `encoding-type` = "dataframe", `encoding-version` = "0.3.0", `df:columns` = I(names), `df:index` = 0
  ))
  write_array(index, file.path(folder, "column_0"))
  for (at in seq_along(columns)) write_column(columns[[at]], file.path(folder, paste0("column_", at)))
}

write_annotations <- function(index, columns, folder) {
  is_plain <- function(column) is.atomic(column) && is.null(dim(column)) && !all(is.na(column))
  columns <- Filter(is_plain, as.list(columns))
  names(columns) <- stored_name(names(columns))
  write_frame(index, columns[!duplicated(names(columns)) & !names(columns) %in% c("", "_index")], folder)
}

# Writes a matrix as an array, and a list of columns as a data frame. NULL is left out.
write_mapping <- function(values, index, folder) {
  write_group(folder)
  for (name in names(values)) {
    value <- values[[name]]
    if (is.matrix(value)) write_array(as.double(t(value)), file.path(folder, name), ncol(value))
    if (is.list(value)) write_frame(index, value, file.path(folder, name))
  }
}

# Writes a list of texts, and of such lists. NULL is left out.
write_texts <- function(texts, folder) {
  write_group(folder)
  for (name in names(texts)) {
    if (is.list(texts[[name]])) write_texts(texts[[name]], file.path(folder, name))
    if (is.character(texts[[name]])) write_array(texts[[name]], file.path(folder, name))
  }
}

# Writes all but the counts of what `gather` returns. `obsm`, `varm` and `notes` are the parts of a fit.
write_names <- function(data, folder, obsm = list(), varm = list(), notes = list()) {
  write_group(folder, list(`encoding-type` = "anndata"))
  write_annotations(data$cell_names, data$cells, file.path(folder, "obs"))
  write_annotations(data$feature_names, data$features, file.path(folder, "var"))
  write_mapping(c(data$embeddings, obsm), data$cell_names, file.path(folder, "obsm"))
  write_mapping(varm, data$feature_names, file.path(folder, "varm"))
  write_texts(list(topicstream = notes), file.path(folder, "uns"))
}

# Adds the counts, or replaces them. Columns of features by cells are laid out as AnnData's rows of cells by features.
write_counts <- function(counts, folder) {
  folder <- file.path(folder, "X")
  unlink(folder, recursive = TRUE)
  write_group(folder, list(`encoding-type` = "csr_matrix", shape = rev(counts$shape)))
  values <- growing_array(file.path(folder, "data"), "double")
  rows <- growing_array(file.path(folder, "indices"), "integer")
  lengths <- lapply(block_columns(counts), function(columns) {
    block <- counts$read(columns)
    values$add(block$values)
    rows$add(block$rows)
    block$lengths
  })
  values$finish()
  rows$finish()
  # There can be more counts than an integer holds.
  write_array(cumsum(c(0, unlist(lengths, use.names = FALSE))), file.path(folder, "indptr"))
}
