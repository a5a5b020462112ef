//! How closely a fit's topics recur in other optima. They are compared on the columns of the fine stand-in.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use topicstream_kernels::Real;

use super::similarity::Departures;
use crate::solver::dense::DenseFit;
use crate::solver::{Factor, Pair};

/// What outlasts the fine stand-in, so that topics of single features can still be compared with its optima.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Columns {
    /// The column of each feature, unless the stand-in gave it no weight to speak of.
    pub of_feature: Vec<Option<u32>>,
    /// Each column's share of the counts.
    pub shares: Vec<f64>,
}

impl Columns {
    /// The rows of `topics`, summed in each column.
    fn sum<T: Real>(&self, topics: &Factor<T>) -> Factor<f64> {
        let k = topics.k();
        let mut summed = Factor::zeros(self.shares.len(), k);
        for (row, column) in topics.values().chunks(k).zip(&self.of_feature) {
            let sums = column.and_then(|column| summed.values_mut().chunks_mut(k).nth(column as usize));
            sums.into_iter().flatten().zip(row).for_each(|(sum, &value)| *sum += value.into());
        }
        summed
    }

    /// What topics of single features are compared by. Its size does not grow with the features.
    pub fn departures<T: Real>(&self, topics: &Factor<T>) -> Departures {
        Departures::of(&self.sum(topics), &self.shares)
    }

    /// A fit of real cells, as one of these columns in which all the cells are one row.
    pub fn in_one_row<T: Real>(&self, Pair { h, w }: &Pair<T>) -> Pair<f32> {
        let mut usages = Factor::zeros(1, h.k());
        usages.values_mut().copy_from_slice(&h.column_sums());
        Pair { h: usages.cast(), w: self.sum(w).cast() }
    }
}

/// For each of `topics`, its mean cosine with its partners in all the `optima`. Empty without any.
pub fn stability<T: Real>(topics: &Factor<T>, columns: &Columns, optima: &[DenseFit]) -> Vec<f64> {
    let k = topics.k();
    let optima: Vec<&DenseFit> =
        optima.iter().filter(|fit| fit.pair.w.rows() == columns.shares.len()).collect();
    if optima.is_empty() {
        return Vec::new();
    }
    let own = columns.departures(topics);
    let cosines: Vec<Vec<f64>> =
        optima.par_iter().map(|fit| own.cosines(&Departures::of(&fit.pair.w, &columns.shares))).collect();
    let sum = |topic: usize| cosines.iter().map(|cosines| cosines[topic].clamp(0.0, 1.0)).sum::<f64>();
    (0..k).map(|topic| sum(topic) / optima.len() as f64).collect()
}
