//! `enrich`, `contrast` and `compare`.

use std::path::{Path, PathBuf};

use topicstream_exchange::gene_sets::GeneSets;
use topicstream_exchange::headers;
use topicstream_exchange::table::{TableFormat, TableWriter};
use topicstream_store::output::Outputs;
use topicstream_store::output::kinds::FEATURES;
use topicstream_store::{Error, Result};

use super::options::Options;
use super::places::Output;
use super::resources::Resources;
use crate::analysis::compare::{self, CompareOptions, Comparison};
use crate::analysis::contrast::{self, Contrast, ContrastOptions};
use crate::analysis::enrich::{self, EnrichOptions, Enrichment};
use crate::analysis::markers::MarkerTable;
use crate::analysis::reference::Reference;
use crate::analysis::{export, findings};
use crate::run::{Results, locate};

/// Tests gene sets against each topic's markers, which are found first if the run has none. Writes a table
/// (`.tsv`, `.csv` or `.parquet`), and leaves the best sets in the run for its report.
pub fn enrich(
    run: impl AsRef<Path>,
    output: &Output,
    options: &EnrichOptions,
    resources: &Resources,
) -> Result<Enrichment> {
    let results = Results::open(run.as_ref())?;
    let outputs = locate::outputs_for(&results.run).sparing([&options.gene_sets]);
    let file = output.file(&outputs)?;
    let format = TableFormat::of(&output.path)?;
    resources.attempt(|attempt| {
        let sets = GeneSets::read(&options.gene_sets, &results.file(FEATURES)?, &attempt.memory)?;
        let markers = MarkerTable::get(&results, options.store.as_deref(), &outputs, &file, attempt)?;
        let attempt = attempt.without_deadline();
        let _held = attempt
            .memory
            .hold(TableWriter::bytes(sets.names.len() * results.summary.k(), 4), "writing the table")?;
        let found = enrich::test(markers.source(&results), &markers.path, &sets, options, &attempt)?;
        results.require_current()?;
        export::rows(&found.scores, &file, format, |rows| {
            results.summary.names().beside_ids(enrich::columns(rows))
        })?;
        let best = Enrichment {
            scores: (0..results.summary.k()).flat_map(|topic| found.best(topic)).cloned().collect(),
            subset: found.subset.clone(),
            collection: found.collection.clone(),
        };
        // Earlier releases kept one collection, under the bare name.
        findings::forget(&results, &outputs, enrich::FINDING);
        let name =
            format!("{}-{:08x}", enrich::FINDING, topicstream_exchange::names::key(&found.collection)[0]);
        findings::keep(&results, &outputs, &name, &[&options.gene_sets], &[], &best);
        Ok(found)
    })
}

/// Tests each topic's share between conditions, with samples as the replicates. Writes a table (`.tsv`,
/// `.csv` or `.parquet`), and leaves the effects in the run for its report.
pub fn contrast(
    run: impl AsRef<Path>,
    output: &Output,
    options: &ContrastOptions,
    resources: &Resources,
) -> Result<Contrast> {
    options.clone().check()?;
    let results = Results::open(run.as_ref())?;
    let outputs = locate::outputs_for(&results.run).sparing(options.tables());
    let file = output.file(&outputs)?;
    let format = TableFormat::of(&output.path)?;
    let place = |path: &PathBuf| Result::Ok((outputs.file(path, output.existing)?, TableFormat::of(path)?));
    let of_replicates = options.replicates.as_ref().map(place).transpose()?;
    if of_replicates.as_ref().is_some_and(|own| own.0.path() == file.path()) {
        return Err(Error::input(
            &output.path,
            "is named for both the effects and the replicates",
            "give two files",
        ));
    }
    let found =
        resources.attempt(|attempt| contrast::test(&results, options, &attempt.without_deadline()))?;
    results.require_current()?;
    let names = results.summary.names();
    export::rows(&found.effects, &file, format, |rows| names.beside_ids(contrast::columns(rows)))?;
    if let Some((file, format)) = of_replicates {
        export::rows(&found.replicates, &file, format, |rows| {
            names.with_copies(contrast::replicate_columns(rows))
        })?;
    }
    let columns = [&options.by].into_iter().chain(&options.within);
    let parts: Vec<String> =
        columns.map(|column| headers::plain(column).chars().take(40).collect()).collect();
    let name = contrast::FINDING.to_owned() + &parts.join("-within-");
    findings::keep(&results, &outputs, &name, &options.tables(), &options.columns(), &found.for_report());
    results.summary.warn_of_subset();
    Ok(found)
}

/// Matches the topics of some runs and tables of programs. Writes `matches.tsv`, `groups.tsv` and
/// `consensus.parquet` into the folder `output`.
pub fn compare(
    sources: &[impl AsRef<Path>],
    output: &Output,
    options: &CompareOptions,
    resources: &Resources,
) -> Result<Comparison> {
    if sources.len() < 2 {
        return Err(Error::setting(
            "there is nothing to compare one source with",
            "give at least two runs or tables",
        ));
    }
    let references =
        sources.iter().map(|source| Reference::open(source.as_ref())).collect::<Result<Vec<_>>>()?;
    let outputs = references.iter().fold(Outputs::default(), |outputs, reference| reference.spare(outputs));
    let files = compare::tables::FILES
        .iter()
        .map(|name| outputs.file(&output.path.join(name), output.existing))
        .collect::<Result<Vec<_>>>()?;
    resources.attempt(|attempt| {
        let _held = attempt.memory.hold(TableWriter::bytes(1 << 20, 0), "writing the tables")?;
        let (comparison, consensus) = compare::compare(&references, options, &attempt.without_deadline())?;
        let names: Vec<String> =
            references.iter().map(|reference| reference.path().display().to_string()).collect();
        compare::tables::write(&comparison, &consensus, &names, &files).map(|()| comparison)
    })
}
