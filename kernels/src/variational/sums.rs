//! Sums over a line's nonzeros where both factors are uncertain, with the topics along the lanes.
//!
//! A row's last vector runs on into the next row. Such lanes meet zeros in a product, and their sums are dropped.

use crate::lanes::{Lanes, MOST_LANES, numbers, numbers_mut};
use crate::rowwise::Nonzeros;
use crate::{FLOOR, FixedRows};

/// The nonzeros whose rates are found before their rows are summed, which are then still in the first-level cache.
const SLICE: usize = 2 * MOST_LANES;

/// The factor that is held fixed: its means a, and their relative variances in a table of the same shape.
#[derive(Clone, Copy)]
pub struct UncertainRows<'a, T> {
    pub(super) means: FixedRows<'a, T>,
    variances: FixedRows<'a, T>,
}

impl<'a, T> UncertainRows<'a, T> {
    pub fn new(means: FixedRows<'a, T>, variances: FixedRows<'a, T>) -> Self {
        let shape = |rows: &FixedRows<T>| (rows.k, rows.stride, rows.last_row);
        assert_eq!(shape(&means), shape(&variances));
        Self { means, variances }
    }
}

/// One line's sums, each with a number for every topic.
#[derive(Clone, Copy)]
pub struct Sums<'a, S> {
    /// Σ a y/μ.
    pub slopes: &'a [S],
    /// Σ v a y/μ: how much raising an entry lowers the counts' v, by taking shares from the other topics.
    pub reliefs: &'a [S],
    /// Σ y a²/μ².
    pub diagonal: &'a [S],
    /// Σ c y a²/μ², with the relative variances c of the fixed factor.
    pub doubts: &'a [S],
}

pub struct Summer<'a, L: Lanes> {
    lanes: L,
    other: UncertainRows<'a, L::T>,
    /// The line's own means and relative variances.
    own: [Vec<L::V>; 2],
    /// In the order of the fields of [`Sums`].
    sums: [Vec<L::V>; 4],
}

impl<'a, L: Lanes> Summer<'a, L> {
    #[inline(always)]
    pub fn new(lanes: L, other: UncertainRows<'a, L::T>) -> Self {
        let row = vec![lanes.constant(0.0); other.means.k.div_ceil(L::N)];
        let own = [row.clone(), row.clone()];
        Self { lanes, other, own, sums: [row.clone(), row.clone(), row.clone(), row] }
    }

    /// One vector of a row's means, and of its variances.
    ///
    /// # Safety
    /// `offset` comes from [`Nonzeros::hold`] for the means, and a row has this `part`.
    #[inline(always)]
    unsafe fn load(&self, offset: u32, part: usize) -> [L::V; 2] {
        let at = offset as usize + part * L::N;
        let UncertainRows { means, variances } = self.other;
        // SAFETY: both tables have that row, and a vector's worth to spare after their last.
        unsafe {
            [
                means.values.as_ptr().add(at).cast::<L::V>().read_unaligned(),
                variances.values.as_ptr().add(at).cast::<L::V>().read_unaligned(),
            ]
        }
    }

    /// μ of the vector of nonzeros whose `offsets` come first, and with `SLOPES` their v.
    #[inline(always)]
    fn rates<const SLOPES: bool>(&self, offsets: &[u32]) -> [L::V; 2] {
        let l = self.lanes;
        let [mut rates, mut spreads] = [[l.constant(0.0); MOST_LANES]; 2];
        for (part, (&b, &c)) in self.own[0].iter().zip(&self.own[1]).enumerate() {
            for (lane, (&offset, &ahead)) in offsets[..L::N].iter().zip(&offsets[SLICE..][..L::N]).enumerate()
            {
                if (part * size_of::<L::V>()).is_multiple_of(64) {
                    let ahead = ahead as usize + part * L::N;
                    l.prefetch(self.other.means.values.as_ptr().wrapping_add(ahead));
                    l.prefetch(self.other.variances.values.as_ptr().wrapping_add(ahead));
                }
                // SAFETY: these are a held line's offsets.
                let [a, other_c] = unsafe { self.load(offset, part) };
                let share = l.mul(a, b);
                rates[lane] = l.add(rates[lane], share);
                if SLOPES {
                    spreads[lane] = l.fma(l.mul(share, share), l.add(c, other_c), spreads[lane]);
                }
            }
        }
        let rates = l.add(l.sums(&rates), l.constant(FLOOR));
        [rates, if SLOPES { l.quotient(l.sums(&spreads), l.mul(rates, rates)) } else { l.constant(0.0) }]
    }

    /// Adds the rows at `offsets`, which have the `weights` y/μ, v y/μ and y/μ².
    #[inline(always)]
    fn add_rows<const SLOPES: bool>(&mut self, offsets: &[u32], weights: &[[L::T; SLICE]; 3]) {
        let l = self.lanes;
        for part in 0..self.own[0].len() {
            let [slopes, reliefs, diagonal, doubts] = &self.sums;
            let mut sums = [slopes[part], reliefs[part], diagonal[part], doubts[part]];
            for (place, &offset) in offsets.iter().enumerate().take(SLICE) {
                // SAFETY: these are a held line's offsets.
                let [a, other_c] = unsafe { self.load(offset, part) };
                if SLOPES {
                    sums[0] = l.fma(a, l.splat(weights[0][place]), sums[0]);
                    sums[1] = l.fma(a, l.splat(weights[1][place]), sums[1]);
                }
                let square = l.mul(l.mul(a, l.splat(weights[2][place])), a);
                sums[2] = l.add(sums[2], square);
                sums[3] = l.fma(square, other_c, sums[3]);
            }
            for (total, sum) in self.sums.iter_mut().zip(sums) {
                total[part] = sum;
            }
        }
    }

    /// Takes a line's rates and sums at the means `b` with the relative variances `c`. Without `SLOPES`, the
    /// first two sums are left at zero.
    #[inline(always)]
    pub fn sum<const SLOPES: bool>(
        &mut self,
        line: &mut Nonzeros<L>,
        b: &[L::T],
        c: &[L::T],
    ) -> Sums<'_, L::T> {
        let l = self.lanes;
        let k = self.other.means.k;
        numbers_mut::<L>(&mut self.own[0])[..k].copy_from_slice(b);
        numbers_mut::<L>(&mut self.own[1])[..k].copy_from_slice(c);
        for sums in &mut self.sums {
            sums.fill(l.constant(0.0));
        }
        let mut weights = [[L::T::default(); SLICE]; 3];
        for start in (0..line.length).step_by(SLICE) {
            let end = line.length.min(start + SLICE);
            for (place, vector) in (start / L::N..end.div_ceil(L::N)).enumerate() {
                let [rates, spreads] = self.rates::<SLOPES>(&line.offsets[vector * L::N..]);
                line.rates[vector] = rates;
                let ratio = l.quotient(line.counts[vector], rates);
                for (slots, weight) in
                    weights.iter_mut().zip([ratio, l.mul(ratio, spreads), l.quotient(ratio, rates)])
                {
                    slots[place * L::N..][..L::N].copy_from_slice(numbers::<L>(&[weight]));
                }
            }
            self.add_rows::<SLOPES>(&line.offsets[start..end], &weights);
        }
        let [slopes, reliefs, diagonal, doubts] = &self.sums;
        Sums {
            slopes: &numbers::<L>(slopes)[..k],
            reliefs: &numbers::<L>(reliefs)[..k],
            diagonal: &numbers::<L>(diagonal)[..k],
            doubts: &numbers::<L>(doubts)[..k],
        }
    }
}
