//! Advances a run's state to its end, saving checkpoints on the way.

use std::time::{Duration, Instant};

use topicstream_engine::search::route::TOPICS_HELD;
use topicstream_engine::search::{Found, Search, Workspace};
use topicstream_engine::solver::Pair;
use topicstream_engine::solver::engine::Engine;
use topicstream_engine::solver::movement::movement;
use topicstream_engine::solver::team::Traffic;
use topicstream_kernels::Real;
use topicstream_store::watch::PATIENCE;
use topicstream_store::{Error, Result, Watch, message, option};

use super::folder::RunFolder;
use super::history::{self, Record};
use super::plan::Plan;
use super::state::{Phase, State};

/// The step after a rejected one counts as moving at least this share as far as the one before. It is below 1, or a fit
/// that has every other step rejected would never count as still.
const AFTER_REJECTION: f64 = 0.7;

/// Runs to the end, or to a stop, and leaves a checkpoint either way.
pub fn run<T: Real>(
    state: &mut State<T>,
    plan: &Plan,
    space: &Workspace<T>,
    folder: &mut RunFolder,
) -> Result<()> {
    let watch = space.watch;
    let pause = || watch.should_pause() || watch.is_save_overdue(PATIENCE);
    while !state.is_finished() {
        let outcome = step(state, plan, space, &pause);
        let save = || folder.save(state);
        match outcome {
            Err(Error::Stopped { .. }) => return watch.save(save).and(outcome),
            Err(_) => return outcome,
            Ok(()) if state.is_finished() => watch.save(save)?,
            Ok(()) => watch.save_point(save)?,
        }
        watch.note_advance();
    }
    Ok(())
}

/// Like [`run`], for each of several ranks. They never pause within a step. After each, all of them save
/// or stop if the `watch` of any says so.
pub fn run_together<T: Real>(
    state: &mut State<T>,
    plan: &Plan,
    space: &Workspace<T>,
    folder: &mut RunFolder,
    watch: &Watch,
) -> Result<()> {
    let team = &space.sharing.team;
    while !state.is_finished() {
        let done = state.header.iterations;
        team.take_traffic();
        step(state, plan, space, &|| false)?;
        if state.header.iterations > done {
            let Traffic { messages, bytes, seconds } = team.take_traffic();
            log::debug!(
                "iteration {}: exchanged {bytes} bytes in {messages} messages and {seconds:.4} s",
                done + 1
            );
        }
        let should_stop = team.any(watch.should_pause());
        if should_stop || state.is_finished() || team.any(watch.is_save_overdue(Duration::ZERO)) {
            watch.save(|| folder.save(state))?;
        }
        if should_stop && !state.is_finished() {
            // A launcher may kill the other ranks as soon as one has ended.
            team.wait();
            return Err(Error::stopped());
        }
    }
    Ok(())
}

/// Does a step of the search or an iteration, or as much of one as `pause` allows.
pub fn step<T: Real>(
    state: &mut State<T>,
    plan: &Plan,
    space: &Workspace<T>,
    pause: &(dyn Fn() -> bool + Sync),
) -> Result<()> {
    let began = Instant::now();
    let recorded = state.history.len();
    let model = &state.model_now(space)?;
    let space = &Workspace { model, ..*space };
    let outcome = match state.phase {
        Phase::Iterating(_) => iterate(state, plan, space, pause),
        _ => prepare(state, plan, space, pause),
    };
    state.seconds += began.elapsed().as_secs_f64();
    state.history[recorded..].iter_mut().for_each(|record| record.seconds = state.seconds);
    outcome
}

/// Works on what comes before the iterations on all cells.
fn prepare<T: Real>(
    state: &mut State<T>,
    plan: &Plan,
    space: &Workspace<T>,
    pause: &(dyn Fn() -> bool + Sync),
) -> Result<()> {
    let (engine, lacks_h) = match &mut state.phase {
        Phase::Searching(search) => {
            let own = space.model.for_search();
            let model = own.as_ref().unwrap_or(space.model);
            let found = search.step(&Workspace { model, ..*space }, &plan.route, pause)?;
            let Some(Found { mut engine, lacks_h, stability, guidance }) = found else { return Ok(()) };
            if own.is_some() {
                engine = Engine::new(engine.into_best(), space.model);
            }
            space.sharing.slab.iter().for_each(|slab| engine.cut_to(slab));
            state.header.topic_stability = stability;
            guidance.into_iter().for_each(|guidance| state.adopt(guidance));
            (engine, lacks_h)
        }
        Phase::FittingProportions(engine) => {
            let pause = |share: f64| {
                space.watch.show_share("fitting proportions to the topics", share);
                pause()
            };
            if engine.fit_h(&space.passes(&pause), space.model, plan.method(0).rule)?.is_paused() {
                return Ok(());
            }
            match std::mem::replace(&mut state.phase, Phase::Searching(Search::default())) {
                Phase::FittingProportions(engine) => (engine, false),
                _ => unreachable!("matched above"),
            }
        }
        Phase::Iterating(_) => return Ok(()),
    };
    state.phase = if lacks_h {
        Phase::FittingProportions(engine)
    } else if engine.scalars.iterations == 0 {
        Phase::Iterating(engine)
    } else {
        // The count of iterations starts afresh.
        Phase::Iterating(Engine::new(engine.into_best(), space.model))
    };
    Ok(())
}

