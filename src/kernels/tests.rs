//! Every kernel, on every instruction set of this processor, against the scalar reference.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::RngExt;
use topicstream_formats::Rows;
use topicstream_formats::codec::{Decoder, encode};

use super::reference::Line;
use super::*;
use crate::random::{Purpose, stream};
use crate::solver::Factor;

const WIDTH: usize = 400;

struct Case {
    other: Factor<f64>,
    sums: Vec<f64>,
    start: Factor<f64>,
    rows: Rows,
    bytes: Vec<u8>,
}

impl Case {
    /// Lines of every kind: empty, short enough to share a vector, and long.
    fn new(seed: u64, k: usize) -> Self {
        let factor =
            |rows, purpose| crate::fit::start::random_factor::<f32>(rows, k, seed, purpose).cast::<f64>();
        let (mut rng, mut rows) = (stream(seed, Purpose::Thinning, 0), Rows::default());
        for _ in 0..rng.random_range(1..60) {
            let density = [0.0, 0.01, 0.1, 0.3, 1.0][rng.random_range(0..5)];
            for index in 0..WIDTH as u32 {
                if rng.random_bool(density) {
                    rows.push(index, f64::from(rng.random_range(1..20)));
                }
            }
            rows.end_line();
        }
        let (other, bytes) =
            (factor(WIDTH, Purpose::StartW), encode(&rows.ends, &rows.indices, &rows.values));
        Self {
            sums: other.column_sums(0.0),
            other,
            start: factor(rows.ends.len(), Purpose::StartH),
            rows,
            bytes,
        }
    }

    fn line(&self, line: usize) -> Line<'_> {
        let (indices, counts) = self.rows.line(line);
        Line { other: self.other.values(), sums: &self.sums, indices, counts }
    }

    fn decoder<T: Real>(&self) -> Decoder<'_, T> {
        Decoder::new(&self.bytes, self.rows.ends.len(), WIDTH as u32, WIDTH as u32).unwrap()
    }

    fn check_solve<T: Real>(&self, isa: Isa, steps: Steps, tolerance: f64) {
        let (other, mut found) = (self.other.cast::<T>(), self.start.cast::<T>());
        let sums: Vec<T> = self.sums.iter().map(|&sum| T::from_f64(sum)).collect();
        let problem =
            Problem { other: other.other(0..WIDTH, 0.0), sums: &sums, steps, first_free: 0, score: true };
        let kernel = Solve {
            problem,
            decoder: self.decoder(),
            unknowns: found.values_mut(),
            pseudo: None,
            divergences: &mut [],
        };
        let (score, found, mut expected) = (isa.run(kernel).unwrap(), found.cast::<f64>(), Score::default());
        for line in 0..self.rows.ends.len() {
            let mut b = self.start.row(line).to_vec();
            self.line(line).solve(&mut b, steps);
            let scale = b.iter().sum::<f64>() + 1e-9;
            for (found, b) in found.row(line).iter().zip(&b) {
                assert!((found - b).abs() <= tolerance * scale, "{}: {found} against {b}", isa.name());
            }
            expected.add(self.line(line).score(found.row(line)));
        }
        let scale = tolerance * (self.rows.values.iter().sum::<f64>() + 1.0) / 100.0;
        assert!((score.divergence - expected.divergence).abs() <= scale, "{score:?} against {expected:?}");
        assert!((score.kkt - expected.kkt).abs() <= scale, "{score:?} against {expected:?}");
    }

    fn check_moments<T: Real>(&self, isa: Isa, tolerance: f64) {
        let (other, at, k, lines) =
            (self.other.cast::<T>(), self.start.cast::<T>(), self.sums.len(), self.rows.ends.len());
        let topics = vec![(0..k as u16).rev().step_by(2).collect::<Vec<_>>(); lines];
        let mut sums = Sums::new(lines, k, &topics);
        let (other, at) = (other.other(0..WIDTH, 0.0), Some(at.values()));
        isa.run(Moments {
            other,
            decoder: self.decoder(),
            at,
            topics: &topics,
            divergence: false,
            sums: &mut sums,
        })
        .unwrap();
        let is_close =
            |(found, expected): (&f64, f64)| (found - expected).abs() <= tolerance * expected + 1e-20;
        for line in 0..lines {
            let (reference, b, topics) = (self.line(line), self.start.row(line), &topics[line]);
            assert!(sums.slopes[line * k..].iter().zip(reference.slopes(b)).all(is_close));
            let pairs =
                (0..topics.len()).flat_map(|p| (0..=p).map(move |q| (topics[p].into(), topics[q].into())));
            assert!(
                sums.hessians[line].iter().zip(pairs.map(|(p, q)| reference.hessian(b, p, q))).all(is_close)
            );
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 60, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn solvers_match_the_reference(seed: u64, k in 1usize..40) {
        let case = Case::new(seed, k);
        for isa in Isa::available() {
            for steps in [Steps::NONE, Steps::EM, Steps::CD, Steps { skip_settled: true, ..Steps::CD }] {
                case.check_solve::<f64>(isa, steps, 1e-9);
                case.check_solve::<f32>(isa, steps, 1e-3);
            }
        }
    }

    #[test]
    fn moments_match_the_reference(seed: u64, k in 1usize..40) {
        let case = Case::new(seed, k);
        for isa in Isa::available() {
            case.check_moments::<f64>(isa, 1e-12);
            case.check_moments::<f32>(isa, 1e-5);
        }
    }
}
