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
\item{fit}{A fit, the folder of a run, or an object that has the topics as a reduction.}
\item{name}{The name of the reduction.}
\item{x}{A Seurat object or a SingleCellExperiment. Its cells and features are matched with the fit's by name. Cells
  that were not fitted get \code{NA}, and features 0.}
\item{assay}{The Seurat assay that the reduction belongs to. By default the default assay.}
}
\value{
\code{read_fit} returns a list of class \code{topicstream_fit}:
\item{run}{The run's folder.}
\item{proportions}{A matrix with a row for each cell, which sums to 1.}
\item{topics}{A matrix with a row for each feature, and a column for each topic, which sums to 1.}
\item{sizes}{Each cell's total count under the model, before any batch multipliers.}
\item{multipliers}{A matrix of features by batches, or \code{NULL}.}
\item{cells, features, progress}{Data frames of the annotations, and of the figures after each iteration.}
\item{summary}{The figures and settings in \file{summary.json}.}

\code{add_topics} returns \code{x} with the proportions as a reduction. The topics are its loadings in Seurat, and
its attribute \code{loadings} in a SingleCellExperiment.

\code{as_fasttopics} returns a \code{multinom_topic_model_fit}, with \code{F}, \code{L} and \code{s}.
}
