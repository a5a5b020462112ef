formula <- "=$x$ <b>"

study <- function() {
  set.seed(1)
  kinds <- rep(1:3, c(150, 90, 60))
  counts <- matrix(stats::rpois(40 * 300, 1 + 12 * outer(0:39 %/% 10 + 1, kinds, "==")), 40)
  dimnames(counts) <- list(paste0("gene", 1:40), paste0("cell", 1:300))
  cells <- data.frame(kind = c("A", "B", "C")[kinds], donor = 1:5, state = c("ctrl", "on"))
  rownames(cells) <- colnames(counts)
  places <- matrix(stats::rnorm(600), 300, dimnames = list(colnames(counts), c("umap_1", "umap_2")))
  list(counts = Matrix::Matrix(counts, sparse = TRUE), cells = cells, places = places)
}

named_seurat <- function(data = study()) {
  object <- SeuratObject::CreateSeuratObject(data$counts, meta.data = data$cells)
  object[["umap"]] <- SeuratObject::CreateDimReducObject(data$places, key = "umap_", assay = "RNA")
  name_topics(fit_topics(object, 3, quiet = TRUE), c(k1 = "T cells", k3 = formula), colours = c(k3 = "red"))
}

test_that("names reach the tables, the run, and Seurat's own plots", {
  object <- named_seurat()
  labels <- c("T cells", "k2", formula)
  expect_equal(describe_topics(object, quiet = TRUE)$topic_name, labels)
  expect_equal(topic_names(read_fit(object)$run), topic_names(object))
  expect_equal(topic_names(object)$colour, c("#0072b2", "#e69f00", "#ff0000"))
  fetched <- SeuratObject::FetchData(object, c("k1", "T cells", "topics_main"))
  expect_equal(fetched[["T cells"]], unname(read_fit(object)$proportions[, "k1"]), tolerance = 1e-6)
  expect_equal(as.vector(table(fetched$topics_main)[labels]), c(150, 90, 60))
  expect_equal(project_topics(object, object, quiet = TRUE)[[formula]], object$k3, tolerance = 0.01, ignore_attr = TRUE)
  expect_error(name_topics(object, c(k2 = "T cells")), "both")
  object <- name_topics(object, c(k1 = NA))
  object <- name_topics(object, suggest_topic_names(object, "kind", quiet = TRUE))
  expect_equal(topic_names(object)$name, c("A", "B", formula))
  expect_false("T cells" %in% names(object[[]]))
  object$k2 <- 7
  expect_warning(object <- fit_topics(object, 2, quiet = TRUE), "do not show this fit")
  expect_true(all(object$k2 == 7) && !any(c("k3", "A") %in% names(object[[]])))
})

test_that("a new fit replaces the columns of merged parts, but not the user's", {
  object <- named_seurat()
  fitted <- fit_topics(merge(object[, 1:100], object[, 101:300]), 2, quiet = TRUE)
  expect_equal(intersect(names(fitted[[]]), c("k1", "k3", "T cells", formula)), "k1")
  expect_equal(unname(fitted$k1), unname(read_fit(fitted)$proportions[, 1]), tolerance = 1e-6)
  object$topics_main <- "mine"
  expect_warning(object <- name_topics(object, c(k2 = "B")), "topics_main")
  expect_true(all(object$topics_main == "mine"))
})

test_that("an experiment and a plain fit take names too", {
  data <- study()
  x <- SingleCellExperiment::SingleCellExperiment(list(counts = data$counts), colData = data$cells)
  x <- name_topics(fit_topics(x, 3, quiet = TRUE), c("A", "B", "C"))[, 1:200]
  expect_equal(x$B, unname(SingleCellExperiment::reducedDim(x, "topics")[, 2]))
  expect_equal(topic_names(read_fit(x))$name, c("A", "B", "C"))
  expect_s3_class(plot_topic_map(x, "B", reduction = data$places), "ggplot")
  fit <- name_topics(fit_topics(data$counts, 3, quiet = TRUE), c(k2 = "B"))
  expect_equal(unique(topic_markers(fit, quiet = TRUE)$topic_name), c("k1", "B", "k3"))
})

test_that("the figures show the fit, and can all be drawn", {
  object <- named_seurat()
  shares <- read_fit(object)$proportions
  groups <- plot_topic_groups(object, "kind", c(formula, "k1"), cluster = FALSE)
  means <- t(rowsum(shares, object$kind) / c(150, 90, 60))[c(3, 1), ]
  expect_equal(groups$data$value, as.vector(means / apply(means, 1, max)), tolerance = 1e-6)
  expect_equal(ggplot2::layer_data(groups, 2)$fill, c("#ff0000", "#0072b2"))
  contrast <- plot_topic_contrast(topic_contrast(object, "state", "donor", quiet = TRUE), "T cells")
  by_sample <- tapply(shares[, 1], paste(object$donor, object$state), mean)
  expect_equal(sort(contrast$data$share), sort(100 * as.vector(by_sample)), tolerance = 1e-6)
  structure <- plot_topic_structure(object, "kind")
  expect_equal(range(structure$data$bottom, structure$data$top), 0:1, tolerance = 1e-6)
  sets <- topic_enrichment(object, list(first = paste0("gene", 1:10)), quiet = TRUE)
  figures <- list(
    groups, contrast, structure, plot_topic_map(object), plot_topic_genes(topic_markers(object, quiet = TRUE)),
    plot_topic_enrichment(sets), plot_select_k(select_k(object, 2:4, restarts = 2, quiet = TRUE))
  )
  grDevices::pdf(NULL)
  for (figure in figures) expect_silent(print(figure))
  grDevices::dev.off()
  expect_error(plot_topic_map(object, "absent"), "T cells")
})
