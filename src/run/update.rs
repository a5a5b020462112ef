//! Adds cells to a finished fit, as a new run whose prior is what the earlier cells showed.

use std::path::Path;

use topicstream_exchange::headers;
use topicstream_exchange::table::TableReader;
use topicstream_store::output::Existing;
use topicstream_store::store::Store;
use topicstream_store::{Error, Result, message, option};

use super::attempt::Attempt;
use super::batch_options::{self, BatchOptions};
use super::earlier::Earlier;
use super::fitting::{self, Request};
use super::options::{FitOptions, MAX_K, Stopping};
use super::results::Results;
use super::settings::{Description, Lineage, Settings};
use super::state::Data;

/// What the one batch of new cells without labels is called.
const ONE_BATCH: &str = "new cells";

/// How to add cells to a fit. Its weights, its precision and whether it is variational are kept.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct UpdateOptions {
    /// The number of further topics, for kinds of cell that the earlier cells lacked.
    pub new_topics: usize,
    /// The seed of the search for those. The default is 1.
    pub seed: Option<u64>,
    /// The batches of the new cells. If none are given and the fit has batches, they come from the same annotations, or
    /// else all the new cells are one batch. The strengths are by default those of the fit.
    pub batches: BatchOptions,
    /// When the iterations end.
    pub stopping: Stopping,
}

/// Refuses a fit that cannot be updated in this way.
pub fn require_updatable(Results { run, summary, .. }: &Results, options: &UpdateOptions) -> Result<()> {
    let refuse = |cause: &str, remedy| Err(Error::input(run, cause, remedy));
    if summary.header.settings.gene_sets.is_some() {
        return refuse(
            "has gene sets, which are judged on all the cells",
            message!["fit all the cells again, or project the new ones"],
        );
    }
    if summary.fitted().nonzeros == 0 {
        return refuse("has no record of the counts that were fitted", message!["give the fit's own run"]);
    }
    if options.new_topics > MAX_K - summary.k() {
        return refuse(
            &format!("would get more than {MAX_K} topics"),
            message!["lower ", option("new_topics")],
        );
    }
    Ok(())
}

/// The batch options of the update, with what they leave open taken from the `earlier` settings.
fn inherited_batches(asked: &BatchOptions, earlier: &Settings, store: &Store) -> Result<BatchOptions> {
    let Some(fitted) = &earlier.batches else { return Ok(asked.beside_weights(earlier.weights.is_some())) };
    let mut batches = asked.clone();
    batches.shrinkage.get_or_insert(fitted.strength.shrinkage);
    batches.mixing.get_or_insert(fitted.strength.mixing);
    if batches.columns.is_empty() {
        let annotations = TableReader::open(&store.name_tables()?.cells)?.names();
        let columns = fitted.columns();
        if !columns.is_empty() && columns.iter().all(|column| headers::named(&annotations, column).is_some())
        {
            log::info!(
                "the new cells' batches are those of {}, as in the earlier fit",
                columns.join(" and ")
            );
            batches.columns = columns;
        } else {
            log::warn!(
                "the earlier fit has batches, so the new cells are taken as one more; if they are several, name them with --batch"
            );
        }
    }
    Ok(batches)
}

/// Starts the update of `earlier` with the cells of `store` in `folder`, or continues the equal one that is there.
pub fn update(
    earlier: &Earlier,
    store: &Store,
    folder: &Path,
    existing: Existing,
    asked: &UpdateOptions,
    attempt: &Attempt,
) -> Result<()> {
    fitting::require_counts(store)?;
    let Results { run, summary, .. } = &earlier.results;
    let before = &summary.header.settings;
    let mut fingerprints = before.lineage.as_ref().map_or(Vec::new(), |own| own.fingerprints.clone());
    fingerprints.push(summary.fitted().fingerprint.clone());
    if fingerprints.contains(&Data::of(&store.matrix).fingerprint) {
        let cause = format!(
            "has the very counts that {} has learned from already, which would count twice",
            run.display()
        );
        return Err(Error::input(&earlier.input, cause, "give only the new cells"));
    }
    if before.fixed_topics.is_some() {
        log::warn!("{}: its fixed topics become free ones, which the new cells can change", run.display());
    }
    let options = FitOptions {
        seed: asked.seed,
        precision: Some(before.precision),
        variational: before.variational,
        batches: inherited_batches(&asked.batches, before, store)?,
        stopping: asked.stopping,
        // Double precision that is asked for would measure the residual in every iteration.
        kkt_every: Some(before.kkt_every),
        ..FitOptions::new(summary.k() + asked.new_topics)
    };
    let one_batch =
        |_| batch_options::assignment(vec![ONE_BATCH.to_owned()], vec![0; store.matrix.cells()], store);
    let assignment = match options.batches.assign(store, &attempt.memory)? {
        None => before.batches.as_ref().map(one_batch).transpose()?,
        given => given,
    };
    let lineage = Lineage {
        fit: summary.fit_id(),
        cells: summary.cells_so_far(),
        counts: summary.counts_so_far(),
        prior_strength: summary.prior_strength_so_far(),
        fingerprints,
    };
    let weights = before.weights.as_ref().map(|_| Description("those of the earlier fit".to_owned()));
    let settings =
        Settings::new(&options, &store.matrix, assignment.as_ref(), None)?.for_update(lineage, weights);
    let request = Request { options: &options, assignment, sets: None, earlier: Some(earlier) };
    fitting::start_or_continue(store, folder, existing, settings, request, attempt)
}
