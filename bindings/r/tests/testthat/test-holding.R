skip_without_program()
skip_if_not_installed("SeuratObject")
skip_if_not_installed("SingleCellExperiment")
data <- planted()

seurat <- function(counts = data$counts) SeuratObject::CreateSeuratObject(counts, meta.data = data$cells)
experiment <- function(counts = data$counts) {
  SingleCellExperiment::SingleCellExperiment(list(counts = counts), colData = data$cells)
}
proportions_of <- function(x) {
  if (is_seurat(x)) SeuratObject::Embeddings(x, "topics") else SingleCellExperiment::reducedDim(x, "topics")
}
quietly <- function(call) suppressMessages(suppressWarnings(call))

# A contrast, computed from the object by hand.
effects_of <- function(x) {
  means <- rowsum(proportions_of(x), x$sample) / as.vector(table(x$sample))
  odds <- log2((means + 0.001) / (1.001 - means))
  unname(colMeans(odds[4:6, ]) - colMeans(odds[1:3, ]))
}

for (kind in c("seurat", "experiment")) {
  test_that(paste("a fitted", kind, "is complete without its folder, and is read as it is now"), {
    folder <- tempfile()
    weights <- stats::setNames(90:1 / 64, rev(rownames(data$counts)))
    x <- fit_topics(get(kind)(), 3, batch = "sample", weights = weights, out = file.path(folder, "run"), quiet = TRUE)
    markers <- topic_markers(file.path(folder, "run"), quiet = TRUE)
    unlink(folder, recursive = TRUE)
    saveRDS(x, saved <- tempfile())
    x <- readRDS(saved)
    expect_equal(topic_markers(x, quiet = TRUE), markers, tolerance = 1e-3)
    topic_enrichment(x, list(planted = markers$feature[markers$topic == "k1" & markers$rank <= 20]), quiet = TRUE)
    expect_match(readLines(topic_report(x, tempfile(fileext = ".html"), quiet = TRUE)), "planted", all = FALSE)

    part <- x[sample(90, 60), sample(240, 150)]
    if (is_seurat(part)) part <- SeuratObject::RenameCells(part, "new") else colnames(part) <- NULL
    said <- capture_warnings(found <- topic_contrast(part, "condition", "sample", quiet = TRUE))
    expect_match(said, "subset: 150 of the 240 fitted cells and 60 of the 90", all = FALSE)
    expect_equal(found$effect, effects_of(part))
    own <- quietly(topic_markers(part))
    expect_match(attr(own, "subset"), "^150 of")
    both <- merge(own, markers, by = c("topic", "feature"))
    expect_equal(nrow(both), 180)
    expect_gt(stats::cor(both$rate.x, both$rate.y), 0.98)
    read <- read_fit(part)
    expect_identical(colnames(read$multipliers), sprintf("s%d", 1:6))
    expect_equal(read$weights[, 1], weights[rownames(part)])
    expect_identical(quietly(describe_topics(part))$kind, rep("identity", 3))
    expect_length(list.files(quietly(export_topics(part, tempfile(), "cnmf")), "txt$"), 4)
    part$type <- toupper(part$type)
    expect_identical(quietly(project_topics(part, data$counts, transfer = "type"))$type, toupper(data$cells$type))
  })

  test_that(paste("a new annotation of a", kind, "is the same fit from the same store"), {
    run <- file.path(tempfile(), "run")
    x <- fit_topics(get(kind)(), 3, out = run, keep_features = rownames(data$counts)[1:60], quiet = TRUE)
    x$cluster <- seq_len(240) %% 4
    again <- fit_topics(x, 3, out = run, keep_features = rownames(data$counts)[1:60], quiet = TRUE)
    expect_identical(proportions_of(again), proportions_of(x))
    expect_equal(read_fit(run)$cells$cluster, seq_len(240) %% 4)
    expect_length(list.files(dirname(run), "store$"), 1)
  })
}

test_that("a fit that was read outlives its folder", {
  folder <- tempfile()
  fit <- fit_topics(data$counts, 3, batch = data$cells$sample, out = file.path(folder, "run"), quiet = TRUE)
  expected <- project_topics(fit, data$counts, quiet = TRUE)
  unlink(folder, recursive = TRUE)
  expect_equal(project_topics(fit, data$counts, quiet = TRUE), expected, tolerance = 1e-4)
  expect_equal(proportions_of(add_topics(experiment()[, 9:1], fit)), fit$proportions[9:1, ], ignore_attr = TRUE)
})

test_that("cells without unique names get their own topics, or none", {
  for (names in list(NULL, rep(c("a", "b", "c"), each = 80))) {
    x <- experiment()
    colnames(x) <- names
    fitted <- quietly(fit_topics(x, 3, keep_cells = seq_len(240) > 5))
    expect_recovered(proportions_of(fitted)[-(1:5), ], data$cells$type[-(1:5)])
    expect_identical(proportions_of(quietly(add_topics(x, read_fit(fitted)$run))), proportions_of(fitted))
    expect_error(add_topics(x[, 240:1], fitted), "^`x`: .*(no names|repeats)", class = "topicstream_error")
  }
})

test_that("the cells of two fits are not taken for one", {
  halves <- lapply(list(1:120, 121:240), function(cells) fit_topics(experiment()[, cells], 3, quiet = TRUE))
  for (at in 1:2) SummarizedExperiment::rowData(halves[[at]]) <- NULL
  joined <- do.call(SingleCellExperiment::cbind, halves)
  expect_error(topic_contrast(joined, "condition", "sample"), "different fits")
})

