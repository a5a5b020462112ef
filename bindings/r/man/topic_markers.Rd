\name{topic_markers}
\alias{topic_markers}
\alias{describe_topics}
\alias{topic_intervals}
\alias{export_topics}
\alias{topic_enrichment}
\alias{topic_contrast}
\alias{project_topics}
\alias{compare_topics}
\alias{topic_report}
\title{Markers, gene sets, conditions, new cells and other fits}
\description{
These run the program's \code{describe}, \code{markers}, \code{intervals}, \code{enrich}, \code{contrast}, \code{project},
\code{compare}, \code{report} and \code{export}. An object is read with the cells, features, labels and coordinates that it has now.
}
\usage{
describe_topics(fit, name = "topics", ...)
topic_markers(fit, name = "topics", ...)
topic_intervals(fit, level = 0.9, name = "topics", ...)
topic_enrichment(fit, gene_sets, name = "topics", ...)
topic_contrast(fit, by, sample, covariate = NULL, numeric_covariate = NULL,
               name = "topics", ..., within = NULL, sample_table = NULL)
project_topics(fit, x, batch = NULL, assay = NULL, layer = NULL,
               transfer = NULL, name = "topics", ...)
compare_topics(fits, name = "topics", ...)
topic_report(fit, out, group_by = NULL, name = "topics", ...)
export_topics(fit, out, format = NULL, name = "topics", ...)
}
\arguments{
\item{fit}{A fit, the folder of a run, or an object that has the topics as a reduction. \code{project_topics} also
  takes programs: a matrix of features by programs, a data frame, or the path of a table.}
\item{fits}{A list of two or more of these, or of tables of programs.}
\item{name}{The name of the reduction.}
\item{level}{The chance that an interval holds the true proportion. The fit must be variational.
  \code{project_topics} and \code{export_topics} take it as \code{intervals}.}
\item{gene_sets}{A named list of genes, a data frame with a row for each gene of a set, or the path of a file such as
  GMT.}
\item{by, sample}{The annotations that hold the conditions and the replicates.}
\item{covariate, numeric_covariate}{Annotations of categories, and of numbers, to allow for.}
\item{within}{An annotation of groups, such as cell types, each of which is tested by itself.}
\item{sample_table}{A sample sheet: a data frame with a row for each sample, or the path of one.}
\item{x, batch, assay, layer}{The new cells, as for \code{\link{fit_topics}}.}
\item{transfer}{An annotation of the fit's cells, from which the new cells get a label and a confidence.}
\item{out}{The HTML page to write, or the file or folder to export to.}
\item{format}{\code{"h5ad"}, \code{"csv"}, \code{"tsv"}, \code{"cnmf"} for cNMF's tables and a starCAT reference, or
  \code{"bed"} for each topic's top peaks.}
\item{group_by}{The annotation by which the report first groups the cells.}
\item{...}{The command's other flags; see \code{\link{topicstream}}.}
}
\value{
A data frame with the columns of the command's table. A topic whose \code{evidence} is below 5 gets no markers,
unless \code{all_topics = TRUE}. For a part of a fit, the attribute \code{subset} says which.
\code{compare_topics} returns a list of two, \code{matches}
and \code{groups}. \code{topic_report} and \code{export_topics} return \code{out}, invisibly.
}
