//! A Gamma(a, b) prior on W, which adds b w − (a − 1) log w to the loss for each entry.
//!
//! That is the likelihood of one pseudo-cell for each topic, with the counts a − 1 and the usage b.

use std::sync::Arc;

use topicstream_kernels::Real;
use topicstream_store::Result;

use crate::solver::Factor;
use crate::solver::pseudo_counts::PseudoCounts;
use crate::solver::term::{
    Counts, Dimensions, Footprint, Loss, Outline, Point, PseudoCells, Saved, Subset, Term,
};

pub const KIND: &str = "prior";

pub struct Prior<T> {
    /// a − 1, for each feature and topic.
    pub(super) pseudo: Arc<Factor<T>>,
    /// b, for each topic.
    rates: Vec<f64>,
}

/// The outline of a prior whose numbers take `size` bytes each. A constant one treats all topics alike.
pub fn outline(is_constant: bool, Dimensions { features, k, .. }: Dimensions, size: usize) -> Outline {
    let table = features * k * size;
    Outline {
        name: "the prior",
        tells_topics_apart: !is_constant,
        memory: Footprint { shared: table, for_subsample: table, ..Footprint::default() },
        ..Outline::default()
    }
}

/// `pseudo` holds a − 1 for each feature and topic, and `rates` holds b for each topic.
pub fn saved<T>(pseudo: Factor<T>, rates: Vec<f64>) -> Saved<T> {
    Saved { kind: KIND.to_owned(), numbers: rates, groups: None, table: Some(Arc::new(pseudo)) }
}

impl<T: Real> Term<T> for Prior<T> {
    fn accepts(saved: &Saved<T>, Dimensions { features, k, .. }: Dimensions) -> bool {
        saved.numbers.len() == k
            && saved.table.as_ref().is_some_and(|table| (table.rows(), table.k()) == (features, k))
    }

    fn from_saved(saved: &Saved<T>, _: Counts) -> Result<Self> {
        Ok(Self { pseudo: saved.table.clone().expect("it has been accepted"), rates: saved.numbers.clone() })
    }

    fn on_subsample(self: Arc<Self>, Subset { share, .. }: Subset) -> Result<Arc<dyn Term<T>>> {
        let mut pseudo = Factor::clone(&self.pseudo);
        pseudo.scale(&vec![share; self.rates.len()]);
        Ok(Arc::new(Self {
            pseudo: Arc::new(pseudo),
            rates: self.rates.iter().map(|rate| rate * share).collect(),
        }))
    }

    /// The held topics would only add a constant, so they are left out.
    fn add_to_loss(&self, Point { pair, held, .. }: Point<T>, loss: &mut Loss) {
        loss.penalty += pair.w.sum_rows(|j, row| {
            let term = |k: usize| {
                self.rates[k] * row[k].into() - self.pseudo.row(j)[k].into() * libm::log(row[k].into())
            };
            (held..row.len()).map(term).sum()
        });
    }

    fn pseudo_cells(&self) -> Option<PseudoCells<'_, T>> {
        Some(PseudoCells { counts: PseudoCounts::Dense(&self.pseudo), usages: &self.rates })
    }
}
