//! Version 5 of a checkpoint is version 4, with [`Weighting`] and any weights between the terms and the rest.
//!
//! The order of the fields is the format.

use std::io::{Read, Seek};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use topicstream_kernels::Real;
use topicstream_store::Result;
use topicstream_store::envelope::{Reader, Writer};

use crate::run::state::State;

#[derive(Serialize, Deserialize)]
struct Weighting {
    has_weights: bool,
    /// The engine's unweighted divergences: of the pass so far, and of its best pair.
    divergences: Option<[f64; 2]>,
}

/// What version 4 lacks of a state.
pub struct Addition {
    weights: Option<Arc<[f32]>>,
    divergences: Option<[f64; 2]>,
}

pub fn write<T: Real>(state: &State<T>, writer: &mut Writer) -> Result<()> {
    let scalars = state.engine().map(|engine| engine.scalars).filter(|_| state.weights.is_some());
    let divergences = scalars.map(|own| [own.cursor.score.divergence.unweighted, own.unweighted_divergence]);
    writer.value(&Weighting { has_weights: state.weights.is_some(), divergences })?;
    state.weights.iter().try_for_each(|weights| writer.array(weights))
}

impl Addition {
    pub fn read(reader: &mut Reader<impl Read + Seek>) -> Result<Self> {
        let Weighting { has_weights, divergences } = reader.value()?;
        Ok(Self {
            weights: has_weights.then(|| reader.array::<f32>(0)).transpose()?.map(Arc::from),
            divergences,
        })
    }

    pub fn add_to<T: Real>(self, mut state: State<T>) -> State<T> {
        if let Some((engine, [so_far, of_best])) = state.engine_mut().zip(self.divergences) {
            engine.scalars.cursor.score.divergence.unweighted = so_far;
            engine.scalars.unweighted_divergence = of_best;
        }
        State { weights: self.weights, ..state }
    }
}
