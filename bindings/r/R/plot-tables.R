# Figures of the tables that the analyses return.

plot_topic_genes <- function(markers, topics = NULL, n_genes = NULL, palette = NULL, name = "topics") {
  require_packages("ggplot2")
  if (!is.data.frame(markers)) markers <- topic_markers(markers, name)
  shown <- topics_of_table(markers, topics, palette)
  raised <- markers[which(markers$score > 0 & markers$lfc_null_shrunk > 0 & markers$lfsr_null < 0.05), ]
  raised <- raised[order(raised$rank_score), ]
  shown <- shown[shown$topic %in% raised$topic, ]
  if (nrow(shown) == 0) fail("none of these topics has markers", "see `describe_topics` for their evidence")
  if (is.null(n_genes)) n_genes <- min(5, max(1, round(60 / nrow(shown))))
  more <- function(genes, topic) c(genes, utils::head(setdiff(raised$feature[raised$topic == topic], genes), n_genes))
  genes <- Reduce(more, shown$topic, character())
  own <- markers[markers$feature %in% genes & markers$topic %in% shown$topic, ]
  rates <- tapply(own$rate, list(in_order(own$topic, shown$topic), in_order(own$feature, genes)), mean)
  scaled <- sweep(rates, 2, apply(rates, 2, max, na.rm = TRUE), "/")
  symbols <- own$name[match(genes, own$feature)]
  topic_heat_map(scaled, shown, symbols, "frequency, scaled\nto the highest", attr(markers, "subset")) +
    topic_axis(shown) +
    ggplot2::theme(axis.text.x = ggplot2::element_text(face = "italic"))
}

plot_topic_enrichment <- function(enrichment, topics = NULL, n_sets = 2, max_fdr = 0.05, palette = NULL) {
  require_packages("ggplot2")
  shown <- topics_of_table(enrichment, topics, palette)
  found <- enrichment[enrichment$fdr < max_fdr & enrichment$topic %in% shown$topic, ]
  if (nrow(found) == 0) fail(sprintf("no set has an FDR below %g in these topics", max_fdr), "raise `max_fdr`")
  if (is.null(topics)) shown <- shown[shown$topic %in% found$topic, ]
  found <- found[order(found$p, -found$score), ]
  sets <- unique(unlist(lapply(split(found$gene_set, in_order(found$topic, shown$topic)), utils::head, n_sets)))
  dots <- data.frame(
    x = match(found$topic, shown$topic), y = match(found$gene_set, sets), score = found$score,
    sureness = -log10(pmax(found$fdr, 1e-10))
  )
  places <- seq_len(nrow(shown))
  ggplot2::ggplot(dots[!is.na(dots$y), ], ggplot2::aes(.data$x, .data$y)) +
    ggplot2::geom_point(ggplot2::aes(colour = .data$score, size = .data$sureness)) +
    ggplot2::annotate("tile", x = places, y = length(sets) + 1, width = 0.8, height = 0.6, fill = shown$colour) +
    ggplot2::scale_colour_viridis_c(direction = -1, limits = c(0, NA)) +
    ggplot2::scale_size_area(
      "FDR", max_size = 3.5, limits = c(0, 10), breaks = c(2, 5, 10), labels = c("0.01", "1e-5", "1e-10 or less")
    ) +
    ggplot2::scale_x_continuous(NULL, breaks = places, labels = short(shown$name), expand = c(0, 0.2)) +
    ggplot2::scale_y_reverse(NULL, breaks = seq_along(sets), labels = short(sets), expand = c(0, 0, 0, 0.6)) +
    plain_look(attr(enrichment, "subset"), is_upright = TRUE) +
    ggplot2::theme(
      panel.grid.major = ggplot2::element_line("#ececec", 0.3), axis.line = ggplot2::element_blank(),
      axis.ticks = ggplot2::element_blank()
    )
}

rate_in_words <- function(rates) {
  ifelse(rates < 1e-10, "< 1e-10", sub("e-0", "e-", sprintf(ifelse(rates < 0.00095, "%.0e", "%.2g"), rates)))
}

# A row for each replicate in each panel. `effects` has the tests of each panel, and `levels` is NULL for a trend.
contrast_points <- function(effects, replicates, levels) {
  of_panel <- function(own) {
    rows <- if (is.null(own$group)) replicates else replicates[replicates$group == own$group[1], ]
    # The golden ratio spreads the samples evenly, and each alike in all its conditions.
    aside <- 0.3 * ((match(rows$sample, unique(rows$sample)) * 0.618) %% 1 - 0.5)
    place <- if (is.null(levels)) as.numeric(rows$level) else match(rows$level, levels)
    data.frame(
      panel = own$panel[1], topic = own$topic[1], sample = rows$sample, place = place,
      x = place + if (is.null(levels)) 0 else aside, share = 100 * rows[[own$topic[1]]]
    )
  }
  stats::na.omit(do.call(rbind, lapply(split(effects, effects$panel), of_panel)))
}

