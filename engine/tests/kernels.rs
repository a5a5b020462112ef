//! Every kernel, on every instruction set of this processor, against the scalar reference.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::RngExt;
use topicstream_engine::random::{Purpose, stream};
use topicstream_engine::search::start::random_factor;
use topicstream_engine::solver::{Factor, dot};
use topicstream_kernels::reference::Line;
use topicstream_kernels::*;
use topicstream_store::Rows;
use topicstream_store::codec::{Decoder, encode};

const WIDTH: usize = 400;

struct Case {
    other: Factor<f64>,
    sums: Vec<f64>,
    start: Factor<f64>,
    rows: Rows,
    bytes: Vec<u8>,
    /// The prior's pseudo-counts, shaped like `start`.
    pseudo: Option<Factor<f64>>,
    first_free: usize,
    /// Linear terms that differ between the lines, as they do with batches.
    line_sums: Option<Factor<f64>>,
}

impl Case {
    /// Lines of every kind: empty, short enough to share a vector, and long.
    fn new(seed: u64, k: usize) -> Self {
        let factor = |rows, purpose| random_factor::<f32>(rows, k, seed, purpose).cast::<f64>();
        let mut rng = stream(seed, Purpose::Thinning, 0);
        let mut rows = Rows::default();
        for _ in 0..rng.random_range(1..60) {
            let density = [0.0, 0.01, 0.1, 0.3, 1.0][rng.random_range(0..5)];
            for index in 0..WIDTH as u32 {
                if rng.random_bool(density) {
                    rows.push(index, f64::from(rng.random_range(1..20)));
                }
            }
            rows.end_line();
        }
        let other = factor(WIDTH, Purpose::StartW);
        let bytes = encode(&rows.ends, &rows.indices, &rows.values);
        Self {
            sums: other.column_sums(),
            other,
            start: factor(rows.ends.len(), Purpose::StartH),
            rows,
            bytes,
            pseudo: None,
            first_free: 0,
            line_sums: None,
        }
    }

