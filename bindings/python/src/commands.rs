//! A function for each command. Each takes a job and a dictionary of arguments, and leaves its tables in files.

use std::path::PathBuf;

use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use topicstream::commands::options::{FitRequest, ReportRequest};
use topicstream::commands::{self, MarkersOptions, Recipe, SourceTopic, StoreInfo, Verified};

use crate::arguments::Arguments;
use crate::counts::Source;
use crate::errors::raised;
use crate::job::Job;

type Dict<'py> = Bound<'py, PyDict>;

/// A dictionary of some fields of a struct.
macro_rules! fields {
    ($py:expr, $value:expr, $($field:ident),+) => {{
        let fields = PyDict::new($py);
        $(fields.set_item(stringify!($field), &$value.$field)?;)+
        fields
    }};
}

fn describe<'py>(py: Python<'py>, store: &StoreInfo) -> PyResult<Dict<'py>> {
    Ok(fields! {
        py, store, cells, features, nonzeros, total, empty_cells, empty_features, first_cell, first_feature,
        annotations, row_bytes, column_bytes, fingerprint, notes
    })
}

#[pyfunction]
pub fn convert<'py>(job: &Job, given: &Dict<'py>) -> PyResult<Dict<'py>> {
    let arguments = Arguments::new(given)?;
    let source = Source::new(&arguments, job)?;
    let output = arguments.output()?;
    let store = job.run(arguments, |resources| {
        commands::convert(&source.counts(), &output, &source.recipe, resources)
    })?;
    describe(given.py(), &store)
}

#[pyfunction]
pub fn info<'py>(job: &Job, given: &Dict<'py>) -> PyResult<Dict<'py>> {
    let arguments = Arguments::new(given)?;
    let source = Source::new(&arguments, job)?;
    if let [store] = &source.paths[..]
        && commands::is_store(store)
        && source.recipe == Recipe::default()
    {
        return describe(given.py(), &job.run(arguments, |resources| commands::info(store, resources))?);
    }
    let input =
        job.run(arguments, |resources| commands::inspect(&source.counts(), &source.recipe, resources))?;
    Ok(fields!(given.py(), input, cells, features, first_cell, first_feature, annotations, notes))
}

/// For a run, whether it is finished and how many checkpoints it has.
#[pyfunction]
pub fn verify(job: &Job, given: &Dict) -> PyResult<Option<(bool, usize)>> {
    let arguments = Arguments::new(given)?;
    let folder: PathBuf = arguments.required("folder")?;
    Ok(match job.run(arguments, |resources| commands::verify(folder, resources))? {
        Verified::Run { is_finished, checkpoints, .. } => Some((is_finished, checkpoints)),
        _ => None,
    })
}

#[pyfunction]
pub fn fit(job: &Job, given: &Dict) -> PyResult<()> {
    let arguments = Arguments::new(given)?;
    let source = Source::new(&arguments, job)?;
    let input = source.input(&arguments)?;
    let output = arguments.output()?;
    let options =
        arguments.options::<FitRequest>()?.into_options().map_err(|error| raised(given.py(), &error))?;
    job.run(arguments, |resources| commands::fit(&input, &output, &options, resources).map(drop))
}

#[pyfunction]
pub fn update(job: &Job, given: &Dict) -> PyResult<()> {
    let arguments = Arguments::new(given)?;
    let run: PathBuf = arguments.required("run")?;
    let source = Source::new(&arguments, job)?;
    let input = source.input(&arguments)?;
    let output = arguments.output()?;
    let options = arguments.options()?;
    job.run(arguments, |resources| commands::update(run, &input, &output, &options, resources).map(drop))
}

#[pyfunction]
pub fn resume(job: &Job, given: &Dict) -> PyResult<()> {
    let arguments = Arguments::new(given)?;
    let run: PathBuf = arguments.required("run")?;
    let options = arguments.options()?;
    job.run(arguments, |resources| commands::resume(run, &options, resources).map(drop))
}

