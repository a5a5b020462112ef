\name{name_topics}
\alias{name_topics}
\alias{suggest_topic_names}
\alias{topic_names}
\title{Name the topics}
\description{
Later tables, figures, reports, exports and projections show the names. The ids \code{k1}, \code{k2} and so on stay valid.
An object gets an annotation for each name, for \code{Seurat::FeaturePlot} and the like. Its run gets the names too,
unless the object is only a part of that.
}
\usage{
suggest_topic_names(fit, annotation = NULL, gene_sets = NULL, name = "topics", ...)
name_topics(fit, names = NULL, colours = NULL, name = "topics")
topic_names(fit, name = "topics")
}
\arguments{
\item{fit}{A fit, the folder of a run, or an object that has the topics as a reduction.}
\item{annotation}{Labels of the cells, which name the topics that almost only those cells use. By default a column that
  is called like cell types or clusters.}
\item{gene_sets}{As for \code{\link{topic_enrichment}}. They name activities, such as the cell cycle.}
\item{names}{Such as \code{c(k1 = "Monocytes")}; a name for each topic; or a data frame or a file with the columns
  \code{topic} and \code{name}. Topics that are not listed keep their names, and \code{NA} takes one away.}
\item{colours}{Colours of your own, given likewise.}
\item{name}{The name of the reduction.}
\item{...}{The command's other flags; see \code{\link{topicstream}}.}
}
\value{
\code{suggest_topic_names} returns a data frame to check, edit and give to \code{name_topics}, which returns \code{fit}
with the names. \code{topic_names} returns each topic's id, name and colour.
}
