//! How closely a fit's topics recur in the optima of the fine stand-in.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use topicstream_kernels::Real;

use super::similarity::Departures;
use crate::solver::Factor;
use crate::solver::dense::DenseFit;

/// What outlasts the fine stand-in, so that topics of single features can still be compared with its optima.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Columns {
    /// The column of each feature, unless the stand-in gave it no weight to speak of.
    pub of_feature: Vec<Option<u32>>,
    /// Each column's share of the counts.
    pub shares: Vec<f64>,
}

/// For each of `topics`, its mean cosine with its partners in all the `optima`. Empty without any.
pub fn stability<T: Real>(topics: &Factor<T>, columns: &Columns, optima: &[DenseFit]) -> Vec<f64> {
    let k = topics.k();
    let is_usable = |fit: &&DenseFit| (fit.pair.w.rows(), fit.pair.w.k()) == (columns.shares.len(), k);
    let optima: Vec<&DenseFit> = optima.iter().filter(is_usable).collect();
    if optima.is_empty() {
        return Vec::new();
    }
    let mut summed = Factor::<f64>::zeros(columns.shares.len(), k);
    for (row, column) in topics.values().chunks(k).zip(&columns.of_feature) {
        let sums = column.and_then(|column| summed.values_mut().chunks_mut(k).nth(column as usize));
        sums.into_iter().flatten().zip(row).for_each(|(sum, &value)| *sum += value.into());
    }
    let own = Departures::of(&summed, &columns.shares);
    let cosines: Vec<Vec<f64>> =
        optima.par_iter().map(|fit| own.cosines(&Departures::of(&fit.pair.w, &columns.shares))).collect();
    let sum = |topic: usize| cosines.iter().map(|cosines| cosines[topic].clamp(0.0, 1.0)).sum::<f64>();
    (0..k).map(|topic| sum(topic) / optima.len() as f64).collect()
}
