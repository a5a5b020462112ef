\name{topicstream}
\alias{topicstream}
\title{Run any command of the topicstream program}
\description{
The program is the one that \code{options(topicstream.program = )} names, or else the environment variable
\env{TOPICSTREAM}, or else \command{topicstream} on the \env{PATH}. Its warnings become R's. Its errors have the class
\code{topicstream_error}, and also \code{topicstream_stopped} if the work was stopped and saved.
}
\usage{
topicstream(command, paths = character(), ...)
}
\arguments{
\item{command}{Such as \code{"convert"}, \code{"resume"} or \code{"verify"}.}
\item{paths}{The files or folders that it works on.}
\item{...}{Its flags, by their long names with \code{_} for \code{-}. \code{TRUE} gives a flag without a value, and a
  vector repeats the flag.}
}
\value{
The lines that the command printed as its result, invisibly.
}
\examples{
if (nzchar(Sys.which("topicstream"))) {
  topicstream("simulate", output = tempfile(fileext = ".h5"), cells = 100)
}
}
