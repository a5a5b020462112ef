skip_without_program()
data <- planted()

test_that("a variational fit has intervals, also in a subset of its object", {
  skip_if_not_installed("SeuratObject")
  object <- SeuratObject::CreateSeuratObject(data$counts, meta.data = data$cells)
  object <- fit_topics(object, 3, variational = TRUE, quiet = TRUE)
  proportions <- SeuratObject::Embeddings(object, "topics")
  expect_recovered(proportions, data$cells$type)
  bounds <- topic_intervals(object, quiet = TRUE)
  expect_true(all(bounds$k2_lower <= proportions[, 2] & proportions[, 2] <= bounds$k2_upper))
  part <- suppressWarnings(topic_intervals(object[, 11:90], quiet = TRUE))
  expect_equal(part$k2_upper, bounds$k2_upper[11:90], tolerance = 1e-4)
  projected <- project_topics(object, data$counts, intervals = 0.9, quiet = TRUE)
  expect_equal(projected$k2_upper, bounds$k2_upper, tolerance = 0.01)
  expect_error(topic_intervals(fit_topics(data$counts, 3, quiet = TRUE)), "variational")
})

test_that("an update keeps the topics' numbers, and gives a new kind of cell its own", {
  skip_if_not_installed("SingleCellExperiment")
  object <- SingleCellExperiment::SingleCellExperiment(list(counts = data$counts), colData = data$cells)
  is_old <- data$cells$condition == "control" & data$cells$type != "a"
  old <- fit_topics(object[, is_old], 2, batch = "sample", quiet = TRUE)
  new <- update_topics(old, object[, data$cells$condition == "treated"], new_topics = 1, quiet = TRUE)
  main <- function(own) tapply(max.col(SingleCellExperiment::reducedDim(own, "topics")), own$type, unique)
  expect_equal(c(main(new)), c(a = 3, main(old)))
  expect_setequal(new$topicstream_batch, c("s4", "s5", "s6"))
})
