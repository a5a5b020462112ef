//! Rebuilds the results of a run from a fitted object, with the cells, features and labels that it has now. Every
//! analysis of an object goes through here, so nothing is ever joined back to it by name.

mod counts;
mod part;
mod tables;

use std::path::{Path, PathBuf};

use topicstream_engine::solver::dot;
use topicstream_exchange::convert::{Listing, Recipe};
use topicstream_exchange::names;
use topicstream_exchange::read::fitted::{DEFAULT_KEY, Dense, HeldFit, altered};
use topicstream_exchange::read::{Counts, SourceFile};
use topicstream_exchange::table::{TableReader, TableWriter};
use topicstream_store::checkpoint::Checkpoints;
use topicstream_store::output::kinds::{FEATURES, H, RUN, SUMMARY};
use topicstream_store::output::{Existing, Outputs, OwnFolder};
use topicstream_store::store::Store;
use topicstream_store::{Error, Memory, Result};

use self::part::Part;
use super::batch_options::{BatchOptions, BatchSettings};
use super::names::TopicNames;
use super::settings::Description;
use super::state::Data;
use super::summary::{Restoration, Summary};
use super::wire::Record;
use super::{Attempt, Results};

/// How to restore a run from a fitted AnnData.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// The key that the fit was added under. The default is `topics`, for `obsm["X_topics"]`.
    pub key: Option<String>,
    /// A folder that keeps markers and findings from one restored run to the next. With one, those of an object
    /// that has all of its fit unchanged are kept in the fit's own run. Not part of the public API.
    #[doc(hidden)]
    pub cache: Option<PathBuf>,
}

/// Takes the output, in which only results that were themselves restored may be replaced.
fn claim(output: &Path, existing: Existing, outputs: &Outputs) -> Result<OwnFolder> {
    let folder = outputs.folder(output, &RUN)?;
    let has_results = folder.path().join(SUMMARY).exists();
    let is_restored = Results::open(output).is_ok_and(|results| results.summary.restored.is_some());
    if !Checkpoints::of(output).files().is_empty() || (has_results && !is_restored) {
        return Err(Error::output_refused(output, "holds a fit, which restoring would replace"));
    }
    if has_results && existing == Existing::Keep {
        return Err(Error::output_exists(output));
    }
    folder.check_writable().map(|()| folder)
}

/// The object's record, or one that says nothing of the fit. Where projected cells have been joined to fitted ones,
/// or the object has lost its batches with its record, only the proportions are kept.
fn record_of(part: &mut Part, path: &Path) -> Result<Record> {
    let record = part.fit.notes.record.as_ref().map(|text| Record::parse(text, path)).transpose()?;
    if let Some(record) = &record
        && (record.summary.k() != part.k() || !part.belongs_to(record))
    {
        return Err(altered(path, "has the proportions of one fit and the record of another"));
    }
    let has_more_cells = record.as_ref().is_some_and(|record| part.cells() > record.summary.fitted().cells);
    if has_more_cells || !part.is_complete() || (record.is_none() && part.fit.has_half_of_batches) {
        part.reduce_to_proportions();
    } else if let Some(record) = record {
        match record.summary.header.settings.weights {
            Some(_) if part.weights().is_none() && part.fit.topics.is_some() => {
                return Err(altered(path, "was fitted with weights, and has lost them"));
            }
            None if part.fit.weights.is_some() => {
                return Err(altered(path, "has the weights of another fit"));
            }
            _ => {}
        }
        return match (record.summary.header.settings.batches.is_some(), part.fit.batches.is_some()) {
            (true, false) => {
                Err(altered(path, "was fitted with batches, and has lost them or their multipliers"))
            }
            (false, true) => Err(altered(path, "has the batches of another fit")),
            _ if part.lacks_multipliers() => Err(altered(path, "has lost the multipliers of some features")),
            _ => Ok(record),
        };
    }
    if part.fit.topics.is_some() {
        let batches = if part.fit.batches.is_none() { ", and to have had no batches" } else { "" };
        log::warn!("{}: has no record of its fit, which is taken to be all there{batches}", path.display());
    }
    let mut record = Record::unknown(part.cells(), part.features(), &part.shares())
        .ok_or_else(|| altered(path, "has too many topics"))?;
    if part.weights().is_none() {
        part.fit.weights = None;
    }
    record.summary.header.settings.weights = part.weights().map(|_| Description("unknown".to_owned()));
    record.summary.header.settings.batches = part.fit.batches.as_ref().map(|batches| BatchSettings {
        description: "unknown".to_owned(),
        count: batches.names.len(),
        strength: BatchOptions::default().strength(),
    });
    Ok(record)
}

/// The run that the object was fitted in.
struct OwnRun {
    results: Results,
    /// Whether the object has all of it, in its order and under its features' names.
    is_unchanged: bool,
}

impl OwnRun {
    /// The run at the place that the object names, if it still holds the `recorded` fit.
    fn find(part: &Part, recorded: &Summary, feature_names: u32) -> Option<Self> {
        let results = Results::open(part.fit.notes.run.as_ref()?).ok()?;
        let Summary { header, restored, .. } = &results.summary;
        let loglik = |summary: &Summary| summary.likelihood.map(|own| own.loglik);
        if restored.is_some()
            || loglik(&results.summary) != loglik(recorded)
            || header.data != *recorded.fitted()
        {
            return None;
        }
        // A damaged run is only a cache that cannot be used.
        let is_unchanged = part.equals(&results).ok()?
            && names::checksum(&results.file(FEATURES).ok()?).ok()? == feature_names;
        Some(Self { results, is_unchanged })
    }

