//! A count matrix on disk, in both orientations.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::chunks::{ChunkFile, FeatureWeights};

/// The most cells, and the most features, in a matrix.
pub const MAX_SIDE: usize = i32::MAX as usize;
/// Each orientation is cut into at least about this many pieces, to feed many threads.
pub(crate) const PIECES: u64 = 128;

/// Columns of up to this many cells are kept whole. Longer ones are cut into tiles.
pub(crate) const WHOLE_COLUMNS: usize = 1 << 15;

/// Sums over a matrix that never change.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    /// The number of entries above zero.
    pub nonzeros: u64,
    /// Σ x.
    pub total: f64,
    /// Σ (x log x − x − log x!): the log-likelihood of a perfect fit.
    pub saturated_loglik: f64,
    /// Σ x².
    pub squares: f64,
    /// Σ x for each cell.
    pub cells: Vec<f64>,
    /// Σ x for each feature.
    pub features: Vec<f64>,
}

impl Totals {
    /// How many cells have no counts.
    pub fn empty_cells(&self) -> usize {
        self.cells.iter().filter(|&&total| total == 0.0).count()
    }

    /// For example "2 empty cells and 1 empty features"; `None` if nothing is empty.
    pub fn describe_empty(&self) -> Option<String> {
        let counts = [(self.empty_cells(), "cells"), (self.empty_features(), "features")];
        let phrases =
            counts.iter().filter(|count| count.0 > 0).map(|(count, what)| format!("{count} empty {what}"));
        phrases.reduce(|cells, features| format!("{cells} and {features}"))
    }

    /// How many features have no counts.
    pub fn empty_features(&self) -> usize {
        self.features.iter().filter(|&&total| total == 0.0).count()
    }
}

/// Counts without names.
#[derive(Clone)]
pub struct Matrix {
    /// Its sums.
    pub totals: Totals,
    /// Chunks of whole cells.
    pub rows: ChunkFile,
    /// Chunks of a range of features within a tile of cells; all the tiles of a range are adjacent.
    pub columns: ChunkFile,
    /// If its counts are weighted: the weight of each feature, and the counts as they are stored.
    weighting: Option<(Arc<[f32]>, Box<Self>)>,
}

impl Matrix {
    pub(crate) fn new(totals: Totals, rows: ChunkFile, columns: ChunkFile) -> Self {
        Self { totals, rows, columns, weighting: None }
    }

    /// A view of these counts, in which each is multiplied by its feature's weight as it is decoded. The weights
    /// must be above zero, and `cells` is each cell's total with them. The view's `saturated_loglik` and `squares`
    /// stay those of the counts themselves.
    #[must_use]
    pub fn weighted(self, weights: Arc<[f32]>, cells: Vec<f64>) -> Self {
        let features = self.totals.features.iter().zip(&*weights);
        let features = features.map(|(total, &weight)| total * f64::from(weight)).collect();
        let totals = Totals { total: cells.iter().sum(), cells, features, ..self.totals };
        let mut view = Self::new(totals, self.rows.clone(), self.columns.clone());
        view.rows.weights = Some(FeatureWeights::AcrossLines(Arc::clone(&weights)));
        view.columns.weights = Some(FeatureWeights::OfLines(Arc::clone(&weights)));
        Self { weighting: Some((weights, Box::new(self))), ..view }
    }

    /// The weight of each feature, if it is a weighted view.
    pub fn weights(&self) -> Option<&Arc<[f32]>> {
        self.weighting.as_ref().map(|weighting| &weighting.0)
    }

    /// The weight of one feature, which is 1 without weights.
    pub fn weight(&self, feature: usize) -> f64 {
        self.weights().map_or(1.0, |weights| weights[feature].into())
    }

    /// The counts as they are stored.
    pub fn unweighted(&self) -> &Self {
        self.weighting.as_ref().map_or(self, |weighting| &weighting.1)
    }

    /// The number of cells.
    pub fn cells(&self) -> usize {
        self.totals.cells.len()
    }

    /// The number of features.
    pub fn features(&self) -> usize {
        self.totals.features.len()
    }

    /// Identifies the counts and their layout, wherever the files lie.
    pub fn fingerprint(&self) -> u64 {
        let hash = |file: &ChunkFile| {
            let words: Vec<u32> = file.chunks.iter().flat_map(|c| [c.crc32, c.lines, c.width]).collect();
            u64::from(crc32fast::hash(bytemuck::cast_slice(&words)))
        };
        hash(&self.rows) << 32 | hash(&self.columns)
    }
}

/// The log of the Poisson probability of `x` at rate `x`.
pub fn saturated_loglik(x: f64) -> f64 {
    if x > 0.0 { x * libm::log(x) - x - libm::lgamma(x + 1.0) } else { 0.0 }
}
