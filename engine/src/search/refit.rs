//! A short fit from given topics, of which nothing is saved on the way.

use topicstream_store::Result;

use super::route::TUNED;
use super::workspace::Workspace;
use crate::solver::Pair;
use crate::solver::engine::Engine;

/// Fits H to the topics of `start`, and then takes this many `iterations`. Progress is shown under the name `task`.
pub fn refit(space: &Workspace<f32>, start: Pair<f32>, iterations: usize, task: &str) -> Result<Pair<f32>> {
    let pause = |_| space.watch.should_abandon();
    let passes = space.passes(&pause);
    let mut engine = Engine::new(start, space.model);
    engine.fit_h(&passes, space.model, TUNED.rule)?.or_stopped()?;
    for done in 0..iterations {
        space.watch.step(task, done, iterations)?;
        engine.iterate(&passes, space.model, TUNED)?.or_stopped()?;
    }
    Ok(engine.into_best())
}
