//! How far an iteration extrapolates: it goes on from x' to x' + β (x' − x).

/// The rule by which β changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Momentum {
    /// That of Ang and Gillis (2019), with the constants of fastTopics.
    Published,
    /// β rises quickly from 0.1 to ½, and slowly beyond. Both factors are extrapolated and each then
    /// follows the other, so where lines are solved exactly the momentum is 2β, which is unstable above 1.
    /// Short lines are not solved exactly, and gain from more. The low start is because the first steps
    /// are corrections that need no repeating.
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
            beta.value = (beta.value + ((0.5 - beta.value) * 0.3).max(0.015)).min(0.95);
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
