//! What the engine of a variational fit has in a checkpoint, after its linear terms: a [`Record`] if it has begun, and then
//! the variances of H and of W. If H is in slabs, its variances are the last list in their files.
//!
//! The order of the fields is the format.

use std::io::{Read, Seek};

use serde::{Deserialize, Serialize};
use topicstream_engine::solver::Pair;
use topicstream_engine::solver::engine::Engine;
use topicstream_engine::solver::variational::{Posterior, Strengths};
use topicstream_kernels::Real;
use topicstream_store::Result;
use topicstream_store::envelope::{Reader, Writer};

use super::cell_factors::CellFactors;
use super::factors::{read_factor, write_factor};

#[derive(Serialize, Deserialize)]
struct Record {
    /// α and β: the present ones, and those of the best pair.
    strengths: [(Vec<f64>, f64); 2],
    /// The unweighted divergences of the pass so far, and of the best pair.
    divergences: [f64; 2],
}

pub fn write<T: Real>(Engine { scalars, posterior, .. }: &Engine<T>, writer: &mut Writer) -> Result<()> {
    let record = |own: &Posterior<T>| Record {
        strengths: [&own.strengths, &own.best_strengths].map(|own| (own.cells.clone(), own.features)),
        divergences: [scalars.cursor.score.divergence.unweighted, scalars.unweighted_divergence],
    };
    writer.value(&posterior.as_ref().map(record))?;
    let factors = posterior.iter().flat_map(|own| [&own.variances.h, &own.variances.w]);
    factors.filter(|factor| factor.slab().is_none()).try_for_each(|factor| write_factor(factor, writer))
}

pub(super) fn read_into<T: Real>(
    engine: &mut Engine<T>,
    h: &mut CellFactors<T>,
    reader: &mut Reader<impl Read + Seek>,
) -> Result<()> {
    let Some(Record { strengths, divergences }) = reader.value()? else { return Ok(()) };
    let variances = Pair { h: h.next(reader)?, w: read_factor(reader)? };
    let is_sound = |(cells, features): &(Vec<f64>, f64)| {
        cells.len() == variances.h.k()
            && cells.iter().chain([features]).all(|&own| own > 0.0 && own.is_finite())
    };
    if variances.shape() != engine.best.shape() || !strengths.iter().all(is_sound) {
        return Err(reader.damaged("its variances do not fit its factors"));
    }
    let [strengths, best_strengths] = strengths.map(|(cells, features)| Strengths { cells, features });
    [engine.scalars.cursor.score.divergence.unweighted, engine.scalars.unweighted_divergence] = divergences;
    engine.posterior = Some(Posterior { variances, strengths, best_strengths });
    Ok(())
}
