//! Turns each feature's tests into estimates that allow for its dispersion, and shrinks them.
//!
//! A fold change against a rate near zero would be decided by the pseudocount. So each rate r is replaced by
//! √(r² + (d/2)² + (r₀/100)²), where d is the rise in r that would add 1 to the deviance, widened by the
//! overdispersion, and r₀ is the feature's overall rate. The standard error is the log fold change over the test's z.

use std::f64::consts::LN_2;

use rayon::prelude::*;

use super::adaptive::{self, Estimate, Prior, Shrunk};
use super::dispersion::Dispersions;
use super::refit::Finding;

/// Below this, z says too little to give a standard error.
const LEAST_Z: f64 = 0.5;
/// A rate below this share of the feature's overall rate is decided by errors in L, which was fitted to
/// the same counts, and by ambient RNA.
const LEAST_RATE: f64 = 0.01;
/// The estimate of a feature without counts.
const NOTHING: Estimate = Estimate { value: 0.0, error: 1e3 };

pub struct Shrinkage<'a> {
    findings: &'a [Finding],
    dispersions: &'a Dispersions,
    priors: [Prior; 2],
}

/// `spread` is the standard error that the rates' own uncertainties give.
fn estimate(ratio: f64, z: f64, spread: f64) -> Estimate {
    let value = if ratio.log2() * z > 0.0 { ratio.log2() } else { 0.0 };
    let error = if z.abs() > LEAST_Z && value != 0.0 { value / z } else { spread / LN_2 };
    Estimate { value, error: error.max(1e-9) }
}

/// The estimates against the null rate and against the closest topic.
fn estimates(findings: &[Finding], dispersions: &Dispersions, feature: usize, topic: usize) -> [Estimate; 2] {
    let Finding { null_rate, counts, topics, .. } = &findings[feature];
    if *counts == 0.0 || topics.len() == 1 {
        return [NOTHING; 2];
    }
    let own = topics[topic];
    let [inflation, other_inflation] =
        [topic, own.closest as usize].map(|topic| dispersions.inflation(feature, topic));
    let raised = |topic: usize, inflation: f64| {
        let reach = f64::from(topics[topic].reach) * inflation.sqrt();
        let rate = topics[topic].rate.hypot(reach / 2.0).hypot(LEAST_RATE * null_rate);
        (rate, reach / rate)
    };
    let (rate, spread) = raised(topic, inflation);
    let (other_rate, other_spread) = raised(own.closest as usize, other_inflation);
    // The closest topic is itself uncertain. If the nearest rate on the other side of this one were in truth
    // closer, the fold change would have the other sign.
    let is_above = own.least_extreme.lfc > 0.0;
    let distance = |other: &usize| (topics[*other].rate - own.rate).abs();
    let opposite =
        (0..topics.len()).filter(|&other| other != topic && (topics[other].rate > own.rate) == is_above);
    let surest =
        opposite.min_by(|a, b| distance(a).total_cmp(&distance(b))).map_or(f64::INFINITY, |opposite| {
            let (far_rate, far_spread) = raised(opposite, dispersions.inflation(feature, opposite));
            ((far_rate / rate).ln().abs() - (rate / other_rate).ln().abs()).max(0.0)
                / (2.0 * spread).hypot(other_spread).hypot(far_spread)
        });
    let z = own.least_extreme.z / inflation.max(other_inflation).sqrt();
    let mut closest = estimate(rate / other_rate, z, spread.hypot(other_spread));
    closest.error = closest.error.max(closest.value.abs() / surest.max(LEAST_Z));
    // Overdispersion grows with the rate, so a rate below the null rate is given that of the null rate.
    let at_null = 1.0 + (inflation - 1.0) * (null_rate / own.rate).max(1.0);
    let most = (0..topics.len()).map(|topic| dispersions.inflation(feature, topic)).fold(1.0, f64::max);
    [estimate(rate / null_rate, own.null.z / at_null.min(most).sqrt(), spread), closest]
}

impl<'a> Shrinkage<'a> {
    /// Fits one prior for each kind of fold change, over all features and topics.
    pub fn fit(findings: &'a [Finding], dispersions: &'a Dispersions) -> Self {
        let k = findings[0].topics.len();
        let filled = || (0..findings.len()).filter(|&feature| findings[feature].counts > 0.0);
        let step = (filled().count() * k).div_ceil(adaptive::SAMPLE).max(1);
        let prior = |kind: usize| {
            let sample = filled().step_by(step).flat_map(|feature| {
                (0..k).map(move |topic| estimates(findings, dispersions, feature, topic)[kind])
            });
            Prior::fit(sample)
        };
        Self { findings, dispersions, priors: rayon::join(|| prior(0), || prior(1)).into() }
    }

    /// Each feature's fold changes in `topic`: against the null rate, and against the closest topic.
    pub fn of_topic(&self, topic: usize) -> Vec<[Shrunk; 2]> {
        let shrink = |feature| {
            let estimates = estimates(self.findings, self.dispersions, feature, topic);
            [0, 1].map(|kind| self.priors[kind].shrink(estimates[kind]))
        };
        (0..self.findings.len()).into_par_iter().map(shrink).collect()
    }
}
