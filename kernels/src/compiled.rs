//! The only way into the kernels from other crates.
//!
//! Generic code is compiled again in each crate that calls it, and the kernels take minutes. These functions
//! are not generic, so the kernels are compiled once, here.

use topicstream_store::codec::Malformed;

use super::Score;
use super::combine::Combine;
use super::dense::{DenseStep, FixedColumns, HoldFixed};
use super::descend::Descend;
use super::isa::Isa;
use super::lanes::Scalar;
use super::moments::Moments;
use super::multipliers::MultiplierSums;
use super::overlaps::Products;
use super::solve::Solve;
use super::tiles::{AddTile, StepFromSums};
use super::variational::{AddUncertainTile, DescendUncertain, GammaDivergence, StepUncertain};

/// Declares [`Real`] with a function for each of these kernels, and gives [`Isa`] a method that calls it.
macro_rules! in_both_precisions {
    ($($name:ident: $kernel:ident -> $output:ty,)*) => {
        /// `f32` or `f64`, with the kernels that exist in both precisions.
        pub trait Real: Scalar {
            $(fn $name(isa: Isa, kernel: $kernel<Self>) -> $output;)*
        }

        impl Real for f32 {
            $(#[inline(never)]
            fn $name(isa: Isa, kernel: $kernel<Self>) -> $output {
                isa.run(kernel)
            })*
        }

        impl Real for f64 {
            $(#[inline(never)]
            fn $name(isa: Isa, kernel: $kernel<Self>) -> $output {
                isa.run(kernel)
            })*
        }

        impl Isa {
            $(pub fn $name<T: Real>(self, kernel: $kernel<T>) -> $output {
                T::$name(self, kernel)
            })*
        }
    };
}

in_both_precisions! {
    solve: Solve -> Result<Score, Malformed>,
    moments: Moments -> Result<(), Malformed>,
    descend: Descend -> Result<Score, Malformed>,
    add_tile: AddTile -> Result<(), Malformed>,
    combine: Combine -> (),
    products: Products -> Vec<f64>,
    step_from_sums: StepFromSums -> (),
    descend_uncertain: DescendUncertain -> Result<Score, Malformed>,
    add_uncertain_tile: AddUncertainTile -> Result<(), Malformed>,
    step_uncertain: StepUncertain -> f64,
    divergence: GammaDivergence -> f64,
}

impl Isa {
    #[inline(never)]
    pub fn hold_fixed(self, kernel: HoldFixed) -> FixedColumns {
        self.run(kernel)
    }

    #[inline(never)]
    pub fn dense_step(self, kernel: DenseStep) -> Vec<f32> {
        self.run(kernel)
    }

    #[inline(never)]
    pub fn multiplier_sums(self, kernel: MultiplierSums) {
        self.run(kernel)
    }
}
