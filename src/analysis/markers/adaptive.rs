//! Adaptive shrinkage (Stephens 2017): effects are given a prior that is a mixture of normal distributions
//! around zero, and the mixture is fitted to all their estimates.

use crate::analysis::statistics::normal_tail;

/// The prior has a point mass at zero, and normals whose deviations rise from [`NARROWEST`] by this factor
/// to about 20, beyond any log2 fold change.
const COMPONENTS: usize = 16;
const NARROWEST: f64 = 0.03;
const WIDENING: f64 = 1.6;
/// The point mass counts as this many more estimates, which makes the error rates conservative.
const EXTRA_NULLS: f64 = 9.0;
/// Every component counts as this many, so that an effect larger than any in the sample can be believed.
const EXTRA_OTHERS: f64 = 0.01;
/// The EM steps on the mixture's weights. Its density converges sooner, though weight still moves between
/// similar components.
const EM_STEPS: usize = 300;
/// The prior is fitted to at most this many estimates.
pub const SAMPLE: usize = 20_000;
pub const BYTES: usize = SAMPLE * COMPONENTS * size_of::<f64>();

#[derive(Clone, Copy)]
pub struct Estimate {
    pub value: f64,
    /// Its standard error, above zero.
    pub error: f64,
}

/// What is believed of an effect after shrinkage.
#[derive(Clone, Copy, Debug)]
pub struct Shrunk {
    pub mean: f64,
    pub deviation: f64,
    /// The local false sign rate: the chance that the effect is zero, or has the other sign than `mean`.
    pub lfsr: f64,
}

pub struct Prior {
    variances: [f64; COMPONENTS],
    weights: [f64; COMPONENTS],
}

impl Prior {
    /// The likelihood of each component, up to a common factor.
    fn likelihoods(&self, Estimate { value, error }: Estimate) -> [f64; COMPONENTS] {
        let variances = self.variances.map(|variance| variance + error * error);
        let widest = value * value / variances[COMPONENTS - 1];
        variances.map(|variance| libm::exp((widest - value * value / variance) / 2.0) / variance.sqrt())
    }

    /// The chance of each component, given these likelihoods.
    fn chances(&self, likelihoods: &[f64; COMPONENTS]) -> [f64; COMPONENTS] {
        let joint: [f64; COMPONENTS] = std::array::from_fn(|at| self.weights[at] * likelihoods[at]);
        let scale = joint.iter().sum::<f64>().recip();
        joint.map(|chance| chance * scale)
    }

    pub fn fit(estimates: impl Iterator<Item = Estimate>) -> Self {
        let variances = std::array::from_fn(|at| {
            if at == 0 { 0.0 } else { (NARROWEST * WIDENING.powi(at as i32 - 1)).powi(2) }
        });
        // EM starts with most of the weight on zero, which errs towards no effect if it ends early.
        let mut prior = Self {
            variances,
            weights: std::array::from_fn(|at| if at == 0 { COMPONENTS as f64 } else { 0.25 }),
        };
        let likelihoods: Vec<_> = estimates.map(|estimate| prior.likelihoods(estimate)).collect();
        for _ in 0..EM_STEPS {
            let mut counts = [EXTRA_OTHERS; COMPONENTS];
            counts[0] = EXTRA_NULLS;
            for row in &likelihoods {
                counts.iter_mut().zip(prior.chances(row)).for_each(|(count, chance)| *count += chance);
            }
            prior.weights = counts;
        }
        prior
    }

    pub fn shrink(&self, estimate: Estimate) -> Shrunk {
        let Estimate { value, error } = estimate;
        let chances = self.chances(&self.likelihoods(estimate));
        let mut mean = 0.0;
        let mut square = 0.0;
        let mut lfsr = chances[0];
        for (chance, variance) in chances.into_iter().zip(self.variances).skip(1) {
            let kept = variance / (variance + error * error);
            mean += chance * kept * value;
            square += chance * ((kept * value).powi(2) + kept * error * error);
            lfsr += chance * normal_tail(kept.sqrt() * value.abs() / error);
        }
        Shrunk { mean, deviation: (square - mean * mean).max(0.0).sqrt(), lfsr: lfsr.min(1.0) }
    }
}
