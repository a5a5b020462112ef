//! The Gamma distributions that the entries of H and W have before the counts are seen.
//!
//! | Entry | Shape | Mean |
//! |---|---|---|
//! | h_ik | α_k | t_i α_k/α₀, with t_i the cell's total and α₀ = Σ α_k |
//! | w_jk | β √(m f_j), with m the number of features | f_j, the feature's overall frequency |
//!
//! The columns of W then sum to about 1, and a cell's proportions are Dirichlet(α). A feature's weight multiplies both
//! its shape and its mean, and any pseudo-cells add to the shapes and the rates of W.

use std::ops::Range;

use topicstream_kernels::Real;
use topicstream_store::matrix::{Matrix, Totals};

use crate::solver::factor::Factor;
use crate::solver::pseudo_counts::PseudoCells;

/// An empty cell is taken to have this many counts.
const LEAST_TOTAL: f64 = 1e-3;

/// The unknowns for each count, in a fit of `k` topics of which `free` are fitted. A cell or a feature has no more
/// unknowns than counts.
pub fn sparsity(totals: &Totals, k: usize, free: usize) -> f64 {
    let unknowns = |lines: &[f64], most: usize| lines.iter().map(|total| total.min(most as f64)).sum::<f64>();
    (unknowns(&totals.cells, k - 1) + unknowns(&totals.features, free.min(k - 1))) / totals.total
}

/// How firmly the entries are held to their means. A fit learns this.
#[derive(Clone, Debug, PartialEq)]
pub struct Strengths {
    /// α, for each topic.
    pub cells: Vec<f64>,
    /// β.
    pub features: f64,
}

/// What does not change during a fit.
pub struct Gammas {
    /// For each feature its mean, and its shape for a β of 1. Both include any weight.
    pub(super) features: Vec<[f64; 2]>,
    /// β, if it is not to be learned.
    pub(super) given_strength: Option<f64>,
}

impl Gammas {
    /// `totals` has each feature's unweighted counts, and `matrix` any weights.
    pub fn new(totals: &[f64], matrix: &Matrix, given_strength: Option<f64>) -> Self {
        let counts = || totals.iter().map(|total| total + 0.5);
        let mean = counts().sum::<f64>() / totals.len() as f64;
        let weighted: f64 = counts().enumerate().map(|(j, count)| count * matrix.weight(j)).sum();
        let of = |(j, count): (usize, f64)| {
            [count / weighted, (count / mean).sqrt()].map(|own| own * matrix.weight(j))
        };
        Self { features: counts().enumerate().map(of).collect(), given_strength }
    }

    /// Turns the `counts` that the posterior means of some topics expect into those that were seen, by taking out what
    /// these distributions added with this `strength`.
    pub fn take_out_of(&self, counts: &mut Factor<f64>, strength: f64) {
        let sizes = counts.column_sums();
        counts.update_rows(|feature, row| {
            let [mean, shape] = self.features[feature];
            for (count, size) in row.iter_mut().zip(&sizes).filter(|own| *own.1 > 0.0) {
                *count = (*count + strength * shape * (*count / (size * mean) - 1.0)).max(0.0);
            }
        });
    }
}

/// The distributions of the entries of one factor.
#[derive(Clone, Copy)]
pub(super) enum Side<'a, T> {
    Cells { shapes: &'a [f64], matrix: &'a Matrix },
    Features { strength: f64, gammas: &'a Gammas, pseudo: Option<PseudoCells<'a, T>>, matrix: &'a Matrix },
}

impl<T: Real> Side<'_, T> {
    /// The shapes and the rates of some `lines`, with a row of `k` for each.
    pub fn shapes_and_rates(self, lines: Range<usize>, k: usize) -> [Vec<T>; 2] {
        let [mut shapes, mut rates] = [(); 2].map(|()| vec![T::default(); lines.len() * k]);
        let rows = shapes.chunks_mut(k).zip(rates.chunks_mut(k)).zip(lines.clone());
        match self {
            Self::Cells { shapes: of_topics, matrix } => {
                let strength: f64 = of_topics.iter().sum();
                let of_topics: Vec<T> = of_topics.iter().map(|&shape| T::from_f64(shape)).collect();
                for ((shapes, rates), cell) in rows {
                    shapes.copy_from_slice(&of_topics);
                    rates.fill(T::from_f64(strength / matrix.totals.cells[cell].max(LEAST_TOTAL)));
                }
            }
            Self::Features { strength, gammas, pseudo, .. } => {
                for ((shapes, rates), feature) in rows {
                    let [mean, shape] = gammas.features[feature];
                    shapes.fill(T::from_f64(strength * shape));
                    rates.fill(T::from_f64(strength * shape / mean));
                }
                if let Some(PseudoCells { counts, usages }) = pseudo {
                    shapes
                        .iter_mut()
                        .zip(&*counts.span(lines))
                        .for_each(|(shape, &count)| *shape = *shape + count);
                    let usages = usages.iter().map(|&usage| T::from_f64(usage)).cycle();
                    rates.iter_mut().zip(usages).for_each(|(rate, usage)| *rate = *rate + usage);
                }
            }
        }
        [shapes, rates]
    }

    /// What a line's whole loss is multiplied by.
    pub fn weight(self, line: usize) -> f64 {
        if let Self::Features { matrix, .. } = self { matrix.weight(line) } else { 1.0 }
    }
}
