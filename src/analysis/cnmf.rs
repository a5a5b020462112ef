//! Writes a fit as cNMF's result files, with a reference for starCAT.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use topicstream_engine::solver::Factor;
use topicstream_exchange::factors;
use topicstream_exchange::table::{self, TableFormat, TableWriter};
use topicstream_exchange::write::spectra;
use topicstream_store::output::OutputFile;
use topicstream_store::output::kinds::{F, FEATURES, H, L};
use topicstream_store::store::Store;
use topicstream_store::{Result, Watch};

use super::gene_scores::{self, GeneScores};
use super::markers::FeatureNames;
use crate::run::batch_tables::Multipliers;
use crate::run::{Attempt, Results};

/// The genes of a reference, as many as cNMF keeps.
const REFERENCE_GENES: usize = 2000;
const MILLION: f64 = 1e6;

/// The usages, the spectra in TPM, the gene scores and the reference, under the names that cNMF gives them in `folder`.
/// A density threshold of 2 is its way to say that nothing was filtered out.
pub fn paths(folder: &Path, k: usize) -> [PathBuf; 4] {
    let absolute = std::path::absolute(folder).unwrap_or_default();
    let name = absolute.file_name().map_or("cNMF".into(), |name| name.to_string_lossy());
    [("usages", ".consensus"), ("gene_spectra_tpm", ""), ("gene_spectra_score", ""), ("starcat_spectra", "")]
        .map(|(table, suffix)| folder.join(format!("{name}.{table}.k_{k}.dt_2_0{suffix}.txt")))
}

/// The features' symbols. Those that repeat are numbered, as scanpy does.
fn unique_symbols(names: &FeatureNames, count: usize) -> Vec<String> {
    let mut taken: HashSet<String> = (0..count).map(|feature| names.symbol(feature).to_owned()).collect();
    let mut seen = HashSet::new();
    let unique = |feature: usize| match names.symbol(feature) {
        symbol if seen.insert(symbol) => symbol.to_owned(),
        symbol => (1..)
            .map(|number| format!("{symbol}-{number}"))
            .find(|name| taken.insert(name.clone()))
            .expect("endless"),
    };
    (0..count).map(unique).collect()
}

/// The features with the highest scores, about as many for each topic, in their own order.
fn reference_genes(topics: &Factor<f64>, scores: &GeneScores) -> Vec<usize> {
    let mut best_ranks = vec![usize::MAX; topics.rows()];
    for topic in 0..topics.k() {
        for (rank, feature) in gene_scores::ranking(&scores.of_topic(topic)).into_iter().enumerate() {
            best_ranks[feature] = best_ranks[feature].min(rank);
        }
    }
    let mut genes: Vec<usize> =
        (0..topics.rows()).filter(|&feature| scores.deviation(feature) > 0.0).collect();
    genes.sort_by_key(|&feature| best_ranks[feature]);
    genes.truncate(REFERENCE_GENES);
    genes.sort_unstable();
    genes
}

fn write_usages(results: &Results, numbers: &[String], file: &OutputFile, watch: &Watch) -> Result<()> {
    let mut writer = TableWriter::new(file.draft()?, TableFormat::Tsv);
    factors::read(&results.file(L)?, |batch| {
        watch.check()?;
        let usages = factors::topic_columns(&batch.values, batch.k).into_iter().map(|column| column.1);
        let cells = (String::new(), table::texts(batch.names));
        writer.write([cells].into_iter().chain(numbers.iter().cloned().zip(usages)).collect())
    })?;
    writer.finish()?.commit().map(drop)
}

/// Writes the `files` that [`paths`] names.
pub fn write(results: &Results, store: &Store, files: &[OutputFile], attempt: &Attempt) -> Result<()> {
    let (matrix, k) = (&store.matrix, results.summary.k());
    let features = results.file(FEATURES)?;
    let name_bytes = FeatureNames::bytes(&features)?;
    let [for_scores, per_thread] = GeneScores::bytes(matrix, k);
    let parts = [
        (
            (k + results.summary.header.layout().copied()) * (4 * matrix.cells() + 8 * matrix.features())
                + for_scores,
            "the factors and the scores",
        ),
        (3 * name_bytes + 160 * matrix.features(), "the features' names"),
        (Multipliers::bytes(results), "the batches"),
        (TableWriter::bytes(matrix.cells(), k), "writing the tables"),
    ];
    attempt.memory.run_within(&parts, per_thread, || {
        let watch = &attempt.watch;
        let layout = results.summary.header.layout();
        let mut exposures = results.factor::<f32>(H)?;
        exposures.scale(&results.scales()?);
        let exposures = layout.pool_rows(exposures);
        let scores = GeneScores::estimate(matrix, &exposures, Multipliers::read(results)?.as_ref(), watch)?;
        let topics = results.factor::<f64>(F)?;
        let symbols = unique_symbols(&FeatureNames::read(&features, name_bytes)?, matrix.features());
        let numbers: Vec<String> = (1..=k).map(|number| number.to_string()).collect();
        write_usages(results, &numbers, &files[0], watch)?;
        let all: Vec<&str> = symbols.iter().map(String::as_str).collect();
        let frequency = |topic: usize, feature: usize| topics.row(feature)[topic];
        spectra::write(files[1].draft()?, &numbers, &all, &|topic, j| MILLION * frequency(topic, j))?
            .commit()?;
        spectra::write(files[2].draft()?, &numbers, &all, &|topic, j| {
            layout.source(topic).map_or(0.0, |own| scores.score(j, own))
        })?
        .commit()?;

        // New cells are to be explained by the topics that were fitted.
        let topics = layout.select(topics);
        let genes = reference_genes(&topics, &scores);
        let program = |topic: usize| {
            results.summary.names().name(topic).map_or(format!("GEP{}", numbers[topic]), str::to_owned)
        };
        let programs: Vec<String> = (0..topics.k()).map(|own| program(layout.first_copy(own))).collect();
        let names: Vec<&str> = genes.iter().map(|&feature| all[feature]).collect();
        let scaled = |topic: usize, at: usize| topics.row(genes[at])[topic] / scores.deviation(genes[at]);
        spectra::write(files[3].draft()?, &programs, &names, &scaled)?.commit().map(drop)
    })
}
