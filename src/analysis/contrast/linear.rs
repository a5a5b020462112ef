//! Weighted least squares for some coefficients of interest, with others allowed for.

use nalgebra::{DMatrix, DVector};

use crate::analysis::statistics::invert;

/// A column depends on earlier ones if they leave less than this share of its length.
const INDEPENDENT: f64 = 1e-8;

/// Why a design cannot be tested.
pub enum Flaw {
    Confounded,
    Saturated,
}

/// The columns of a linear model, with a row for each replicate.
pub struct Design {
    /// Each row's block, counted from 0 without gaps. A block has a mean of its own, which takes no column, so that
    /// thousands of paired donors cost little.
    pub blocks: Vec<usize>,
    /// The columns that are only allowed for. They may depend on each other.
    pub nuisances: Vec<Vec<f64>>,
    pub of_interest: Vec<Vec<f64>>,
}

/// An orthonormal basis of some columns, whose rows have been multiplied by the roots of their weights.
struct Basis<'a> {
    blocks: &'a [usize],
    /// Each row's entry in the direction of its block.
    entries: Vec<f64>,
    directions: Vec<DVector<f64>>,
}

fn block_sums(blocks: &[usize], terms: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut sums = vec![0.0; blocks.iter().max().map_or(0, |last| last + 1)];
    blocks.iter().zip(terms).for_each(|(&block, term)| sums[block] += term);
    sums
}

impl Basis<'_> {
    fn residual(&self, mut column: DVector<f64>) -> DVector<f64> {
        // The second round removes what rounding has left.
        for _ in 0..2 {
            let along = block_sums(self.blocks, self.entries.iter().zip(&column).map(|(a, b)| a * b));
            for ((value, entry), &block) in column.iter_mut().zip(&self.entries).zip(self.blocks) {
                *value -= entry * along[block];
            }
            self.directions.iter().for_each(|own| column.axpy(-own.dot(&column), own, 1.0));
        }
        column
    }

    /// Adds the direction that `column` brings, and says whether there was one.
    fn extend(&mut self, column: DVector<f64>) -> bool {
        let least = INDEPENDENT * column.norm();
        self.residual(column).try_normalize(least).map(|own| self.directions.push(own)).is_some()
    }
}

pub struct LinearModel<'a> {
    roots: DVector<f64>,
    basis: Basis<'a>,
    /// The columns of interest without what the others explain, and the inverse of their Gram matrix.
    own: DMatrix<f64>,
    inverse: DMatrix<f64>,
    pub freedom: usize,
}

pub struct LinearFit {
    /// Each coefficient of interest, and its variance if a row of weight 1 has a variance of 1.
    pub coefficients: Vec<(f64, f64)>,
    /// The residual variance of a row of weight 1.
    pub variance: f64,
}

impl<'a> LinearModel<'a> {
    pub fn new(design: &'a Design, weights: &[f64]) -> Result<Self, Flaw> {
        let blocks = &design.blocks;
        let totals = block_sums(blocks, weights.iter().copied());
        let entries = weights.iter().zip(blocks).map(|(weight, &block)| (weight / totals[block]).sqrt());
        let mut basis = Basis { blocks, entries: entries.collect(), directions: Vec::new() };
        let roots = DVector::from_column_slice(weights).map(f64::sqrt);
        let weighted = |column: &Vec<f64>| DVector::from_column_slice(column).component_mul(&roots);
        design.nuisances.iter().for_each(|column| _ = basis.extend(weighted(column)));
        let own: Vec<_> = design.of_interest.iter().map(|column| basis.residual(weighted(column))).collect();
        if !design.of_interest.iter().all(|column| basis.extend(weighted(column))) {
            return Err(Flaw::Confounded);
        }
        let freedom = blocks.len().saturating_sub(totals.len() + basis.directions.len());
        if freedom == 0 {
            return Err(Flaw::Saturated);
        }
        let own = DMatrix::from_columns(&own);
        Ok(Self { inverse: invert(own.tr_mul(&own)), roots, basis, own, freedom })
    }

    /// Σ weight × (1 − leverage): what the weighted residual squares sum to if every row has a variance of 1.
    pub fn residual_weight(&self) -> f64 {
        let leverage = |row: usize| {
            self.basis.entries[row].powi(2)
                + self.basis.directions.iter().map(|own| own[row].powi(2)).sum::<f64>()
        };
        self.roots.iter().enumerate().map(|(row, root)| root * root * (1.0 - leverage(row))).sum()
    }

    /// Like [`Self::fit`] for one coefficient, whose value may differ between the `clusters` of rows. Its variance is the
    /// sandwich estimate with Bell and McCaffrey's correction, and has one degree of freedom less than there are clusters.
    pub fn fit_by_cluster(&self, values: &[f64], clusters: &[usize]) -> LinearFit {
        let residuals = self.basis.residual(DVector::from_column_slice(values).component_mul(&self.roots));
        let scores =
            block_sums(clusters, self.own.iter().zip(&residuals).map(|(own, residual)| own * residual));
        let squares = block_sums(clusters, self.own.iter().map(|own| own * own));
        let scale = self.inverse[(0, 0)];
        let term = |(score, square): (&f64, f64)| score * score / (1.0 - square * scale).max(INDEPENDENT);
        LinearFit { variance: scale * scores.iter().zip(squares).map(term).sum::<f64>(), ..self.fit(values) }
    }

    pub fn fit(&self, values: &[f64]) -> LinearFit {
        let values = DVector::from_column_slice(values).component_mul(&self.roots);
        let coefficients = &self.inverse * self.own.tr_mul(&values);
        LinearFit {
            coefficients: coefficients.iter().copied().zip(self.inverse.diagonal().iter().copied()).collect(),
            variance: self.basis.residual(values).norm_squared() / self.freedom as f64,
        }
    }
}