    fn line(&self, line: usize) -> Line<'_> {
        let (indices, counts) = self.rows.line(line);
        Line {
            other: self.other.values(),
            sums: self.line_sums.as_ref().map_or(&self.sums, |sums| sums.row(line)),
            indices,
            counts,
            pseudo: self.pseudo.as_ref().map(|pseudo| pseudo.row(line)),
            first_free: self.first_free,
        }
    }

    fn decoder<T: Real>(&self) -> Decoder<'_, T> {
        Decoder::new(&self.bytes, self.rows.ends.len(), WIDTH as u32, WIDTH as u32).unwrap()
    }

    /// Gives `kernel` the other factor, the unknowns, the linear terms and any pseudo-counts, in its precision.
    fn run<T: Real, R>(
        &self,
        kernel: impl FnOnce(&Factor<T>, &mut [T], LineValues<T>, Option<&[T]>) -> R,
    ) -> (R, Factor<f64>) {
        let mut found = self.start.cast::<T>();
        let sums = self.line_sums.as_ref().map_or(&self.sums[..], Factor::values);
        let sums: Vec<T> = sums.iter().map(|&sum| T::from_f64(sum)).collect();
        let sums =
            if self.line_sums.is_some() { LineValues::PerLine(&sums) } else { LineValues::Shared(&sums) };
        let pseudo = self.pseudo.as_ref().map(Factor::cast::<T>);
        (
            kernel(&self.other.cast(), found.values_mut(), sums, pseudo.as_ref().map(Factor::values)),
            found.cast(),
        )
    }

    fn solve<T: Real>(&self, isa: Isa, steps: Steps) -> (Score, Factor<f64>) {
        self.run::<T, _>(|other, unknowns, sums, pseudo| {
            let other = other.as_stored().all_rows();
            let problem = Problem { other, steps, first_free: self.first_free, is_scored: true };
            isa.solve(Solve { problem, decoder: self.decoder(), unknowns, sums, pseudo }).unwrap()
        })
    }

    fn descend<T: Real>(&self, isa: Isa, steps: u8) -> (Score, Factor<f64>) {
        self.run::<T, _>(|other, unknowns, sums, pseudo| {
            let overlaps = &other.as_stored().overlaps(isa);
            let other = other.as_stored().all_rows();
            let descent = Descent { other, overlaps, steps, first_free: self.first_free, is_scored: true };
            isa.descend(Descend { descent, decoder: self.decoder(), unknowns, sums, pseudo }).unwrap()
        })
    }

    /// Like [`Self::descend`], as if the lines were cut into tiles.
    fn step_from_sums<T: Real>(&self, isa: Isa, steps: u8) -> Factor<f64> {
        let kernel = |other: &Factor<T>, unknowns: &mut [T], sums: LineValues<T>, pseudo: Option<&[T]>| {
            let (overlaps, first_free) = (&other.as_stored().overlaps(isa), self.first_free);
            for _ in 0..steps {
                let totals = &self.tile_sums(isa, Some(unknowns));
                isa.step_from_sums(StepFromSums { overlaps, first_free, totals, unknowns, sums, pseudo });
            }
        };
        self.run(kernel).1
    }

    fn tile_sums<T: Real>(&self, isa: Isa, at: Option<&[T]>) -> Sums {
        let other = self.other.cast::<T>();
        let mut sums = Sums::new(self.start.rows(), other.k(), &[]);
        isa.add_tile(AddTile {
            other: other.as_stored().all_rows(),
            decoder: self.decoder(),
            at,
            sums: &mut sums,
        })
        .unwrap();
        sums
    }

    /// Gives it linear terms that differ between the lines, pseudo-counts and fixed topics.
    fn with_terms(mut self, seed: u64, has_batches: bool, has_prior: bool, fixed: usize) -> Self {
        let (lines, k) = (self.start.rows(), self.start.k());
        self.first_free = fixed.min(k);
        let vary = |line: usize, row: &mut [f64]| {
            (0..k)
                .for_each(|topic| row[topic] = self.sums[topic] * (1.0 + ((line + topic) % 5) as f64 / 50.0))
        };
        self.line_sums = has_batches.then(|| Factor::from_rows(lines, k, vary));
        self.pseudo = has_prior.then(|| random_factor::<f32>(lines, k, seed, Purpose::Restart).cast());
        self
    }

    /// What each line minimises, at its row of `b`.
    fn losses(&self, b: &Factor<f64>) -> Vec<f64> {
        let loss = |number: usize| {
            let (line, b) = (self.line(number), b.row(number));
            let prior: f64 =
                line.pseudo.unwrap_or_default().iter().zip(b).map(|(count, b)| count * b.ln()).sum();
            line.score(b).divergence.weighted + dot(b, line.sums) - prior
        };
        (0..b.rows()).map(loss).collect()
    }

    /// Each line must be within `slack` of the loss that hundreds of sweeps reach, and its fixed topics as they were.
    fn check_optimum(&self, found: &Factor<f64>, slack: f64) {
        let mut best = self.start.clone();
        best.update_rows(|line, b| self.line(line).solve(b, Steps { em: 30, sweeps: 250, ..Steps::NONE }));
        for (line, (loss, least)) in self.losses(found).into_iter().zip(self.losses(&best)).enumerate() {
            assert!(
                loss <= least + slack,
                "line {line} of {} nonzeros: {loss} against {least}",
                self.line(line).counts.len()
            );
            assert_eq!(found.row(line)[..self.first_free], self.start.row(line)[..self.first_free]);
        }
    }

    fn check_score(&self, score: Score, found: &Factor<f64>, tolerance: f64) {
        let mut expected = Score::default();
        (0..found.rows()).for_each(|line| expected.add(self.line(line).score(found.row(line))));
        let scale = tolerance * (self.rows.values.iter().sum::<f64>() + 1.0) / 100.0;
        assert!(
            (score.divergence.weighted - expected.divergence.weighted).abs() <= scale,
            "{score:?} against {expected:?}"
        );
        assert!((score.kkt - expected.kkt).abs() <= scale, "{score:?} against {expected:?}");
    }

    fn check_solve<T: Real>(&self, isa: Isa, steps: Steps, tolerance: f64) {
        let (score, found) = self.solve::<T>(isa, steps);
        for line in 0..self.rows.ends.len() {
            let mut b = self.start.row(line).to_vec();
            self.line(line).solve(&mut b, steps);
            let scale = b.iter().sum::<f64>() + 1e-9;
            for (found, b) in found.row(line).iter().zip(&b) {
                assert!((found - b).abs() <= tolerance * scale, "{}: {found} against {b}", isa.name());
            }
        }
        self.check_score(score, &found, tolerance);
    }

    /// A few Newton steps must reach the optimum of each full line, which as many sweeps are far from.
    fn check_newton<T: Real>(&self, isa: Isa, newton: u8, tolerance: f64) {
        let (score, found) = self.solve::<T>(isa, Steps { em: 1, sweeps: 1, skip_settled: true, newton });
        self.check_score(score, &found, tolerance);
        for line in (0..found.rows()).filter(|&line| self.rows.line(line).0.len() == WIDTH) {
            let b = found.row(line);
            let slopes = self.line(line).slopes(b);
            for (topic, &b) in b.iter().enumerate().skip(self.first_free) {
                let excess = slopes[topic] / self.sums[topic] - 1.0;
                assert!(
                    excess < 1e-5 && (excess > -1e-5 || b < 2.0 * FLOOR),
                    "{}: {excess} at {b}",
                    isa.name()
                );
            }
        }
    }

    fn check_sums<T: Real>(&self, isa: Isa, tolerance: f64) {
        let k = self.sums.len();
        let lines = self.rows.ends.len();
        let topics = &vec![(0..k as u16).rev().step_by(2).collect::<Vec<_>>(); lines];
        let (other, at) = (self.other.cast::<T>(), self.start.cast::<T>());
        let (other, at) = (other.as_stored().all_rows(), at.values());
        let mut sums = Sums::new(lines, k, topics);
        isa.moments(Moments {
            other,
            decoder: self.decoder(),
            at,
            topics,
            divergence: false,
            sums: &mut sums,
        })
        .unwrap();
        let [tile, product] = [Some(at), None].map(|at| self.tile_sums(isa, at));
        let is_close =
            |(found, expected): (&f64, f64)| (found - expected).abs() <= tolerance * expected + 1e-20;
        for (line, topics) in topics.iter().enumerate() {
            let reference = self.line(line);
            let b = self.start.row(line);
            assert!(
                [&sums, &tile]
                    .iter()
                    .all(|sums| sums.slopes[line * k..].iter().zip(reference.slopes(b)).all(is_close))
            );
            let pairs =
                (0..topics.len()).flat_map(|p| (0..=p).map(move |q| (topics[p].into(), topics[q].into())));
            assert!(
                sums.hessians[line].iter().zip(pairs.map(|(p, q)| reference.hessian(b, p, q))).all(is_close)
            );
            // The diagonal only shapes a step, so single precision may take its reciprocals to 14 bits.
            let is_near = |p: usize| {
                (tile.diagonals[line * k + p] - reference.hessian(b, p, p)).abs()
                    <= 10.0 * tolerance * reference.hessian(b, p, p) + 1e-20
            };
            assert!((0..k).all(is_near));
            let entries = || reference.indices.iter().zip(reference.counts);
            let expected = (0..k).map(|p| entries().map(|(&j, y)| y * self.other.row(j as usize)[p]).sum());
            assert!(product.slopes[line * k..].iter().zip(expected).all(is_close));
        }
    }
}

