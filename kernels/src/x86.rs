//! The operations that the portable SIMD layer lacks, for AVX2 and AVX-512.

use std::arch::x86_64::*;

use bytemuck::{Pod, cast};

/// a/b by an estimated reciprocal and Newton steps: about twice as fast as dividing.
///
/// # Safety
/// `V` is an AVX-512 vector, and the processor has AVX-512F.
#[inline(always)]
pub unsafe fn quotient<T, V: Pod>(a: V, b: V) -> V {
    // SAFETY: promised by the caller.
    unsafe {
        if size_of::<T>() == 4 {
            let estimate = _mm512_rcp14_ps(cast(b));
            let error = _mm512_fnmadd_ps(cast(b), estimate, _mm512_set1_ps(1.0));
            let rough = _mm512_mul_ps(cast(a), estimate);
            return cast(_mm512_fmadd_ps(rough, error, rough));
        }
        let estimate = _mm512_rcp14_pd(cast(b));
        let error = _mm512_fnmadd_pd(cast(b), estimate, _mm512_set1_pd(1.0));
        let rough = _mm512_mul_pd(cast(a), estimate);
        let better = _mm512_fmadd_pd(rough, error, rough);
        cast(_mm512_fmadd_pd(better, _mm512_mul_pd(error, error), better))
    }
}

/// The sum of each of the first vectors, one to a lane. For 16 this takes 45 operations, where summing each alone
/// takes 128.
///
/// # Safety
/// `V` is an AVX2 or AVX-512 vector of `f32` that the processor has.
#[inline(always)]
pub unsafe fn sums<V: Pod>(vectors: &[V; 16]) -> V {
    // Each step adds two halves of each of two vectors, and packs the results into one.
    macro_rules! halve {
        ($from:expr, $count:literal, $add:ident, $low:expr, $high:expr) => {{
            let mut to = [cast(vectors[0]); $count];
            for i in 0..$count {
                let (a, b) = (cast($from[2 * i]), cast($from[2 * i + 1]));
                to[i] = $add($low(a, b), $high(a, b));
            }
            to
        }};
    }
    // SAFETY: promised by the caller.
    unsafe {
        if size_of::<V>() == 64 {
            let eight = halve!(vectors, 8, _mm512_add_ps, _mm512_unpacklo_ps, _mm512_unpackhi_ps);
            let four = halve!(eight, 4, _mm512_add_ps, _mm512_shuffle_ps::<0x44>, _mm512_shuffle_ps::<0xee>);
            let two =
                halve!(four, 2, _mm512_add_ps, _mm512_shuffle_f32x4::<0x88>, _mm512_shuffle_f32x4::<0xdd>);
            cast(halve!(two, 1, _mm512_add_ps, _mm512_shuffle_f32x4::<0x88>, _mm512_shuffle_f32x4::<0xdd>)[0])
        } else {
            let four = halve!(vectors, 4, _mm256_add_ps, _mm256_unpacklo_ps, _mm256_unpackhi_ps);
            let two = halve!(four, 2, _mm256_add_ps, _mm256_shuffle_ps::<0x44>, _mm256_shuffle_ps::<0xee>);
            cast(
                halve!(two, 1, _mm256_add_ps, _mm256_permute2f128_ps::<0x20>, _mm256_permute2f128_ps::<0x31>)
                    [0],
            )
        }
    }
}

