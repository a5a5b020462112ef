//! Fits x_ij ~ Poisson(t_i Σ_k l_ik f_jk) for each feature, with L and the cell sizes t fixed. With batches,
//! the rate is also multiplied by the fit's multiplier.

use std::sync::OnceLock;

use nalgebra::{DMatrix, DVector};
use topicstream_engine::solver::line_sums::{LineSums, Summed, Terms};
use topicstream_engine::solver::passes::Passes;
use topicstream_engine::solver::pseudo_counts::PseudoCounts;
use topicstream_engine::solver::whole_lines::LinearTerms;
use topicstream_engine::solver::{Factor, damped, dot};
use topicstream_kernels::{Isa, Real};
use topicstream_store::matrix::Matrix;
use topicstream_store::watch::PATIENCE;
use topicstream_store::{Result, Watch};

use super::fold_changes::{self, Design, PSEUDOCOUNT, TopicRate};
use super::refit::{Finding, Refit};
use super::step::Model;
use crate::analysis::statistics::invert;

/// A feature has converged once a Newton step promises less log-likelihood than this, which puts its
/// rates within a twentieth of a standard error.
const TOLERANCE: f64 = 1e-3;
/// A gradient summed in single precision promises about this much per count even at the optimum.
const SINGLE_PRECISION_NOISE: f64 = 1e-10;
/// A pass for Newton steps costs O(K²) for each nonzero and O(K³) for each feature. So the rates are first brought near their
/// optimum by quasi-Newton steps, which cost O(K) and O(K²): one for this many topics, up to a limit.
const TOPICS_PER_CHEAP_PASS: usize = 4;
const MOST_CHEAP_PASSES: usize = 24;
/// Most features then converge in two Newton passes. A rate that starts far too low only doubles in each.
const MOST_PASSES: usize = 60;
/// The design is summarised from at most this many cells, evenly spaced, which gives it to within 1%.
const DESIGN_CELLS: usize = 50_000;

/// `exposures` holds t_i·l_i.
fn design<T: Real>(exposures: &Factor<T>, sizes: &[f64]) -> Design {
    let k = exposures.k();
    let filled = || (0..sizes.len()).filter(|&i| sizes[i] > 0.0);
    let sample: Vec<usize> = filled().step_by(filled().count().div_ceil(DESIGN_CELLS)).collect();
    let ones = vec![1.0; k];
    let shares = |i: usize| {
        DVector::from_iterator(k, exposures.row(i).iter().map(|&e| e.into() / dot(exposures.row(i), &ones)))
    };
    let total: f64 = sizes.iter().sum();
    let scale = total / sample.iter().map(|&i| sizes[i]).sum::<f64>();
    let mut gram = DMatrix::zeros(k, k);
    sample.iter().for_each(|&i| gram.ger(scale * sizes[i], &shares(i), &shares(i), 1.0));
    let inverse = invert(gram);
    let mut own_variance = DVector::zeros(k);
    for &i in &sample {
        own_variance += (&inverse * shares(i)).map(|w| w * w).component_mul(&shares(i)) * (scale * sizes[i]);
    }
    let unshared =
        inverse.diagonal().iter().map(|variance| (1.0 - (total * variance).recip()).max(0.01)).collect();
    Design { own_variance: own_variance.iter().map(|v| v.max(total.recip())).collect(), unshared }
}

/// The memory that a [`Regression`] takes, with its pseudocounts.
pub fn bytes(features: usize, k: usize) -> usize {
    16 * features * k
}

/// The counts, and what the rates of their features are multiplied by.
pub struct Regression<'a, T> {
    matrix: &'a Matrix,
    exposures: &'a Factor<T>,
    /// Each feature's exposure to each topic, with that of the pseudocount: one pseudo-cell of size 1.
    sums: Factor<f64>,
    design: Design,
}

impl<'a, T: Real> Regression<'a, T> {
    /// `exposures` holds t_i·l_i, and `exposure_of` the sum of that over the cells for a feature and a topic, with any multipliers.
    pub fn new(
        matrix: &'a Matrix,
        exposures: &'a Factor<T>,
        exposure_of: impl Fn(usize, usize) -> f64 + Sync,
    ) -> Self {
        let sums = Factor::from_rows(matrix.features(), exposures.k(), |feature, row: &mut [f64]| {
            (0..).zip(row).for_each(|(topic, sum)| *sum = exposure_of(feature, topic) + 1.0)
        });
        Self { matrix, exposures, sums, design: design(exposures, &matrix.totals.cells) }
    }

