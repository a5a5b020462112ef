//! Marker features: each feature's rates are refitted with L fixed, and tested.

mod adaptive;
mod dispersion;
mod fold_changes;
mod progress;
mod rates;
pub mod read;
mod refit;
mod shrinkage;
mod step;
mod table;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use topicstream_exchange::factors::topic_id;
use topicstream_exchange::table::{TableReader, TableWriter};
use topicstream_store::output::kinds::{F, FEATURES, H, L, MARKER_PROGRESS, MARKERS, W};
use topicstream_store::output::{OutputFile, Outputs, Scratch, parent};
use topicstream_store::store::Store;
use topicstream_store::{Error, Result, Watch, listing};

use self::dispersion::Dispersions;
use self::progress::Progress;
use self::rates::Regression;
use self::refit::Finding;
use self::shrinkage::Shrinkage;
pub(super) use self::table::FeatureNames;
use self::table::Rows;
use super::evidence::{self, Evidence, Merger};
use super::gene_scores::GeneScores;
use crate::run::batch_tables::Multipliers;
use crate::run::{Attempt, Results, batch_tables, derived, with_precision};
use topicstream_engine::solver::buffers::PassBuffers;
use topicstream_engine::solver::{Factor, normalise};
use topicstream_kernels::Real;

/// The keys, in the table's metadata, of the fit that it belongs to, of its unconverged features, and of the topics' evidence.
const FIT_KEY: &str = "topicstream.fit";
const UNCONVERGED_KEY: &str = "topicstream.unconverged";
const EVIDENCE_KEY: &str = "topicstream.evidence";
/// A subset hardly uses a topic if its share there is below this much of its share in the whole fit.
const FAINT: f64 = 0.2;

/// Which topics get markers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Topics {
    WithEvidence,
    All,
}

/// A Parquet table of the markers of one fit.
pub struct MarkerTable {
    pub path: PathBuf,
    /// The features whose rates did not converge.
    pub unconverged: usize,
    /// `None` in a table of an earlier release.
    pub evidence: Option<Evidence>,
    /// The fit's own run, if the markers are those of all its cells because the results have no counts.
    pub borrowed_from: Option<Results>,
    /// Holds the table if the run could not.
    _scratch: Option<Scratch>,
}

/// Stands for all that the markers depend on. A restored fit's id leaves out its counts.
fn id_of(Results { summary, .. }: &Results) -> String {
    let counts = &summary.header.data.fingerprint;
    if *counts == summary.fitted().fingerprint {
        summary.fit_id()
    } else {
        format!("{}-{counts}", summary.fit_id())
    }
}

fn estimate<T: Real>(
    results: &Results,
    store: &Store,
    (evidence, merger): &(Evidence, Merger),
    progress: &Progress,
    watch: &Watch,
) -> Result<(Vec<Finding>, Dispersions, GeneScores)> {
    let matrix = &store.matrix;
    let has_all_features = !results.summary.lacks_features();
    // A cell's size under the model is net of its batch, has any weights, and does not change when features are left out.
    let by_model = || {
        let mut exposures = results.factor::<T>(H)?;
        exposures.scale(&if has_all_features {
            results.factor::<T>(W)?.column_sums()
        } else {
            results.scales()?
        });
        Result::Ok(exposures)
    };
    let by_totals = || {
        let mut exposures = results.factor::<T>(L)?;
        exposures.update_rows(|cell, row| normalise(row, matrix.totals.cells[cell]));
        Result::Ok(exposures)
    };
    let multipliers = Multipliers::read(results)?;
    let is_plain =
        has_all_features && results.summary.header.settings.weights.is_none() && multipliers.is_none();
    let layout = results.summary.header.layout();
    let exposures = merger.apply(layout.pool_rows(if is_plain { by_totals() } else { by_model() }?));
    let k = exposures.k();
    // The multipliers scale each feature's exposure.
    let scaled = |all: &Multipliers| {
        let usage = batch_tables::read_assignment(results)?.usage(&exposures);
        Result::Ok(Factor::from_rows(matrix.features(), k, |feature, row: &mut [f64]| {
            for (usage, &g) in usage.values().chunks(k).zip(all.values.row(feature)) {
                row.iter_mut().zip(usage).for_each(|(sum, usage)| *sum += f64::from(g) * usage);
            }
        }))
    };
    let (by_feature, shared) = (multipliers.as_ref().map(scaled).transpose()?, exposures.column_sums());
    let exposure_of = |feature: usize, topic: usize| {
        by_feature.as_ref().map_or(&shared[..], |sums| sums.row(feature))[topic]
    };
    let regression = Regression::new(matrix, &exposures, exposure_of);
    let refit = match progress.refit(matrix.features(), k) {
        Some(refit) => refit,
        None => regression.start(merger.start_from(layout.select(results.factor::<T>(F)?))),
    };
    let findings = regression.estimate(refit, watch, |refit| progress.save(evidence, merger, Some(refit)))?;
    let (multipliers, watch) = (multipliers.as_ref(), &watch.without_deadline());
    let dispersions = Dispersions::estimate(matrix, &exposures, &findings, multipliers, exposure_of, watch)?;
    Ok((findings, dispersions, GeneScores::estimate(matrix, &exposures, multipliers, watch)?))
}