/// Transposes four numbers from each lane's place into four vectors.
/// Loads 16 bytes into each 128-bit lane, then transposes within the lanes.
///
/// # Safety
/// `V` is an AVX2 or AVX-512 vector of `T` that the processor has. `offsets` has an element for each
/// lane, and `base` is readable from each offset to three places past it.
#[inline(always)]
pub unsafe fn gather4<T, V: Pod>(base: *const T, offsets: &[u32]) -> [V; 4] {
    macro_rules! transpose {
        ($rows:ident, $low32:ident, $high32:ident, $low64:ident, $high64:ident) => {
            if size_of::<T>() == 4 {
                let a = $rows!(0, 4, 0);
                let b = $rows!(1, 4, 0);
                let c = $rows!(2, 4, 0);
                let d = $rows!(3, 4, 0);
                let ab = cast($low32(a, b));
                let cd = cast($low32(c, d));
                let ba = cast($high32(a, b));
                let dc = cast($high32(c, d));
                [cast($low64(ab, cd)), cast($high64(ab, cd)), cast($low64(ba, dc)), cast($high64(ba, dc))]
            } else {
                let a = cast($rows!(0, 2, 0));
                let b = cast($rows!(1, 2, 0));
                let c = cast($rows!(0, 2, 2));
                let d = cast($rows!(1, 2, 2));
                [cast($low64(a, b)), cast($high64(a, b)), cast($low64(c, d)), cast($high64(c, d))]
            }
        };
    }
    // Volatile, or the compiler keeps sixteen offsets in registers that it then has to spill.
    macro_rules! load {
        ($row:expr, $topic:expr) => {{
            let place = offsets.as_ptr().add($row);
            let offset = if size_of::<V>() / size_of::<T>() == 16 { place.read_volatile() } else { *place };
            _mm_loadu_ps(base.add(offset as usize + $topic).cast())
        }};
    }
    macro_rules! two {
        ($first:expr, $step:expr, $topic:expr) => {
            _mm256_set_m128(load!($first + $step, $topic), load!($first, $topic))
        };
    }
    macro_rules! four {
        ($first:expr, $step:expr, $topic:expr) => {
            _mm512_insertf32x8::<1>(
                _mm512_castps256_ps512(two!($first, $step, $topic)),
                two!($first + 2 * $step, $step, $topic),
            )
        };
    }
    // SAFETY: promised by the caller.
    unsafe {
        if size_of::<V>() == 64 {
            transpose!(four, _mm512_unpacklo_ps, _mm512_unpackhi_ps, _mm512_unpacklo_pd, _mm512_unpackhi_pd)
        } else {
            transpose!(two, _mm256_unpacklo_ps, _mm256_unpackhi_ps, _mm256_unpacklo_pd, _mm256_unpackhi_pd)
        }
    }
}

/// Like [`gather4`] for eight topics, with half as many loads.
///
/// # Safety
/// `V` is an AVX-512 vector of `f32`, and the processor has AVX-512DQ. `offsets` has 16
/// elements, and `base` is readable from each offset to seven places past it.
#[inline(always)]
pub unsafe fn gather8<T, V: Pod>(base: *const T, offsets: &[u32]) -> [V; 8] {
    macro_rules! load {
        ($row:expr) => {
            _mm256_loadu_ps(base.add(offsets.as_ptr().add($row).read_volatile() as usize).cast())
        };
    }
    // SAFETY: promised by the caller.
    unsafe {
        // Each half holds eight rows: topics t and t + 4 of the first four, then of the next four.
        let mut halves = [[_mm512_setzero_ps(); 4]; 2];
        for (half, out) in halves.iter_mut().enumerate() {
            for (i, pair) in out.iter_mut().enumerate() {
                *pair = _mm512_insertf32x8::<1>(
                    _mm512_castps256_ps512(load!(8 * half + i)),
                    load!(8 * half + i + 4),
                );
            }
            let [a, b, c, d] = *out;
            let ab = _mm512_unpacklo_ps(a, b);
            let cd = _mm512_unpacklo_ps(c, d);
            let ba = _mm512_unpackhi_ps(a, b);
            let dc = _mm512_unpackhi_ps(c, d);
            *out = [
                _mm512_shuffle_ps::<0x44>(ab, cd),
                _mm512_shuffle_ps::<0xee>(ab, cd),
                _mm512_shuffle_ps::<0x44>(ba, dc),
                _mm512_shuffle_ps::<0xee>(ba, dc),
            ];
        }
        let mut out = [cast(_mm512_setzero_ps()); 8];
        for topic in 0..4 {
            out[topic] = cast(_mm512_shuffle_f32x4::<0x88>(halves[0][topic], halves[1][topic]));
            out[topic + 4] = cast(_mm512_shuffle_f32x4::<0xdd>(halves[0][topic], halves[1][topic]));
        }
        out
    }
}
