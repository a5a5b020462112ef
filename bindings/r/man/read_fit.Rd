\name{read_fit}
\alias{read_fit}
\alias{add_topics}
\alias{as_fasttopics}
\alias{print.topicstream_fit}
\title{Read a fit, and pass it to Seurat, Bioconductor or fastTopics}
\description{
Each takes any finished run, also one that was made on the command line or in Python.
}
\usage{
read_fit(fit, name = "topics")
add_topics(x, fit, name = "topics", assay = NULL)
as_fasttopics(fit, name = "topics")
}
\arguments{
\item{fit}{A fit, the folder of a run, or an object that has the topics as a reduction. An object is read with
  the cells, features and labels that it has now.}
\item{name}{The name of the reduction.}
\item{x}{A Seurat object or a SingleCellExperiment. Its cells and features are matched with the fit's by name.
  Where names repeat or are missing, samples, ids or the counts must show which is which, or else it is refused. Cells
  that were not fitted get \code{NA}, and features 0.}
\item{assay}{The assay with the raw counts, as for \code{\link{fit_topics}}.}
}
\value{
\code{read_fit} returns a list of class \code{topicstream_fit}:
\item{run}{The run's folder.}
\item{proportions}{A matrix with a row for each cell, which sums to 1.}
\item{topics}{A matrix with a row for each feature, and a column for each topic, which sums to 1.}
\item{sizes}{Each cell's total count under the model, before any batch multipliers.}
\item{batches, multipliers}{Each cell's batch, and a matrix of features by batches; or \code{NULL}.}
\item{weights}{A matrix with each feature's weight, or \code{NULL}.}
\item{cells, features, progress}{Data frames of the annotations, and of the figures after each iteration.}
\item{summary}{The figures and settings in \file{summary.json}.}
\item{guided, guided_genes}{With \code{gene_sets}, data frames that say which sets the counts support, and which genes
  their topics have kept, dropped and taken up.}
\item{record}{What the program needs to rebuild the run, should its folder be gone.}

\code{add_topics} returns \code{x} with the proportions as a reduction. The topics are its loadings in Seurat, and
a column of \code{rowData} in a SingleCellExperiment. Each cell's size and batch are among its annotations. So the object
holds the whole fit, and can be subset, renamed and saved.

\code{as_fasttopics} returns a \code{multinom_topic_model_fit}, with \code{F}, \code{L} and \code{s}.
}
