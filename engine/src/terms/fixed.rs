//! Topics that the user gives, and that the fit only finds the usage of.

use std::sync::Arc;

use topicstream_kernels::Real;
use topicstream_store::Result;

use crate::solver::Factor;
use crate::solver::term::{Counts, Dimensions, Footprint, Outline, Saved, Subset, Term};

pub const KIND: &str = "fixed topics";

pub struct FixedTopics<T>(Arc<Factor<T>>);

/// The outline of `count` fixed topics whose numbers take `size` bytes each.
pub fn outline(count: usize, dimensions: Dimensions, size: usize) -> Outline {
    Outline {
        name: "the fixed topics",
        held_topics: count,
        memory: Footprint { shared: dimensions.features * count * size, ..Footprint::default() },
        ..Outline::default()
    }
}

/// `topics` has a row for each feature, and columns of any scale.
pub fn saved<T: Real>(mut topics: Factor<T>) -> Saved<T> {
    topics.normalise_columns();
    Saved { kind: KIND.to_owned(), table: Some(Arc::new(topics)), ..Saved::default() }
}

impl<T: Real> Term<T> for FixedTopics<T> {
    fn accepts(saved: &Saved<T>, Dimensions { features, k, .. }: Dimensions) -> bool {
        saved.table.as_ref().is_some_and(|table| table.rows() == features && table.k() <= k)
    }

    fn from_saved(saved: &Saved<T>, _: Counts) -> Result<Self> {
        Ok(Self(saved.table.clone().expect("it has been accepted")))
    }

    fn on_subsample(self: Arc<Self>, _: Subset) -> Result<Arc<dyn Term<T>>> {
        Ok(self)
    }

    fn held_topics(&self) -> Option<&Factor<T>> {
        Some(&self.0)
    }
}