#[test]
fn a_step_spares_the_only_topic_that_explains_a_count() {
    // The first topic alone explains one count, and is a poor way to explain a hundred others.
    let rows = Rows { ends: vec![2], indices: vec![0, 1], values: vec![1.0, 100.0] };
    let topics = |feature: usize| [[1e-3, FLOOR], [0.1, 1.0]].get(feature).copied().unwrap_or([FLOOR; 2]);
    let case = Case {
        other: Factor::from_rows(WIDTH, 2, |feature, row| row.copy_from_slice(&topics(feature))),
        sums: vec![1.0; 2],
        start: Factor::from_rows(1, 2, |_, row| row.fill(10.0)),
        bytes: encode(&rows.ends, &rows.indices, &rows.values),
        rows,
        ..Case::new(0, 2)
    };
    for isa in Isa::available() {
        assert!(case.solve::<f32>(isa, Steps { sweeps: 1, ..Steps::CD }).1.row(0)[0] < 2.0 * FLOOR);
        // The start is first rescaled to 50 of each.
        for found in [case.descend::<f32>(isa, 1).1, case.step_from_sums::<f32>(isa, 1)] {
            assert!((1.0..50.0).contains(&found.row(0)[0]), "{}: {}", isa.name(), found.row(0)[0]);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: std::env::var("PROPTEST_CASES").map_or(60, |cases| cases.parse().unwrap()), rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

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
    fn priors_batches_and_fixed_topics_match_the_reference(seed: u64, k in 1usize..40, has_prior: bool, has_batches: bool, fixed in 0usize..4) {
        let case = Case::new(seed, k).with_terms(seed, has_batches, has_prior, fixed);
        for isa in Isa::available() {
            for steps in [Steps::NONE, Steps::EM, Steps::CD] {
                case.check_solve::<f64>(isa, steps, 1e-9);
                case.check_solve::<f32>(isa, steps, 1e-3);
            }
            let found = case.solve::<f32>(isa, Steps { newton: 2, ..Steps::CD }).1;
            let fixed = ..case.first_free;
            prop_assert!((0..found.rows()).all(|line| found.row(line)[fixed] == case.start.row(line)[fixed]));
        }
    }

    #[test]
    fn entries_at_the_floor_stay_finite_and_can_leave_it(seed: u64, k in 2usize..12) {
        let mut case = Case::new(seed, k);
        // Every other line starts with one topic at the floor, and the rest with all of them there.
        case.start.update_rows(|line, row| row[..if line % 2 == 0 { 1 } else { k }].fill(FLOOR));
        for isa in Isa::available() {
            for steps in [Steps::EM, Steps::CD, Steps { skip_settled: true, newton: 2, ..Steps::CD }] {
                for (score, found) in [case.solve::<f64>(isa, steps), case.solve::<f32>(isa, steps), case.descend::<f64>(isa, 2), case.descend::<f32>(isa, 2)] {
                    prop_assert!(score.divergence.weighted.is_finite() && score.kkt.is_finite());
                    prop_assert!(found.values().iter().all(|&b| b >= 0.999 * FLOOR && b.is_finite()));
                    for (line, (_, counts)) in case.rows.lines().enumerate() {
                        let expected = dot(found.row(line), &case.sums);
                        let total: f64 = counts.iter().sum();
                        prop_assert!((expected - total).abs() <= 0.5 * total + 1e-9, "{expected} for {total} counts");
                    }
                }
            }
        }
    }

    #[test]
    fn rows_below_the_floor_are_read_as_the_floor(seed: u64, k in 1usize..40) {
        let mut case = Case::new(seed, k);
        case.other.update_rows(|j, row| row[j % k] = -0.5);
        let below = case.other.clone();
        case.other.raise_to_floor();
        for isa in Isa::available() {
            let slopes = |other: FixedRows<f64>| {
                let mut sums = Sums::new(case.start.rows(), k, &[]);
                isa.moments(Moments { other, decoder: case.decoder(), at: case.start.values(), topics: &[], divergence: false, sums: &mut sums }).unwrap();
                sums.slopes
            };
            prop_assert_eq!(slopes(below.raised_to_floor().rows(0..WIDTH)), slopes(case.other.as_stored().rows(0..WIDTH)));
        }
    }

    #[test]
    fn newton_steps_reach_the_optimum(seed: u64, k in 1usize..=WIDTH / 16, has_twins: bool) {
        let mut case = Case::new(seed, k);
        if has_twins {
            case.other.update_rows(|_, row| row[0] = row[k - 1]);
            case.sums = case.other.column_sums();
        }
        for isa in Isa::available() {
            case.check_newton::<f64>(isa, 5, 1e-9);
            case.check_newton::<f32>(isa, 5, 1e-3);
        }
    }

    #[test]
    fn quasi_newton_steps_reach_the_optimum_under_any_terms(seed: u64, k in 1usize..24, has_prior: bool, has_batches: bool, has_twins: bool, fixed in 0usize..3) {
        let mut case = Case::new(seed, k);
        if has_twins {
            case.other.update_rows(|_, row| row[0] = row[k - 1]);
            case.sums = case.other.column_sums();
        }
        let case = case.with_terms(seed, has_batches, has_prior, fixed);
        for isa in Isa::available() {
            let (first, then) = (case.losses(&case.start), case.losses(&case.descend::<f32>(isa, 1).1));
            prop_assert!(first.iter().zip(then).all(|(first, then)| then <= first + 1e-3));
            let (score, found) = case.descend::<f32>(isa, 150);
            let expected: f64 = (0..found.rows()).map(|line| case.line(line).score(found.row(line)).divergence.weighted).sum();
            prop_assert!((score.divergence.weighted - expected).abs() <= 1e-5 * (case.rows.values.iter().sum::<f64>() + 1.0));
            case.check_score(case.descend::<f64>(isa, 0).0, &case.start, 1e-9);
            for found in [found, case.descend::<f64>(isa, 150).1, case.step_from_sums::<f32>(isa, 250)] {
                case.check_optimum(&found, 0.01);
            }
        }
    }

    #[test]
    fn dense_steps_score_each_line_and_reach_its_optimum(seed: u64, k in 1usize..40, lines in 1usize..20) {
        let case = Case::new(seed, k);
        let stride = k.next_multiple_of(dense::TILE);
        let padded = |row: &[f64]| (0..stride).map(|topic| row.get(topic).map_or(0.0, |&value| value as f32)).collect::<Vec<_>>();
        // A high power makes the topics distinct.
        let other = Factor::from_rows(WIDTH, k, |j, row: &mut [f64]| row.iter_mut().zip(case.other.row(j)).for_each(|(slot, a)| *slot = a.powi(9)));
        let count = |line: usize, j: usize| ((line + 3) * (j + 1) % 7) as f64;
        let block = |at: usize| count(at / (dense::BLOCK * WIDTH) * dense::BLOCK + at % dense::BLOCK, at / dense::BLOCK % WIDTH) as f32;
        let counts: Vec<f32> = (0..lines.next_multiple_of(dense::BLOCK) * WIDTH).map(block).collect();
        let rows: Vec<f32> = other.values().chunks(k).flat_map(padded).collect();
        let sums = other.column_sums();
        let indices: Vec<u32> = (0..WIDTH as u32).collect();
        for isa in Isa::available() {
            let mut unknowns = padded(&vec![1.0; k]).repeat(lines);
            let fixed = &isa.hold_fixed(dense::HoldFixed { rows: &rows, k });
            let step = |_| isa.dense_step(dense::DenseStep { counts: &counts, other: fixed, unknowns: &mut unknowns, damping: 0.02, first_free: 0, pseudo: None, is_scored: true });
            let losses = (0..40).map(step).last().unwrap();
            for (line, row) in unknowns.chunks(stride).enumerate() {
                let b: Vec<f64> = row[..k].iter().map(|&value| value.into()).collect();
                let counts: Vec<f64> = (0..WIDTH).map(|j| count(line, j)).collect();
                let reference = Line { other: other.values(), sums: &sums, indices: &indices, counts: &counts, pseudo: None, first_free: 0 };
                let term = |(j, &y): (usize, &f64)| {
                    let rate = dot(other.row(j), &b);
                    rate - y + if y > 0.0 { y * (y / rate).ln() } else { 0.0 }
                };
                let loss: f64 = counts.iter().enumerate().map(term).sum();
                prop_assert!((f64::from(losses[line]) - loss).abs() < 1e-3 * loss + 0.01, "{} against {loss}", losses[line]);
                for ((slope, sum), b) in reference.slopes(&b).iter().zip(&sums).zip(&b) {
                    prop_assert!((b * (slope - sum)).abs() < 0.1 && slope / sum < 1.01, "{}: {slope} for {sum} at {b}", isa.name());
                }
            }
        }
    }

    #[test]
    fn rows_that_are_spaced_out_give_the_same_steps(seed: u64, k in 1usize..150) {
        let case = Case::new(seed, k);
        let stride = k.next_multiple_of(16);
        for isa in Isa::available() {
            let spaced = case.run::<f64, _>(|other, unknowns, sums, pseudo| {
                let mut values = vec![0.0; WIDTH * stride + SPARE];
                values.chunks_mut(stride).zip(other.values().chunks(k)).for_each(|(to, from)| to[..k].copy_from_slice(from));
                let overlaps = &other.as_stored().overlaps(isa);
                let descent = Descent { other: FixedRows::spaced(&values, WIDTH, k, stride), overlaps, steps: 2, first_free: 0, is_scored: true };
                isa.descend(Descend { descent, decoder: case.decoder(), unknowns, sums, pseudo }).unwrap()
            });
            // A row's last topics fall in other lanes, so the sums round differently.
            for (found, expected) in spaced.1.values().chunks(k).zip(case.descend::<f64>(isa, 2).1.values().chunks(k)) {
                let total: f64 = expected.iter().sum();
                prop_assert!(found.iter().zip(expected).all(|(found, expected)| (found - expected).abs() <= 1e-9 * total));
            }
        }
    }

    #[test]
    fn products_and_combinations_of_rows_match_their_formulas(seed: u64, k in 1usize..70) {
        let Case { other, sums: scales, .. } = Case::new(seed, k);
        let indices: Vec<u32> = (0..WIDTH as u32).rev().step_by(3).collect();
        let weights: Vec<f64> = indices.iter().map(|&j| f64::from(j % 7)).collect();
        let is_close = |found: f64, expected: f64| (found / expected - 1.0).abs() < 1e-5;
        let single = other.cast::<f32>();
        for isa in Isa::available() {
            let products = single.products(isa, &scales);
            let mut sums = vec![1.0; k];
            isa.combine(Combine { other: single.as_stored().all_rows(), indices: &indices, weights: &weights, sums: &mut sums });
            for p in 0..k {
                let terms = indices.iter().zip(&weights).map(|(&j, weight)| weight * other.row(j as usize)[p]);
                prop_assert!(is_close(sums[p], 1.0 + terms.sum::<f64>()));
                for q in 0..=p {
                    let term = |row: &[f64]| row[p] * scales[p] * row[q] * scales[q] / dot(row, &scales);
                    prop_assert!(is_close(products[p * k + q], other.values().chunks(k).map(term).sum()));
                }
            }
        }
    }

    #[test]
    fn sums_match_the_reference(seed: u64, k in 1usize..100) {
        let case = Case::new(seed, k);
        for isa in Isa::available() {
            case.check_sums::<f64>(isa, 1e-12);
            case.check_sums::<f32>(isa, 1e-5);
        }
    }
}
