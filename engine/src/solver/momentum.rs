//! How far an iteration extrapolates: it goes on from x' to x' + β (x' − x).
//!
//! The default route raises β only slowly beyond ½. Both factors are extrapolated and each follows the other, so slow
//! directions see a momentum of 2β, which is unstable above 1. Extrapolating one factor by more did no better.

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
            Self::Tuned => beta.value = (beta.value + ((0.5 - beta.value) * 0.6).max(0.015)).min(0.95),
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
    fn rejections_end_in_a_plain_step_that_is_taken() {
        let mut beta = Beta { value: 0.95, ..Beta::default() };
        (0..9).for_each(|_| Momentum::Tuned.reject(&mut beta));
        assert!(beta.value == 0.0 && Momentum::Tuned.accepts(7.0, 7.0) && !Momentum::Tuned.accepts(7.1, 7.0));
        assert!(!Momentum::Published.accepts(7.0, 7.0));
    }
}
