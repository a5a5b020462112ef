//! Version 5 of a checkpoint is version 4, except that a fit with weights has two more parts between the terms and the
//! rest: its engine's unweighted divergences, of the pass so far and of the best pair, and then the weights.

use std::io::{Read, Seek};

use topicstream_kernels::Real;
use topicstream_store::Result;
use topicstream_store::envelope::{Reader, Writer};

use super::cell_factors::CellFactors;
use super::{v2, v4};
use crate::run::state::{Header, State};

/// Writes all that follows the opening.
pub fn write<T: Real>(state: &State<T>, writer: &mut Writer) -> Result<()> {
    v4::write_terms(&state.terms, writer)?;
    if let Some(weights) = &state.weights {
        let scalars = state.engine().map(|engine| engine.scalars);
        writer
            .value(&scalars.map(|own| [own.cursor.score.divergence.unweighted, own.unweighted_divergence]))?;
        writer.array(weights)?;
    }
    v2::write(state, writer)
}

/// Reads that. `None` if the parts contradict each other.
pub(super) fn read<T: Real>(
    header: Header,
    h: CellFactors<T>,
    reader: &mut Reader<impl Read + Seek>,
) -> Result<Option<State<T>>> {
    let terms = v4::read_terms(reader)?;
    if header.settings.weights.is_none() {
        return v2::read(header, terms, h, reader);
    }
    let divergences: Option<[f64; 2]> = reader.value()?;
    let weights = Some(reader.array::<f32>(0)?.into());
    let Some(mut state) = v2::read(header, terms, h, reader)? else { return Ok(None) };
    if let Some((engine, [so_far, of_best])) = state.engine_mut().zip(divergences) {
        engine.scalars.cursor.score.divergence.unweighted = so_far;
        engine.scalars.unweighted_divergence = of_best;
    }
    Ok(Some(State { weights, ..state }))
}