test_that("a fit leaves the user's annotations alone", {
  x <- experiment()
  x$cell_size <- x$cell_batch <- 1
  fitted <- fit_topics(x, 3, name = "cell", quiet = TRUE)
  expect_identical(c(fitted$cell_size, fitted$cell_batch), rep(1, 480))
})

test_that("raw counts are preferred to SCTransform's", {
  skip_if_not_installed("Seurat")
  x <- quietly(Seurat::SCTransform(seurat(), verbose = FALSE))
  expect_message(fitted <- fit_topics(x, 3, quiet = TRUE), "raw counts of the assay \"RNA\", not \"SCT\"")
  expect_equal(read_fit(fitted)$summary$data$total, sum(data$counts))
  clustered <- quietly(Seurat::FindClusters(Seurat::FindNeighbors(fitted, "topics", 1:3), verbose = FALSE))
  expect_length(clustered$seurat_clusters, 240)
  expect_equal(nrow(quietly(topic_markers(fitted[, 1:100]))), 270)
  expect_warning(fit_topics(x, 3, assay = "SCT", quiet = TRUE), "corrected counts")
})

test_that("an error names the assay, and the one with counts", {
  x <- SingleCellExperiment::SingleCellExperiment(list(counts = log1p(data$counts), umis = data$counts))
  expect_error(fit_topics(x, 3), "^the assay \"counts\": cell .*pass `assay = \"umis\"`")
  expect_error(fit_topics(x, 3, assay = "umis", batch = "donor", quiet = TRUE), "^the cells' annotations in `x`")
})

test_that("matrices on disk are read in blocks", {
  skip_if_not_installed("DelayedArray")
  expected <- fit_topics(data$counts, 3, quiet = TRUE)$proportions
  # Like a matrix of BPCells, this can only be cut and converted.
  place <- environment()
  widest <- new.env()
  stand_in <- methods::setClass("OnDisk", representation(counts = "dgCMatrix"), where = place)
  methods::setMethod("dim", "OnDisk", function(x) dim(x@counts), where = place)
  methods::setMethod("dimnames", "OnDisk", function(x) dimnames(x@counts), where = place)
  methods::setMethod("[", "OnDisk", function(x, i, j, ...) stand_in(counts = x@counts[, j]), where = place)
  methods::setAs("OnDisk", "dgCMatrix", function(from) {
    widest$cells <- max(widest$cells, ncol(from))
    from@counts
  }, where = place)
  earlier <- block_values
  utils::assignInNamespace("block_values", 90 * 50, "topicstream")
  on.exit(utils::assignInNamespace("block_values", earlier, "topicstream"))
  forms <- list(stand_in(counts = data$counts), DelayedArray::DelayedArray(as.matrix(data$counts)))
  if (nzchar(system.file(package = "HDF5Array"))) {
    forms <- c(forms, getExportedValue("HDF5Array", "writeHDF5Array")(data$counts, with.dimnames = TRUE))
  }
  for (x in forms) expect_identical(fit_topics(x, 3, quiet = TRUE)$proportions, expected)
  expect_equal(widest$cells, 50)
})

# scripts/test-seurat5 has these packages, and fails without them.
if (utils::packageVersion("SeuratObject") >= "5") {
  test_that("a Seurat 5 object keeps its fit when genes are renamed, and its proportions when parts are merged", {
    x <- fit_topics(seurat(), 3, batch = "sample", quiet = TRUE)
    expected <- topic_markers(x, quiet = TRUE)
    merged <- quietly(merge(x[, 1:100], x[, 101:240], merge.dr = TRUE))
    expect_equal(quietly(topic_contrast(merged, "condition", "sample"))$effect, effects_of(x))
    quietly(rownames(x) <- toupper(rownames(x)))
    renamed <- topic_markers(x, quiet = TRUE)
    rates <- function(markers) markers$rate[order(markers$topic, markers$feature)]
    expect_equal(rates(renamed), rates(expected), tolerance = 1e-3)
    expect_setequal(renamed$feature, rownames(x))
  })

  test_that("Seurat 5's split layers need not be joined", {
    expected <- proportions_of(fit_topics(x <- seurat(), 3, quiet = TRUE))
    x[["RNA"]] <- split(x[["RNA"]], x$sample)
    x <- fit_topics(x, 3, quiet = TRUE)
    expect_identical(proportions_of(x), expected)
    expect_equal(nrow(quietly(topic_markers(x[, 1:100]))), 270)
    merged <- merge(seurat(data$counts[1:80, 1:120]), seurat(data$counts[90:11, 121:240]))
    fit <- read_fit(fit_topics(merged, 3, quiet = TRUE))
    expect_equal(unname(fit$sizes), unname(merged$nCount_RNA), tolerance = 1e-3)
    totals <- drop(fit$topics %*% colSums(fit$proportions * fit$sizes))
    expect_equal(totals[["gene90"]], sum(data$counts[90, 121:240]), tolerance = 1e-3)
  })
}

if (nzchar(system.file(package = "SpatialExperiment"))) {
  test_that("a SpatialExperiment's report has its tissue", {
    make <- getExportedValue("SpatialExperiment", "SpatialExperiment")
    x <- make(list(counts = data$counts), spatialCoords = cbind(x = seq_len(240) %% 16, y = seq_len(240) %/% 16))
    page <- quietly(topic_report(fit_topics(x, 3)[, 1:200], tempfile(fileext = ".html")))
    expect_match(readLines(page), "Topics on the tissue coordinates", all = FALSE)
  })
}
