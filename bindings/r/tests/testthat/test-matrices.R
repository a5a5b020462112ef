skip_without_program()
data <- planted()
fit <- fit_topics(data$counts, 3, quiet = TRUE)

test_that("a matrix in any form gives the fit that its file gives", {
  expect_recovered(fit$proportions, data$cells$type)
  folder <- tempfile()
  dir.create(folder)
  Matrix::writeMM(data$counts, file.path(folder, "matrix.mtx"))
  writeLines(colnames(data$counts), file.path(folder, "barcodes.tsv"))
  writeLines(rownames(data$counts), file.path(folder, "features.tsv"))
  for (x in list(folder, as.matrix(data$counts), methods::as(data$counts, "TsparseMatrix"))) {
    expect_identical(fit_topics(x, 3, quiet = TRUE)$proportions, fit$proportions)
  }
  by_cell <- fit_topics(Matrix::t(data$counts), 3, orientation = "cells-by-features", quiet = TRUE)
  expect_identical(by_cell$topics, fit$topics)
  expect_output(print(fit), "3 topics to 240 cells and 90 features, converged")
})

test_that("arrays of several chunks arrive whole", {
  counts <- Matrix::Matrix(rep(1:7, length.out = 1100 * 1000), nrow = 1000, sparse = TRUE)
  large <- fit_topics(counts, 1, quiet = TRUE)
  expect_equal(large$summary$data$total, sum(counts))
  expect_equal(unname(large$sizes), Matrix::colSums(counts), tolerance = 1e-4)
})

test_that("names stay as they are", {
  counts <- data$counts
  rownames(counts)[1:6] <- c("=SUM(A1)", "a,\"b\"", "NA", "007", "\u03b2-actin", "-x")
  colnames(counts)[1:3] <- c("it's #1", "TRUE", "@home")
  odd <- fit_topics(counts, 3, quiet = TRUE)
  expect_identical(list(rownames(odd$topics), rownames(odd$proportions)), dimnames(counts))
  expect_setequal(topic_markers(odd, quiet = TRUE)$feature, rownames(counts))
})

test_that("a stopped fit is continued by the same call, from one store", {
  run <- file.path(tempfile(), "run")
  call <- function(...) fit_topics(data$counts, 3, batch = data$cells$sample, schedule = "em:40", quiet = TRUE, ...)
  expect_error(call(out = run, max_time = 0), class = "topicstream_stopped")
  continued <- call(out = run)
  expect_identical(continued$proportions, call()$proportions)
  expect_identical(colnames(continued$multipliers), sprintf("s%d", 1:6))
  expect_length(list.files(dirname(run), "store$"), 1)
})

test_that("the list for fastTopics describes the counts", {
  converted <- as_fasttopics(fit)
  expect_s3_class(converted, "multinom_topic_model_fit")
  expect_identical(list(rownames(converted$F), rownames(converted$L)), dimnames(data$counts))
  rates <- converted$F %*% t(converted$L * converted$s)
  expect_equal(sum(stats::dpois(as.matrix(data$counts), rates, log = TRUE)), fit$summary$loglik, tolerance = 1e-5)
})

test_that("results come as data frames", {
  markers <- topic_markers(fit, quiet = TRUE)
  best <- markers$feature[markers$topic == "k1" & markers$rank_shrunk <= 20]
  expect_length(unique(match(best, rownames(data$counts)) %% 3), 1)
  sets <- tempfile(fileext = ".gmt")
  writeLines(paste(c("planted", "none", best), collapse = "\t"), sets)
  enriched <- topic_enrichment(fit, sets, quiet = TRUE)
  expect_identical(enriched$topic[enriched$fdr < 0.01], "k1")
  projected <- project_topics(fit, data$counts[90:1, 1:20], quiet = TRUE)
  expect_equal(as.matrix(projected[2:4]), fit$proportions[1:20, ], tolerance = 0.01, ignore_attr = TRUE)
  compared <- compare_topics(list(fit, fit_topics(data$counts, 3, seed = 2, quiet = TRUE)), quiet = TRUE)
  expect_equal(compared$groups$support, c(2, 2, 2))
  scores <- select_k(data$counts, 2:4, restarts = 2, quiet = TRUE)
  expect_equal(scores$k[scores$recommended], 3)
  expect_equal(scores$recurring[scores$recommended], 3)
  surplus <- fit_topics(data$counts, 4, quiet = TRUE)
  lacking <- suppressWarnings(describe_topics(surplus, quiet = TRUE))$evidence < 5
  expect_equal(sum(lacking), 1)
  tested <- suppressWarnings(topic_markers(surplus, all_topics = TRUE, quiet = TRUE))
  expect_true(all(tapply(tested$score, tested$topic, max) > 0))
  expect_match(topicstream("verify", fit$run), "ok, a finished run")
})