/// Works on an iteration on all cells, and records it once it and any measurement that is due are done.
fn iterate<T: Real>(
    state: &mut State<T>,
    plan: &Plan,
    space: &Workspace<T>,
    pause: &(dyn Fn() -> bool + Sync),
) -> Result<()> {
    state.begin_last_stage_if_due();
    let mut losses = state.losses();
    let Phase::Iterating(engine) = &mut state.phase else { unreachable!("the caller has checked") };
    let matrix = space.matrix;
    let done = state.header.iterations;
    let settings = &state.header.settings;
    let last = settings.fixed_end().unwrap_or(settings.max_iterations);
    let aim = if settings.may_settle_early(matrix.totals.nonzeros) {
        settings.gain_to_come()
    } else {
        settings.tolerance
    };
    let expected = settings.fixed_end().unwrap_or(last.min(done + history::iterations_left(&losses, aim)));
    let describe = |record: &Record| format!("iteration {done}, log-likelihood {:.2}", record.loglik);
    let detail = state.history.last().map(describe).unwrap_or_default();
    let pause = |_| {
        space.watch.show_detail("fitting", done, expected, &detail);
        pause()
    };
    let passes = space.passes(&pause);
    let (model, method) = match state.header.topics_held_after {
        None => (space.model.clone(), plan.method(done)),
        Some(_) => (space.model.with_topics_held(engine.best.w.k()), TOPICS_HELD),
    };
    let moved = &mut state.header.movement;
    // A rejected step loses the momentum, so the next one is short even where a topic is still on its way.
    let follows_rejection = history::gain(&losses, 1) == Some(0.0);
    let compare = &mut |before: &Pair<T>, after: &Pair<T>| {
        if settings.may_settle_early(matrix.totals.nonzeros) {
            let least = moved.filter(|_| follows_rejection).map_or(0.0, |before| AFTER_REJECTION * before);
            *moved = Some(movement(before, after, &matrix.totals.cells).max(least));
        }
    };
    if engine.scalars.iterations == done
        && engine.iterate_comparing(&passes, &model, method, compare)?.is_paused()
    {
        return Ok(());
    }
    if !engine.scalars.loss.is_finite() {
        let remedy =
            message!["pass ", option("precision").set_to("F64"), ", or rescale the starting factors"];
        return Err(Error::setting("the likelihood overflowed", remedy));
    }
    losses.push(engine.scalars.loss);
    moved.inspect(|movement| log::debug!("iteration {}: the proportions moved by {movement:.4}", done + 1));
    let may_end = done + 1 >= last
        || (settings.fixed_end().is_none() && settings.has_settled(&losses, *moved, matrix.totals.nonzeros));
    let starts_schedule = done == 0 && settings.schedule.is_some();
    let is_kkt_due = may_end
        || starts_schedule
        || (done + 1).is_multiple_of(settings.kkt_every)
        || engine.is_measuring_kkt();
    if is_kkt_due && engine.measure_kkt(&passes, &model, method.rule)?.is_paused() {
        return Ok(());
    }
    let scalars = engine.scalars;
    let deviance = engine.unweighted_deviance(&passes, &model);
    let loglik = matrix.unweighted().totals.saturated_loglik - deviance / 2.0;
    state.history.push(Record {
        loglik,
        loglik_multinom: loglik - model.size_loglik(&engine.best, &passes),
        deviance,
        kkt: scalars.kkt.of_both().filter(|_| is_kkt_due),
        beta: scalars.beta.value,
        seconds: 0.0,
        loss: scalars.loss,
    });
    state.header.iterations += 1;
    Ok(())
}
