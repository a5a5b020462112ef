//! Chooses an instruction set, and runs kernels compiled for it.

use std::marker::PhantomData;

use topicstream_store::{Error, Result};

use super::lanes::{Lanes, Scalar};

/// Work that is compiled once for each instruction set.
pub trait Kernel<T: Scalar> {
    type Output;

    fn run<L: Lanes<T = T>>(self, lanes: L) -> Self::Output;
}

struct Launch<T, K>(K, PhantomData<T>);

impl<T: Scalar, K: Kernel<T>> pulp::WithSimd for Launch<T, K> {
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

    pub(crate) fn run<T: Scalar, K: Kernel<T>>(self, kernel: K) -> K::Output {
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
