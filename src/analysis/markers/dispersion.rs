//! How much more each feature varies than a Poisson count would: its variance is μ + φ μ².

use topicstream_engine::solver::{Factor, dot};
use topicstream_kernels::{Combine, Isa, Real};
use topicstream_store::chunks::Chunk;
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Rows, Watch};

use super::refit::Finding;
use crate::run::batch_tables::Multipliers;

/// For each feature, Σ x (x − 1) and Σ x μ, and then for each topic the sum of x weighted by exposure.
const PAIRS: usize = 0;
const PRODUCTS: usize = 1;
const BY_TOPIC: usize = 2;

pub struct Dispersions {
    sums: Factor<f64>,
}

impl Dispersions {
    pub fn bytes(features: usize, k: usize) -> usize {
        features * (k + BY_TOPIC) * size_of::<f64>()
    }

    pub fn bytes_per_thread(matrix: &Matrix, k: usize) -> usize {
        let lines = matrix.columns.most_lines();
        matrix.columns.scan_bytes_per_thread() + 2 * Self::bytes(lines, k) + 8 * matrix.cells().min(1 << 15)
    }

    /// Takes a pass. `exposure_of` gives the sum over cells of a feature's exposure to a topic.
    pub fn estimate<T: Real>(
        matrix: &Matrix,
        exposures: &Factor<T>,
        findings: &[Finding],
        multipliers: Option<&Multipliers>,
        exposure_of: impl Fn(usize, usize) -> f64 + Sync,
        watch: &Watch,
    ) -> Result<Self> {
        let width = exposures.k() + BY_TOPIC;
        let isa = Isa::choose()?;
        let sum_chunk = |chunk: &Chunk, columns: Rows| {
            let other = exposures.as_stored().rows(chunk.across());
            let mut sums = vec![0.0; chunk.span().len() * width];
            for (((cells, counts), feature), sums) in
                columns.lines().zip(chunk.span()).zip(sums.chunks_mut(width))
            {
                let rates: Vec<f64> = findings[feature].topics.iter().map(|topic| topic.rate).collect();
                let weight = |(&cell, count): (&u32, &f64)| {
                    count * multipliers.map_or(1.0, |all| all.of(feature, (chunk.start + cell) as usize))
                };
                let weights: Vec<f64> = cells.iter().zip(counts).map(weight).collect();
                isa.combine(Combine {
                    other,
                    indices: cells,
                    weights: &weights,
                    sums: &mut sums[BY_TOPIC..],
                });
                sums[PAIRS] = counts.iter().map(|count| count * (count - 1.0)).sum();
                sums[PRODUCTS] = dot(&sums[BY_TOPIC..], &rates);
            }
            sums
        };
        let mut sums = Factor::zeros(matrix.features(), width);
        matrix.columns.scan(sum_chunk, |chunk, part| {
            sums.values_mut()[chunk.span().start * width..]
                .iter_mut()
                .zip(part)
                .for_each(|(sum, term)| *sum += term);
            watch.step("estimating dispersions", chunk.span().end, matrix.features())
        })?;
        sums.update_rows(|feature, row| {
            (0..).zip(&mut row[BY_TOPIC..]).for_each(|(topic, sum)| *sum /= exposure_of(feature, topic) + 1.0)
        });
        Ok(Self { sums })
    }

    /// φ, by moments: x (x − 1) has the mean (1 + φ) μ², and x μ has the mean μ².
    pub fn of(&self, feature: usize) -> f64 {
        let sums = self.sums.row(feature);
        if sums[PRODUCTS] > 0.0 { (sums[PAIRS] / sums[PRODUCTS] - 1.0).max(0.0) } else { 0.0 }
    }

    /// By how much the variance of a feature's rate in a topic exceeds the Poisson one: 1 + φ μ, with μ
    /// the mean count of the cells that have the topic.
    pub fn inflation(&self, feature: usize, topic: usize) -> f64 {
        1.0 + self.of(feature) * self.sums.row(feature)[BY_TOPIC + topic]
    }
}
