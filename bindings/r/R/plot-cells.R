# Figures of the cells' proportions: on coordinates, by groups, and as a Structure plot.

# A scale ends at this share at least, so that a topic which no cell uses stays pale.
faintest <- 0.02

percent <- function(shares) sprintf(ifelse(shares < 0.0995, "%.1f%%", "%.0f%%"), 100 * shares)

# An object's coordinates of this name.
reduction_in <- function(x, name) {
  is_spatial <- name == "spatial" && methods::is(x, "SpatialExperiment")
  if (!is_spatial) require_choice(name, reductions_of(x), "reduction")
  places <- if (is_spatial) getExportedValue("SpatialExperiment", "spatialCoords")(x) else proportions_in(x, name)
  if (!is_seurat(x)) rownames(places) <- NULL
  places
}

# The first two coordinates of each fitted cell.
coordinates_of <- function(fit, cells, reduction) {
  if (is.character(reduction) && is_object(fit)) reduction <- reduction_in(fit, reduction)
  has_names <- !is.null(rownames(cells$shares)) && all(rownames(cells$shares) %in% rownames(reduction))
  if (NCOL(reduction) < 2 || (!has_names && nrow(reduction) != length(cells$annotations[[1]]))) {
    fail("`reduction` has no coordinates for these cells", "name a reduction, or give a matrix of two columns")
  }
  as.matrix(reduction[if (has_names) rownames(cells$shares) else cells$rows, 1:2])
}

plot_topic_map <- function(fit, topics = NULL, reduction = "umap", ncol = NULL, size = NULL, palette = NULL,
                           name = "topics") {
  require_packages("ggplot2", "patchwork")
  cells <- cells_of(fit, name, topics, palette)
  places <- coordinates_of(fit, cells, reduction)
  if (is.null(size)) size <- min(2, max(0.2, 100 / sqrt(nrow(places) * min(nrow(cells$topics), 6))))
  panel <- function(topic, label, colour) {
    dots <- data.frame(x = places[, 1], y = places[, 2], share = cells$shares[, topic])
    dots <- dots[order(dots$share), ]
    # Nine tenths of the topic's sum of squares lie below this, so that outliers do not pale the rest.
    most <- max(faintest, dots$share[which(cumsum(dots$share^2) >= 0.9 * sum(dots$share^2))[1]])
    mixed <- function(from, to, share) grDevices::rgb(grDevices::colorRamp(c(from, to))(share), maxColorValue = 255)
    shades <- c("#e3e3e3", mixed("#e3e3e3", colour, 0.6), colour, mixed(colour, "black", 0.45))
    ggplot2::ggplot(dots, ggplot2::aes(.data$x, .data$y, colour = .data$share)) +
      ggplot2::geom_point(size = size, stroke = 0, na.rm = TRUE) +
      ggplot2::scale_colour_gradientn(
        NULL, colours = shades, limits = c(0, most), oob = function(shares, range) pmin(shares, most),
        breaks = c(0, most), labels = c("0", paste0(percent(most), "+"))
      ) +
      ggplot2::coord_fixed() +
      ggplot2::labs(title = wrapped(label, if (nrow(cells$topics) > 4) 18 else 26)) +
      ggplot2::theme_void(base_size = 8) +
      ggplot2::theme(plot.title = ggplot2::element_text(hjust = 0.5), legend.key.size = ggplot2::unit(0.3, "cm"))
  }
  panels <- Map(panel, cells$topics$topic, cells$topics$name, cells$topics$colour)
  caption <- if (!is.null(cells$subset)) paste("subset:", cells$subset)
  if (length(panels) == 1) {
    return(panels[[1]] + ggplot2::labs(caption = caption))
  }
  patchwork::wrap_plots(panels, ncol = ncol) + patchwork::plot_annotation(caption = caption)
}

