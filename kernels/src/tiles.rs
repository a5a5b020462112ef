//! The default route's kernels for lines that are cut into tiles: sums that add up across tiles, and steps from them.

use topicstream_store::codec::{Decoder, Line, Malformed};

use super::lanes::{Lanes, Scalar, lane};
use super::overlaps::Overlaps;
use super::quasi_newton::{Step, StepRule};
use super::rowwise::{Nonzeros, Rowwise};
use super::{FLOOR, FixedRows, Kernel, LineValues, Sums};

/// No pass over a line can check its step here. With less damping, a few lines overshoot for ever.
const DAMPING: f64 = 0.05;

/// The kernel that adds a chunk to the slopes and diagonals of `sums`.
pub struct AddTile<'a, 'b, T> {
    pub other: FixedRows<'a, T>,
    pub decoder: Decoder<'b, T>,
    /// A row for each line, at which to take the sums. `None` asks for the plain product X·A, which has no diagonals.
    pub at: Option<&'a [T]>,
    pub sums: &'a mut Sums,
}

#[inline(always)]
pub(super) fn add<T: Scalar>(totals: &mut [f64], terms: &[T]) {
    for (total, &term) in totals.iter_mut().zip(terms) {
        *total += term.into();
    }
}

impl<T: Scalar> Kernel<T> for AddTile<'_, '_, T> {
    type Output = Result<(), Malformed>;

    #[inline(always)]
    fn run<L: Lanes<T = T>>(mut self, lanes: L) -> Self::Output {
        let k = self.other.k;
        let mut rowwise = Rowwise::new(lanes, self.other);
        let mut nonzeros = Nonzeros::new();
        let Sums { slopes, diagonals, .. } = self.sums;
        diagonals.resize(self.at.map_or(0, <[T]>::len), 0.0);
        for (line, slopes) in slopes.chunks_mut(k).enumerate() {
            let (indices, values) = self.decoder.line()?;
            if indices.is_empty() {
                continue;
            }
            nonzeros.hold(lanes, self.other, Line { indices, values, unweighted: None });
            if let Some(at) = self.at {
                rowwise.set_b(&at[line * k..][..k]);
                rowwise.sum::<true>(&mut nonzeros);
                add(&mut diagonals[line * k..], rowwise.diagonal());
            } else {
                rowwise.product(&nonzeros);
            }
            add(slopes, rowwise.slopes());
        }
        Ok(())
    }
}

/// The kernel that takes a damped quasi-Newton step on each row of `unknowns`, from its complete `totals`. The other
/// fields are like those of [`super::Descend`].
pub struct StepFromSums<'a, T> {
    pub overlaps: &'a Overlaps<T>,
    pub first_free: usize,
    pub totals: &'a Sums,
    pub unknowns: &'a mut [T],
    pub sums: LineValues<'a, T>,
    pub pseudo: Option<&'a [T]>,
}

impl<T: Scalar> Kernel<T> for StepFromSums<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<L: Lanes<T = T>>(self, lanes: L) {
        let Self { overlaps, first_free, totals, .. } = self;
        let k = overlaps.k();
        let mut step = Step::new(lanes, k);
        for (rows, first) in self.unknowns.chunks_mut(L::N * k).zip((0..).step_by(L::N)) {
            step.set_terms(first..first + rows.len() / k, self.sums, self.pseudo);
            for (place, row) in rows.chunks(k).enumerate() {
                let start = (first + place) * k;
                step.set_line(place, row, &totals.slopes[start..], &totals.diagonals[start..]);
            }
            step.take(StepRule { overlaps, first_free, damping: DAMPING }, FLOOR);
            for (place, row) in rows.chunks_mut(k).enumerate() {
                for (b, topic) in row.iter_mut().zip(&step.topics) {
                    *b = lane::<L>(&topic.next, place);
                }
            }
        }
    }
}
