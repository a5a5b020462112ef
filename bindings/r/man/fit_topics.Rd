\name{fit_topics}
\alias{fit_topics}
\alias{update_topics}
\alias{select_k}
\title{Fit a topic model, add cells to it, or choose its number of topics}
\description{
\code{fit_topics} fits a topic model to raw counts. \code{update_topics} adds new cells to a finished fit, without
reading its old counts or changing it. \code{select_k} scores several numbers of topics by how well
they predict held-out cells, and by how many of them recur. An interrupt saves the work first, and repeating the call with the same
\code{out} continues it.
}
\usage{
fit_topics(x, k, batch = NULL, assay = NULL, layer = NULL, out = NULL,
           name = "topics", ...)
update_topics(fit, x, new_topics = 0, batch = NULL, assay = NULL,
              layer = NULL, out = NULL, name = "topics", ...)
select_k(x, k, batch = NULL, assay = NULL, layer = NULL, out = NULL, ...)
}
\arguments{
\item{x}{A Seurat object, a SingleCellExperiment, a matrix of features by cells such as a dgCMatrix,
  a DelayedArray or one of BPCells, or the paths of
  count files or of a store. For a matrix whose rows are cells, as in fastTopics, add
  \code{orientation = "cells-by-features"}.}
\item{k}{The number of topics, or for \code{select_k} the numbers to try.}
\item{fit}{The fit to build on: a fit, the folder of a run, or an object that has the topics as a reduction.}
\item{new_topics}{The number of further topics, for kinds of cell that the earlier cells lacked.}
\item{batch}{One or more columns of the cells' annotations, or a label for each cell. Each batch gets a multiplier
  for every feature, so that its effects stay out of the topics.}
\item{assay}{The assay that holds the counts. By default \code{"counts"}, or Seurat's default assay unless that is
  derived from a raw one, as SCT is.}
\item{layer}{The layer of a Seurat assay or of an AnnData file that holds the counts. It may be split by sample.}
\item{out}{The folder for checkpoints and results. By default a temporary one, which lasts as long as the session.}
\item{name}{The name of the reduction.}
\item{...}{The program's other flags, with \code{_} for \code{-}, such as \code{seed = 2}, \code{threads = 8} or
  \code{memory = "4G"}; see \code{\link{topicstream}}. A filter such as \code{keep_features} may be names or a
  logical vector. \code{weights = "balanced"} is recommended for single cells; \code{weights} may also be a number
  for each feature. \code{gene_sets}, given as for \code{\link{topic_enrichment}}, adds a topic for each set after the
  \code{k} free ones. \code{variational = TRUE} guards sparse counts, such as those of ATAC, against overfitting.}
}
\value{
For a Seurat object or a SingleCellExperiment, \code{fit_topics} returns the object with the topics as a reduction;
see \code{\link{add_topics}}. Otherwise it returns the fit; see \code{\link{read_fit}}. So does
\code{update_topics}, with the proportions of the new cells and topics that have learned from all.

\code{select_k} returns a data frame with a row for each number of topics, in which \code{recommended} marks one.
A warning says if there is no structure. Its folder \code{out} gets \file{splits.svg}, which shows how topics split as K grows,
and for each K a table \file{topics-K.parquet}, which \code{fit_topics} takes as \code{init_w}.
}
\examples{
if (nzchar(Sys.which("topicstream"))) {
  counts <- matrix(rpois(6000, 2), nrow = 60)
  fit_topics(counts, k = 3, weights = "balanced", threads = 2)
}
}