test_that("errors name R's arguments", {
  refused <- function(pattern, ...) expect_error(fit_topics(..., quiet = TRUE), pattern, class = "topicstream_error")
  refused("`allow_fractional`", data$counts / 2, 3)
  refused("missing value", replace(as.matrix(data$counts), 5, NA), 3)
  refused("`batch` has 4 labels", data$counts, 3, batch = c(1, 1, 2, 2))
  refused("`sede`", data$counts, 3, sede = 1)
  refused("`k`", data$counts, 0)
  refused("no counts", list(1), 3)
  refused("absent.h5", "absent.h5", 3)
  earlier <- options(topicstream.program = "/no/such/program")
  on.exit(options(earlier))
  refused("cannot find the program", data$counts, 3)
})

test_that("filters, gene sets and programs are taken as R holds them", {
  names <- rownames(data$counts)
  for (filter in list(list(keep_features = names[31:90]), list(drop_features = seq_len(90) <= 30))) {
    filtered <- do.call(fit_topics, c(list(data$counts, 2, quiet = TRUE), filter))
    expect_identical(rownames(filtered$topics), names[31:90])
  }
  expect_error(fit_topics(data$counts, 2, keep_cells = c(TRUE, FALSE), quiet = TRUE), "^`keep_cells`: has 2 values")
  sets <- list(first = names[1:10], `second, longer` = names[5:24])
  found <- topic_enrichment(fit, sets, quiet = TRUE)
  expect_equal(found$size[match(names(sets), found$gene_set)], c(10, 20))
  long <- data.frame(gs_name = rep(names(sets), lengths(sets)), gene_symbol = unlist(sets))
  expect_identical(topic_enrichment(fit, long, quiet = TRUE), found)
  for (programs in list(fit$topics, unname(fit$topics), t(fit$topics), as.data.frame(fit$topics))) {
    projected <- project_topics(programs, data$counts, quiet = TRUE)
    expect_equal(as.matrix(projected[2:4]), fit$proportions, tolerance = 0.01, ignore_attr = TRUE)
  }
  expect_equal(compare_topics(list(fit, fit$topics), quiet = TRUE)$groups$support, c(2, 2, 2))
})

test_that("named labels of batches go by their names", {
  labels <- rev(stats::setNames(data$cells$sample, colnames(data$counts)))
  expect_identical(fit_topics(data$counts, 2, batch = labels, quiet = TRUE)$batches, data$cells$sample)
  names(labels) <- paste0(names(labels), "-1")
  expect_error(fit_topics(data$counts, 2, batch = labels, quiet = TRUE), "^`batch`: no column holds")
})

test_that("known topics may be a matrix or a data frame", {
  rates <- c(rep(1:60 / 10, 50), rep(rep(c(0.01, 4), each = 30), 50))
  counts <- matrix(rpois(6000, rates), nrow = 60, dimnames = list(paste0("g", 1:60), paste0("c", 1:100)))
  known <- matrix(1:60 / sum(1:60), dimnames = list(rownames(counts), NULL))
  shapes <- data.frame(k2 = rep(c(1.01, 50), each = 30), k1 = 1.01, row.names = rownames(counts))
  fit <- fit_topics(counts, 2, fixed_topics = known[60:1, , drop = FALSE], prior_shape = shapes, quiet = TRUE)
  expect_equal(unname(fit$topics[, 1]), unname(known[, 1]), tolerance = 1e-5)
  expect_gt(sum(fit$topics[31:60, 2]), 0.9)
})

test_that("weights may be logical, in the order of the features", {
  counts <- planted()$counts
  fit <- fit_topics(counts, 3, weights = seq_len(90) <= 60, schedule = "em:1", quiet = TRUE)
  expect_equal(unname(round(fit$weights[, 1])), rep(1:0, c(60, 30)))
  expect_error(fit_topics(counts, 3, weights = rownames(counts)[1:60]), "a logical value for each feature")
})

test_that("gene sets guide topics, and an object keeps what was found of them", {
  skip_without_program()
  skip_if_not_installed("SingleCellExperiment")
  data <- planted()
  data$counts[1:12, 1:40] <- data$counts[1:12, 1:40] + stats::rpois(480, 4)
  sets <- list(faint = sprintf("gene%d", 1:8), empty = character(), absent = sprintf("gene%d", 61:72))
  object <- SingleCellExperiment::SingleCellExperiment(list(counts = data$counts))
  run <- tempfile()
  object <- suppressWarnings(suppressMessages(fit_topics(object, k = 3, gene_sets = sets, out = run)))
  unlink(run, recursive = TRUE)
  fit <- suppressMessages(read_fit(object))
  expect_equal(fit$guided[c("topic", "gene_set")], data.frame(topic = c("k4", "k5", "k6"), gene_set = names(sets)))
  expect_equal(fit$guided$supported, c(TRUE, FALSE, FALSE))
  expect_setequal(fit$guided_genes$name[fit$guided_genes$fate == "taken up"], sprintf("gene%d", 9:12))
  expect_gt(cor(fit$proportions[, "k4"], seq_len(240) <= 40), 0.9)
})
