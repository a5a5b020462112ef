skip_without_program <- function() {
  testthat::skip_if(inherits(try(find_program(), silent = TRUE), "try-error"), "the topicstream program is absent")
}

# Counts of 3 planted topics in 6 samples. Each cell has one main topic, and treatment makes the first commoner.
planted <- function(cells = 240, features = 90) {
  set.seed(1)
  sample <- rep(sprintf("s%d", 1:6), length.out = cells)
  treated <- sample %in% c("s4", "s5", "s6")
  type <- ifelse(stats::runif(cells) < ifelse(treated, 0.7, 0.15), 1L, sample(2:3, cells, replace = TRUE))
  rates <- outer(rep(1:3, length.out = features), type, function(own, main) ifelse(own == main, 6, 0.3))
  names <- list(sprintf("gene%d", seq_len(features)), sprintf("cell%d", seq_len(cells)))
  counts <- Matrix::Matrix(stats::rpois(length(rates), rates), nrow = features, dimnames = names, sparse = TRUE)
  condition <- factor(ifelse(treated, "treated", "control"))
  list(counts = counts, cells = data.frame(sample, condition, type = letters[type], row.names = names[[2]]))
}

expect_recovered <- function(proportions, types) {
  agreement <- table(max.col(proportions), types)
  testthat::expect_equal(sum(apply(agreement, 2, max)), length(types))
  testthat::expect_setequal(apply(agreement, 2, which.max), 1:3)
}
