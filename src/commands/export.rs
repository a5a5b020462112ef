//! `export`.

use std::path::{Path, PathBuf};

use topicstream_exchange::factors::topic_id;
use topicstream_exchange::table::{TableFormat, TableWriter};
use topicstream_store::output::kinds::{BATCHES, CELLS, F, FEATURES, H, L, MULTIPLIERS, W, WEIGHTS};
use topicstream_store::output::{Existing, OutputFile, Outputs, Scratch};
use topicstream_store::{Error, Result, message, option};

use super::options::Options;
use super::places::Output;
use super::resources::Resources;
use crate::analysis::export::{self, ExportFormat};
use crate::analysis::posterior::{self, IntervalsOptions};
use crate::analysis::{cnmf, peaks};
use crate::run::settings::Settings;
use crate::run::{Attempt, Results, locate, names, provisional};

/// The table of intervals, which is made when it is asked for.
const INTERVALS: &str = "intervals.parquet";

/// The table of ids, names and colours, which a folder gets if any topic has a name.
const TOPIC_NAMES: &str = "topic-names.tsv";

/// How to export a fit.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ExportOptions {
    /// Where the run's store is now, if it has moved. Only an unfinished run, intervals and cNMF's tables need it.
    pub store: Option<PathBuf>,
    /// By default the one that the output's extension names, or CSV for a folder.
    pub format: Option<ExportFormat>,
    /// Whether a folder of tables also gets H and W.
    pub factors: bool,
    /// The level, such as 0.9, of an interval for each proportion of a variational fit. An `.h5ad` file gets them as
    /// `obsm["topic_lower"]` and `obsm["topic_upper"]`, and a folder of tables as `intervals`.
    pub intervals: Option<f64>,
    /// The most peaks in each BED file. The default is 3000.
    pub top_peaks: Option<usize>,
}

/// What an export wrote.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Exported {
    /// The files.
    pub files: Vec<PathBuf>,
    /// False if they hold the best fit so far of a run that has not ended.
    pub is_finished: bool,
}

/// Writes a run, finished or not: as an `.h5ad` file, as a `.csv` or `.tsv` file of L alone, or as a
/// folder with L, F, cells and features, and any batches, multipliers and weights; or as cNMF's tables; or as BED files.
pub fn export(
    run: impl AsRef<Path>,
    output: &Output,
    options: &ExportOptions,
    resources: &Resources,
) -> Result<Exported> {
    options.clone().check()?;
    let run = run.as_ref();
    let named = ExportFormat::of(&output.path);
    let format = options.format.or(named).unwrap_or(ExportFormat::Csv);
    if named.is_some_and(|named| named != format) {
        return Err(Error::input(
            &output.path,
            message!["its extension contradicts ", option("format")],
            "change one of them",
        ));
    }
    if named.is_none() && options.format.is_none() && output.path.extension().is_some() {
        log::warn!(
            "{}: will be a folder of CSV tables; for another form, give --format",
            output.path.display()
        );
    }
    let header = locate::header_of(run);
    let settings = header.as_ref().map(|own| &own.settings);
    let is_one_file = named.is_some() || format == ExportFormat::H5ad;
    let is_tables = !is_one_file && matches!(format, ExportFormat::Csv | ExportFormat::Tsv);
    let misplaced = [
        ("factors", options.factors && !is_tables, "a folder of CSV or TSV tables"),
        (
            "intervals",
            options.intervals.is_some() && !is_tables && format != ExportFormat::H5ad,
            "an h5ad file or a folder of CSV or TSV tables",
        ),
        ("top_peaks", options.top_peaks.is_some() && format != ExportFormat::Bed, "the format bed"),
    ];
    if let Some((name, _, place)) = misplaced.into_iter().find(|own| own.1) {
        let cause = message![option(name), " applies only to ", place];
        return Err(Error::input(&output.path, cause, "choose that, or leave it out"));
    }
    let k =
        || settings.map_or_else(|| Results::open(run).map(|results| results.summary.k()), |own| Ok(own.k));
    let listed = header.as_ref().filter(|own| !is_one_file && own.names.has_names());
    let path = output.path.join(TOPIC_NAMES);
    let list = listed.map(|_| locate::outputs_for(run).file(&path, output.existing)).transpose()?;
    let mut exported = match format {
        ExportFormat::Cnmf => export_for_cnmf(run, k()?, output, options.store.as_deref(), resources),
        ExportFormat::Bed => export_peaks(run, k()?, output, options, resources),
        _ => export_tables(run, settings, (output, format, is_one_file), options, resources),
    }?;
    if let Some((file, own)) = list.zip(listed) {
        export::rows(&own.names.list(k()?), &file, TableFormat::Tsv, names::columns)?;
        exported.files.push(path);
    } else if path.exists() {
        log::warn!(
            "{}: is left as it was, and does not name these topics, which have no names",
            path.display()
        );
    }
    Ok(exported)
}

