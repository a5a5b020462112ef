//! Hessians from a sample of the nonzeros. They only shape a step: its gradient stays exact, and so
//! does the optimum that the steps lead to.

use super::Scalar;
use super::hessian::scale_triangle;

/// The nonzeros of each column from which the default route estimates its Hessian. On blood cells, this
/// many converged as fast as all of them.
pub const SIZE: usize = 512;

/// The golden ratio's fraction. Its multiples fill the unit interval more evenly than any other number's.
const GOLDEN: f64 = 0.618_033_988_749_895;

/// Evenly spaced nonzeros of some lines, with their counts scaled up to stand for the rest.
pub struct Sample<T> {
    /// The most nonzeros drawn from a line of one chunk.
    quota: usize,
    /// The first nonzero is drawn this share of a step into the line.
    phase: f64,
    /// What is added to the indices of the chunk in hand.
    shift: u32,
    lines: Vec<(Vec<u32>, Vec<T>)>,
}

impl<T: Scalar> Sample<T> {
    /// Each `iteration` draws other nonzeros. A line whose sample understates its curvature overshoots,
    /// and with the same sample each time it would never settle.
    pub fn new(lines: usize, quota: usize, iteration: u64) -> Self {
        let phase = (0.5 + GOLDEN * iteration as f64).fract();
        Self { quota, phase, shift: 0, lines: vec![Default::default(); lines] }
    }

    /// Prepares for a chunk whose indices start this far after the first chunk's.
    pub fn shifted(&mut self, shift: usize) -> &mut Self {
        self.shift = shift as u32;
        self
    }

    #[inline(always)]
    pub fn line(&self, line: usize) -> (&[u32], &[T]) {
        (&self.lines[line].0, &self.lines[line].1)
    }

    /// Draws from a line's entries in the chunk in hand, of which there must be some.
    #[inline(always)]
    pub fn draw(&mut self, line: usize, indices: &[u32], values: &[T]) {
        let step = indices.len().div_ceil(self.quota);
        let (drawn, counts) = &mut self.lines[line];
        let places = ((self.phase * step as f64) as usize..indices.len()).step_by(step);
        let scale = T::from_f64(indices.len() as f64 / places.len() as f64);
        drawn.extend(places.clone().map(|at| indices[at] + self.shift));
        counts.extend(places.map(|at| values[at] * scale));
    }
}

/// Gives a Hessian estimated from a sample its exact diagonal. Topics that the sample overstates are
/// scaled down and the others only gain on the diagonal, so it stays positive definite.
pub fn correct(hessian: &mut [f64], topics: &[u16], diagonal: &[f64]) {
    let entries = || topics.iter().enumerate().map(|(p, &k)| (p * (p + 3) / 2, diagonal[usize::from(k)]));
    let scale =
        |(at, exact): (usize, f64)| if exact < hessian[at] { (exact / hessian[at]).sqrt() } else { 1.0 };
    let scales: Vec<f64> = entries().map(scale).collect();
    scale_triangle(hessian, &scales);
    entries().for_each(|(at, exact)| hessian[at] = exact);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_iterations_draw_every_nonzero() {
        let indices: Vec<u32> = (0..10).collect();
        let mut seen = [false; 10];
        for iteration in 0..8 {
            let mut sample = Sample::new(1, 2, iteration);
            sample.draw(0, &indices, &[3.0_f32; 10]);
            assert_eq!(sample.line(0).1, [15.0; 2]);
            sample.line(0).0.iter().for_each(|&index| seen[index as usize] = true);
        }
        assert_eq!(seen, [true; 10]);
    }

    #[test]
    fn a_sample_is_scaled_down_but_never_up() {
        let mut hessian = [4.0, 6.0, 9.0];
        correct(&mut hessian, &[2, 0], &[100.0, 7.0, 1.0]);
        assert_eq!(hessian, [1.0, 3.0, 100.0]);
    }
}
