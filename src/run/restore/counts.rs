//! The store of an object's own counts, within a restored run.

use std::path::Path;

use topicstream_engine::solver::sharing::ALONE;
use topicstream_engine::solver::weights::view_bytes;
use topicstream_exchange::convert::{Conversion, Recipe};
use topicstream_exchange::read::Counts;
use topicstream_store::output::kinds::{CELLS, COLUMNS, FEATURES, MANIFEST, ROWS, STORE};
use topicstream_store::output::{Existing, Outputs};
use topicstream_store::store::Store;
use topicstream_store::{Error, Result, message, option};

use super::part::Part;
use crate::run::{Attempt, Summary, weights};

/// Removes a store that restoring has made.
pub fn discard(store: &Path) -> Result<()> {
    let folder = Outputs::default().folder(store, &STORE)?;
    [MANIFEST, ROWS, COLUMNS, CELLS, FEATURES].into_iter().try_for_each(|name| folder.remove(name))?;
    folder.dissolve()
}

fn convert(
    counts: &Counts,
    recipe: &Recipe,
    part: &mut Part,
    fit: &Summary,
    folder: &Path,
    attempt: &Attempt,
) -> Result<Store> {
    let Attempt { memory, watch, .. } = attempt;
    let kept = part.kept.clone();
    let conversion = Conversion::new(counts, recipe)?.keeping(&kept);
    let place = conversion.place_in(folder, memory, watch)?;
    let is_new = !place.exists();
    let store = conversion.run(&place, Existing::Keep, memory, watch)?;
    let weights = part.weights();
    let _held = memory.hold(weights.as_ref().map_or(0, |_| view_bytes(&store.matrix)), "the weights")?;
    let view = weights::view(&store.matrix, weights.as_ref(), &ALONE, watch)?;
    if part.accepts_counts(&view, fit) {
        return Ok(store);
    }
    if is_new {
        discard(&place)?;
    }
    let cause = "holds other counts than were fitted: the cells' totals are not those of the fit";
    Err(Error::input(conversion.first_input(), cause, message!["name the raw counts with ", option("layer")]))
}

/// Converts the object's counts into a store within `folder`, and checks that they are the ones of `fit`. `None` if
/// it has none. A file's usual layer may well have been normalised, so only one that the caller chose must be right.
pub fn own_store(
    counts: &Counts,
    recipe: &Recipe,
    part: &mut Part,
    fit: &Summary,
    folder: &Path,
    attempt: &Attempt,
) -> Result<Option<Store>> {
    if part.fit.topics.is_none() || !(part.fit.has_matrix || matches!(counts, Counts::InMemory(_))) {
        return Ok(None);
    }
    if recipe.read.layer.is_some() || !matches!(counts, Counts::Paths(_)) {
        return convert(counts, recipe, part, fit, folder, attempt).map(Some);
    }
    let mut recipe = recipe.clone();
    recipe.read.layer.clone_from(&part.fit.notes.layer);
    match convert(counts, &recipe, part, fit, folder, attempt) {
        Err(error @ Error::Input { .. }) => {
            log::warn!("going on without counts, which markers need: {error}");
            Ok(None)
        }
        store => store.map(Some),
    }
}
