//! The priors of a variational fit. [`Gammas`] describes them.

use std::sync::Arc;

use topicstream_kernels::Real;
use topicstream_store::Result;

use crate::solver::term::{Counts, Dimensions, Footprint, Outline, Saved, Subset, Term};
use crate::solver::variational::Gammas;

pub const KIND: &str = "variational";

pub struct Priors(Gammas);

pub fn outline(Dimensions { features, .. }: Dimensions) -> Outline {
    Outline {
        name: "learned priors",
        memory: Footprint { shared: 24 * features, ..Footprint::default() },
        ..Outline::default()
    }
}

/// The priors of a first fit, which follow from its counts.
pub fn saved<T: Real>() -> Saved<T> {
    Saved { kind: KIND.to_owned(), ..Saved::default() }
}

/// The priors of an update. The numbers are the features' `strength`, which is kept, and their `totals` in all the cells so far.
pub fn carried_on<T: Real>(strength: f64, totals: impl Iterator<Item = f64>) -> Saved<T> {
    Saved { numbers: [strength].into_iter().chain(totals).collect(), ..saved() }
}

impl<T: Real> Term<T> for Priors {
    fn accepts(Saved { numbers, .. }: &Saved<T>, Dimensions { features, .. }: Dimensions) -> bool {
        let is_count = |count: &f64| (0.0..f64::INFINITY).contains(count);
        numbers.is_empty()
            || (numbers.len() == features + 1 && numbers[0] > 0.0 && numbers.iter().all(is_count))
    }

    fn from_saved(saved: &Saved<T>, Counts { matrix, .. }: Counts) -> Result<Self> {
        Ok(Self(match saved.numbers.split_first() {
            Some((&strength, totals)) => Gammas::new(totals, matrix, Some(strength)),
            None => Gammas::new(&matrix.unweighted().totals.features, matrix, None),
        }))
    }

    /// A subsample has less evidence, and needs the whole of the priors.
    fn on_subsample(self: Arc<Self>, _: Subset) -> Result<Arc<dyn Term<T>>> {
        Ok(self)
    }

    fn gammas(&self) -> Option<&Gammas> {
        Some(&self.0)
    }
}
