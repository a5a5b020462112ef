//! Version 1 of a checkpoint: the header, a [`Body`], and then the factors. These are the prior's
//! pseudo-counts, the engine's best, current and accepted pairs, and the best start, as far as they exist.
//!
//! The order of fields and variants is the format.

use std::io::{Read, Seek};

use serde::{Deserialize, Serialize};
use topicstream_engine::search::Search;
use topicstream_engine::solver::engine::{self, Engine, Residual};
use topicstream_engine::solver::momentum::Beta;
use topicstream_engine::solver::passes::Cursor;
use topicstream_engine::solver::term::Saved;
use topicstream_engine::solver::{Factor, Pair};
use topicstream_engine::terms::{fixed, prior};
use topicstream_kernels::{Divergence, Real, Score};
use topicstream_store::Result;
use topicstream_store::envelope::Reader;

use super::cell_factors::CellFactors;
use super::factors::{read_factor, read_pair};
use crate::run::history;
use crate::run::state::{Header, Phase, State};

/// A line of the history. `Kkt` is how the residual is stored.
#[derive(Serialize, Deserialize)]
pub(super) struct Record<Kkt> {
    pub loglik: f64,
    pub loglik_multinom: f64,
    pub deviance: f64,
    pub kkt: Kkt,
    pub beta: f64,
    pub seconds: f64,
    pub loss: f64,
}

impl<Kkt> Record<Kkt> {
    pub fn live(&self, kkt: Option<f64>) -> history::Record {
        let Self { loglik, loglik_multinom, deviance, beta, seconds, loss, .. } = *self;
        history::Record { loglik, loglik_multinom, deviance, kkt, beta, seconds, loss }
    }
}

/// A task of the first default route. Only its kind is looked at.
#[derive(Deserialize, PartialEq)]
enum Task {
    Start { cells: u64, topics: u64, attempt: u32, spectral: bool },
    Iterate { count: u64, method: u32 },
    Merge { criterion: u32 },
    Compete,
    Grow { cells: u64 },
    FitH,
}

#[derive(Serialize, Deserialize)]
enum Stage {
    Idle,
    Baseline,
    Rows,
    Columns(u8),
}

/// An engine, apart from its factors.
#[derive(Serialize, Deserialize)]
pub(super) struct Scalars {
    stage: Stage,
    chunk: usize,
    divergence_so_far: f64,
    kkt_so_far: f64,
    iterations: u64,
    last_loss: f64,
    loss: f64,
    deviance: f64,
    kkt: f64,
    /// `None` if `kkt` is the residual, NaN if nothing of it is known, and otherwise that of the second factor.
    partial_kkt: Option<f64>,
    beta: f64,
    last_good_beta: f64,
    most_beta: f64,
    has_accepted: bool,
}

impl Scalars {
    pub fn of<T>(engine: &Engine<T>) -> Self {
        let engine::Scalars { stage, cursor, iterations, last_loss, loss, deviance, kkt, beta, .. } =
            engine.scalars;
        let (kkt, partial_kkt) = match kkt {
            Residual::Unknown => (f64::INFINITY, Some(f64::NAN)),
            Residual::OfSecondFactor(part) => (f64::INFINITY, Some(part)),
            Residual::OfBoth(kkt) => (kkt, None),
        };
        Self {
            stage: match stage {
                engine::Stage::Idle => Stage::Idle,
                engine::Stage::Baseline => Stage::Baseline,
                engine::Stage::Rows => Stage::Rows,
                engine::Stage::Columns(number) => Stage::Columns(number),
            },
            chunk: cursor.chunk,
            divergence_so_far: cursor.score.divergence.weighted,
            kkt_so_far: cursor.score.kkt,
            iterations,
            last_loss,
            loss,
            deviance,
            kkt,
            partial_kkt,
            beta: beta.value,
            last_good_beta: beta.last_good,
            most_beta: beta.most,
            has_accepted: engine.accepted.is_some(),
        }
    }

    /// Reads the factors that belong to these scalars.
    pub fn read_engine<T: Real>(
        self,
        h: &mut CellFactors<T>,
        reader: &mut Reader<impl Read + Seek>,
    ) -> Result<Engine<T>> {
        let mut next_pair = || Result::Ok(Pair { h: h.next(reader)?, w: read_factor(reader)? });
        let Self { iterations, last_loss, loss, deviance, .. } = self;
        let kkt = match self.partial_kkt {
            None if self.kkt.is_finite() => Residual::OfBoth(self.kkt),
            Some(part) if !part.is_nan() => Residual::OfSecondFactor(part),
            _ => Residual::Unknown,
        };
        let stage = match self.stage {
            Stage::Idle => engine::Stage::Idle,
            Stage::Baseline => engine::Stage::Baseline,
            Stage::Rows => engine::Stage::Rows,
            Stage::Columns(number) => engine::Stage::Columns(number),
        };
        let cursor = Cursor {
            chunk: self.chunk,
            score: Score { divergence: Divergence::plain(self.divergence_so_far), kkt: self.kkt_so_far },
        };
        let beta = Beta { value: self.beta, last_good: self.last_good_beta, most: self.most_beta };
        // Only a fit with weights needs this, and version 5 then has it.
        let unweighted_divergence = f64::INFINITY;
        let engine = Engine {
            scalars: engine::Scalars {
                stage,
                cursor,
                iterations,
                last_loss,
                loss,
                deviance,
                unweighted_divergence,
                kkt,
                beta,
            },
            best: next_pair()?,
            current: next_pair()?,
            accepted: self.has_accepted.then(next_pair).transpose()?,
            linear_terms: None,
            posterior: None,
        };
        let agree = engine.pairs().all(|pair| pair.shape() == engine.best.shape());
        if agree { Ok(engine) } else { Err(reader.damaged("its factors differ in shape")) }
    }
}

