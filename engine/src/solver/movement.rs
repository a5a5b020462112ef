//! How far the cells' proportions have moved between two fits.

use topicstream_kernels::Real;

use super::factor::{block_rows, dot};
use super::pair::Pair;

/// A spread of proportions below this is rounding.
const LEAST_SPREAD: f64 = 1e-4;

/// The most that a topic's proportions differ between two fits of the same cells: the root mean square of the
/// differences, over the standard deviation of the proportions. Cells count by their `totals`, as in the likelihood.
pub fn movement<T: Real>(before: &Pair<T>, after: &Pair<T>, totals: &[f64]) -> f64 {
    let k = after.h.k();
    let [old_sums, new_sums] = [before, after].map(|pair| pair.w.column_sums());
    let part = |first: usize, rows: &[T]| {
        let mut sums = vec![[0.0; 3]; k];
        for (new, cell) in rows.chunks(k).zip(first..) {
            let old = before.h.row(cell);
            let [old_scale, new_scale] = [dot(old, &old_sums), dot(new, &new_sums)].map(f64::recip);
            for (p, [sum, squares, changes]) in sums.iter_mut().enumerate() {
                let share = new[p].into() * new_sums[p] * new_scale;
                *sum += totals[cell] * share;
                *squares += totals[cell] * share * share;
                *changes += totals[cell] * (share - old[p].into() * old_sums[p] * old_scale).powi(2);
            }
        }
        sums.into_flattened()
    };
    let total: f64 = totals.iter().sum();
    let of_topic = |sums: &[f64]| {
        let variance = sums[1] / total - (sums[0] / total).powi(2);
        (sums[2] / total / variance.max(LEAST_SPREAD.powi(2))).sqrt()
    };
    after.h.sum_blocks(block_rows(k), 3 * k, &part).chunks(3).map(of_topic).fold(0.0, f64::max)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::solver::Factor;

    #[test]
    fn only_proportions_count_and_the_topic_that_moves_most_decides() {
        let pair = |h: [f64; 6], w: [f64; 3]| Pair {
            h: Factor::from_values(h.to_vec(), 3).unwrap(),
            w: Factor::from_values(w.to_vec(), 3).unwrap(),
        };
        let after = pair([0.1, 0.5, 0.4, 0.3, 0.1, 0.6], [1.0; 3]);
        assert!(movement(&pair([0.1, 1.0, 0.8, 0.3, 0.2, 1.2], [2.0, 1.0, 1.0]), &after, &[5.0; 2]) < 1e-12);
        // The first two topics change by 0.05 in both cells, and have standard deviations of 0.1 and 0.2.
        let before = pair([0.15, 0.45, 0.4, 0.25, 0.15, 0.6], [1.0; 3]);
        assert!((movement(&before, &after, &[5.0; 2]) - 0.5).abs() < 1e-12);
    }
}
