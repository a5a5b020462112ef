//! The kernels of a variational fit's passes: for cells, which are whole lines, and for features, which may be cut into tiles.

use topicstream_store::codec::{Decoder, Line, Malformed};

use super::step::{Stepper, Subproblems, relative_variance};
use super::sums::{Summer, Sums, UncertainRows};
use crate::lanes::{Lanes, Scalar};
use crate::rowwise::Nonzeros;
use crate::tiles::add;
use crate::{Kernel, Score};

/// Sets the relative variances `c` that are best for the means `b`. A line's `weight` multiplies its whole loss, and so
/// is divided out of its information.
#[inline(always)]
fn set_variances<T: Scalar, S: Scalar>(c: &mut [T], b: &[T], shapes: &[T], diagonal: &[S], weight: T) {
    for (((c, &b), &shape), &diagonal) in c.iter_mut().zip(b).zip(shapes).zip(diagonal) {
        *c = relative_variance((shape + b * T::from_f64(diagonal.into()) * b) / weight);
    }
}

/// ½ Σ y v over a line.
#[inline(always)]
fn spread<T: Scalar>(b: &[T], c: &[T], Sums { diagonal, doubts, .. }: Sums<T>) -> f64 {
    let mut total = T::default();
    for (((&b, &c), &diagonal), &doubt) in b.iter().zip(c).zip(diagonal).zip(doubts) {
        total = total + b * (c * diagonal + doubt) * b;
    }
    0.5 * total.into()
}

/// The kernel that steps each whole line of a chunk, and scores the result. The weighted divergence includes ½ Σ y v.
pub struct DescendUncertain<'a, 'b, T> {
    pub other: UncertainRows<'a, T>,
    pub problems: Subproblems<'a, T>,
    /// With none, nothing is changed, and the score has the KKT residual too.
    pub steps: u8,
    pub decoder: Decoder<'b, T>,
    pub means: &'a mut [T],
    pub variances: &'a mut [T],
}

impl<T: Scalar> Kernel<T> for DescendUncertain<'_, '_, T> {
    type Output = Result<Score, Malformed>;

    #[inline(always)]
    fn run<L: Lanes<T = T>>(mut self, lanes: L) -> Self::Output {
        let Self { other, problems, steps, .. } = self;
        let k = other.means.k;
        let one = T::from_f64(1.0);
        let (mut summer, mut stepper) = (Summer::new(lanes, other), Stepper::new(lanes, k));
        let mut held: Vec<Nonzeros<L>> = (0..L::N).map(|_| Nonzeros::new()).collect();
        let mut score = Score::default();
        let groups = self.means.chunks_mut(L::N * k).zip(self.variances.chunks_mut(L::N * k));
        for ((means, variances), first) in groups.zip((0..).step_by(L::N)) {
            let lines = &mut held[..means.len() / k];
            let numbers = first..first + lines.len();
            for line in lines.iter_mut() {
                line.hold(lanes, other.means, self.decoder.whole_line()?);
            }
            for step in 0..steps.max(1) {
                for (place, line) in lines.iter_mut().enumerate() {
                    let (b, c) = (&means[place * k..][..k], &mut variances[place * k..][..k]);
                    let sums = summer.sum::<true>(line, b, c);
                    stepper.set_line(place, b, c, sums);
                    if steps == 0 {
                        score.divergence.weighted += spread(b, c, sums);
                    } else if step + 1 < steps {
                        set_variances(c, b, &problems.shapes[(first + place) * k..], sums.diagonal, one);
                    }
                }
                score.kkt = score.kkt.max(stepper.take(problems, numbers.clone()));
                for (place, b) in means.chunks_mut(k).enumerate().filter(|_| steps > 0) {
                    stepper.write_line(place, b);
                }
            }
            for (place, line) in lines.iter_mut().enumerate() {
                if steps > 0 {
                    let (b, c) = (&means[place * k..][..k], &mut variances[place * k..][..k]);
                    let sums = summer.sum::<false>(line, b, c);
                    set_variances(c, b, &problems.shapes[(first + place) * k..], sums.diagonal, one);
                    score.divergence.weighted += spread(b, c, sums);
                }
                score.divergence.add(line.divergence(lanes));
            }
        }
        Ok(score)
    }
}