/// Writes a folder of tables, or one file with L or the whole fit.
fn export_tables(
    run: &Path,
    settings: Option<&Settings>,
    (output, format, is_one_file): (&Output, ExportFormat, bool),
    options: &ExportOptions,
    resources: &Resources,
) -> Result<Exported> {
    let mut tables = vec![L, F, CELLS, FEATURES];
    if settings.is_some_and(|own| own.batches.is_some()) {
        tables.extend([BATCHES, MULTIPLIERS]);
    }
    if settings.is_some_and(|own| own.weights.is_some()) {
        tables.push(WEIGHTS);
    }
    if options.factors {
        tables.extend([H, W]);
    }
    tables.extend(options.intervals.map(|_| INTERVALS));
    let paths = match is_one_file {
        true => vec![output.path.clone()],
        false => {
            tables.iter().map(|name| output.path.join(name).with_extension(format.extension())).collect()
        }
    };
    let outputs = locate::outputs_for(run);
    let files = paths.iter().map(|path| outputs.file(path, output.existing)).collect::<Result<Vec<_>>>()?;
    resources.attempt(|attempt| {
        let streaming = attempt.streaming().without_deadline();
        let results = provisional::open_latest(run, options.store.as_deref(), &files[0], &streaming)?;
        let find = |level| find_intervals(&results, level, options, &files[0], &attempt.without_deadline());
        let scratch = options.intervals.map(find).transpose()?;
        let intervals = scratch.as_ref().map(|folder| folder.path().join(INTERVALS));
        for ((file, path), name) in files.iter().zip(&paths).zip(tables) {
            let source =
                || intervals.clone().filter(|_| name == INTERVALS).map_or_else(|| results.file(name), Ok);
            let named = |columns| {
                if [L, F, H, W].contains(&name) {
                    results.summary.names().as_headings(columns)
                } else {
                    columns
                }
            };
            match format {
                ExportFormat::H5ad => export::h5ad(&results, intervals.as_deref(), file, &streaming.watch),
                _ => export::table(&source()?, file, TableFormat::of(path)?, named, &streaming.watch),
            }?;
        }
        results.require_current().map(|()| Exported { files: paths, is_finished: results.summary.finished })
    })
}

/// Writes the table [`INTERVALS`] into a temporary folder beside `output`.
fn find_intervals(
    results: &Results,
    level: f64,
    options: &ExportOptions,
    output: &OutputFile,
    attempt: &Attempt,
) -> Result<Scratch> {
    let folder = output.scratch()?;
    let file = Outputs::default().file(&folder.path().join(INTERVALS), Existing::Keep)?;
    let options = IntervalsOptions { level, store: options.store.clone() };
    posterior::write(results, &options, TableWriter::parquet(file.draft()?), attempt)?
        .commit()
        .map(|_| folder)
}

fn export_peaks(
    run: &Path,
    k: usize,
    output: &Output,
    options: &ExportOptions,
    resources: &Resources,
) -> Result<Exported> {
    let paths: Vec<PathBuf> = (0..k).map(|topic| output.path.join(topic_id(topic) + ".bed")).collect();
    let outputs = locate::outputs_for(run);
    let files = paths.iter().map(|path| outputs.file(path, output.existing)).collect::<Result<Vec<_>>>()?;
    resources.attempt(|attempt| {
        let attempt = attempt.without_deadline();
        let results = provisional::open_latest(run, options.store.as_deref(), &files[0], &attempt)?;
        peaks::write(&results, &files, options.top_peaks.unwrap_or(peaks::TOP), &attempt)?;
        Ok(Exported { files: paths, is_finished: results.summary.finished })
    })
}

fn export_for_cnmf(
    run: &Path,
    k: usize,
    output: &Output,
    store: Option<&Path>,
    resources: &Resources,
) -> Result<Exported> {
    let paths = cnmf::paths(&output.path, k);
    let outputs = locate::outputs_for(run);
    let files = paths.iter().map(|path| outputs.file(path, output.existing)).collect::<Result<Vec<_>>>()?;
    resources.attempt(|attempt| {
        let attempt = attempt.without_deadline();
        let results = provisional::open_latest(run, store, &files[0], &attempt)?;
        if results.summary.lacks_counts() {
            let cause = "has none of the raw counts that were fitted, which gene scores need";
            return Err(Error::input(
                run,
                cause,
                "keep the raw counts in a layer, or export the fit's own run",
            ));
        }
        results.summary.warn_of_subset();
        cnmf::write(&results, &results.store(store, &attempt.memory)?, &files, &attempt)?;
        results
            .require_current()
            .map(|()| Exported { files: paths.to_vec(), is_finished: results.summary.finished })
    })
}
