//! Results taken from the checkpoint of a run that has not ended.

use std::path::Path;

use topicstream_formats::Result;
use topicstream_formats::checkpoint::Checkpoints;
use topicstream_formats::output::{Outputs, kinds::RUN};
use topicstream_formats::store::Store;

use super::driver::Driver;
use super::merge;
use super::results::write;
use super::route::{Method, Task};
use super::state::State;
use super::summary::Summary;
use crate::kernels::Real;
use crate::resources::Resources;

/// Writes the best fit so far of `run` to the folder `into`.
pub fn provisional<T: Real>(
    run: &Path,
    store: &Store,
    into: &Path,
    resources: &Resources,
) -> Result<Summary> {
    let mut state = Checkpoints::of(run).load(State::<T>::read)?.ok_or_else(|| super::no_checkpoint(run))?;
    let driver = Driver {
        matrix: &store.matrix,
        isa: state.kernels()?,
        resources,
        scratch: (into, resources.memory as usize / 8),
    };
    if !state.tasks.is_empty() && (state.engine.is_some() || state.champion.is_some()) {
        // Cut the search short: take its best topics so far to all cells.
        let too_many = state.champion.is_none()
            && state.engine.as_ref().is_some_and(|e| e.best.h.k() > state.header.settings.k);
        let merge = too_many.then_some(Task::Merge(merge::Criterion::FeaturesAndCells));
        let carry = [
            Task::Grow { cells: store.matrix.cells() },
            Task::FitH,
            Task::Iterate { count: 1, method: Method::Tuned },
        ];
        state.tasks = merge.into_iter().chain(carry).collect();
    }
    let mut subsample = None;
    while state.history.is_empty() {
        resources.watch.check()?;
        driver.step(&mut state, &mut subsample, &|| resources.watch.stopping())?;
    }
    write(&Outputs::default().folder(into, &RUN)?, &state, store, &resources.watch)
}