/// The kernel that adds a chunk to the sums of its lines. Each line has 2 K numbers in every table: in `at` its means and
/// relative variances, among the slopes its slopes and reliefs, and among the diagonals its diagonal and doubts.
pub struct AddUncertainTile<'a, 'b, T> {
    pub other: UncertainRows<'a, T>,
    pub decoder: Decoder<'b, T>,
    pub at: &'a [T],
    pub sums: &'a mut crate::Sums,
}

impl<T: Scalar> Kernel<T> for AddUncertainTile<'_, '_, T> {
    type Output = Result<(), Malformed>;

    #[inline(always)]
    fn run<L: Lanes<T = T>>(mut self, lanes: L) -> Self::Output {
        let k = self.other.means.k;
        let mut summer = Summer::new(lanes, self.other);
        let mut line = Nonzeros::new();
        let crate::Sums { slopes, diagonals, .. } = self.sums;
        diagonals.resize(self.at.len(), 0.0);
        let totals = slopes.chunks_mut(2 * k).zip(diagonals.chunks_mut(2 * k));
        for (at, (slopes, diagonals)) in self.at.chunks(2 * k).zip(totals) {
            let (indices, values) = self.decoder.line()?;
            if indices.is_empty() {
                continue;
            }
            line.hold(lanes, self.other.means, Line { indices, values, unweighted: None });
            let sums = summer.sum::<true>(&mut line, &at[..k], &at[k..]);
            add(slopes, sums.slopes);
            add(&mut slopes[k..], sums.reliefs);
            add(diagonals, sums.diagonal);
            add(&mut diagonals[k..], sums.doubts);
        }
        Ok(())
    }
}

/// The kernel that steps each line from the complete `totals` of [`AddUncertainTile`], whose layout `rows` has too. The
/// variances follow from an estimate of the diagonal after the step. Without a step nothing changes, and it returns the KKT residual.
pub struct StepUncertain<'a, T> {
    pub problems: Subproblems<'a, T>,
    pub weights: &'a [T],
    pub totals: &'a crate::Sums,
    pub rows: &'a mut [T],
}

impl<T: Scalar> Kernel<T> for StepUncertain<'_, T> {
    type Output = f64;

    #[inline(always)]
    fn run<L: Lanes<T = T>>(self, lanes: L) -> f64 {
        let Self { problems, weights, totals, rows } = self;
        let k = problems.shapes.len() / weights.len();
        let (free, takes_step) = (problems.first_free, problems.overlaps.is_some());
        let mut stepper = Stepper::new(lanes, k);
        let (mut before, mut diagonal) = (vec![T::default(); k], vec![0.0; k]);
        let mut kkt: f64 = 0.0;
        for (rows, first) in rows.chunks_mut(L::N * 2 * k).zip((0..).step_by(L::N)) {
            for (row, line) in rows.chunks(2 * k).zip(first..) {
                let (b, c) = row.split_at(k);
                let (slopes, reliefs) = totals.slopes[line * 2 * k..].split_at(k);
                let (diagonal, doubts) = totals.diagonals[line * 2 * k..].split_at(k);
                stepper.set_line(line - first, b, c, Sums { slopes, reliefs, diagonal, doubts });
            }
            kkt = kkt.max(stepper.take(problems, first..first + rows.len() / (2 * k)));
            for (row, line) in rows.chunks_mut(2 * k).zip(first..).filter(|_| takes_step) {
                let (b, c) = row.split_at_mut(k);
                before.copy_from_slice(b);
                stepper.write_line(line - first, b);
                let sums = totals.slopes[line * 2 * k..].iter().zip(&totals.diagonals[line * 2 * k..]);
                for (((slot, &old), &new), (&slope, &diagonal)) in
                    diagonal.iter_mut().zip(&before).zip(&*b).zip(sums)
                {
                    // The rates grow by about the entry's change times the mean a/μ, which is the diagonal over the slope.
                    let growth = 1.0 + (new.into() - old.into()) * diagonal / (slope + f64::MIN_POSITIVE);
                    *slot = diagonal / (growth * growth).max(1e-4);
                }
                set_variances(
                    &mut c[free..],
                    &b[free..],
                    &problems.shapes[line * k + free..],
                    &diagonal[free..],
                    weights[line],
                );
            }
        }
        kkt
    }
}