/// The evidence for the topics, and which of them are refitted.
fn weigh(
    results: &Results,
    store: &Store,
    topics: Topics,
    progress: &Progress,
    attempt: &Attempt,
) -> Result<(Evidence, Merger)> {
    if let Some(saved) = progress.evidence() {
        log::info!("going on from the saved work");
        return Ok(saved);
    }
    let (evidence, merger) =
        evidence::weigh(results, &store.matrix, parent(progress.file.path()), &attempt.without_deadline())?;
    let merger = if topics == Topics::All {
        Merger::keeping_all(results.summary.header.layout().fitted())
    } else {
        merger
    };
    attempt.watch.save_point(|| progress.save::<f32>(&evidence, &merger, None))?;
    Ok((evidence, merger))
}

/// Finds the markers and writes them to `file`. Until then, work is saved in `unfinished`. Returns the number of unconverged
/// features, and the evidence.
fn write(
    results: &Results,
    store: &Store,
    topics: Topics,
    [file, unfinished]: [&OutputFile; 2],
    attempt: &Attempt,
) -> Result<(usize, Evidence)> {
    let matrix = &store.matrix;
    let k = results.summary.k();
    let layout = results.summary.header.layout();
    let key = format!("{} {} {topics:?}", env!("CARGO_PKG_VERSION"), id_of(results));
    let progress = &Progress { file: unfinished, key };
    let precision = results.summary.header.settings.precision;
    let features = results.file(FEATURES)?;
    let name_bytes = FeatureNames::bytes(&features)?;
    let passes = PassBuffers::of(matrix, k, precision.bytes(), k).or(PassBuffers::for_quasi_newton(
        matrix,
        k,
        precision.bytes(),
    ));
    // Merging topics copies the factors. They are freed before the names are read.
    let factors = 2 * (matrix.cells() + matrix.features()) * k * precision.bytes();
    let batches = results.summary.header.settings.batches.as_ref();
    let batch_bytes = Multipliers::bytes(results)
        + batches.map_or(0, |own| 4 * matrix.cells() + (8 * matrix.features() + 600 * own.count) * k);
    let [for_scores, scoring] = GeneScores::bytes(matrix, k);
    let parts = [
        (batch_bytes, "the batches"),
        (factors.max(name_bytes + table::BYTES_PER_FEATURE * matrix.features()), "the factors and names"),
        (
            refit::bytes(matrix.features(), k)
                + rates::bytes(matrix.features(), k)
                + Dispersions::bytes(matrix.features(), k)
                + for_scores
                + 2 * adaptive::BYTES,
            "the findings",
        ),
        (passes.shared, "reading ahead"),
        (TableWriter::bytes(matrix.features() * k, 0), "writing the table"),
    ];
    let per_thread =
        (passes.per_thread + step::bytes(k)).max(Dispersions::bytes_per_thread(matrix, k)).max(scoring);
    // A lack of memory is to show before any time is spent on the evidence.
    drop(attempt.memory.hold_all(&[&parts[..], &[(per_thread, "a thread's buffers")]].concat())?);
    let verdict = &weigh(results, store, topics, progress, attempt)?;
    let (evidence, merger) = verdict;
    let blank = if topics == Topics::All { Vec::new() } else { evidence.lacking() };
    attempt.memory.run_within(&parts, per_thread, || {
        let (findings, dispersions, scores) =
            with_precision!(precision, estimate(results, store, verdict, progress, &attempt.watch))?;
        let unconverged = findings.iter().filter(|finding| !finding.has_converged).count();
        let watch = attempt.watch.without_deadline();
        let shrinkage = Shrinkage::fit(&findings, &dispersions);
        let names = FeatureNames::read(&features, name_bytes)?;
        let mut writer = TableWriter::parquet(file.draft()?);
        for topic in 0..k {
            watch.step("writing markers", topic, k)?;
            let rows = Rows { topic, findings: &findings, dispersions: &dispersions, names: &names };
            let is_source = |&kept: &usize| layout.source(topic) == Some(kept) && !blank.contains(&topic);
            match merger.kept.iter().position(is_source) {
                Some(place) => {
                    rows.write_tests(place, &scores.of_topic(place), &shrinkage.of_topic(place), &mut writer)
                }
                None => rows.write_blanks(&mut writer),
            }?;
        }
        writer.set_metadata(FIT_KEY, id_of(results));
        writer.set_metadata(UNCONVERGED_KEY, unconverged.to_string());
        writer.set_metadata(EVIDENCE_KEY, serde_json::json!(evidence.0).to_string());
        results.require_current()?;
        writer.finish()?.commit().map(|_| (unconverged, evidence.clone()))
    })
}

