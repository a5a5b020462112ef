//! Sums over the batch multipliers of some features.
//!
//! With c a feature's count in a batch, e its expected count there without the multiplier, and α the
//! strength of the prior, the best multiplier is g = (c + α)/(e + α). It is never stored.

use super::Kernel;
use super::lanes::Lanes;

/// Features are taken in blocks of this many, whose rows of W stay in the first-level cache.
pub const BLOCK: usize = 64;
/// Stands in place of the count of a feature that a batch did not measure.
pub const UNMEASURED: f64 = -1.0;
/// Newton steps on a feature's overall level. It moves little between iterations.
const LEVEL_STEPS: usize = 2;

/// A number for each feature of a block.
pub type Block = [f64; BLOCK];

/// The best multiplier, or 0 for a feature that was not measured.
#[inline(always)]
pub fn multiplier(count: f64, expected: f64, shrinkage: f64) -> f64 {
    if count < 0.0 { 0.0 } else { (count + shrinkage) / (expected + shrinkage) }
}

/// Whether the sums for the features take each feature's overall level as it is.
#[derive(Clone, Copy, PartialEq)]
pub enum Level {
    AsItIs,
    /// Scaling a row of W up and its multipliers down changes only the prior, so alternating between
    /// the two would crawl. The multipliers are taken at the best level, and W's step then goes there.
    Best,
}

/// What the kernel adds to.
pub enum Totals<'a> {
    /// Σ_j g w for each batch and topic.
    ByBatch(&'a mut [f64]),
    /// Σ_b g s for each topic and feature, where s is the batch's sum of H.
    ByFeature(&'a mut [Block], Level),
    /// Σ (g e − c log g), and the prior's Σ α (g − 1 − log g).
    Loss(&'a mut [f64; 2]),
}

/// The kernel, for one block of features.
pub struct MultiplierSums<'a> {
    /// For each batch.
    pub counts: &'a [Block],
    /// For each topic.
    pub w: &'a [Block],
    /// The sums of H, with a row for each batch.
    pub usage: &'a [f64],
    pub shrinkage: f64,
    /// What each feature counts for in the sums over features.
    pub weights: &'a Block,
    pub totals: Totals<'a>,
}

#[inline(always)]
fn add_scaled(sum: &mut Block, scale: f64, term: &Block) {
    for j in 0..BLOCK {
        sum[j] += scale * term[j];
    }
}

#[inline(always)]
fn product(a: &Block, b: &Block) -> Block {
    let mut product = *a;
    for j in 0..BLOCK {
        product[j] *= b[j];
    }
    product
}

/// Eight running sums let the compiler use vectors of any width.
#[inline(always)]
fn dot(a: &Block, b: &Block) -> f64 {
    let mut sums = [0.0; 8];
    for (a, b) in a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0) {
        for i in 0..8 {
            sums[i] += a[i] * b[i];
        }
    }
    ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]))
}

/// The factor t on each feature's expected counts at which its multipliers average 1, which is where
/// Σ_b [(c + α) log(t e + α) − c log t] is least.
#[inline(always)]
fn best_levels(counts: &[Block], expected: &[Block], shrinkage: f64) -> Block {
    let mut levels = [1.0; BLOCK];
    for _ in 0..LEVEL_STEPS {
        let mut excess = [0.0; BLOCK];
        let mut slope = [f64::MIN_POSITIVE; BLOCK];
        for (counts, expected) in counts.iter().zip(expected) {
            for j in 0..BLOCK {
                let scaled = levels[j] * expected[j];
                let inverse = if counts[j] < 0.0 { 0.0 } else { 1.0 / (scaled + shrinkage) };
                excess[j] += (counts[j] - scaled) * inverse;
                slope[j] += (counts[j] + shrinkage) * scaled * inverse * inverse;
            }
        }
        for j in 0..BLOCK {
            levels[j] *= (1.0 + excess[j] / slope[j]).clamp(0.7, 1.4);
        }
    }
    levels
}

impl Kernel<f64> for MultiplierSums<'_> {
    type Output = ();

    #[inline(always)]
    fn run<L: Lanes<T = f64>>(self, l: L) {
        let Self { counts, w, usage, shrinkage, weights, mut totals } = self;
        let k = w.len();
        let mut expected = vec![[0.0; BLOCK]; counts.len()];
        for (expected, usage) in expected.iter_mut().zip(usage.chunks(k)) {
            for (w, &usage) in w.iter().zip(usage) {
                add_scaled(expected, usage, w);
            }
        }
        let levels = if matches!(totals, Totals::ByFeature(_, Level::Best)) {
            best_levels(counts, &expected, shrinkage)
        } else {
            [1.0; BLOCK]
        };
        for (batch, (counts, expected)) in counts.iter().zip(&expected).enumerate() {
            let mut g = [0.0; BLOCK];
            for j in 0..BLOCK {
                g[j] = multiplier(counts[j], levels[j] * expected[j], shrinkage);
            }
            match &mut totals {
                Totals::ByBatch(sums) => {
                    let g = product(&g, weights);
                    for (sum, w) in sums[batch * k..].iter_mut().zip(w) {
                        *sum += dot(&g, w);
                    }
                }
                Totals::ByFeature(sums, _) => {
                    for (sum, &usage) in sums.iter_mut().zip(&usage[batch * k..]) {
                        add_scaled(sum, usage, &g);
                    }
                }
                Totals::Loss([fit, prior]) => {
                    *fit += dot(&product(&g, weights), expected);
                    // A multiplier of 1 adds nothing to the other sums.
                    for g in &mut g {
                        *g = if *g == 0.0 { 1.0 } else { *g };
                    }
                    let mut logs = g;
                    for part in logs.chunks_mut(L::N) {
                        let log = l.ln(bytemuck::pod_read_unaligned(bytemuck::cast_slice(part)));
                        part.copy_from_slice(bytemuck::cast_slice(&[log]));
                    }
                    *fit -= dot(&product(counts, weights), &logs);
                    for j in 0..BLOCK {
                        g[j] -= 1.0 + logs[j];
                    }
                    *prior += dot(&g, &product(&[shrinkage; BLOCK], weights));
                }
            }
        }
    }
}
