//! The part of a fit that an object holds, without the cells and features that were never fitted.

use std::path::Path;
use std::sync::Arc;

use topicstream_engine::solver::{dot, normalise};
use topicstream_exchange::convert::Kept;
use topicstream_exchange::factors;
use topicstream_exchange::read::fitted::{Dense, HeldFit, altered};
use topicstream_store::digest::Digest;
use topicstream_store::matrix::{Matrix, Totals};
use topicstream_store::output::kinds::{F, L};
use topicstream_store::{Error, Result};

use crate::run::settings::Settings;
use crate::run::wire::Record;
use crate::run::{Results, Summary};

/// The fitted counts' totals differ from the model's by less than this share, also after few iterations.
const TOTALS_WITHIN: f64 = 0.05;
/// In some of the cells, the counts of some of the features may differ from the model's by this share too.
const MISFIT: f64 = 0.5;

pub struct Part {
    pub fit: HeldFit,
    /// Which of the object's cells and features it is.
    pub kept: Kept,
}

/// R reads these numbers as text, which can change their last digit.
fn is_same_number(first: f64, second: f64) -> bool {
    (first - second).abs() <= 1e-13 * first
}

impl Part {
    /// Takes the fitted rows of the object at `path`, which has this many `features`.
    pub fn of(mut fit: HeldFit, features: usize, path: &Path) -> Result<Self> {
        let cells: Vec<bool> = fit.proportions.rows().map(|row| !row[0].is_nan()).collect();
        let is_fitted = |row: &[f64]| row.iter().sum::<f64>() > 0.0;
        let features =
            fit.topics.as_ref().map_or(vec![true; features], |topics| topics.rows().map(is_fitted).collect());
        if !cells.contains(&true) || !features.contains(&true) {
            return Err(Error::input(
                path,
                "has none of the fit's cells, or none of its features",
                "give a larger subset",
            ));
        }
        let mut origins =
            fit.origins.iter().flat_map(|origins| &origins.values).filter(|origin| !origin.is_nan());
        if let Some(first) = origins.next()
            && !origins.all(|origin| is_same_number(*first, *origin))
        {
            let cause = "joins the cells of different fits, whose topics are not the same";
            return Err(Error::input(path, cause, "fit the joined data, or project all of it on one fit"));
        }
        if fit.batches.as_ref().is_some_and(|own| {
            (own.of_cell.len(), own.multipliers.rows().len()) != (cells.len(), features.len())
        }) {
            return Err(altered(path, "has batches of another shape than its fit"));
        }
        fit.proportions.retain(&cells);
        fit.sizes.iter_mut().for_each(|sizes| sizes.retain(&cells));
        fit.topics.iter_mut().chain(&mut fit.weights).for_each(|table| table.retain(&features));
        if let Some(batches) = &mut fit.batches {
            batches.of_cell =
                batches.of_cell.iter().zip(&cells).filter(|cell| *cell.1).map(|cell| *cell.0).collect();
            batches.multipliers.retain(&features);
        }
        Ok(Self { fit, kept: Kept { cells, features } })
    }

    /// Whether it has the sizes and the batches of all its cells, as far as it has any. Projected cells have none.
    pub fn is_complete(&self) -> bool {
        let HeldFit { sizes, batches, .. } = &self.fit;
        sizes.iter().all(|sizes| !sizes.values.iter().any(|size| size.is_nan()))
            && batches.iter().all(|batches| !batches.of_cell.contains(&None))
    }

    /// Whether the cells that say which fit they come from name the one that `record` describes.
    pub fn belongs_to(&self, record: &Record) -> bool {
        let mut origins = self.fit.origins.iter().flat_map(|origins| &origins.values);
        origins
            .all(|&origin| origin.is_nan() || record.origin().is_some_and(|own| is_same_number(origin, own)))
    }

    /// Whether some feature has no multiplier in any batch.
    pub fn lacks_multipliers(&self) -> bool {
        self.fit
            .batches
            .iter()
            .flat_map(|batches| batches.multipliers.rows())
            .any(|row| row.iter().all(|g| g.is_nan()))
    }

    /// The weight of each feature, if it has them all.
    pub fn weights(&self) -> Option<Arc<[f32]>> {
        let weights = self.fit.weights.as_ref()?.values.iter().map(|&weight| weight as f32);
        weights.map(|weight| weight.is_normal().then_some(weight)).collect()
    }

    /// Keeps only the proportions, which is all that a contrast needs.
    pub fn reduce_to_proportions(&mut self) {
        (self.fit.sizes, self.fit.topics, self.fit.batches, self.fit.notes.record) = (None, None, None, None);
        self.fit.weights = None;
    }

    pub fn k(&self) -> usize {
        self.fit.proportions.width
    }

    pub fn cells(&self) -> usize {
        self.fit.proportions.rows().len()
    }

    pub fn features(&self) -> usize {
        self.kept.features.iter().filter(|&&keep| keep).count()
    }

