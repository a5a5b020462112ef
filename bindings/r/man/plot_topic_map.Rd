\name{plot_topic_map}
\alias{plot_topic_map}
\alias{plot_topic_groups}
\alias{plot_topic_structure}
\alias{plot_topic_genes}
\alias{plot_topic_enrichment}
\alias{plot_topic_contrast}
\alias{plot_select_k}
\title{Figures}
\description{
Topics on a UMAP or a tissue; topics by groups, clustered and scaled; a Structure plot; genes by topics; gene sets by
topics; a contrast with a point for each sample; and the choice of K. They need \pkg{ggplot2}, and maps also \pkg{patchwork}.
}
\usage{
plot_topic_map(fit, topics = NULL, reduction = "umap", ncol = NULL, size = NULL,
               palette = NULL, name = "topics")
plot_topic_groups(fit, group_by, topics = NULL, cluster = TRUE, palette = NULL,
                  name = "topics")
plot_topic_structure(fit, group_by = NULL, topics = NULL, max_cells = 50000,
                     palette = NULL, name = "topics")
plot_topic_genes(markers, topics = NULL, n_genes = NULL, palette = NULL, name = "topics")
plot_topic_enrichment(enrichment, topics = NULL, n_sets = 2, max_fdr = 0.05,
                      palette = NULL)
plot_topic_contrast(contrast, topics = NULL, ncol = 4, palette = NULL)
plot_select_k(scores)
}
\arguments{
\item{fit}{A fit, the folder of a run, or an object that has the topics as a reduction.}
\item{topics}{The topics to show, in their order: ids, names or numbers. By default all, and of a contrast the eight
  with the surest effects. Without them, a Structure plot of more than eight topics shows only each group's main ones.}
\item{reduction}{The name of a reduction; \code{"spatial"} for a SpatialExperiment; or a matrix or a data frame whose first
  two columns are the cells' coordinates, such as that of \code{Seurat::GetTissueCoordinates}.}
\item{ncol}{The panels in a row.}
\item{size}{The size of a cell's dot.}
\item{palette}{Colours in place of the topics' own: in their order, or under their ids or names; or one of
  \code{hcl.pals()}, such as \code{"viridis"}.}
\item{name}{The name of the reduction that has the topics.}
\item{group_by}{The annotation by which to group the cells.}
\item{cluster}{Whether to put like groups side by side, and each topic in the order of its highest group.}
\item{max_cells}{About how many cells to draw.}
\item{markers}{What \code{\link{topic_markers}} returns, or a fit.}
\item{n_genes, n_sets}{How many of each topic's best genes or sets to show.}
\item{enrichment, contrast, scores}{What \code{\link{topic_enrichment}}, \code{\link{topic_contrast}} and
  \code{\link{select_k}} return.}
\item{max_fdr}{No dot is drawn above this false discovery rate.}
}
\value{
A ggplot object. Several maps are a patchwork of them.
}
