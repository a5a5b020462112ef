//! The only way into the kernels from other crates.
//!
//! Generic code is compiled again in each crate that calls it, and the kernels take minutes. These functions
//! are not generic, so the kernels are compiled once, here.

use topicstream_store::codec::Malformed;

use super::Score;
use super::dense::DenseStep;
use super::fused::FusedPass;
use super::information::Information;
use super::isa::Isa;
use super::lanes::Scalar;
use super::moments::Moments;
use super::multipliers::MultiplierSums;
use super::solve::Solve;

/// `f32` or `f64`, with the kernels that exist in both precisions.
pub trait Real: Scalar {
    fn solve(isa: Isa, kernel: Solve<Self>) -> Result<Score, Malformed>;
    fn moments(isa: Isa, kernel: Moments<Self>) -> Result<(), Malformed>;
}

macro_rules! compile_for {
    ($precision:ty) => {
        impl Real for $precision {
            #[inline(never)]
            fn solve(isa: Isa, kernel: Solve<Self>) -> Result<Score, Malformed> {
                isa.run(kernel)
            }

            #[inline(never)]
            fn moments(isa: Isa, kernel: Moments<Self>) -> Result<(), Malformed> {
                isa.run(kernel)
            }
        }
    };
}

compile_for!(f32);
compile_for!(f64);

impl Isa {
    pub fn solve<T: Real>(self, kernel: Solve<T>) -> Result<Score, Malformed> {
        T::solve(self, kernel)
    }

    pub fn moments<T: Real>(self, kernel: Moments<T>) -> Result<(), Malformed> {
        T::moments(self, kernel)
    }

    #[inline(never)]
    pub fn dense_step(self, kernel: DenseStep) -> Vec<f32> {
        self.run(kernel)
    }

    #[inline(never)]
    pub fn information(self, kernel: Information) -> Vec<Vec<f64>> {
        self.run(kernel)
    }

    #[inline(never)]
    pub fn multiplier_sums(self, kernel: MultiplierSums) {
        self.run(kernel)
    }

    #[inline(never)]
    pub fn fused_pass(self, kernel: FusedPass) -> Result<[f64; 2], Malformed> {
        self.run(kernel)
    }
}
