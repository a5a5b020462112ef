# Reads any matrix of features by cells a block of cells at a time, so that one on disk is never loaded whole.
# A block has the number of counts in each cell, and the row from 0 and the value of each count.

# The most values, zeros included, that a block spans.
block_values <- 2^23

# Some columns of a matrix that is given as the slots of a dgCMatrix.
take_columns <- function(p, i, x, columns) {
  lengths <- p[columns + 1] - p[columns]
  places <- sequence(lengths, from = p[columns] + 1)
  list(lengths = lengths, rows = i[places], values = x[places])
}

as_dgcmatrix <- function(counts) {
  if (!is.matrix(counts) && !methods::is(counts, "Matrix")) counts <- methods::as(counts, "dgCMatrix")
  methods::as(methods::as(methods::as(counts, "CsparseMatrix"), "generalMatrix"), "dMatrix")
}

# A matrix as its `shape`, its `names`, and a function `read` that gives the block of some columns.
in_blocks <- function(counts) {
  if (is.data.frame(counts)) counts <- as.matrix(counts)
  if (length(dim(counts)) != 2 || (is.matrix(counts) && !is.numeric(counts) && !is.logical(counts))) {
    fail("`x` holds no counts", "give a matrix of numbers, a Seurat object, a SingleCellExperiment or paths")
  }
  if (methods::is(counts, "Matrix")) counts <- as_dgcmatrix(counts)
  read <- function(columns) {
    if (methods::is(counts, "dgCMatrix")) {
      return(take_columns(counts@p, counts@i, counts@x, columns))
    }
    part <- as_dgcmatrix(counts[, columns, drop = FALSE])
    list(lengths = diff(part@p), rows = part@i, values = part@x)
  }
  list(shape = dim(counts), names = list(rownames(counts), colnames(counts)), read = read)
}

# Several matrices with other cells, and perhaps other features, as one that has these `features` and `cells`.
joined_blocks <- function(parts, features, cells) {
  own_cells <- lapply(parts, function(part) part$names[[2]])
  if (anyDuplicated(unlist(own_cells)) > 0) {
    fail("several layers of counts have the same cells", "choose one of them with `layer`")
  }
  cells <- intersect(cells, unlist(own_cells))
  places <- match(cells, unlist(own_cells))
  part_of <- rep(seq_along(parts), lengths(own_cells))[places]
  column_of <- sequence(lengths(own_cells))[places]
  rows_of <- lapply(parts, function(part) match(part$names[[1]], features) - 1L)
  read <- function(columns) {
    by_part <- split(columns, part_of[columns])
    blocks <- Map(function(part, own) {
      block <- parts[[part]]$read(column_of[own])
      block$rows <- rows_of[[part]][block$rows + 1L]
      block
    }, as.integer(names(by_part)), by_part)
    all_of <- function(name) unlist(lapply(blocks, `[[`, name), use.names = FALSE)
    take_columns(c(0L, cumsum(all_of("lengths"))), all_of("rows"), all_of("values"), match(columns, unlist(by_part)))
  }
  list(shape = c(length(features), length(cells)), names = list(features, cells), read = read)
}

# The columns of each block.
block_columns <- function(counts) {
  cells <- seq_len(counts$shape[2])
  split(cells, (cells - 1) %/% max(1, block_values %/% counts$shape[1]))
}

# Whether the first values are whole numbers, and not negative.
starts_with_counts <- function(counts) {
  values <- if (all(counts$shape > 0)) counts$read(block_columns(counts)[[1]])$values else NA
  isTRUE(all(values >= 0 & values == round(values)))
}
