//! Vector arithmetic over either precision and any instruction set.
//!
//! Everything here is inlined into the function that [`super::Isa`] compiles for each instruction
//! set. Closures would not be, so the kernels use none in their loops.

use std::ops::{Add, Div, Mul, Sub};

use bytemuck::Pod;
use pulp::Simd;
use topicstream_store::codec::Value;

/// The widest vector's lanes.
pub const MOST_LANES: usize = 16;

/// `f32` or `f64`.
pub trait Scalar:
    Value
    + Pod
    + PartialOrd
    + Send
    + Sync
    + Into<f64>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
{
    /// Its vectors under the instruction set `S`.
    type Lanes<S: Simd>: Lanes<T = Self>;
    /// Terms of the series that give a logarithm to full precision.
    const LOG_TERMS: usize;

    /// Starts vector arithmetic.
    fn lanes<S: Simd>(simd: S) -> Self::Lanes<S>;
    /// Splits a positive normal number into m in [√½, √2) and e, such that it equals m·2^e.
    fn split(self) -> (Self, Self);
}

/// Lane-wise operations.
pub trait Lanes: Copy {
    type T: Scalar;
    type V: Pod;
    const N: usize = size_of::<Self::V>() / size_of::<Self::T>();

    fn splat(self, value: Self::T) -> Self::V;
    fn add(self, a: Self::V, b: Self::V) -> Self::V;
    fn sub(self, a: Self::V, b: Self::V) -> Self::V;
    fn mul(self, a: Self::V, b: Self::V) -> Self::V;
    fn div(self, a: Self::V, b: Self::V) -> Self::V;
    fn max(self, a: Self::V, b: Self::V) -> Self::V;
    fn min(self, a: Self::V, b: Self::V) -> Self::V;
    fn sqrt(self, a: Self::V) -> Self::V;
    /// a·b + c.
    fn fma(self, a: Self::V, b: Self::V, c: Self::V) -> Self::V;
    fn sum(self, a: Self::V) -> Self::T;
    fn largest(self, a: Self::V) -> Self::T;

    #[inline(always)]
    fn constant(self, value: f64) -> Self::V {
        self.splat(Self::T::from_f64(value))
    }

    /// a/b to within a few units in the last place, by the fastest means.
    #[inline(always)]
    fn quotient(self, a: Self::V, b: Self::V) -> Self::V {
        #[cfg(target_arch = "x86_64")]
        if size_of::<Self::V>() == 64 {
            // SAFETY: 64-byte vectors exist only where AVX-512 was detected.
            return unsafe { super::x86::quotient::<Self::T, Self::V>(a, b) };
        }
        self.div(a, b)
    }

    /// a/b; in single precision perhaps only to 14 bits.
    #[inline(always)]
    fn rough_quotient(self, a: Self::V, b: Self::V) -> Self::V {
        #[cfg(target_arch = "x86_64")]
        if size_of::<Self::V>() == 64 && size_of::<Self::T>() == 4 {
            // SAFETY: 64-byte vectors exist only where AVX-512 was detected.
            return self
                .mul(a, bytemuck::cast(unsafe { std::arch::x86_64::_mm512_rcp14_ps(bytemuck::cast(b)) }));
        }
        self.quotient(a, b)
    }

    /// The sum of each of the first `N` vectors, one to a lane.
    #[inline(always)]
    fn sums(self, vectors: &[Self::V; MOST_LANES]) -> Self::V {
        #[cfg(target_arch = "x86_64")]
        if size_of::<Self::V>() >= 32 && size_of::<Self::T>() == 4 {
            // SAFETY: vectors this wide exist only where their instruction set was detected.
            return unsafe { super::x86::sums(vectors) };
        }
        let mut sums = self.constant(0.0);
        for (sum, &vector) in lanes_mut::<Self>(&mut sums).iter_mut().zip(vectors) {
            *sum = self.sum(vector);
        }
        sums
    }

