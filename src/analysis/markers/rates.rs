//! Fits x_ij ~ Poisson(t_i Σ_k l_ik f_jk) for each feature, with L and the cell sizes t fixed. With batches,
//! the rate is also multiplied by the fit's multiplier.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use nalgebra::{DMatrix, DVector};
use topicstream_engine::solver::line_sums::{LineSums, Summed, Terms};
use topicstream_engine::solver::passes::{Cursor, Passes};
use topicstream_engine::solver::{Factor, dot};
use topicstream_kernels::{Isa, Real};
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Watch};

use super::fold_changes::{self, Design, PSEUDOCOUNT, TopicRate};
use super::step::Model;
use crate::analysis::statistics::invert;

/// A feature has converged once a Newton step promises less log-likelihood than this, which puts its
/// rates within a twentieth of a standard error.
const TOLERANCE: f64 = 1e-3;
/// A gradient summed in single precision promises about this much per count even at the optimum.
const SINGLE_PRECISION_NOISE: f64 = 1e-10;
/// Most features converge in five passes. A rate that starts far too low only doubles in each.
const MOST_PASSES: usize = 60;
/// The design is summarised from at most this many cells, evenly spaced, which gives it to within 1%.
const DESIGN_CELLS: usize = 50_000;

/// What is found for one feature.
pub struct Finding {
    /// Its share of all counts.
    pub null_rate: f64,
    pub counts: f64,
    pub topics: Box<[TopicRate]>,
}

pub struct Findings {
    pub features: Vec<Finding>,
    /// The features whose rates did not converge.
    pub unconverged: usize,
}

impl Findings {
    pub fn bytes(features: usize, k: usize) -> usize {
        features * (k * size_of::<TopicRate>() + 2 * size_of::<OnceLock<Finding>>())
    }
}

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

/// Fits each feature from the start `rates`, and tests the fit. `exposures` holds t_i·l_i. With batches,
/// `by_feature` holds its column sums as each feature's multipliers scale them.
pub fn estimate<T: Real>(
    matrix: &Matrix,
    exposures: &Factor<T>,
    by_feature: Option<&Factor<f64>>,
    mut rates: Factor<T>,
    watch: &Watch,
) -> Result<Findings> {
    let k = rates.k();
    let totals = &matrix.totals;
    let design = design(exposures, &totals.cells);
    let shared = exposures.column_sums();
    // The pseudocount comes from one pseudo-cell of size 1 in each topic.
    let sums_of = |feature: usize| -> Vec<f64> {
        by_feature.map_or(&shared[..], |sums| sums.row(feature)).iter().map(|sum| sum + 1.0).collect()
    };
    rates.update_rows(|feature, row| {
        row.iter_mut()
            .zip(sums_of(feature))
            .for_each(|(rate, sum)| *rate = *rate + T::from_f64(PSEUDOCOUNT / sum))
    });
    let noise = if size_of::<T>() == 4 { SINGLE_PRECISION_NOISE } else { 0.0 };
    let findings: Vec<OnceLock<Finding>> = (0..matrix.features()).map(|_| OnceLock::new()).collect();
    let choose = |feature: usize, _: &[T]| {
        if findings[feature].get().is_some() { Vec::new() } else { (0..k as u16).collect() }
    };
    let mut unconverged = 0;
    for pass in 1..=MOST_PASSES {
        let left = AtomicUsize::new(0);
        let finish = |Summed { line, row, slopes, topics, hessian }: Summed<T>| {
            if topics.is_empty() {
                return;
            }
            let rates: Vec<f64> = row.iter().map(|&rate| rate.into()).collect();
            let sums = sums_of(line);
            let model = Model { rates: &rates, sums: &sums, slopes, hessian };
            let gain = model.promised_gain();
            let count = totals.features[line];
            let has_converged = gain <= TOLERANCE + noise * count;
            left.fetch_add(usize::from(!has_converged), Ordering::Relaxed);
            // A converged feature takes the step too, which is too small to change its Hessian.
            let rates = model.minimum(gain);
            if !has_converged && pass < MOST_PASSES {
                return row.iter_mut().zip(rates).for_each(|(slot, rate)| *slot = T::from_f64(rate));
            }
            let exposure: f64 = sums.iter().sum();
            let null_rate = (count + k as f64 * PSEUDOCOUNT) / exposure;
            let topics = match count > 0.0 {
                true => fold_changes::test(
                    &rates,
                    hessian,
                    null_rate,
                    &design.with_exposure(exposure / (totals.total + k as f64)),
                ),
                false => rates.into_iter().map(TopicRate::untested).collect(),
            };
            findings[line].get_or_init(|| Finding { null_rate, counts: count, topics });
        };
        let task = format!("refitting rates, pass {pass}");
        let pause = |share: f64| {
            watch.show_share(&task, share);
            watch.should_abandon()
        };
        let line_sums =
            LineSums { file: &matrix.columns, other: exposures.as_stored(), terms: Terms::Hessian(&choose) };
        let is_open = |feature: usize| findings[feature].get().is_none();
        let passes = Passes::alone(matrix, Isa::choose()?, &pause);
        line_sums.run_where(&passes, &mut rates, &mut Cursor::default(), &is_open, &finish)?.or_stopped()?;
        unconverged = left.into_inner();
        log::debug!("pass {pass}: {unconverged} features have not converged");
        if unconverged == 0 {
            break;
        }
    }
    Ok(Findings { features: findings.into_iter().filter_map(OnceLock::into_inner).collect(), unconverged })
}