#[derive(Deserialize)]
struct Body {
    seconds: f64,
    history: Vec<Record<f64>>,
    tasks: Vec<Task>,
    fixed: usize,
    prior_rates: Option<Vec<f64>>,
    engine: Option<Scalars>,
    best_start_loss: Option<f64>,
}

/// The prior as versions 1 to 3 hold it, if it has `rates`.
pub(super) fn read_prior<T: Real>(
    rates: Option<Vec<f64>>,
    reader: &mut Reader<impl Read + Seek>,
) -> Result<Option<Saved<T>>> {
    rates.map(|rates| read_factor(reader).map(|pseudo| prior::saved(pseudo, rates))).transpose()
}

/// Versions 1 to 3 hold any fixed topics only as the first `count` of the engine's.
pub(super) fn fixed_topics_of<T: Real>(engine: Option<&Engine<T>>, count: usize) -> Option<Saved<T>> {
    let w = &engine.filter(|engine| (1..=engine.best.w.k()).contains(&count))?.best.w;
    Some(fixed::saved(Factor::from_rows(w.rows(), count, |j, row| row.copy_from_slice(&w.row(j)[..count]))))
}

/// Takes over a phase that another edition of the default route saved. A schedule goes on exactly,
/// and the default route from its best factors.
pub(super) fn adopt<T: Real>(mut phase: Phase<T>, header: &Header, edition: u32) -> Phase<T> {
    let has_older_prior = edition < 4 && header.settings.prior_shape.is_some();
    match &mut phase {
        Phase::Searching(search) if search.has_fit() => {
            // Editions before the fourth searched without the prior, which knows other losses and another order.
            if has_older_prior {
                search.set_aside();
            }
            search.cut_short(
                header.data.cells,
                header.settings.free_topics(),
                header.settings.set_names().len(),
            )
        }
        // With a prior and batches, their loss lacked the tie of the features' levels. An iteration that has not been
        // recorded is done again.
        Phase::Iterating(engine)
            if has_older_prior && header.settings.batches.is_some() && header.topics_held_after.is_none() =>
        {
            engine.start_afresh();
            engine.scalars.iterations = header.iterations;
        }
        Phase::Iterating(engine) if header.settings.schedule.is_none() => engine.return_to_best(),
        _ => {}
    }
    phase
}

/// `None` if the parts contradict each other.
pub(super) fn read<T: Real>(
    header: Header,
    h: CellFactors<T>,
    reader: &mut Reader<impl Read + Seek>,
) -> Result<Option<State<T>>> {
    let Body { seconds, history, tasks, fixed, prior_rates, engine, best_start_loss } = reader.value()?;
    let prior = read_prior(prior_rates, reader)?;
    let h = &mut if matches!(tasks[..], [] | [Task::FitH]) { h } else { h.uncut() };
    let engine = engine.map(|scalars| scalars.read_engine(h, reader)).transpose()?;
    let terms = prior.into_iter().chain(fixed_topics_of(engine.as_ref(), fixed)).collect();
    let best_start = best_start_loss.map(|_| read_pair(reader)).transpose()?;
    let phase = match (&tasks[..], engine) {
        ([], None) => return Ok(None),
        ([], Some(engine)) => Phase::Iterating(engine),
        ([Task::FitH], Some(engine)) => Phase::FittingProportions(engine),
        (_, engine) => Phase::Searching(Search::resumed(
            Default::default(),
            engine,
            best_start.into_iter().collect(),
            Vec::new(),
        )),
    };
    // This version repeats the last measured residual on the lines that have none of their own.
    let is_measured =
        |line: usize| line == 0 || line + 1 == history.len() || history[line].kkt != history[line - 1].kkt;
    let history = history
        .iter()
        .enumerate()
        .map(|(line, record)| record.live(is_measured(line).then_some(record.kkt)))
        .collect();
    Ok(Some(State { phase: adopt(phase, &header, 1), header, seconds, history, weights: None, terms }))
}