    /// Starts to bring `place`, which may be any address, into the cache.
    #[inline(always)]
    fn prefetch(self, _place: *const Self::T) {
        // SAFETY: every x86-64 processor has this instruction, and it never faults.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_place.cast())
        }
    }

    /// Transposes four numbers from each of `N` places into four vectors.
    ///
    /// # Safety
    /// `offsets` has `N` elements, and `base` is readable from each offset to three places past it.
    #[inline(always)]
    unsafe fn gather4(self, base: *const Self::T, offsets: &[u32]) -> [Self::V; 4] {
        #[cfg(target_arch = "x86_64")]
        if size_of::<Self::V>() >= 32 {
            // SAFETY: vectors this wide exist only where their instruction set was detected.
            return unsafe { super::x86::gather4::<Self::T, Self::V>(base, offsets) };
        }
        let mut out = [self.constant(0.0); 4];
        for (topic, vector) in out.iter_mut().enumerate() {
            for (slot, offset) in lanes_mut::<Self>(vector).iter_mut().zip(offsets) {
                // SAFETY: promised by the caller.
                *slot = unsafe { *base.add(*offset as usize + topic) };
            }
        }
        out
    }

    /// The natural logarithm of positive normal numbers: e·ln 2 + 2·atanh((m − 1)/(m + 1)).
    #[inline(always)]
    fn ln(self, x: Self::V) -> Self::V {
        let mut mantissa = x;
        let mut exponent = x;
        for (m, e) in lanes_mut::<Self>(&mut mantissa).iter_mut().zip(lanes_mut::<Self>(&mut exponent)) {
            (*m, *e) = m.split();
        }
        let one = self.constant(1.0);
        let s = self.quotient(self.sub(mantissa, one), self.add(mantissa, one));
        let square = self.mul(s, s);
        let mut series = self.constant(2.0 / (2 * Self::T::LOG_TERMS - 1) as f64);
        for term in (0..Self::T::LOG_TERMS - 1).rev() {
            series = self.fma(series, square, self.constant(2.0 / (2 * term + 1) as f64));
        }
        self.fma(exponent, self.constant(std::f64::consts::LN_2), self.mul(s, series))
    }
}

/// The numbers in a vector.
#[inline(always)]
pub fn lanes_mut<L: Lanes>(vector: &mut L::V) -> &mut [L::T] {
    bytemuck::cast_slice_mut(std::slice::from_mut(vector))
}

/// The numbers in some vectors.
#[inline(always)]
pub fn numbers<L: Lanes>(vectors: &[L::V]) -> &[L::T] {
    bytemuck::cast_slice(vectors)
}

#[inline(always)]
pub fn numbers_mut<L: Lanes>(vectors: &mut [L::V]) -> &mut [L::T] {
    bytemuck::cast_slice_mut(vectors)
}

/// The number in one of a vector's lanes.
#[inline(always)]
pub fn lane<L: Lanes>(vector: &L::V, place: usize) -> L::T {
    numbers::<L>(std::slice::from_ref(vector))[place]
}

/// The number in a vector's first lane.
#[inline(always)]
pub fn first<L: Lanes>(mut vector: L::V) -> f64 {
    lanes_mut::<L>(&mut vector)[0].into()
}

macro_rules! forward {
    ($($name:ident => $op:ident),*) => {$(
        #[inline(always)]
        fn $name(self, a: Self::V, b: Self::V) -> Self::V {
            self.0.$op(a, b)
        }
    )*};
}

macro_rules! precision {
    ($lanes:ident, $t:ident, $bits:ident, $terms:literal, $vector:ident,
     $splat:ident, $fma:ident, $sum:ident, $largest:ident, $sqrt:ident, $($binary:tt)*) => {
        #[derive(Clone, Copy)]
        pub struct $lanes<S>(S);

        impl Scalar for $t {
            type Lanes<S: Simd> = $lanes<S>;
            const LOG_TERMS: usize = $terms;

            #[inline(always)]
            fn lanes<S: Simd>(simd: S) -> $lanes<S> {
                $lanes(simd)
            }

            #[inline(always)]
            fn split(self) -> (Self, Self) {
                const SHIFT: u32 = $t::MANTISSA_DIGITS - 1;
                let bits = self.to_bits() as $bits;
                let exponent = bits.wrapping_sub(std::$t::consts::FRAC_1_SQRT_2.to_bits() as $bits) >> SHIFT;
                ($t::from_bits(bits.wrapping_sub(exponent << SHIFT) as _), exponent as i32 as $t)
            }
        }

        impl<S: Simd> Lanes for $lanes<S> {
            type T = $t;
            type V = S::$vector;

            forward!($($binary)*);

            #[inline(always)]
            fn splat(self, value: $t) -> Self::V {
                self.0.$splat(value)
            }
            #[inline(always)]
            fn fma(self, a: Self::V, b: Self::V, c: Self::V) -> Self::V {
                self.0.$fma(a, b, c)
            }
            #[inline(always)]
            fn sqrt(self, a: Self::V) -> Self::V {
                self.0.$sqrt(a)
            }
            #[inline(always)]
            fn sum(self, a: Self::V) -> $t {
                self.0.$sum(a)
            }
            #[inline(always)]
            fn largest(self, a: Self::V) -> $t {
                self.0.$largest(a)
            }
        }
    };
}

precision!(Single, f32, i32, 5, f32s, splat_f32s, mul_add_e_f32s, reduce_sum_f32s, reduce_max_f32s, sqrt_f32s,
    add => add_f32s, sub => sub_f32s, mul => mul_f32s, div => div_f32s, max => max_f32s, min => min_f32s);
precision!(Double, f64, i64, 11, f64s, splat_f64s, mul_add_e_f64s, reduce_sum_f64s, reduce_max_f64s, sqrt_f64s,
    add => add_f64s, sub => sub_f64s, mul => mul_f64s, div => div_f64s, max => max_f64s, min => min_f64s);
