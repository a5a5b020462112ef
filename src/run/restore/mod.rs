//! Rebuilds the results of a run from a fitted object, with the cells, features and labels that it has now. Every
//! analysis of an object goes through here, so nothing is ever joined back to it by name.

mod part;
mod tables;

use std::path::{Path, PathBuf};

use topicstream_exchange::convert::{Conversion, Listing, Recipe};
use topicstream_exchange::names;
use topicstream_exchange::read::fitted::{DEFAULT_KEY, Dense, HeldFit};
use topicstream_exchange::read::{Counts, SourceFile};
use topicstream_exchange::table::{TableReader, TableWriter};
use topicstream_store::checkpoint::Checkpoints;
use topicstream_store::output::kinds::{FEATURES, H, RUN, SUMMARY};
use topicstream_store::output::{Existing, Outputs, OwnFolder};
use topicstream_store::store::Store;
use topicstream_store::{Error, IoContext, Result, message, option};

use self::part::Part;
use super::batch_options::{BatchOptions, BatchSettings};
use super::settings::Description;
use super::state::Data;
use super::summary::{Restoration, Summary};
use super::wire::Record;
use super::{Attempt, Results, locate};
use crate::solver::dot;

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

/// The object's record, or one that says nothing of the fit.
fn record_of(part: &Part, path: &Path) -> Result<Record> {
    let refuse =
        |cause: &str| Error::input(path, cause, "fit again, or put the fit's results back as they were");
    let Some(text) = &part.fit.notes.record else {
        if part.fit.topics.is_some() && part.fit.batches.is_none() {
            log::warn!("{}: has no record of its fit, which is taken to have had no batches", path.display());
        }
        let mut record = Record::unknown(part.cells(), part.features(), &part.shares())
            .ok_or_else(|| refuse("has too many topics"))?;
        record.summary.header.settings.batches = part.fit.batches.as_ref().map(|batches| BatchSettings {
            description: Description("unknown".to_owned()),
            count: batches.names.len(),
            strength: BatchOptions::default().strength(),
        });
        return Ok(record);
    };
    let record = Record::parse(text, path)?;
    let had_batches = record.summary.header.settings.batches.is_some();
    match part.fit.batches.is_some() {
        _ if record.summary.k() != part.k() => {
            Err(refuse("has another number of topics than its record of the fit"))
        }
        false if had_batches => {
            Err(refuse("was fitted with batches, and has lost them or their multipliers"))
        }
        true if !had_batches => Err(refuse("has the batches of another fit")),
        _ => Ok(record),
    }
}

/// The run at the place that the object names, if it still holds the same fit.
fn own_run(part: &Part, recorded: &Summary) -> Option<Results> {
    let run = Results::open(part.fit.notes.run.as_ref()?).ok()?;
    let Summary { loglik, header, restored, .. } = &run.summary;
    (restored.is_none() && *loglik == recorded.loglik && header.data == *recorded.fitted()).then_some(run)
}

/// Converts the object's counts into a store within `folder`, and checks that they are the fitted ones.
fn own_store(
    counts: &Counts,
    recipe: &Recipe,
    part: &mut Part,
    fitted: &Data,
    folder: &Path,
    Attempt { memory, watch, .. }: &Attempt,
) -> Result<Store> {
    let kept = part.kept.clone();
    let conversion = Conversion::new(counts, recipe)?.keeping(&kept);
    let store =
        conversion.run(&conversion.place_in(folder, memory, watch)?, Existing::Keep, memory, watch)?;
    if part.accepts_totals(&store.matrix.totals.cells, fitted) {
        return Ok(store);
    }
    let cause = "holds other counts than were fitted: the cells' totals are not those of the fit";
    Err(Error::input(conversion.first_input(), cause, message!["name the raw counts with ", option("layer")]))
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
    let layer = fit.notes.layer.clone();
    let list = |kept| Listing::of_anndata(path, layer.as_deref(), kept, memory, watch);
    let features = match &fit.topics {
        Some(topics) => topics.rows().len(),
        None => TableReader::open(&list(None)?.tables.features)?.rows(),
    };
    let mut part = Part::of(fit, features, path)?;
    let kept = part.kept.clone();
    let names = list(Some(&kept))?;
    let mut record = record_of(&part, path)?;
    let fitted = record.summary.fitted().clone();

    let run = own_run(&part, &record.summary);
    let feature_names = names::checksum(&names.tables.features)?;
    let is_unchanged = |run: &&Results| {
        let same =
            || Result::Ok(part.equals(run)? && names::checksum(&run.file(FEATURES)?)? == feature_names);
        // A damaged run is only a cache that cannot be used.
        same().unwrap_or(false)
    };
    let unchanged = run.as_ref().filter(is_unchanged);
    // Objects of the first layout lack the progress, the scales and the sizes.
    if let Some(run) = run.as_ref().filter(|_| record.scales.is_none()) {
        record = run.record()?;
        if let Some(scales) = record.scales.as_ref().filter(|_| unchanged.is_some()) {
            let sizes = run.factor::<f64>(H)?.values().chunks(part.k()).map(|row| dot(row, scales)).collect();
            part.fit.sizes = Some(Dense { width: 1, values: sizes });
        }
    }

    let mut recipe = recipe.clone();
    let is_file = matches!(counts, Counts::Paths(_));
    let is_layer_chosen = recipe.read.layer.is_some() || !is_file;
    recipe.read.layer = layer.clone().filter(|_| is_file);
    let has_counts =
        part.fit.topics.is_some() && (part.fit.has_matrix || matches!(counts, Counts::InMemory(_)));
    let store =
        match has_counts.then(|| own_store(counts, &recipe, &mut part, &fitted, folder.path(), attempt)) {
            Some(Err(error @ Error::Input { .. })) if !is_layer_chosen => {
                log::warn!("going on without counts, which markers need: {error}");
                None
            }
            store => store.transpose()?,
        };

    let mut summary = record.summary.clone();
    let header = &mut summary.header;
    (header.store, header.data) = match &store {
        Some(store) => (std::path::absolute(&store.folder).reading(&store.folder)?, Data::of(&store.matrix)),
        None => (
            unchanged.and_then(|run| locate::find_store(&run.summary.header, &run.run)).unwrap_or_default(),
            Data { cells: part.cells(), features: part.features(), ..fitted.clone() },
        ),
    };
    header.sources = SourceFile::of(path).into_iter().collect();
    let is_empty = |row: &&[f64]| row.iter().all(|&share| share == 1.0 / part.k() as f64);
    summary.empty_cells = if part.k() > 1 { part.fit.proportions.rows().filter(is_empty).count() } else { 0 };
    let own_id = || format!("{}-{:08x}-{feature_names:08x}", part.cells(), part.checksum());
    let id = unchanged.map_or_else(own_id, |run| run.summary.fit_id());
    let cache =
        options.cache.as_ref().map(|cache| unchanged.map_or_else(|| cache.join(&id), |run| run.run.clone()));
    let shares = if unchanged.is_some() { summary.topic_shares.clone() } else { part.shares() };
    summary.restored =
        Some(Restoration { fitted, shares, id, cache, run: run.as_ref().map(|run| run.run.clone()) });
    summary.files.clear();

    let _held =
        memory.hold(TableWriter::bytes(part.cells().max(features), part.k()), "writing the tables")?;
    let drafts = tables::drafts(&folder, &part, &record, &names.tables, watch)?;
    super::tables::remove(&folder)?;
    super::tables::commit(&folder, drafts, summary).map(drop)
}
