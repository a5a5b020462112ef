//! Version 2 of a checkpoint: the header, a [`Body`], and then the factors. These are the prior's
//! pseudo-counts, the engine's best, current and accepted pairs, the pairs that the search keeps, and
//! its optima of a stand-in, which are in single precision. With batches, the batch of each cell comes
//! before the factors, and the linear terms of a paused pass, in double precision, follow the engine's.
//!
//! The order of fields and variants is the format. The search's own progress is text that only its
//! edition of the route reads, so the route can change without a new version.

use std::io::{Read, Seek};

use serde::{Deserialize, Serialize};
use topicstream_engine::search::Progress;
use topicstream_engine::search::Search;
use topicstream_engine::search::route::EDITION;
use topicstream_engine::solver::Factor;
use topicstream_engine::solver::batches::Assignment;
use topicstream_engine::solver::dense::DenseFit;
use topicstream_kernels::Real;
use topicstream_store::Result;
use topicstream_store::envelope::{Reader, Writer};

use super::cell_factors::CellFactors;
use super::v1::{Record, Scalars, adopt, read_factor, read_model, read_pair};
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
    has_terms: bool,
    /// The batches' names, and the bits of the features that each did not measure.
    batches: Option<(Vec<String>, Vec<Vec<u8>>)>,
}

fn write_factor<T: Real>(factor: &Factor<T>, writer: &mut Writer) -> Result<()> {
    writer.value(&factor.k())?;
    writer.array(factor.values())
}

/// Streams out what follows the header. The factors are written from where they lie, and any that is
/// held in slabs is left out.
pub fn write<T: Real>(state: &State<T>, writer: &mut Writer) -> Result<()> {
    let (phase, engine, kept) = match &state.phase {
        state::Phase::Searching(search) => {
            let progress = serde_json::json!(search.progress).to_string();
            let stand_in_losses = search.optima.iter().map(|optimum| optimum.loss).collect();
            (
                Phase::Searching { progress, kept: search.kept.len() as u32, stand_in_losses },
                search.engine.as_ref(),
                &search.kept[..],
            )
        }
        state::Phase::FittingProportions(engine) => (Phase::FittingProportions, Some(engine), &[][..]),
        state::Phase::Iterating(engine) => (Phase::Iterating, Some(engine), &[][..]),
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
    let prior = state.model.prior.as_ref();

    writer.value(&Body {
        seconds: state.seconds,
        history: state.history.iter().map(record).collect(),
        fixed: state.model.fixed,
        prior_rates: prior.map(|prior| prior.rates.clone()),
        edition: EDITION,
        phase,
        engine: engine.map(Scalars::of),
        has_terms: engine.is_some_and(|engine| engine.terms.is_some()),
        batches: state
            .assignment
            .as_ref()
            .map(|assignment| (assignment.names.clone(), assignment.unmeasured.clone())),
    })?;
    state.assignment.iter().try_for_each(|assignment| writer.array(&assignment.of_cell))?;
    prior.iter().try_for_each(|prior| write_factor(&prior.pseudo, writer))?;
    let factors = engine.into_iter().flat_map(|engine| engine.pairs()).flat_map(|pair| [&pair.h, &pair.w]);
    factors.filter(|factor| factor.slab().is_none()).try_for_each(|factor| write_factor(factor, writer))?;
    engine.iter().flat_map(|engine| &engine.terms).try_for_each(|terms| write_factor(terms, writer))?;
    kept.iter().flat_map(|pair| [&pair.h, &pair.w]).try_for_each(|factor| write_factor(factor, writer))?;
    let state::Phase::Searching(search) = &state.phase else { return Ok(()) };
    search
        .optima
        .iter()
        .flat_map(|optimum| [&optimum.pair.h, &optimum.pair.w])
        .try_for_each(|factor| write_factor(factor, writer))
}

/// `None` if the parts contradict each other.
pub(super) fn read<T: Real>(
    header: Header,
    h: CellFactors<T>,
    reader: &mut Reader<impl Read + Seek>,
) -> Result<Option<State<T>>> {
    let Body { seconds, history, fixed, prior_rates, edition, phase, engine, has_terms, batches } =
        reader.value()?;
    let assignment = batches
        .map(|(names, unmeasured)| reader.array(0).map(|of_cell| Assignment { names, of_cell, unmeasured }))
        .transpose()?;
    let model = read_model(fixed, prior_rates, reader)?;
    let is_settling =
        |text| serde_json::from_str(text).is_ok_and(|progress: Progress| progress.is_settling());
    let h = match &phase {
        Phase::Searching { progress, .. } if !is_settling(progress) => h.uncut(),
        _ => h,
    };
    let mut engine = engine.map(|scalars| scalars.read_engine(h, reader)).transpose()?;
    if let Some(engine) = engine.as_mut().filter(|_| has_terms) {
        engine.terms = Some(read_factor(reader)?);
    }
    let phase = match (phase, engine) {
        (Phase::Searching { progress, kept, stand_in_losses }, engine) => {
            let progress = if edition == EDITION {
                serde_json::from_str(&progress).ok()
            } else {
                Some(Default::default())
            };
            let Some(progress) = progress else { return Ok(None) };
            let kept = (0..kept).map(|_| read_pair(reader)).collect::<Result<_>>()?;
            let own_losses = stand_in_losses.into_iter().filter(|_| edition == EDITION);
            let optima = own_losses
                .map(|loss| Ok(DenseFit { pair: read_pair(reader)?, loss }))
                .collect::<Result<_>>()?;
            state::Phase::Searching(Search::resumed(progress, engine, kept, optima))
        }
        (Phase::FittingProportions, Some(engine)) => state::Phase::FittingProportions(engine),
        (Phase::Iterating, Some(engine)) => state::Phase::Iterating(engine),
        (_, None) => return Ok(None),
    };
    let phase = if edition == EDITION { phase } else { adopt(phase, &header) };
    let history = history.iter().map(|record| record.live(record.kkt)).collect();
    Ok(Some(State { header, seconds, history, model, assignment, phase }))
}
