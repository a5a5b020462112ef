//! How far an iteration extrapolates: it goes on from x' to x' + β (x' − x).

/// The rule by which β changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Momentum {
    /// That of Ang and Gillis (2019), with the constants of fastTopics.
    Published,
    /// β rises quickly from 0 to ½, and slowly beyond. Both factors are extrapolated, and each is then
    /// fitted to the other. Where lines are solved exactly the two add up to 2β, which is unstable above 1.
    /// Short lines are not solved exactly, and gain from more. The first step has none, because it mostly
    /// corrects the start, and says little of the direction to the optimum.
    Tuned,
    /// Nesterov's: β is t/(t + 3) after t accepted steps, and only the factor that is updated first is
    /// extrapolated. Near an optimum this settles sooner, provided that the lines are solved exactly.
    Nesterov,
}

/// The state of the rule.
#[derive(Clone, Copy, Debug)]
pub struct Beta {
    pub value: f64,
    /// The value after the last accepted step.
    pub last_good: f64,
    pub most: f64,
}

impl Default for Beta {
    fn default() -> Self {
        Self { value: 0.5, last_good: 0.5, most: 0.99 }
    }
}

impl Momentum {
    /// An extrapolated entry keeps at least this share of its value. The published rule has no such
    /// guard, so its share is small enough that only the floor acts.
    pub(super) fn guard(self) -> f64 {
        if self == Self::Published { 1e-21 } else { 0.1 }
    }

    /// The β of the factor that is updated second.
    pub(super) fn for_second(self, beta: Beta) -> f64 {
        if self == Self::Nesterov { 0.0 } else { beta.value }
    }

    pub(super) fn start(self, beta: &mut Beta) {
        if self != Self::Published {
            beta.value = 0.0;
        }
    }

    /// Whether a step that ends at `loss` is taken, after one that ended at `last`. A rejected step
    /// without momentum comes out the same again, and is then taken, so that the fit moves on.
    pub(super) fn accepts(self, loss: f64, last: f64) -> bool {
        loss < last || (self != Self::Published && loss == last)
    }

    pub(super) fn accept(self, beta: &mut Beta) {
        match self {
            Self::Published => {
                beta.value = beta.most.min(1.1 * beta.value);
                beta.last_good = beta.value;
                beta.most = (1.05 * beta.most).min(0.99);
            }
            Self::Tuned => beta.value = (beta.value + ((0.5 - beta.value) * 0.3).max(0.015)).min(0.95),
            // This is β with t one higher.
            Self::Nesterov => beta.value = ((1.0 + 2.0 * beta.value) / (4.0 - beta.value)).min(0.95),
        }
    }

    pub(super) fn reject(self, beta: &mut Beta) {
        beta.value *= if self != Self::Published && beta.value < 0.1 { 0.0 } else { 0.75 };
        beta.most = beta.last_good;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nesterov_s_momentum_counts_the_accepted_steps() {
        let mut beta = Beta::default();
        Momentum::Nesterov.start(&mut beta);
        for t in (0..20).map(f64::from) {
            assert!((beta.value - t / (t + 3.0)).abs() < 1e-12 && Momentum::Nesterov.for_second(beta) == 0.0);
            Momentum::Nesterov.accept(&mut beta);
        }
    }

    #[test]
    fn rejections_end_in_a_plain_step_that_is_taken() {
        for momentum in [Momentum::Tuned, Momentum::Nesterov] {
            let mut beta = Beta { value: 0.95, ..Beta::default() };
            (0..9).for_each(|_| momentum.reject(&mut beta));
            assert!(beta.value == 0.0 && momentum.accepts(7.0, 7.0) && !momentum.accepts(7.1, 7.0));
        }
        assert!(!Momentum::Published.accepts(7.0, 7.0));
    }
}
