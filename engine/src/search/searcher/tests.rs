use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use topicstream_kernels::Isa;
use topicstream_store::{Deadline, Error, Memory, Watch};

use super::*;
use crate::search::route::{Extent, Opening, Request};
use crate::test_counts::Planted;

/// The topics that a search for 33 ends with. Each step is first tried under `interrupting`, if there is one.
fn search(interrupting: Option<&Watch>) -> Vec<f32> {
    let (matrix, model) = (&Planted::new(150, 100, 33).matrix, &Model::default());
    let (scratch, memory, watch) = (&std::env::temp_dir(), &Memory::unlimited(), &Watch::default());
    let space =
        Workspace { matrix, model, isa: Isa::choose().unwrap(), sharing: &ALONE, scratch, memory, watch };
    let request = Request { k: 33, seed: 1, restarts: 1, opening: Some(Opening::Spectral) };
    let route = Route::decide(Extent::of(matrix), request, &[]);
    let mut search = Search::default();
    loop {
        let tried = interrupting.map(|watch| search.step(&Workspace { watch, ..space }, &route, &|| false));
        let outcome = match tried {
            None | Some(Err(Error::Stopped { .. })) => search.step(&space, &route, &|| false),
            Some(outcome) => outcome,
        };
        if let Some(found) = outcome.unwrap() {
            return found.engine.best.w.values().to_vec();
        }
    }
}

#[test]
fn a_task_that_is_abandoned_leaves_all_that_it_needs_to_begin_again() {
    let stopped = Watch::new(Arc::new(AtomicBool::new(true)), Deadline::Never, None, None);
    assert!(search(Some(&stopped)) == search(None));
}