impl MarkerTable {
    /// The run's own table, if it has one that belongs to its present fit. One from before topics were tested serves
    /// only if the run's `store` is gone.
    fn existing(results: &Results, store: Option<&Path>, attempt: &Attempt) -> Option<Self> {
        let path = results.cache().join(MARKERS);
        let table = TableReader::open(&path).ok()?;
        let unconverged = table.metadata(UNCONVERGED_KEY)?.parse().ok()?;
        let is_current = table.metadata(FIT_KEY) == Some(&id_of(results)) && derived::is_marker_table(&path);
        if !is_current {
            return None;
        }
        let evidence =
            table.metadata(EVIDENCE_KEY).and_then(|text| serde_json::from_str(text).ok()).map(Evidence);
        if evidence.is_none() {
            let has_store = store.is_some()
                || matches!(results.store(None, &attempt.memory), Ok(_) | Err(Error::NotEnoughMemory { .. }));
            if has_store {
                return None;
            }
            let run = results.run.display();
            let order = if read::has_scores(&table) {
                ""
            } else {
                ", and without gene scores the top genes go by fold change"
            };
            log::warn!("{run}: its store is gone, so its topics are not tested on held-out cells{order}");
        }
        Some(Self { path, unconverged, evidence, borrowed_from: None, _scratch: None }.with_warnings(results))
    }

    /// The run's own table, or else what [`Self::find`] gives.
    pub fn get(
        results: &Results,
        store: Option<&Path>,
        outputs: &Outputs,
        elsewhere: &OutputFile,
        attempt: &Attempt,
    ) -> Result<Self> {
        Self::existing(results, store, attempt).map_or_else(
            || Self::find(results, store, Topics::WithEvidence, outputs, Some(elsewhere), attempt),
            Ok,
        )
    }

