//! The map from a Poisson NMF (H, W) to a topic model (L, F, s), and its inverse.

use topicstream_kernels::Real;

use super::factor::{Factor, normalise};

/// Writes a cell's row of L, given its row of H and the column sums u of W.
pub fn proportions<T: Real>(h: &[T], sums: &[f64], out: &mut [f64]) {
    out.iter_mut().zip(h).zip(sums).for_each(|((slot, &h), sum)| *slot = h.into() * sum);
    normalise(out, 1.0);
}

/// The inverse map, H = diag(s) L diag(1/u), with s the cells' `sizes` and u the column sums of `w`.
/// A table whose rows do not all sum to 1 is H already, and is returned as it is.
pub fn h_from_proportions<T: Real>(mut table: Factor<T>, w: &Factor<T>, sizes: &[f64]) -> Factor<T> {
    let is_proportions = |row: &[T]| (row.iter().map(|&v| v.into()).sum::<f64>() - 1.0).abs() < 1e-4;
    if table.sum_rows(|_, row| f64::from(!is_proportions(row))) == 0.0 {
        table.update_rows(|cell, row| normalise(row, sizes[cell]));
        table.scale(&w.raised_to_floor().column_sums().iter().map(|sum| sum.recip()).collect::<Vec<_>>());
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::solver::dot;

    #[test]
    fn the_inverse_map_restores_h() {
        let h = Factor::<f64>::from_values(vec![1.0, 2.0, 0.5, 0.25, 3.0, 7.0], 2).unwrap();
        let w = Factor::from_values(vec![0.5, 2.0, 1.5, 4.0], 2).unwrap();
        let sums = w.column_sums();
        let l = Factor::from_rows(3, 2, |i, row| proportions(h.row(i), &sums, row));
        assert_eq!(l.row(0), [2.0 / 14.0, 12.0 / 14.0]);
        let sizes: Vec<f64> = (0..3).map(|i| dot(h.row(i), &sums)).collect();
        assert!(
            h_from_proportions(l, &w, &sizes)
                .values()
                .iter()
                .zip(h.values())
                .all(|(a, b)| (a - b).abs() < 1e-14)
        );
    }
}
