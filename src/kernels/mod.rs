//! The arithmetic of the subproblems, on decoded counts. No I/O happens here.

mod gather;
mod hessian;
mod lanes;
mod line;
mod moments;
pub mod newton;
mod panel;
mod quadratic;
#[cfg(any(test, feature = "testing"))]
pub mod reference;
pub mod sample;
mod solve;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::marker::PhantomData;

use serde::{Deserialize, Serialize};
use topicstream_formats::{Error, Result};

use self::lanes::Lanes;
pub use self::lanes::Real;
pub use self::moments::{Entries, Moments, Sums};
pub use self::solve::{Problem, Solve};

/// The least value of a factor, and what is added to rates and curvatures.
pub const FLOOR: f64 = 1e-15;
/// What an EM step adds to rates instead: it must hand out a count in full even where μ is tiny.
const EM_OFFSET: f64 = 1e-25;
/// Numbers that must be readable after a factor's last row, because rows are loaded in blocks.
pub const SPARE: usize = 3;

/// The work done on one subproblem.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Steps {
    /// EM steps, which come first.
    pub em: u8,
    /// Sweeps of coordinate descent; there are none without an EM step.
    pub sweeps: u8,
    /// Leave out of the sweeps the coordinates that are at the floor and pushed against it.
    pub skip_settled: bool,
    /// Newton steps that replace the last EM step and the sweeps. A line for which one is too costly,
    /// or fails, takes those instead.
    pub newton: u8,
}

impl Steps {
    pub const NONE: Self = Self { em: 0, sweeps: 0, skip_settled: false, newton: 0 };
    pub const EM: Self = Self { em: 4, ..Self::NONE };
    pub const CD: Self = Self { em: 1, sweeps: 4, ..Self::NONE };
}

/// How well some lines are fitted.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Score {
    /// Σ y log(y/μ) over the nonzeros.
    pub divergence: f64,
    /// The largest |b ∂loss/∂b|.
    pub kkt: f64,
}

impl Score {
    pub fn add(&mut self, other: Self) {
        *self = Self { divergence: self.divergence + other.divergence, kkt: self.kkt.max(other.kkt) };
    }
}

/// The factor that is held fixed.
#[derive(Clone, Copy)]
pub struct Other<'a, T> {
    values: &'a [T],
    k: usize,
    last_row: u32,
    /// Values are raised to this as they are read, unless it was given as zero.
    floor: Option<T>,
}

impl<'a, T: Real> Other<'a, T> {
    /// `values` holds `rows` rows of `k`, and then [`SPARE`] more numbers.
    pub fn new(values: &'a [T], rows: usize, k: usize, floor: f64) -> Self {
        assert!(rows > 0 && k > 0 && values.len() >= rows * k + SPARE && rows * k <= u32::MAX as usize);
        Self { values, k, last_row: (rows - 1) as u32, floor: (floor > 0.0).then(|| T::from_f64(floor)) }
    }
}

/// Work that is compiled once for each instruction set.
pub trait Kernel<T: Real> {
    type Output;

    fn run<L: Lanes<T = T>>(self, lanes: L) -> Self::Output;
}

struct Launch<T, K>(K, PhantomData<T>);

impl<T: Real, K: Kernel<T>> pulp::WithSimd for Launch<T, K> {
    type Output = K::Output;

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, simd: S) -> K::Output {
        self.0.run(T::lanes(simd))
    }
}

/// An instruction set that this processor has.
#[derive(Clone, Copy, Debug)]
pub enum Isa {
    #[cfg(target_arch = "x86_64")]
    Avx512(pulp::x86::V4),
    #[cfg(target_arch = "x86_64")]
    Avx2(pulp::x86::V3),
    #[cfg(target_arch = "aarch64")]
    Neon(pulp::aarch64::Neon),
    Portable,
}

impl Isa {
    /// All that this processor has, fastest first.
    pub fn available() -> Vec<Self> {
        let found = [
            #[cfg(target_arch = "x86_64")]
            pulp::x86::V4::try_new().map(Self::Avx512),
            #[cfg(target_arch = "x86_64")]
            pulp::x86::V3::try_new().map(Self::Avx2),
            #[cfg(target_arch = "aarch64")]
            pulp::aarch64::Neon::try_new().map(Self::Neon),
            Some(Self::Portable),
        ];
        found.into_iter().flatten().collect()
    }

    /// The one called `name`, if this processor has it.
    pub fn named(name: &str) -> Option<Self> {
        Self::available().into_iter().find(|isa| isa.name() == name)
    }

    /// The one that `TOPICSTREAM_KERNEL` names, or else the fastest.
    pub fn choose() -> Result<Self> {
        let Ok(name) = std::env::var("TOPICSTREAM_KERNEL") else { return Ok(Self::available()[0]) };
        Self::named(&name).ok_or_else(|| {
            let names: Vec<&str> = Self::available().into_iter().map(Self::name).collect();
            let cause = format!("TOPICSTREAM_KERNEL is {name:?}, which this processor does not have");
            Error::setting(cause, format!("unset it, or choose from {}", names.join(", ")))
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            #[cfg(target_arch = "aarch64")]
            Self::Neon(_) => "neon",
            Self::Portable => "portable",
        }
    }

    pub fn run<T: Real, K: Kernel<T>>(self, kernel: K) -> K::Output {
        let launch = Launch(kernel, PhantomData);
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(simd) => pulp::Simd::vectorize(simd, launch),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(simd) => pulp::Simd::vectorize(simd, launch),
            #[cfg(target_arch = "aarch64")]
            Self::Neon(simd) => pulp::Simd::vectorize(simd, launch),
            Self::Portable => pulp::Simd::vectorize(pulp::Scalar::new(), launch),
        }
    }
}
