//! Tests on one feature's rates, from approximate profile likelihoods.
//!
//! A Wald test on the log scale has no power where a rate is near zero, which is just where the best
//! markers are. Instead each rate's profile deviance is modelled as that of a Poisson count on top of
//! a background, matched to the exact slope and curvature at the estimate.

use std::f64::consts::LN_2;

use bytemuck::{Pod, Zeroable};
use nalgebra::DMatrix;

use crate::analysis::statistics::{self, invert};

/// Counts added to each feature in each topic, which keeps rates above zero.
pub const PSEUDOCOUNT: f64 = 0.01;

/// What the tests need to know of L and the cell sizes.
pub struct Design {
    /// For each topic, how fast the variance of its rate grows with the rate itself.
    pub own_variance: Vec<f64>,
    /// For each topic, Var(rate − null rate) / Var(rate) if all the topics have the same rate.
    pub unshared: Vec<f64>,
}

impl Design {
    /// The design for a feature whose exposure is this many times the cells' sizes.
    pub fn with_exposure(&self, scale: f64) -> Self {
        Self {
            own_variance: self.own_variance.iter().map(|variance| variance / scale).collect(),
            unshared: self.unshared.clone(),
        }
    }
}

/// One topic's rate against another rate.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Contrast {
    /// The log2 fold change.
    pub lfc: f64,
    /// Its standard error, from the curvature.
    pub se: f64,
    /// The signed root of the deviance at no change.
    pub z: f64,
}

/// A feature's rate in one topic, and its tests.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct TopicRate {
    pub rate: f64,
    /// Against the feature's share of all counts.
    pub null: Contrast,
    /// Against the other topic whose rate is closest.
    pub least_extreme: Contrast,
    /// That other topic.
    pub closest: u32,
    /// How far the rate can rise before its deviance reaches 1.
    pub reach: f32,
}

impl TopicRate {
    /// For a feature of which only the pseudocount is known, or a topic that gets no markers.
    pub fn untested(rate: f64) -> Self {
        let nothing = Contrast { se: PSEUDOCOUNT.sqrt().recip() / LN_2, ..Contrast::default() };
        Self { rate, null: nothing, least_extreme: nothing, closest: 0, reach: 0.0 }
    }
}

/// A rate's approximate profile.
struct Profile {
    rate: f64,
    /// The curvature of the data's profile log-likelihood.
    precision: f64,
    /// The rate plus the background that the other topics put under it.
    level: f64,
}

/// x − log(1 + x).
fn excess(x: f64) -> f64 {
    if x.abs() < 1e-4 { x * x * (0.5 - x / 3.0) } else { x - libm::log1p(x.max(f64::EPSILON - 1.0)) }
}

impl Profile {
    fn new(rate: f64, variance: f64, own_variance: f64) -> Self {
        let precision = (variance.recip() - PSEUDOCOUNT / rate.powi(2)).max(1e-9 / variance);
        Self { rate, precision, level: rate.max((precision * own_variance).recip()) }
    }

    fn deviance(&self, at: f64) -> f64 {
        let change = at - self.rate;
        2.0 * (PSEUDOCOUNT * excess(change / self.rate)
            + self.precision * self.level.powi(2) * excess(change / self.level))
    }

    /// Half the derivative of the deviance.
    fn slope(&self, at: f64) -> f64 {
        let change = at - self.rate;
        change * (PSEUDOCOUNT / (self.rate * at) + self.precision * self.level / (self.level + change))
    }

    fn reach(&self) -> f32 {
        let mut low = 1e-9 * self.rate;
        // The pseudocount alone gives a deviance of 1 within this.
        let mut high = self.rate / PSEUDOCOUNT;
        for _ in 0..12 {
            let middle = (low * high).sqrt();
            if self.deviance(self.rate + middle) < 1.0 { low = middle } else { high = middle }
        }
        high as f32
    }

    /// The least deviance at which this rate and the other are equal.
    fn deviance_of_equality(&self, other: &Self) -> f64 {
        let mut low = self.rate.min(other.rate);
        let mut high = self.rate.max(other.rate);
        for _ in 0..20 {
            let middle = (low * high).sqrt();
            if self.slope(middle) + other.slope(middle) < 0.0 { low = middle } else { high = middle }
        }
        self.deviance(high) + other.deviance(high)
    }
}

/// For each topic, its contrast with the `null` rate and with the topic whose rate is closest.
/// `hessian` is the packed lower triangle of the data's observed information.
pub fn test(rates: &[f64], hessian: &[f64], null: f64, design: &Design) -> Box<[TopicRate]> {
    let k = rates.len();
    let prior = |p: usize, q: usize| if p == q { PSEUDOCOUNT / rates[p].powi(2) } else { 0.0 };
    let covariance = invert(DMatrix::from_fn(k, k, |p, q| {
        hessian[p.max(q) * (p.max(q) + 1) / 2 + p.min(q)] + prior(p, q)
    }));
    let profiles: Vec<Profile> =
        (0..k).map(|p| Profile::new(rates[p], covariance[(p, p)], design.own_variance[p])).collect();
    let relative = |p: usize, q: usize| covariance[(p, q)] / (rates[p] * rates[q]);
    let contrast = |ratio: f64, variance: f64, deviance: f64| Contrast {
        lfc: ratio.log2(),
        se: variance.max(0.0).sqrt() / LN_2,
        z: deviance.max(0.0).sqrt().copysign(ratio - 1.0),
    };
    let both = |p: usize| {
        let distance = |q: &usize| (rates[p] / rates[*q]).max(rates[*q] / rates[p]);
        let Some(q) = (0..k).filter(|&q| q != p).min_by(|a, b| distance(a).total_cmp(&distance(b))) else {
            return TopicRate {
                rate: rates[p],
                null: Contrast::default(),
                least_extreme: Contrast::default(),
                closest: 0,
                reach: profiles[p].reach(),
            };
        };
        let apart = covariance[(p, p)] + covariance[(q, q)];
        let correlated = apart / (apart - 2.0 * covariance[(p, q)]).max(0.5 * apart);
        let variance = relative(p, p) + relative(q, q) - 2.0 * relative(p, q);
        TopicRate {
            rate: rates[p],
            closest: q as u32,
            reach: profiles[p].reach(),
            null: contrast(rates[p] / null, relative(p, p), profiles[p].deviance(null) / design.unshared[p]),
            least_extreme: contrast(
                rates[p] / rates[q],
                variance,
                profiles[p].deviance_of_equality(&profiles[q]) * correlated,
            ),
        }
    };
    (0..k).map(both).collect()
}

/// The false discovery rates of two-sided tests.
pub fn false_discovery_rates(z: &[f64]) -> Vec<f64> {
    statistics::false_discovery_rates(z.iter().map(|z| 2.0 * statistics::normal_tail(z.abs())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn separate_groups_give_the_exact_likelihood_ratio_even_at_zero() {
        // Two groups of cells with exposure 1000 each, and counts 30 and 0.
        let rates = [30.01 / 1000.0, 0.01 / 1000.0];
        let design = Design { own_variance: vec![1e-3; 2], unshared: vec![0.5; 2] };
        let between = test(&rates, &[30.0 / rates[0].powi(2), 0.0, 0.0], 0.015, &design)[0].least_extreme;
        assert!((between.z - (2.0 * 30.0 * LN_2).sqrt()).abs() < 0.02, "{between:?}");
        assert!((between.lfc - 3001.0_f64.log2()).abs() < 1e-9);
    }
}
