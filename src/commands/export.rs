//! `export`.

use std::path::{Path, PathBuf};

use topicstream_exchange::table::TableFormat;
use topicstream_store::output::kinds::{BATCHES, CELLS, F, FEATURES, H, L, MULTIPLIERS, W, WEIGHTS};
use topicstream_store::{Error, Result, message, option};

use super::places::Output;
use super::resources::Resources;
use crate::analysis::{cnmf, export};
use crate::run::{Results, locate, provisional};

/// The forms in which a fit can be exported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExportFormat {
    /// AnnData.
    H5ad,
    /// Comma-separated text.
    Csv,
    /// Tab-separated text.
    Tsv,
    /// A folder of cNMF's tables, with a reference for starCAT. This reads the counts.
    Cnmf,
}

impl ExportFormat {
    fn extension(self) -> &'static str {
        match self {
            Self::H5ad => "h5ad",
            Self::Csv => "csv",
            Self::Tsv => "tsv",
            Self::Cnmf => "txt",
        }
    }

    fn of(path: &Path) -> Option<Self> {
        [Self::H5ad, Self::Csv, Self::Tsv]
            .into_iter()
            .find(|format| path.extension().is_some_and(|own| own == format.extension()))
    }
}

/// How to export a fit.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ExportOptions {
    /// Where the run's store is now, if it has moved. Only an unfinished run and cNMF's tables need it.
    pub store: Option<PathBuf>,
    /// By default the one that the output's extension names, or CSV for a folder.
    pub format: Option<ExportFormat>,
    /// Whether a folder of tables also gets H and W.
    pub factors: bool,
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
/// folder with L, F, cells and features, and any batches, multipliers and weights; or as cNMF's tables.
pub fn export(
    run: impl AsRef<Path>,
    output: &Output,
    options: &ExportOptions,
    resources: &Resources,
) -> Result<Exported> {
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
    let settings = locate::header_of(run).map(|header| header.settings);
    let is_one_file = named.is_some() || format == ExportFormat::H5ad;
    if (is_one_file || format == ExportFormat::Cnmf) && options.factors {
        let cause = message![option("factors"), " applies only to a folder of CSV or TSV tables"];
        return Err(Error::input(&output.path, cause, "name a folder, or leave it out"));
    }
    if format == ExportFormat::Cnmf {
        let k = settings
            .map_or_else(|| Results::open(run).map(|results| results.summary.k()), |own| Ok(own.k))?;
        return export_for_cnmf(run, k, output, options.store.as_deref(), resources);
    }
    let mut tables = vec![L, F, CELLS, FEATURES];
    if settings.as_ref().is_some_and(|own| own.batches.is_some()) {
        tables.extend([BATCHES, MULTIPLIERS]);
    }
    if settings.as_ref().is_some_and(|own| own.weights.is_some()) {
        tables.push(WEIGHTS);
    }
    if options.factors {
        tables.extend([H, W]);
    }
    let paths = match is_one_file {
        true => vec![output.path.clone()],
        false => {
            tables.iter().map(|name| output.path.join(name).with_extension(format.extension())).collect()
        }
    };
    let outputs = locate::outputs_for(run);
    let files = paths.iter().map(|path| outputs.file(path, output.existing)).collect::<Result<Vec<_>>>()?;
    resources.attempt(|attempt| {
        let attempt = attempt.streaming().without_deadline();
        let results = provisional::open_latest(run, options.store.as_deref(), &files[0], &attempt)?;
        for ((file, path), source) in files.iter().zip(&paths).zip(tables) {
            match format {
                ExportFormat::H5ad => export::h5ad(&results, file, &attempt.watch),
                _ => export::table(&results.file(source)?, file, TableFormat::of(path)?, &attempt.watch),
            }?;
        }
        results.require_current().map(|()| Exported { files: paths, is_finished: results.summary.finished })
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