#[pyfunction]
pub fn restore(job: &Job, given: &Dict) -> PyResult<()> {
    let arguments = Arguments::new(given)?;
    let source = Source::new(&arguments, job)?;
    let input = source.input(&arguments)?;
    let output = arguments.output()?;
    let options = arguments.options()?;
    job.run(arguments, |resources| commands::restore(&input, &output, &options, resources).map(drop))
}

/// The row of each cell and of each feature, or -1 for none.
#[pyfunction]
pub fn match_rows(job: &Job, given: &Dict) -> PyResult<[Vec<i64>; 2]> {
    let arguments = Arguments::new(given)?;
    let folder: PathBuf = arguments.required("folder")?;
    let source = Source::new(&arguments, job)?;
    let places =
        job.run(arguments, |resources| commands::match_rows(&folder, &source.counts(), resources))?;
    Ok(places.map(|places| places.into_iter().map(|place| place.map_or(-1, i64::from)).collect()))
}

/// The path of a result file of a finished run, once it matches its checksum. Opening the run checks its summary.
#[pyfunction]
pub fn result_file(py: Python, run: PathBuf, name: &str) -> PyResult<PathBuf> {
    let checked = || {
        let fit = commands::Fit::open(&run)?;
        if name == "summary.json" { Ok(run.join(name)) } else { fit.file(name) }
    };
    py.detach(checked).map_err(|error| raised(py, &error))
}

/// The recommended K and the scores, unless other processes still have trials to finish.
#[pyfunction]
pub fn select_k<'py>(job: &Job, given: &Dict<'py>) -> PyResult<Option<(usize, Vec<Dict<'py>>)>> {
    let arguments = Arguments::new(given)?;
    let source = Source::new(&arguments, job)?;
    let input = source.input(&arguments)?;
    let folder: PathBuf = arguments.required("out")?;
    let options = arguments.options()?;
    let found = job.run(arguments, |resources| commands::select_k(&input, folder, &options, resources))?;
    let Some(selection) = found else { return Ok(None) };
    let mut scores = Vec::new();
    for score in &selection.scores {
        scores.push(fields!(
            given.py(),
            score,
            k,
            heldout_loglik,
            heldout_se,
            train_loglik,
            stability,
            cell_gain,
            cell_gain_se,
            difference_se,
            recurring
        ));
    }
    Ok(Some((selection.recommended_k, scores)))
}

#[pyfunction]
pub fn project<'py>(job: &Job, given: &Dict<'py>) -> PyResult<Dict<'py>> {
    let arguments = Arguments::new(given)?;
    let topics: PathBuf = arguments.required("topics")?;
    let source = Source::new(&arguments, job)?;
    let input = source.input(&arguments)?;
    let output = arguments.output()?;
    let options = arguments.options()?;
    let done =
        job.run(arguments, |resources| commands::project(topics, &input, &output, &options, resources))?;
    Ok(fields!(
        given.py(),
        done,
        unconverged_cells,
        novel_cells,
        matched_features,
        counts_used,
        least_topic_covered
    ))
}

#[pyfunction]
pub fn intervals(job: &Job, given: &Dict) -> PyResult<()> {
    let arguments = Arguments::new(given)?;
    let run: PathBuf = arguments.required("run")?;
    let output = arguments.output()?;
    let options = arguments.options()?;
    job.run(arguments, |resources| commands::intervals(run, &output, &options, resources))
}

/// Returns the words for the part of the fit that the markers are of, unless that is all.
#[pyfunction]
pub fn markers(job: &Job, given: &Dict) -> PyResult<Option<String>> {
    let arguments = Arguments::new(given)?;
    let run: PathBuf = arguments.required("run")?;
    let mut options: MarkersOptions = arguments.options()?;
    options.output = Some(arguments.output()?);
    job.run(arguments, |resources| commands::markers(run, &options, resources).map(|found| found.subset))
}

#[pyfunction]
#[pyo3(name = "describe")]
pub fn describe_topics(job: &Job, given: &Dict) -> PyResult<()> {
    let arguments = Arguments::new(given)?;
    let run: PathBuf = arguments.required("run")?;
    let output = arguments.output()?;
    let options = arguments.options()?;
    job.run(arguments, |resources| commands::describe(run, &output, &options, resources).map(drop))
}