    /// A refit that starts at these `rates`.
    pub fn start(&self, mut rates: Factor<T>) -> Refit<T> {
        rates.update_rows(|feature, row| {
            let sums = self.sums.row(feature);
            row.iter_mut().zip(sums).for_each(|(rate, sum)| *rate = *rate + T::from_f64(PSEUDOCOUNT / sum))
        });
        Refit::new(rates)
    }

    /// Takes a Newton step on one feature. Returns what is found if its rates have converged, or if the step `is_last`.
    fn step(&self, Summed { line, row, slopes, hessian, .. }: Summed<T>, is_last: bool) -> Option<Finding> {
        let k = row.len() as f64;
        let totals = &self.matrix.totals;
        let (counts, sums) = (totals.features[line], self.sums.row(line));
        let exposure: f64 = sums.iter().sum();
        let null_rate = (counts + k * PSEUDOCOUNT) / exposure;
        if counts == 0.0 {
            let topics = sums.iter().map(|sum| TopicRate::untested(PSEUDOCOUNT / sum)).collect();
            return Some(Finding { null_rate, counts, topics, has_converged: true });
        }
        let rates: Vec<f64> = row.iter().map(|&rate| rate.into()).collect();
        let model = Model { rates: &rates, sums, slopes, hessian };
        let (direction, gain) = model.full_step();
        let noise = if size_of::<T>() == 4 { SINGLE_PRECISION_NOISE } else { 0.0 };
        let has_converged = gain <= TOLERANCE + noise * counts;
        // A converged feature takes the step too, which is too small to change its Hessian.
        let rates = if has_converged { model.after(&direction) } else { model.minimum(gain) };
        if !has_converged && !is_last {
            row.iter_mut().zip(rates).for_each(|(slot, rate)| *slot = T::from_f64(rate));
            return None;
        }
        let design = self.design.with_exposure(exposure / (totals.total + k));
        Some(Finding {
            null_rate,
            counts,
            topics: fold_changes::test(&rates, hessian, null_rate, &design),
            has_converged,
        })
    }

    /// Takes `refit` to its end, and tests each feature's fit. `save` keeps it on the way, whenever `watch` asks for that.
    pub fn estimate(
        &self,
        mut refit: Refit<T>,
        watch: &Watch,
        save: impl Fn(&Refit<T>) -> Result<()>,
    ) -> Result<Vec<Finding>> {
        let Self { matrix, exposures, sums, .. } = self;
        let k = exposures.k();
        let other = exposures.as_stored();
        let cheap_passes = (k / TOPICS_PER_CHEAP_PASS).min(MOST_CHEAP_PASSES);
        let pseudo = Factor::from_rows(matrix.features(), k, |_, row| row.fill(T::from_f64(PSEUDOCOUNT)));
        while refit.left() > 0 {
            let Refit { passes: done, cursor, rates, findings } = &mut refit;
            let task = format!("refitting rates, pass {}", *done + 1);
            let pause = |share: f64| {
                watch.show_share(&task, share);
                watch.should_pause() || watch.is_save_overdue(PATIENCE)
            };
            let passes = Passes::alone(matrix, Isa::choose()?, &pause);
            let status = if *done < cheap_passes {
                let columns = damped::Columns {
                    other,
                    sums: LinearTerms::PerLine(sums),
                    first_free: 0,
                    pseudo: Some(PseudoCounts::Dense(&pseudo)),
                };
                damped::step(&passes, columns, rates, cursor)?
            } else {
                let is_open = |feature: usize| findings[feature].get().is_none();
                let choose = |feature: usize, _: &[T]| {
                    if is_open(feature) { (0..k as u16).collect() } else { Vec::new() }
                };
                let finish = |summed: Summed<T>| {
                    let slot = &findings[summed.line];
                    if slot.get().is_none()
                        && let Some(finding) = self.step(summed, *done + 1 >= cheap_passes + MOST_PASSES)
                    {
                        slot.get_or_init(|| finding);
                    }
                };
                let line_sums = LineSums { file: &matrix.columns, other, terms: Terms::Hessian(&choose) };
                line_sums.run_where(&passes, rates, cursor, &is_open, &finish)?
            };
            if !status.is_paused() {
                refit.passes += 1;
                log::debug!("pass {}: {} features are left", refit.passes, refit.left());
            }
            watch.save_point(|| save(&refit))?;
        }
        Ok(refit.findings.into_iter().filter_map(OnceLock::into_inner).collect())
    }
}