plot_topic_contrast <- function(contrast, topics = NULL, ncol = 4, palette = NULL) {
  require_packages("ggplot2")
  replicates <- attr(contrast, "replicates")
  if (is.null(replicates)) {
    fail("the table has lost its replicates", "give it as `topic_contrast` returns it, or rows as `table[rows, ]`")
  }
  shown <- topics_of_table(contrast, topics, palette)
  effects <- contrast[order(if (is.null(topics)) contrast$p else match(contrast$topic, shown$topic)), ]
  effects <- effects[effects$topic %in% shown$topic, ]
  keys <- paste(effects$topic, effects$group)
  effects$panel <- in_order(keys, utils::head(unique(keys), if (is.null(topics)) 8 else Inf))
  effects <- effects[!is.na(effects$panel), ]
  levels <- if (!is.null(attr(contrast, "reference"))) unique(c(attr(contrast, "reference"), contrast$level))
  points <- contrast_points(effects, replicates, levels)
  first <- effects[match(levels(effects$panel), effects$panel), ]
  titles <- wrapped(shown[first$topic, "name"], 22)
  if (!is.null(first$group)) titles <- paste0(titles, "\n", wrapped(paste("in", first$group), 22))
  has_many <- length(levels) > 2
  effects$x <- if (has_many) match(effects$level, levels) else mean(range(points$place))
  effects$note <- paste0(if (!has_many) "FDR ", rate_in_words(effects$fdr))
  means <- stats::aggregate(share ~ panel + place, points, mean)
  bars <- ggplot2::aes(.data$place - 0.27, xend = .data$place + 0.27, yend = .data$share)
  by_level <- if (!is.null(levels)) {
    list(
      ggplot2::geom_segment(bars, means, linewidth = 0.4),
      ggplot2::scale_x_continuous(breaks = seq_along(levels), labels = short(levels), expand = c(0, 0.2))
    )
  }
  is_paired <- anyDuplicated(points[c("panel", "sample")]) > 0
  ggplot2::ggplot(points, ggplot2::aes(.data$x, .data$share)) +
    list(if (is_paired) ggplot2::geom_line(ggplot2::aes(group = .data$sample), colour = other_colour), by_level) +
    ggplot2::geom_point(ggplot2::aes(fill = .data$topic), shape = 21, stroke = 0.2, size = 1.8, show.legend = FALSE) +
    ggplot2::geom_text(ggplot2::aes(y = Inf, label = .data$note), effects, vjust = 1.2, size = 2.6) +
    ggplot2::scale_fill_manual(values = stats::setNames(shown$colour, shown$topic)) +
    ggplot2::scale_y_continuous("mean share (%)", limits = c(0, NA), expand = ggplot2::expansion(c(0.03, 0.25))) +
    ggplot2::facet_wrap(
      "panel", ncol = ncol, scales = "free", labeller = ggplot2::as_labeller(stats::setNames(titles, first$panel))
    ) +
    ggplot2::labs(x = paste0(attr(contrast, "by"), if (has_many) ", with each FDR above")) +
    plain_look(attr(contrast, "subset"), is_upright = sum(nchar(levels)) > 18)
}

plot_select_k <- function(scores) {
  require_packages("ggplot2")
  measures <- c("gain in a held-out cell", "topics that recur")
  points <- data.frame(
    k = scores$k, value = c(scores$cell_gain, scores$recurring), is_chosen = scores$recommended,
    error = c(scores$difference_se, 0 * scores$k), measure = rep(measures, each = nrow(scores))
  )
  points <- points[!is.na(points$value), ]
  bars <- ggplot2::aes(ymin = .data$value - .data$error, ymax = .data$value + .data$error)
  ggplot2::ggplot(points, ggplot2::aes(.data$k, .data$value)) +
    ggplot2::geom_line(colour = "#283c5a") +
    ggplot2::geom_pointrange(bars, colour = "#283c5a", size = 0.15) +
    ggplot2::geom_point(data = points[points$is_chosen, ], shape = 1, size = 4.5, colour = "#d55e00", stroke = 0.8) +
    ggplot2::facet_wrap("measure", scales = "free", strip.position = "left") +
    ggplot2::scale_x_continuous("number of topics, K", breaks = function(range) unique(round(pretty(range)))) +
    ggplot2::labs(y = NULL, subtitle = sprintf("K = %d is recommended", scores$k[scores$recommended])) +
    plain_look(NULL) +
    ggplot2::theme(strip.placement = "outside", strip.text = ggplot2::element_text(size = 10))
}
