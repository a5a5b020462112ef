//! How far an iteration extrapolates: it goes on from x' to x' + β (x' − x).

/// The rule by which β changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Momentum {
    /// That of Ang and Gillis (2019), with the constants of fastTopics.
    Published,
    /// β rises from 0.1 towards ½. Both factors are extrapolated and each then follows the other, so
    /// the slow directions, which mix topics, get a momentum of 2β, and that is unstable above 1. The
    /// low start is because the first steps are corrections that need no repeating.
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
        if self == Self::Tuned { 0.1 } else { 1e-21 }
    }

    pub(super) fn start(self, beta: &mut Beta) {
        if self == Self::Tuned {
            beta.value = 0.1;
        }
    }

    pub(super) fn accept(self, beta: &mut Beta) {
        if self == Self::Tuned {
            beta.value += (0.5 - beta.value) * 0.3;
        } else {
            beta.value = beta.most.min(1.1 * beta.value);
            beta.last_good = beta.value;
            beta.most = (1.05 * beta.most).min(0.99);
        }
    }

    pub(super) fn reject(self, beta: &mut Beta) {
        beta.value *= 0.75;
        beta.most = beta.last_good;
    }
}
