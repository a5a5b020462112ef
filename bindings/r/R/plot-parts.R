# What the figures share: the topics that they show, their look, and the cells.

utils::globalVariables(".data")

other_colour <- "#d4d4d4"

require_packages <- function(...) {
  missing <- Filter(function(package) !requireNamespace(package, quietly = TRUE), c(...))
  if (length(missing) > 0) fail(sprintf("this figure needs %s", quoted(missing)), "install that from CRAN")
}

# The middle of a long text is left out, since names often differ only at their ends.
short <- function(texts) {
  ifelse(nchar(texts) <= 48, texts, paste0(substr(texts, 1, 33), "...", substring(texts, nchar(texts) - 13)))
}

wrapped <- function(texts, letters) {
  lines <- strwrap(gsub("_", "_ ", short(texts), fixed = TRUE), letters, simplify = FALSE)
  gsub("_ ", "_", vapply(lines, paste, "", collapse = "\n"), fixed = TRUE)
}

in_order <- function(values, levels = unique(values)) factor(values, levels)

# The rows of the `known` topics that have these ids, names or numbers.
find_topics <- function(known, topics) {
  ids <- if (is.numeric(topics)) paste0("k", topics) else as.character(topics)
  rows <- ifelse(ids %in% known$topic, match(ids, known$topic), match(ids, known$name))
  if (anyNA(rows) || length(rows) == 0) {
    fail(sprintf("there is no topic %s", quoted(topics[is.na(rows)])), paste("choose from", quoted(known$name)))
  }
  rows
}

# The rows of the chosen `topics`, or all, with any colours of the user's `palette`.
choose_topics <- function(known, topics, palette) {
  rownames(known) <- known$topic
  if (!is.null(names(palette))) {
    palette <- palette[names(palette) %in% c(known$topic, known$name)]
    if (length(palette) == 0) fail("`palette` has none of the topics", paste("use", quoted(known$name)))
    known$colour[find_topics(known, names(palette))] <- palette
    palette <- NULL
  }
  shown <- if (is.null(topics)) known else known[unique(find_topics(known, topics)), ]
  if (length(palette) == 1 && tolower(palette) %in% tolower(grDevices::hcl.pals())) {
    palette <- grDevices::hcl.colors(nrow(shown), palette)
  }
  if (length(palette) %in% seq_len(nrow(shown) - 1)) {
    warning("`palette` has fewer colours than there are topics, so some cannot be told apart", call. = FALSE)
  }
  if (length(palette) > 0) shown$colour <- rep_len(palette, nrow(shown))
  shown
}

# The same for the topics in a table that an analysis has returned.
topics_of_table <- function(table, topics, palette) {
  if (NROW(table$topic) == 0) fail("the table has no topics", "give one that an analysis has returned")
  first <- table[!duplicated(table$topic), ]
  labels <- if (!is.null(first$topic_name)) stats::setNames(first$topic_name, first$topic)
  notes <- list(topic_names = labels, topic_colours = attr(table, "colours"))
  known <- naming_table(notes, max(as.integer(substring(first$topic, 2))))
  choose_topics(known[known$topic %in% first$topic, ], topics, palette)
}

# The fitted cells: their `shares` of all topics in use, `annotations` and `embeddings`, and the `topics` to show.
cells_of <- function(fit, name, topics, palette) {
  held <- if (is_object(fit)) held_in(fit, name) else held_in_list(read_fit(fit))
  if (length(unique(stats::na.omit(held$origins))) > 1) {
    fail("the object joins the cells of different fits", "project all of it on one fit")
  }
  known <- naming_table(held$notes, ncol(held$proportions))
  sets <- gene_sets_in(held$notes$record)
  is_guided <- known$topic %in% names(sets) & known$name == known$topic
  known$name[is_guided] <- paste(known$topic, sets[known$topic])[is_guided]
  is_used <- !known$topic %in% names(sets)[is.na(sets)]
  rows <- which(stats::complete.cases(held$proportions))
  shares <- `colnames<-`(held$proportions, known$topic)[rows, is_used, drop = FALSE]
  fitted <- if (!is.null(held$notes$record)) jsonlite::fromJSON(held$notes$record)$summary$data$cells
  list(
    shares = shares, rows = rows, annotations = if (is_object(fit)) held$annotations else held$data$cells,
    topics = choose_topics(known[is_used, ], topics, palette),
    subset = if (isTRUE(length(rows) < fitted)) sprintf("%d of the %d fitted cells", length(rows), fitted)
  )
}

groups_of <- function(cells, group_by) {
  require_choice(group_by, names(cells$annotations), "group_by")
  labels <- cells$annotations[[group_by]][cells$rows]
  if (is.double(labels) && length(unique(labels)) > 200) {
    fail(sprintf("%s holds measurements, not groups", quoted(group_by)), "group them, as with `cut`")
  }
  groups <- factor(labels, exclude = NULL)
  levels(groups)[levels(groups) %in% c(NA, "")] <- "no label"
  groups
}

plain_look <- function(subset, is_upright = FALSE) {
  upright <- ggplot2::element_text(angle = 90, hjust = 1, vjust = 0.5)
  below <- ggplot2::margin(b = 5)
  list(
    ggplot2::theme_classic(base_size = 10),
    ggplot2::theme(
      axis.text = ggplot2::element_text(colour = "black"), strip.background = ggplot2::element_blank(),
      legend.key.size = ggplot2::unit(0.35, "cm"), legend.title = ggplot2::element_text(size = 8, margin = below),
      axis.title.y.right = ggplot2::element_text(size = 8, margin = ggplot2::margin(l = 6))
    ),
    if (is_upright) ggplot2::theme(axis.text.x = upright),
    if (!is.null(subset)) ggplot2::labs(caption = paste("subset:", subset))
  )
}

# A heat map of a matrix from 0 to 1, whose rows are these `topics` and have a square in their colours.
topic_heat_map <- function(values, topics, columns, scale, subset) {
  tiles <- data.frame(x = as.vector(col(values)), y = as.vector(row(values)), value = as.vector(values))
  side <- min(0.8, length(columns) / 15)
  rows <- seq_len(nrow(topics))
  ggplot2::ggplot(tiles, ggplot2::aes(.data$x, .data$y)) +
    ggplot2::geom_tile(ggplot2::aes(fill = .data$value)) +
    ggplot2::annotate("tile", 0.5 - 0.75 * side, rows, width = side, height = 0.8, fill = topics$colour) +
    ggplot2::scale_fill_gradientn(scale, colours = c("#f7fbff", "#bed6eb", "#428cc4", "#08306b"), limits = 0:1) +
    ggplot2::scale_x_continuous(NULL, breaks = seq_along(columns), labels = short(columns), expand = c(0, 0)) +
    plain_look(subset, is_upright = TRUE) +
    ggplot2::theme(axis.line = ggplot2::element_blank(), axis.ticks = ggplot2::element_blank())
}

topic_axis <- function(topics, ...) {
  ggplot2::scale_y_reverse(NULL, breaks = seq_len(nrow(topics)), labels = short(topics$name), expand = c(0, 0), ...)
}