    /// Gives an object of the first layout what that lacks: the progress, the scales and if possible the sizes.
    fn complete(&self, part: &mut Part, record: &mut Record, memory: &Memory) -> Result<()> {
        *record = self.results.record()?;
        if let Some(scales) = record.scales.as_ref().filter(|_| self.is_unchanged) {
            let _held = memory.hold(size_of_val(&part.fit.proportions.values[..]), "the fit")?;
            let h = self.results.factor::<f64>(H)?;
            part.fit.sizes = Some(Dense {
                width: 1,
                values: h.values().chunks(part.k()).map(|row| dot(row, scales)).collect(),
            });
        }
        Ok(())
    }
}

/// How the part relates to the `recorded` fit. An unchanged one shares the markers and findings of its run.
fn restoration(
    part: &Part,
    recorded: &Summary,
    run: Option<&OwnRun>,
    feature_names: u32,
    cache: Option<&Path>,
) -> Restoration {
    let (id, shares, cache) = match run.filter(|run| run.is_unchanged) {
        Some(OwnRun { results, .. }) => {
            (results.summary.fit_id(), recorded.topic_shares.clone(), cache.map(|_| results.run.clone()))
        }
        None => {
            let id = format!("{}-{:08x}-{feature_names:08x}", part.cells(), part.checksum());
            (id.clone(), part.shares(), cache.map(|cache| cache.join(id)))
        }
    };
    Restoration {
        fitted: recorded.fitted().clone(),
        shares,
        id,
        cache,
        run: run.map(|run| run.results.run.clone()),
    }
}

/// The summary of the part, without its files. `store` has its counts, if any store does.
fn summary_of(
    part: &Part,
    recorded: &Summary,
    restored: Restoration,
    store: Option<&Store>,
    source: &Path,
) -> Summary {
    let mut summary = recorded.clone();
    let shape = || Data { cells: part.cells(), features: part.features(), ..restored.fitted.clone() };
    summary.header.data = store.map_or_else(shape, |store| Data::of(&store.matrix));
    summary.header.store =
        store.and_then(|store| std::path::absolute(&store.folder).ok()).unwrap_or_default();
    summary.header.sources = SourceFile::of(source).into_iter().collect();
    let is_empty = |row: &&[f64]| part.k() > 1 && row.iter().all(|&share| share == 1.0 / part.k() as f64);
    summary.empty_cells = part.fit.proportions.rows().filter(is_empty).count();
    Summary { restored: Some(restored), files: Default::default(), ..summary }
}

/// Writes the results into the folder `output`. If the object has its counts, they go into a store there.
pub fn restore(
    counts: &Counts,
    recipe: &Recipe,
    (output, existing): (&Path, Existing),
    options: &RestoreOptions,
    attempt: &Attempt,
) -> Result<()> {
    let Attempt { memory, watch, .. } = attempt;
    let path =
        counts.anndata().ok_or_else(|| Error::setting("there is no AnnData to restore from", "give one"))?;
    let key = options.key.as_deref().unwrap_or(DEFAULT_KEY);
    let fit = HeldFit::read(path, key, recipe.read.layer.as_deref(), memory)?;
    let folder = claim(output, existing, &Outputs::default().sparing([path]))?;
    let earlier_store = Results::open(output).map(|earlier| earlier.summary.header.store).unwrap_or_default();

    let layer = fit.notes.is_of_raw.then_some("raw");
    let list = |kept| Listing::of_anndata(path, layer, kept, memory, watch);
    let features = match &fit.topics {
        Some(topics) => topics.rows().len(),
        None => TableReader::open(&list(None)?.tables.features)?.rows(),
    };
    let mut part = Part::of(fit, features, path)?;
    let kept = part.kept.clone();
    let names = list(Some(&kept))?;
    let feature_names = names::checksum(&names.tables.features)?;
    let mut record = record_of(&mut part, path)?;
    let run = OwnRun::find(&part, &record.summary, feature_names);
    if let Some(run) = run.as_ref().filter(|_| record.scales.is_none()) {
        run.complete(&mut part, &mut record, memory)?;
    }

    record.summary.header.names = TopicNames::from_ids(part.fit.notes.names.each_ref(), part.k())
        .map_err(|(cause, remedy)| Error::input(path, format!("among the topics' names, {cause}"), remedy))?;

    let store_of_run = || run.as_ref().filter(|run| run.is_unchanged)?.results.store(None, memory).ok();
    let store = counts::own_store(counts, recipe, &mut part, &record.summary, folder.path(), attempt)?
        .or_else(store_of_run);
    let restored = restoration(&part, &record.summary, run.as_ref(), feature_names, options.cache.as_deref());
    let summary = summary_of(&part, &record.summary, restored, store.as_ref(), path);

    let _held =
        memory.hold(TableWriter::bytes(part.cells().max(features), part.k()), "writing the tables")?;
    let drafts = tables::drafts(&folder, &part, &record, &names.tables, watch)?;
    super::tables::remove(&folder)?;
    let summary = super::tables::commit(&folder, drafts, summary)?;
    let is_superseded =
        earlier_store != summary.header.store && earlier_store.parent() == Some(folder.path());
    if is_superseded && Store::is_at(&earlier_store) { counts::discard(&earlier_store) } else { Ok(()) }
}