    /// Finds the markers and keeps them in the run. If the run cannot take them, they go to a scratch
    /// folder beside `elsewhere`. `store` is where the run's store is, if it has moved.
    pub fn find(
        results: &Results,
        store: Option<&Path>,
        topics: Topics,
        outputs: &Outputs,
        elsewhere: Option<&OutputFile>,
        attempt: &Attempt,
    ) -> Result<Self> {
        if results.summary.lacks_counts() {
            return Self::borrow(results, store, topics, outputs, elsewhere, attempt);
        }
        let store = results.store(store, &attempt.memory)?;
        let place = |folder: &Path| outputs.own_file(&folder.join(MARKERS), &derived::is_marker_table);
        let (file, scratch) =
            match (place(results.cache()).and_then(|file| file.draft().map(|_| file)), elsewhere) {
                (Ok(file), _) => (file, None),
                (Err(Error::Io { .. } | Error::OutputRefused { .. }), Some(elsewhere)) => {
                    let scratch = elsewhere.scratch()?;
                    (place(scratch.path())?, Some(scratch))
                }
                (Err(e), _) => return Err(e),
            };
        let unfinished = scratch.as_ref().map_or(results.cache(), Scratch::path).join(MARKER_PROGRESS);
        let saved = outputs.own_file(&unfinished, &derived::is_marker_progress)?;
        // Work that is saved in a temporary folder is gone by the next attempt.
        let is_kept = scratch.is_none() && results.is_cache_kept();
        let attempt = if is_kept { attempt.clone() } else { attempt.without_deadline() };
        let (unconverged, evidence) = write(results, &store, topics, [&file, &saved], &attempt)?;
        outputs.remove_own(&unfinished, &derived::is_marker_progress)?;
        Ok(Self {
            path: file.path().to_owned(),
            unconverged,
            evidence: Some(evidence),
            borrowed_from: None,
            _scratch: scratch,
        }
        .with_warnings(results))
    }

    /// The markers of the fit's own run, for results that were restored without counts.
    fn borrow(
        results: &Results,
        store: Option<&Path>,
        topics: Topics,
        outputs: &Outputs,
        elsewhere: Option<&OutputFile>,
        attempt: &Attempt,
    ) -> Result<Self> {
        results.file(F)?;
        let Some(run) = results.summary.restored.as_ref().and_then(|restored| restored.run.as_ref()) else {
            let cause =
                "has none of the raw counts that were fitted, which markers need, and the fit's run is gone";
            return Err(Error::input(
                &results.run,
                cause,
                "keep the raw counts in a layer before normalising them",
            ));
        };
        let run = Results::open(run)?;
        let existing = if topics == Topics::All { None } else { Self::existing(&run, store, attempt) };
        let table =
            existing.map_or_else(|| Self::find(&run, store, topics, outputs, elsewhere, attempt), Ok)?;
        if run.summary.fit_id() == results.summary.fit_id() {
            return Ok(table);
        }
        log::warn!(
            "{}: has no raw counts, so the markers are those of the fit's run: of all {} cells, under the names that were fitted",
            results.run.display(),
            run.summary.header.data.cells
        );
        Ok(Self { borrowed_from: Some(run), ..table })
    }

    /// The results whose cells and features the table speaks of, given those that it was asked for.
    pub fn source<'a>(&'a self, asked: &'a Results) -> &'a Results {
        self.borrowed_from.as_ref().unwrap_or(asked)
    }

    /// What a reader must know of the topics' evidence, if anything.
    pub fn caution(&self, results: &Results) -> Option<String> {
        self.evidence.as_ref()?.caution(&self.source(results).summary)
    }

    fn with_warnings(self, results: &Results) -> Self {
        let summary = &results.summary;
        summary.warn_of_subset();
        let usual = summary.shares_so_far();
        let is_faint = |&topic: &usize| summary.present_shares()[topic] < FAINT * usual[topic];
        let faint: Vec<String> = (0..summary.k()).filter(is_faint).map(topic_id).collect();
        if !faint.is_empty() {
            log::warn!(
                "these cells hardly use the topics {}, so their markers and the fold changes against them say little",
                listing(faint)
            );
        }
        summary.caution_of_changed_topics().inspect(|caution| log::warn!("{caution}"));
        self.caution(results).inspect(|caution| log::warn!("{caution}"));
        if self.unconverged > 0 {
            log::warn!(
                "the rates of {} features did not converge, so their tests are unreliable",
                self.unconverged
            );
        }
        self
    }
}