#[pyfunction]
pub fn name(job: &Job, given: &Dict) -> PyResult<()> {
    let arguments = Arguments::new(given)?;
    let (run, table): (PathBuf, PathBuf) = (arguments.required("run")?, arguments.required("table")?);
    job.run(arguments, |resources| commands::name(run, table, resources).map(drop))
}

#[pyfunction]
pub fn suggest_names(job: &Job, given: &Dict) -> PyResult<()> {
    let arguments = Arguments::new(given)?;
    let run: PathBuf = arguments.required("run")?;
    let output = arguments.output()?;
    let options = arguments.options()?;
    job.run(arguments, |resources| commands::suggest_names(run, &output, &options, resources).map(drop))
}

/// The usual colours of `k` topics.
#[pyfunction]
pub fn palette(k: usize) -> Vec<String> {
    commands::palette(k)
}

/// Returns what `markers` does.
#[pyfunction]
pub fn enrich(job: &Job, given: &Dict) -> PyResult<Option<String>> {
    let arguments = Arguments::new(given)?;
    let run: PathBuf = arguments.required("run")?;
    let output = arguments.output()?;
    let options = arguments.options()?;
    job.run(arguments, |resources| {
        commands::enrich(run, &output, &options, resources).map(|found| found.subset)
    })
}

#[pyfunction]
pub fn contrast<'py>(job: &Job, given: &Dict<'py>) -> PyResult<Dict<'py>> {
    let arguments = Arguments::new(given)?;
    let run: PathBuf = arguments.required("run")?;
    let output = arguments.output()?;
    let options = arguments.options()?;
    let found = job.run(arguments, |resources| commands::contrast(run, &output, &options, resources))?;
    let figures = fields!(given.py(), found, by, reference, samples, cells, freedom);
    let replicates =
        found.replicates.iter().map(|own| Ok(fields!(given.py(), own, sample, level, group, cells, shares)));
    figures.set_item("replicates", replicates.collect::<PyResult<Vec<_>>>()?).map(|()| figures)
}

/// Returns the rows of the matches and of the groups, in which topics are (source, id, group, name).
#[pyfunction]
pub fn compare<'py>(job: &Job, given: &Dict<'py>) -> PyResult<Bound<'py, PyAny>> {
    let arguments = Arguments::new(given)?;
    let sources: Vec<PathBuf> = arguments.required("sources")?;
    let output = arguments.output()?;
    let options = arguments.options()?;
    let found = job.run(arguments, |resources| commands::compare(&sources, &output, &options, resources))?;
    let topic = |own: &SourceTopic| (own.source, own.topic.clone(), own.group, own.name.clone());
    let matches: Vec<_> =
        found.matches.iter().map(|pair| (topic(&pair.own), topic(&pair.other), pair.similarity)).collect();
    let mut groups = Vec::new();
    for group in &found.groups {
        groups.push((
            group.members.iter().map(topic).collect::<Vec<_>>(),
            group.similarity,
            &group.top_features,
        ));
    }
    (matches, groups).into_bound_py_any(given.py())
}

#[pyfunction]
pub fn report(job: &Job, given: &Dict) -> PyResult<PathBuf> {
    let arguments = Arguments::new(given)?;
    let run: PathBuf = arguments.required("run")?;
    let output = arguments.output()?;
    let options = arguments.options::<ReportRequest>()?.into_options();
    job.run(arguments, |resources| {
        commands::report(run, &output, &options, resources).map(|report| report.page)
    })
}

/// Returns the files that it wrote.
#[pyfunction]
pub fn export(job: &Job, given: &Dict) -> PyResult<Vec<PathBuf>> {
    let arguments = Arguments::new(given)?;
    let run: PathBuf = arguments.required("run")?;
    let output = arguments.output()?;
    let options = arguments.options()?;
    job.run(arguments, |resources| commands::export(run, &output, &options, resources).map(|done| done.files))
}

#[pyfunction]
pub fn simulate(job: &Job, given: &Dict) -> PyResult<()> {
    let arguments = Arguments::new(given)?;
    let output = arguments.output()?;
    let options = arguments.options()?;
    job.run(arguments, |resources| commands::simulate(&output, &options, resources).map(drop))
}
