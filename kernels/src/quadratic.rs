//! Minimises a small convex quadratic over x ≥ 0 exactly, by principal pivoting.
//!
//! Topics share most of their features, so a cell's Hessian is far from diagonal, and coordinate
//! descent would need dozens of sweeps.

/// A ridge that exceeds the rounding of single-precision sums, so that pivots stay positive even
/// where two topics are the same.
pub const SINGLE_PRECISION_RIDGE: f64 = 1e-5;
/// Smaller violations of a bound, in standard errors, are rounding.
const SLACK: f64 = 1e-9;
/// Rows are stored in blocks of this many numbers, which the compiler turns into one AVX2 vector.
const BLOCK: usize = 4;

/// Working space.
#[derive(Default)]
pub struct Quadratic {
    /// Each row gives one basic variable in terms of the others: x where that is free, and otherwise
    /// the gradient. The column after the last holds their values.
    tableau: Vec<[f64; BLOCK]>,
    pivot_row: Vec<[f64; BLOCK]>,
    size: usize,
    scales: Vec<f64>,
    is_free: Vec<bool>,
}

impl Quadratic {
    /// Starts on a problem with this many unknowns; [`Self::set`] then gives its Hessian.
    #[inline(always)]
    pub fn reset(&mut self, size: usize) {
        self.size = size;
        self.pivot_row.resize((size + 1).div_ceil(BLOCK), [0.0; BLOCK]);
        self.tableau.clear();
        self.tableau.resize(size * self.pivot_row.len(), [0.0; BLOCK]);
    }

    #[inline(always)]
    fn at(&mut self, p: usize, q: usize) -> &mut f64 {
        &mut self.tableau.as_flattened_mut()[p * self.pivot_row.len() * BLOCK + q]
    }

    #[inline(always)]
    pub fn set(&mut self, p: usize, q: usize, entry: f64) {
        *self.at(p, q) = entry;
        *self.at(q, p) = entry;
    }

    /// Frees the unknown `p`, or binds it to zero.
    #[inline(always)]
    fn pivot(&mut self, p: usize) {
        let width = self.pivot_row.len();
        let inverse = self.at(p, p).recip();
        let row = self.tableau[p * width..][..width].as_flattened();
        for (slot, &entry) in self.pivot_row.as_flattened_mut().iter_mut().zip(row) {
            *slot = -entry * inverse;
        }
        self.pivot_row.as_flattened_mut()[p] = inverse - 1.0;
        for row in self.tableau.chunks_exact_mut(width) {
            let factor = row.as_flattened()[p];
            for (block, pivot) in row.iter_mut().zip(&self.pivot_row) {
                let mut sum = *block;
                for i in 0..BLOCK {
                    sum[i] += factor * pivot[i];
                }
                *block = sum;
            }
        }
        self.tableau[p * width..][..width].copy_from_slice(&self.pivot_row);
        *self.at(p, p) = inverse;
        self.is_free[p] ^= true;
    }

    /// Moves `x`, where the gradient is `gradient`, to the minimum. Its zeros are the first guess at
    /// the minimum's. The Hessian's diagonal is first raised by the share `ridge`. Returns false,
    /// leaving `x` as it was, if there is no finite answer.
    #[inline(always)]
    pub fn minimise(&mut self, x: &mut [f64], gradient: &[f64], ridge: f64) -> bool {
        let size = self.size;
        let mut scales = std::mem::take(&mut self.scales);
        scales.clear();
        for p in 0..size {
            scales.push(self.at(p, p).sqrt().recip());
            *self.at(p, p) *= 1.0 + ridge;
        }
        for (p, row) in self.tableau.chunks_exact_mut(self.pivot_row.len()).enumerate() {
            let row = row.as_flattened_mut();
            let mut at_zero = gradient[p];
            for ((entry, x), scale) in row.iter_mut().zip(&*x).zip(&scales) {
                at_zero -= *entry * x;
                *entry *= scale * scales[p];
            }
            row[size] = at_zero * scales[p];
        }
        self.scales = scales;
        self.is_free.clear();
        self.is_free.resize(size, false);
        for (p, &guess) in x.iter().enumerate() {
            if guess != 0.0 {
                self.pivot(p);
            }
        }
        // Each further pivot mends the worst violation.
        for _ in 0..=3 * size {
            let mut worst = None;
            let mut least = -SLACK;
            let mut total = 0.0;
            for p in 0..size {
                let value = *self.at(p, size);
                total += value;
                if value < least {
                    (worst, least) = (Some(p), value);
                }
            }
            if !total.is_finite() {
                break;
            }
            let Some(worst) = worst else {
                for (p, x) in x.iter_mut().enumerate() {
                    *x = if self.is_free[p] { self.at(p, size).max(0.0) * self.scales[p] } else { 0.0 };
                }
                return true;
            };
            self.pivot(worst);
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn minimum(hessian: [[f64; 3]; 3], mut x: [f64; 3], gradient: [f64; 3]) -> Option<[f64; 3]> {
        let mut quadratic = Quadratic::default();
        quadratic.reset(3);
        (0..3).for_each(|p| (0..=p).for_each(|q| quadratic.set(p, q, hessian[p][q])));
        quadratic.minimise(&mut x, &gradient, SINGLE_PRECISION_RIDGE).then_some(x)
    }

    #[test]
    fn one_unknown_is_bound_and_another_freed() {
        // At (2, 0, 1) the gradient is (0, 1, 0).
        let hessian = [[4.0, 2.0, 1.0], [2.0, 3.0, 1.0], [1.0, 1.0, 2.0]];
        let [a, b, c] = minimum(hessian, [1.0, 2.0, 0.0], [-1.0, 4.0, -1.0]).unwrap();
        assert!((a - 2.0).abs() < 1e-4 && b == 0.0 && (c - 1.0).abs() < 1e-4, "{a} {b} {c}");
    }

    #[test]
    fn an_overflowed_hessian_is_refused() {
        assert_eq!(minimum([[f64::INFINITY; 3]; 3], [1.0; 3], [1.0; 3]), None);
    }
}