plot_topic_groups <- function(fit, group_by, topics = NULL, cluster = TRUE, palette = NULL, name = "topics") {
  require_packages("ggplot2")
  cells <- cells_of(fit, name, topics, palette)
  groups <- groups_of(cells, group_by)
  means <- rowsum(cells$shares, groups) / tabulate(groups)
  if (cluster && nrow(means) > 2) {
    means <- means[stats::hclust(stats::dist(sqrt(means)), "average")$order, , drop = FALSE]
  }
  means <- t(means[, cells$topics$topic, drop = FALSE])
  if (cluster && is.null(topics)) means <- means[order(max.col(means, "first")), , drop = FALSE]
  highest <- apply(means, 1, max)
  shown <- cells$topics[rownames(means), ]
  beside <- ggplot2::dup_axis(name = "highest mean share", labels = unname(percent(highest)))
  scaled <- means / pmax(highest, faintest)
  topic_heat_map(scaled, shown, colnames(means), "mean share, scaled\nto the highest", cells$subset) +
    topic_axis(shown, sec.axis = beside)
}

# A group shows at most this many topics. With more colours than that in all, ids are written into the plot.
most_main <- 8

# The topics that have 95% of a group's sum of squares. Squares leave out the traces of noise.
# A narrow group has room for one in each hundredth of the plot's `width`, and always for four.
main_topics <- function(shares, width) {
  squares <- sort(colSums(shares^2), decreasing = TRUE)
  main <- names(squares)
  if (length(main) > most_main) {
    room <- min(most_main, max(4, floor(100 * width)))
    main <- utils::head(main[cumsum(squares) - squares < 0.95 * sum(squares)], room)
  }
  main
}

# Each group's main topics, the largest first. It also shows a topic if it has half of the share that made it a main one
# elsewhere, since in grey that would seem absent.
topics_by_group <- function(groups, widths) {
  means <- do.call(rbind, lapply(groups, colMeans))
  is_main <- do.call(rbind, Map(function(own, width) colnames(own) %in% main_topics(own, width), groups, widths))
  least <- apply(replace(means, !is_main, Inf), 2, min)
  shown <- function(row) colnames(means)[intersect(order(-means[row, ]), which(means[row, ] >= least / 2))]
  lapply(seq_along(groups), shown)
}

# A rectangle for each topic of each bar, from `left` on. A bar is the mean of like cells.
structure_bars <- function(shares, left, width, max_cells) {
  shares <- shares[order(max.col(shares, "first"), -apply(shares, 1, max)), , drop = FALSE]
  shares <- shares[unique(round(seq(1, nrow(shares), length.out = ceiling(max_cells * width)))), , drop = FALSE]
  count <- min(nrow(shares), ceiling(400 * width))
  runs <- ceiling(seq_len(nrow(shares)) * count / nrow(shares))
  bars <- rowsum(shares, runs) / tabulate(runs)
  tops <- bars %*% upper.tri(diag(ncol(bars)), diag = TRUE)
  at <- as.vector(row(bars))
  data.frame(
    topic = colnames(shares)[col(bars)], left = left + (at - 1) * width / count, right = left + at * width / count,
    bottom = as.vector(tops - bars), top = as.vector(tops), leads = as.vector(col(bars) == max.col(bars, "first"))
  )
}

# The place of each topic's id in a group: where it first leads, if there is room.
structure_ids <- function(bars) {
  place <- function(own) {
    own <- own[own$left < own$left[1] + 0.014, ]
    is_wide <- sum(own$right - own$left) >= 0.013 && max(own$right) - own$left[1] < 1.01 * sum(own$right - own$left)
    if (is_wide && min(own$top) - max(own$bottom) > 0.13) {
      data.frame(topic = own$topic[1], x = own$left[1] + 0.007, y = (min(own$top) + max(own$bottom)) / 2)
    }
  }
  do.call(rbind, lapply(split(bars[bars$leads, ], bars$topic[bars$leads]), place))
}

