skip_without_program()
data <- planted()

test_that("a Seurat object gets a reduction", {
  skip_if_not_installed("SeuratObject")
  object <- SeuratObject::CreateSeuratObject(data$counts, meta.data = data$cells)
  object$some_missing <- c(NA, seq_len(ncol(object) - 1))
  object <- fit_topics(object, 3, quiet = TRUE)
  expect_recovered(SeuratObject::Embeddings(object, "topics"), data$cells$type)
  expect_equal(unname(colSums(SeuratObject::Loadings(object, "topics"))), rep(1, 3))
  expect_equal(read_fit(object)$cells$some_missing, unname(object$some_missing))
  effects <- topic_contrast(object, "condition", "sample", quiet = TRUE)
  risen <- effects$topic[which.max(effects$effect)]
  expect_lt(effects$p[effects$topic == risen], 0.01)
  sheet <- unique(data$cells[c("sample", "condition")])
  sheet$stage <- ordered(ifelse(sheet$condition == "control", "pre", "post"), c("elsewhere", "pre", "post"))
  sheet$is_treated <- sheet$condition == "treated"
  by_sheet <- function(...) topic_contrast(object, sample = "sample", sample_table = sheet, quiet = TRUE, ...)
  expect_equal(by_sheet(by = "stage")$low, effects$low)
  expect_equal(by_sheet(by = "is_treated", reference = TRUE)$effect, -effects$effect)
  expect_setequal(suppressWarnings(by_sheet(by = "stage", within = "type"))$group, as.character(data$cells$type))
  object$condition <- ifelse(object$condition == "treated", "control", "treated")
  expect_equal(topic_contrast(object, "condition", "sample", quiet = TRUE)$effect, -effects$effect)
  page <- topic_report(object, tempfile(fileext = ".html"), group_by = "type", quiet = TRUE)
  expect_gt(file.size(page), 10000)
  expect_error(fit_topics(object, 3, assay = "ADT"), "choose `assay` from \"RNA\"")
})

test_that("a SingleCellExperiment gets a reduction, also where cells and features were filtered", {
  skip_if_not_installed("SingleCellExperiment")
  counts <- data$counts
  counts[, 1] <- 0
  object <- SingleCellExperiment::SingleCellExperiment(
    list(counts = counts), colData = data$cells, reducedDims = list(UMAP = cbind(seq_len(240), 0.5))
  )
  expect_warning(
    object <- fit_topics(object, 3, batch = "sample", min_counts = 1, drop_pattern = "gene1$", quiet = TRUE),
    "1 cells were left out"
  )
  proportions <- SingleCellExperiment::reducedDim(object, "topics")
  expect_true(all(is.na(proportions[1, ])))
  expect_recovered(proportions[-1, ], data$cells$type[-1])
  expect_equal(unname(attr(proportions, "loadings")["gene1", ]), rep(0, 3))
  expect_equal(read_fit(object)$cells$X_umap_1, 2:240)
  labelled <- project_topics(object, object[, 2:30], transfer = "type", quiet = TRUE)
  expect_identical(labelled$type, data$cells$type[2:30])
})
