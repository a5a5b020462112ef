//! The arithmetic of the subproblems, on decoded counts. No I/O happens here.

mod combine;
mod compiled;
pub mod dense;
mod descend;
mod gather;
mod hessian;
mod isa;
mod lanes;
mod line;
mod moments;
pub mod multipliers;
pub mod newton;
pub mod overlaps;
mod panel;
pub mod quadratic;
mod quasi_newton;
pub mod reference;
mod rowwise;
mod solve;
mod tiles;
pub mod variational;
#[cfg(target_arch = "x86_64")]
mod x86;

use bytemuck::{Pod, Zeroable};

pub use self::combine::Combine;
pub use self::compiled::Real;
pub use self::descend::{Descend, Descent};
pub use self::isa::Isa;
use self::isa::Kernel;
use self::lanes::Scalar;
pub use self::line::Problem;
pub use self::moments::{Moments, Sums};
pub use self::solve::{LineValues, Solve};
pub use self::tiles::{AddTile, StepFromSums};

/// The least value of a factor, and what is added to rates and curvatures. It is fastTopics' value.
pub const FLOOR: f64 = 1e-15;
/// What an EM step adds to rates instead: it must hand out a count in full even where μ is tiny.
const EM_OFFSET: f64 = 1e-25;
/// Numbers that must be readable after a factor's last row, because rows are loaded in whole vectors.
pub const SPARE: usize = lanes::MOST_LANES - 1;

/// The work done on one subproblem.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Steps {
    /// EM steps, which come first.
    pub em: u8,
    /// Sweeps of coordinate descent; there are none without an EM step.
    pub sweeps: u8,
    /// Whether the sweeps pass over topics that are at the floor and would not leave it.
    pub skip_settled: bool,
    /// Newton steps that replace the last EM step and the sweeps. A line for which one is too costly,
    /// or fails, takes those instead, and so do all lines under a prior or beside fixed topics.
    pub newton: u8,
}

impl Steps {
    pub const NONE: Self = Self { em: 0, sweeps: 0, skip_settled: false, newton: 0 };
    pub const EM: Self = Self { em: 4, ..Self::NONE };
    pub const CD: Self = Self { em: 1, sweeps: 4, ..Self::NONE };
}

/// Σ y log(y/μ) over some nonzeros.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Divergence {
    /// With y the counts times any weights, as they are fitted.
    pub weighted: f64,
    /// With each term divided by its weight, which makes it that of the counts themselves.
    pub unweighted: f64,
}

impl Divergence {
    /// That of counts without weights.
    pub fn plain(value: f64) -> Self {
        Self { weighted: value, unweighted: value }
    }

    pub fn add(&mut self, other: Self) {
        self.weighted += other.weighted;
        self.unweighted += other.unweighted;
    }
}

/// How well some lines are fitted.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Score {
    pub divergence: Divergence,
    /// The largest |b ∂loss/∂b|.
    pub kkt: f64,
}

impl Score {
    pub fn add(&mut self, other: Self) {
        self.divergence.add(other.divergence);
        self.kkt = self.kkt.max(other.kkt);
    }
}

/// Some rows of the factor that is held fixed while the other is solved for: A in the formulas.
#[derive(Clone, Copy)]
pub struct FixedRows<'a, T> {
    values: &'a [T],
    k: usize,
    /// The numbers from the start of one row to the next.
    stride: usize,
    last_row: u32,
    /// Values are raised to this as they are gathered into a panel. Only a schedule's momentum makes them negative.
    floor: Option<T>,
}

impl<'a, T: Scalar> FixedRows<'a, T> {
    /// `values` holds `rows` rows of `k`, and then [`SPARE`] more numbers.
    pub fn new(values: &'a [T], rows: usize, k: usize, floor: Option<f64>) -> Self {
        Self { floor: floor.map(T::from_f64), ..Self::spaced(values, rows, k, k) }
    }

    /// Like [`Self::new`], for rows that are padded with zeros to `stride` numbers.
    pub fn spaced(values: &'a [T], rows: usize, k: usize, stride: usize) -> Self {
        assert!(rows > 0 && (1..=stride).contains(&k));
        assert!(values.len() >= rows * stride + SPARE && rows * stride <= u32::MAX as usize);
        Self { values, k, stride, last_row: (rows - 1) as u32, floor: None }
    }

    /// Reads the rows in order, which brings them into the cache far faster than a kernel's scattered reads.
    pub fn bring_into_cache(&self) {
        let values = &self.values[..(self.last_row as usize + 1) * self.stride];
        values.iter().step_by(64 / size_of::<T>()).for_each(|&value| _ = std::hint::black_box(value));
    }
}
