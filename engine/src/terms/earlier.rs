//! What the cells of an earlier fit have shown: the counts that each of its topics explained there.
//!
//! They are a [`Prior`] on those topics, which come first. Any further topics have none. The search looks only for those,
//! and holds the earlier ones meanwhile, so that these keep their numbers.

use std::sync::Arc;

use topicstream_kernels::Real;
use topicstream_store::Result;

use super::fixed::{self, FixedTopics};
use super::prior::{self, Prior};
use crate::solver::Factor;
use crate::solver::term::{
    Counts, Dimensions, Footprint, Loss, Outline, Point, PseudoCells, Saved, Subset, Term,
};

pub const KIND: &str = "earlier cells";

pub struct EarlierCells<T> {
    prior: Arc<Prior<T>>,
    topics: Arc<FixedTopics<T>>,
}

/// The outline for this many earlier `topics`, whose numbers take `size` bytes each.
pub fn outline(topics: usize, Dimensions { features, k, .. }: Dimensions, size: usize) -> Outline {
    Outline {
        name: "the earlier cells",
        held_topics: topics,
        memory: Footprint { shared: features * (k + topics) * size, ..Footprint::default() },
        ..Outline::default()
    }
}

/// `counts` has a row for each feature, and a column for each topic of the new fit, of which the first `topics` are the earlier ones.
pub fn saved<T: Real>(counts: Factor<T>, topics: usize) -> Saved<T> {
    let mut usages = counts.column_sums();
    usages[..topics].iter_mut().for_each(|usage| *usage = usage.max(f64::MIN_POSITIVE));
    Saved { kind: KIND.to_owned(), ..prior::saved(counts, usages) }
}

fn earlier_topics<T>(saved: &Saved<T>) -> usize {
    saved.numbers.iter().take_while(|&&usage| usage > 0.0).count()
}

/// The earlier topics of what [`saved`] gave, as columns of any scale.
pub fn topics_of<T: Real>(saved: &Saved<T>) -> Factor<T> {
    let (counts, topics) = (saved.table.as_ref().expect("it has been accepted"), earlier_topics(saved));
    Factor::from_rows(counts.rows(), topics, |feature, row| {
        row.copy_from_slice(&counts.row(feature)[..topics])
    })
}

impl<T: Real> EarlierCells<T> {
    /// How like its former self each of the first `topics` of `w` is: the cosine between the two's departures from the
    /// earlier cells' overall frequencies, on the scale of square roots.
    pub fn likeness(&self, w: &Factor<T>, topics: usize) -> Vec<f64> {
        let former = &self.prior.pseudo;
        let (sums_before, sums_now) = (former.column_sums(), w.column_sums());
        let total: f64 = sums_before.iter().sum();
        let mut products = vec![[0.0; 3]; topics];
        for feature in 0..w.rows() {
            let overall = former.row(feature).iter().map(|&count| count.into()).sum::<f64>() / total;
            let departure = |value: T, sum: f64| (value.into() / sum).sqrt() - overall.sqrt();
            for (topic, [both, before_alone, now_alone]) in products.iter_mut().enumerate() {
                let before = departure(former.row(feature)[topic], sums_before[topic]);
                let now = departure(w.row(feature)[topic], sums_now[topic]);
                *both += before * now;
                *before_alone += before * before;
                *now_alone += now * now;
            }
        }
        // A sole topic has no departure, and so nothing to lose.
        let cosine =
            |[both, before, now]: [f64; 3]| if before > 1e-9 { both / (before * now).sqrt() } else { 1.0 };
        products.into_iter().map(cosine).collect()
    }
}

impl<T: Real> Term<T> for EarlierCells<T> {
    fn accepts(saved: &Saved<T>, dimensions: Dimensions) -> bool {
        Prior::accepts(saved, dimensions) && earlier_topics(saved) > 0
    }

    fn from_saved(saved: &Saved<T>, counts: Counts) -> Result<Self> {
        Ok(Self {
            prior: Arc::new(Prior::from_saved(saved, counts)?),
            topics: Arc::new(FixedTopics::from_saved(&fixed::saved(topics_of(saved)), counts)?),
        })
    }

    fn on_subsample(self: Arc<Self>, subset: Subset) -> Result<Arc<dyn Term<T>>> {
        Arc::clone(&self.prior).on_subsample(subset)
    }

    fn in_search(&self) -> Option<Arc<dyn Term<T>>> {
        Some(self.topics.clone())
    }

    fn add_to_loss(&self, at: Point<T>, loss: &mut Loss) {
        self.prior.add_to_loss(at, loss);
    }

    fn pseudo_cells(&self) -> Option<PseudoCells<'_, T>> {
        self.prior.pseudo_cells()
    }

    fn sets_levels(&self) -> bool {
        true
    }
}