plot_topic_structure <- function(fit, group_by = NULL, topics = NULL, max_cells = 50000, palette = NULL,
                                 name = "topics") {
  require_packages("ggplot2")
  cells <- cells_of(fit, name, topics, palette)
  known <- cells$topics
  groups <- if (!is.null(group_by)) {
    groups_of(cells, group_by)
  } else if (is.null(topics) && nrow(known) > most_main) {
    droplevels(in_order(known$name[max.col(cells$shares, "first")], known$name))
  } else {
    factor(rep("", nrow(cells$shares)))
  }
  # Each group is at least as wide as its label is high.
  least <- min(0.022, 1 / nlevels(groups))
  widths <- least + (1 - least * nlevels(groups)) * prop.table(sqrt(tabulate(groups)))
  lefts <- cumsum(widths) - widths
  widths <- widths - min(0.003, least / 4)
  shares <- lapply(split(seq_along(groups), groups), function(rows) cells$shares[rows, , drop = FALSE])
  shown <- if (is.null(topics)) topics_by_group(shares, widths) else list(known$topic)
  of_group <- function(own, ids, left, width) structure_bars(own[, ids, drop = FALSE], left, width, max_cells)
  by_group <- Map(of_group, shares, shown, lefts, widths)
  bars <- do.call(rbind, by_group)
  known <- known[known$topic %in% bars$topic, ]
  has_ids <- nrow(known) > most_main
  labels <- ifelse(has_ids & sub(" .*", "", known$name) != known$topic, paste(known$topic, known$name), known$name)
  has_others <- any(vapply(by_group, function(own) length(unique(own$topic)) < ncol(cells$shares), NA))
  rest <- data.frame(topic = "other", left = lefts, right = lefts + widths, bottom = 0, top = 1, leads = FALSE)
  colours <- c(stats::setNames(known$colour, known$topic), if (has_others) c(other = other_colour))
  ids <- if (has_ids) do.call(rbind, lapply(by_group, structure_ids))
  is_light <- stats::setNames(drop(c(0.3, 0.6, 0.1) %*% grDevices::col2rgb(colours)) > 140, names(colours))
  ink <- ifelse(is_light[ids$topic], "black", "white")
  texts <- if (!is.null(ids)) {
    ggplot2::annotate("text", ids$x, ids$y, label = ids$topic, colour = ink, angle = 90, size = 2.1)
  }
  labels <- c(short(labels), if (has_others) "other")
  # A long legend is set smaller and in more columns, to leave room for the bars.
  size <- if (length(labels) > 20) 6 else 8
  sides <- ggplot2::aes(xmin = .data$left, xmax = .data$right, ymin = .data$bottom, ymax = .data$top)
  ggplot2::ggplot(rbind(if (has_others) rest, bars), sides) +
    ggplot2::geom_rect(ggplot2::aes(fill = .data$topic, colour = ggplot2::after_scale(.data$fill)), linewidth = 0.1) +
    texts +
    ggplot2::scale_fill_manual(NULL, values = colours, breaks = names(colours), labels = labels) +
    ggplot2::scale_x_continuous(NULL, breaks = lefts + widths / 2, labels = short(levels(groups)), expand = c(0, 0)) +
    ggplot2::scale_y_continuous("topic proportion", breaks = c(0, 0.5, 1), expand = c(0, 0)) +
    ggplot2::guides(fill = ggplot2::guide_legend(ncol = max(1, (1000 / size) %/% (max(nchar(labels)) + 6)))) +
    plain_look(cells$subset, is_upright = any(nchar(levels(groups)) > 70 * widths)) +
    ggplot2::theme(
      legend.position = "top", legend.text = ggplot2::element_text(size = size),
      legend.key.size = ggplot2::unit(size + 1, "pt"), axis.line.x = ggplot2::element_blank(),
      axis.ticks.x = ggplot2::element_blank()
    )
}