    /// Each topic's share of the counts. Cells of unknown size weigh the same.
    pub fn shares(&self) -> Vec<f64> {
        let mut shares = vec![f64::MIN_POSITIVE; self.k()];
        for (cell, row) in self.fit.proportions.rows().enumerate() {
            let size = self.fit.sizes.as_ref().map_or(1.0, |sizes| sizes.values[cell]);
            shares.iter_mut().zip(row).for_each(|(sum, share)| *sum += size * share);
        }
        normalise(&mut shares, 1.0);
        shares
    }

    /// For each cell, the counts that the model expects in these features for each unit of its size: Σ_k l_k Σ_j g_j f_jk,
    /// with these `weights` on the features.
    fn coverage(&self, weights: Option<&Dense>) -> Vec<f64> {
        let batches = self.fit.batches.as_ref();
        let mut sums = vec![vec![0.0; self.k()]; batches.map_or(1, |batches| batches.names.len())];
        for (feature, row) in self.fit.topics.iter().flat_map(Dense::rows).enumerate() {
            let weight = weights.map_or(1.0, |weights| weights.values[feature]);
            for (batch, sums) in sums.iter_mut().enumerate() {
                let multiplier =
                    batches.map_or(1.0, |own| own.multipliers.values[feature * own.names.len() + batch]);
                // A feature that the batch did not measure has NaN, which this takes as 0.
                sums.iter_mut()
                    .zip(row)
                    .for_each(|(sum, frequency)| *sum += weight * multiplier.max(0.0) * frequency);
            }
        }
        let batch_of = |cell: usize| batches.and_then(|batches| batches.of_cell[cell]).unwrap_or(0) as usize;
        self.fit.proportions.rows().enumerate().map(|(cell, row)| dot(row, &sums[batch_of(cell)])).collect()
    }

    /// Whether these `counts` can be the ones that `fit` was fitted to. A fit with weights matches only weighted totals,
    /// so they must have the part's weights. Sizes that the object lacks are taken from them.
    pub fn accepts_counts(&mut self, counts: &Matrix, fit: &Summary) -> bool {
        let data = fit.fitted();
        let coverage = self.coverage(self.fit.weights.as_ref());
        let Totals { cells: totals, total, .. } = &counts.totals;
        let has_all_features = self.features() == data.features;
        let Some(sizes) = &self.fit.sizes else {
            let total = counts.unweighted().totals.total;
            let size = |(total, coverage): (&f64, &f64)| if *coverage > 0.0 { total / coverage } else { 0.0 };
            let is_all = has_all_features && self.cells() == data.cells && !data.fingerprint.is_empty();
            let fits = total > 0.0
                && if is_all { (total / data.total - 1.0).abs() < 1e-6 } else { total <= data.total };
            self.fit.sizes =
                fits.then(|| Dense { width: 1, values: totals.iter().zip(&coverage).map(size).collect() });
            return fits;
        };
        let expected = || sizes.values.iter().zip(&coverage).map(|(size, coverage)| size * coverage);
        if has_all_features {
            let differences = expected().zip(totals).map(|(expected, total)| (expected - total).abs());
            return differences.sum::<f64>() < TOTALS_WITHIN * total;
        }
        // A fit matches each feature's total over all its cells, unless a prior or fixed topics keep it from that.
        let Settings { fixed_topics, prior_shape, .. } = &fit.header.settings;
        let is_exact = self.cells() == data.cells && fixed_topics.is_none() && prior_shape.is_none();
        let expected: f64 = expected().sum();
        // What these features have too much, the others lack. So the smaller of the two sets bounds the misfit.
        let covered = dot(&sizes.values, &self.coverage(None));
        let smaller = expected * ((sizes.values.iter().sum::<f64>() - covered).abs() / covered).min(1.0);
        (total - expected).abs() < TOTALS_WITHIN * expected + if is_exact { 0.0 } else { MISFIT * smaller }
    }

    /// Whether it has all of the run's L and F, in their order.
    pub fn equals(&self, run: &Results) -> Result<bool> {
        let equals = |name: &str, own: &Dense| {
            let mut left = own.values.iter();
            let mut is_same = true;
            factors::read(&run.file(name)?, |batch| {
                let is_next = |value: &f64| left.next().is_some_and(|own| is_same_number(*value, *own));
                is_same = is_same && batch.values.iter().all(is_next);
                Ok(())
            })?;
            Result::Ok(is_same && left.next().is_none())
        };
        let Some(topics) = &self.fit.topics else { return Ok(false) };
        Ok(equals(L, &self.fit.proportions)? && equals(F, topics)?)
    }

    /// A checksum of L and F.
    pub fn checksum(&self) -> u32 {
        let mut digest = Digest::default();
        for dense in [&self.fit.proportions].into_iter().chain(&self.fit.topics) {
            digest.extend(bytemuck::cast_slice(&dense.values));
        }
        digest.crc32
    }
}
