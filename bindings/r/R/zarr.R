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

# Writes integers, doubles or text. With `width`, the values are the rows of a matrix, one after another.
write_array <- function(values, folder, width = NULL) {
  dir.create(folder)
  is_text <- is.character(values)
  per_row <- if (is.null(width)) 1 else width
  rows <- length(values) / per_row
  chunk_rows <- max(1, min(rows, chunk_length))
  description <- list(
    zarr_format = 2, shape = I(as.integer(c(rows, width))), chunks = I(as.integer(c(chunk_rows, width))), order = "C",
    dtype = c(character = "|O", integer = "<i4", double = "<f8")[[typeof(values)]],
    compressor = NULL, fill_value = if (is_text) "" else 0, filters = if (is_text) list(list(id = "vlen-utf8"))
  )
  write_json(description, folder, ".zarray")
  size <- chunk_rows * per_row
  for (chunk in seq_len(ceiling(rows / chunk_rows)) - 1L) {
    part <- values[seq(chunk * size + 1, min((chunk + 1) * size, length(values)))]
    # The last chunk is as long as the others.
    part <- c(part, vector(typeof(part), size - length(part)))
    file <- file.path(folder, paste(c(chunk, if (!is.null(width)) 0L), collapse = "."))
    bytes <- if (is_text) encode_texts(part) else little_endian(part)
    writeBin(bytes, file)
    if (file.size(file) != length(bytes)) {
      fail(sprintf("%s: cannot be written", file), "free some disk space there, or set TMPDIR before starting R")
    }
  }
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

# The name under which a column is stored, which must serve as the name of a file.
stored_name <- function(names) {
  gsub("/|^[._]+", "_", names)
}

write_frame <- function(index, columns, folder) {
  is_plain <- function(column) is.atomic(column) && is.null(dim(column)) && !all(is.na(column))
  columns <- Filter(is_plain, as.list(columns))
  names(columns) <- stored_name(names(columns))
  columns <- columns[!duplicated(names(columns)) & !names(columns) %in% c("", "_index")]
  write_group(folder, list(`encoding-type` = "dataframe", `_index` = "_index", `column-order` = I(names(columns))))
  write_array(index, file.path(folder, "_index"))
  for (name in names(columns)) write_column(columns[[name]], file.path(folder, name))
}

# `data` is what `gather` returns. A dgCMatrix of features by cells is laid out as AnnData's CSR of cells by features.
write_zarr <- function(data, folder) {
  counts <- data$counts
  write_group(folder, list(`encoding-type` = "anndata"))
  write_frame(data$cell_names, data$cells, file.path(folder, "obs"))
  write_frame(data$feature_names, data$features, file.path(folder, "var"))
  write_group(file.path(folder, "X"), list(`encoding-type` = "csr_matrix", shape = rev(dim(counts))))
  write_array(counts@x, file.path(folder, "X", "data"))
  write_array(counts@i, file.path(folder, "X", "indices"))
  write_array(counts@p, file.path(folder, "X", "indptr"))
  write_group(file.path(folder, "obsm"))
  for (name in names(data$embeddings)) {
    write_array(as.double(t(data$embeddings[[name]][, 1:2])), file.path(folder, "obsm", name), width = 2)
  }
}
