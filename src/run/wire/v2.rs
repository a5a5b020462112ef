//! Version 2 of a checkpoint: the header, a [`Body`], and then the factors. These are the prior's
//! pseudo-counts, the engine's best, current and accepted pairs, the pairs that the search keeps, and
//! its optima of a stand-in, which are in single precision. With batches, the batch of each cell comes
//! before the factors, and the linear terms of a paused pass, in double precision, follow the engine's. So does
//! the [posterior](super::posterior) of a variational fit.
//!
//! The order of fields and variants is the format. The search's own progress is text that only its
//! edition of the route reads, so the route can change without a new version.

use std::io::{Read, Seek};

use serde::{Deserialize, Serialize};
use topicstream_engine::search::EDITION;
use topicstream_engine::search::Search;
use topicstream_engine::solver::dense::DenseFit;
use topicstream_engine::solver::groups::CellGroups;
use topicstream_engine::solver::term::Saved;
use topicstream_engine::terms::batches::Batches;
use topicstream_kernels::Real;
use topicstream_store::Result;
use topicstream_store::envelope::{Reader, Writer};

use super::cell_factors::CellFactors;
use super::factors::{read_factor, read_pair, write_factor};
use super::posterior;
use super::v1::{Record, Scalars, adopt, fixed_topics_of, read_prior};
use crate::run::history;
use crate::run::state::{self, Header, State};

#[derive(Serialize, Deserialize)]
enum Phase {
    Searching { progress: String, kept: u32, stand_in_losses: Vec<f64> },
    FittingProportions,
    Iterating,
}

#[derive(Serialize, Deserialize)]
struct Body {
    seconds: f64,
    history: Vec<Record<Option<f64>>>,
    fixed: usize,
    prior_rates: Option<Vec<f64>>,
    edition: u32,
    phase: Phase,
    engine: Option<Scalars>,
    has_linear_terms: bool,
    /// The batches' names, and the bits of the features that each did not measure.
    batches: Option<(Vec<String>, Vec<Vec<u8>>)>,
}

/// Streams out the body, without any terms, and the factors. The factors are written from where they lie, and any that is
/// held in slabs is left out.
pub fn write<T: Real>(state: &State<T>, writer: &mut Writer) -> Result<()> {
    let engine = state.engine();
    let (phase, kept, optima) = match &state.phase {
        state::Phase::Searching(Search { progress, kept, optima, .. }) => {
            let progress = serde_json::json!(progress).to_string();
            let stand_in_losses = optima.iter().map(|optimum| optimum.loss).collect();
            (Phase::Searching { progress, kept: kept.len() as u32, stand_in_losses }, &kept[..], &optima[..])
        }
        state::Phase::FittingProportions(_) => (Phase::FittingProportions, &[][..], &[][..]),
        state::Phase::Iterating(_) => (Phase::Iterating, &[][..], &[][..]),
    };
    let record = |&history::Record { loglik, loglik_multinom, deviance, kkt, beta, seconds, loss }: &history::Record| Record {
        loglik,
        loglik_multinom,
        deviance,
        kkt,
        beta,
        seconds,
        loss,
    };
    writer.value(&Body {
        seconds: state.seconds,
        history: state.history.iter().map(record).collect(),
        fixed: 0,
        prior_rates: None,
        edition: EDITION,
        phase,
        engine: engine.map(Scalars::of),
        has_linear_terms: engine.is_some_and(|engine| engine.linear_terms.is_some()),
        batches: None,
    })?;
    let factors = engine.into_iter().flat_map(|engine| engine.pairs()).flat_map(|pair| [&pair.h, &pair.w]);
    factors.filter(|factor| factor.slab().is_none()).try_for_each(|factor| write_factor(factor, writer))?;
    engine
        .iter()
        .flat_map(|engine| &engine.linear_terms)
        .try_for_each(|terms| write_factor(terms, writer))?;
    let variational = engine.filter(|_| state.header.settings.variational);
    variational.into_iter().try_for_each(|engine| posterior::write(engine, writer))?;
    kept.iter().flat_map(|pair| [&pair.h, &pair.w]).try_for_each(|factor| write_factor(factor, writer))?;
    optima
        .iter()
        .flat_map(|optimum| [&optimum.pair.h, &optimum.pair.w])
        .try_for_each(|factor| write_factor(factor, writer))
}

/// Adds any terms that the body holds to `terms`. `None` if the parts contradict each other.
pub(super) fn read<T: Real>(
    header: Header,
    mut terms: Vec<Saved<T>>,
    h: CellFactors<T>,
    reader: &mut Reader<impl Read + Seek>,
) -> Result<Option<State<T>>> {
    let Body { seconds, history, fixed, prior_rates, edition, phase, engine, has_linear_terms, batches } =
        reader.value()?;
    let assignment = batches
        .map(|(names, unmeasured)| reader.array(0).map(|of_cell| CellGroups { names, of_cell, unmeasured }))
        .transpose()?;
    let strength = header.settings.batches.as_ref().map(|batches| batches.strength);
    terms.extend(assignment.zip(strength).map(|(assignment, strength)| Batches::saved(assignment, strength)));
    terms.extend(read_prior(prior_rates, reader)?);
    let is_own_edition = edition == EDITION;
    // With fixed topics, the third edition had no search but a few EM iterations on all the cells.
    let is_settling = |progress: &str| fixed > 0 && progress.starts_with(r#"{"tasks":["Em"]"#);
    let h = &mut match &phase {
        Phase::Searching { progress, .. } if !is_settling(progress) => h.uncut(),
        _ => h,
    };
    let mut engine = engine.map(|scalars| scalars.read_engine(h, reader)).transpose()?;
    if let Some(engine) = engine.as_mut().filter(|_| has_linear_terms) {
        engine.linear_terms = Some(read_factor(reader)?);
    }
    if let Some(engine) = engine.as_mut().filter(|_| header.settings.variational) {
        posterior::read_into(engine, h, reader)?;
    }
    // In the last stage all topics counted as fixed.
    terms.extend(fixed_topics_of(engine.as_ref(), fixed).filter(|_| header.topics_held_after.is_none()));
    let phase = match (phase, engine) {
        (Phase::Searching { progress, kept, stand_in_losses }, engine) => {
            let progress =
                if is_own_edition { serde_json::from_str(&progress).ok() } else { Some(Default::default()) };
            let Some(progress) = progress else { return Ok(None) };
            let kept = (0..kept).map(|_| read_pair(reader)).collect::<Result<_>>()?;
            let own_losses = stand_in_losses.into_iter().filter(|_| is_own_edition);
            let optima = own_losses
                .map(|loss| Ok(DenseFit { pair: read_pair(reader)?, loss }))
                .collect::<Result<_>>()?;
            state::Phase::Searching(Search::resumed(progress, engine, kept, optima))
        }
        (Phase::FittingProportions, Some(engine)) => state::Phase::FittingProportions(engine),
        (Phase::Iterating, Some(engine)) => state::Phase::Iterating(engine),
        (_, None) => return Ok(None),
    };
    let phase = if is_own_edition { phase } else { adopt(phase, &header, edition) };
    let history = history.iter().map(|record| record.live(record.kkt)).collect();
    Ok(Some(State { header, seconds, history, weights: None, terms, phase }))
}
