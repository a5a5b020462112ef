use std::sync::atomic::{AtomicUsize, Ordering};

use topicstream_kernels::{Isa, Steps};

use super::*;
use crate::search::route::TUNED;
use crate::search::start;
use crate::solver::dot;
use crate::solver::sharing::ALONE;
use crate::test_counts::Planted;

const CD: Method = Method { rule: Rule::Published(Steps::CD), momentum: None };
const EM: Method = Method { rule: Rule::Published(Steps::EM), ..CD };
const EXTRAPOLATED: Method = Method { momentum: Some(Momentum::Published), ..CD };

/// One matrix with whole columns, and one with tiles.
fn both_layouts() -> [Planted; 2] {
    [Planted::new(150, 120, 3), Planted::new(33_000, 6, 3)]
}

fn random_engine(counts: &Planted) -> Engine<f64> {
    Engine::new(start::random(&counts.matrix, &ALONE, 3, 1), &Model::default())
}

fn passes(counts: &Planted) -> Passes<'_> {
    Passes::alone(&counts.matrix, Isa::choose().unwrap(), &|_| false)
}

/// Half the deviance, and the KKT residual, from their formulas.
fn loss_and_residual(counts: &Planted, Pair { h, w }: &Pair<f64>) -> (f64, f64) {
    let mut loss = 0.0;
    let [mut of_h, mut of_w] = [h, w].map(|factor| vec![0.0; factor.values().len()]);
    for (i, j) in (0..h.rows()).flat_map(|i| (0..w.rows()).map(move |j| (i, j))) {
        let (count, rate) = (counts.count(i, j), dot(h.row(i), w.row(j)) + FLOOR);
        loss += rate - count + if count > 0.0 { count * (count / rate).ln() } else { 0.0 };
        for k in 0..3 {
            let part = h.row(i)[k] * w.row(j)[k] * (1.0 - count / rate);
            of_h[3 * i + k] += part;
            of_w[3 * j + k] += part;
        }
    }
    (loss, of_h.iter().chain(&of_w).fold(0.0, |most, part| part.abs().max(most)))
}

#[test]
fn the_loss_and_the_residual_are_those_of_the_best_pair() {
    for counts in both_layouts() {
        for method in [EM, CD, EXTRAPOLATED, TUNED] {
            let mut engine = random_engine(&counts);
            for _ in 0..3 {
                assert_eq!(
                    engine.iterate(&passes(&counts), &Model::default(), method).unwrap(),
                    Status::Done
                );
            }
            assert_eq!(
                engine.measure_kkt(&passes(&counts), &Model::default(), method.rule).unwrap(),
                Status::Done
            );
            let (loss, residual) = loss_and_residual(&counts, &engine.best);
            assert!((engine.scalars.loss / loss - 1.0).abs() < 1e-9, "{method:?}");
            assert!((engine.scalars.kkt.of_both().unwrap() / residual - 1.0).abs() < 1e-6, "{method:?}");
        }
    }
}

#[test]
fn every_plain_iteration_lowers_the_loss() {
    for counts in both_layouts() {
        let mut engine = random_engine(&counts);
        for method in [[EM; 4], [CD; 4]].concat() {
            let before = engine.scalars.last_loss;
            engine.iterate(&passes(&counts), &Model::default(), method).unwrap().or_stopped().unwrap();
            assert!(engine.scalars.last_loss < before, "{method:?}");
        }
    }
}

#[test]
fn pauses_change_no_bit() {
    for counts in both_layouts() {
        for method in [EXTRAPOLATED, TUNED] {
            let asked = AtomicUsize::new(0);
            let often = |_| asked.fetch_add(1, Ordering::Relaxed).is_multiple_of(2);
            let pausing = Passes { pause: &often, ..passes(&counts) };
            let [mut straight, mut paused] = [(); 2].map(|()| random_engine(&counts));
            let mut pauses = 0;
            for _ in 0..3 {
                straight.iterate(&passes(&counts), &Model::default(), method).unwrap().or_stopped().unwrap();
                while paused.iterate(&pausing, &Model::default(), method).unwrap().is_paused() {
                    pauses += 1;
                }
            }
            assert!(pauses > 0 && straight.scalars.loss == paused.scalars.loss);
            assert!(
                straight.best.h.values() == paused.best.h.values()
                    && straight.best.w.values() == paused.best.w.values()
            );
        }
    }
}

#[test]
fn a_rejected_step_keeps_the_best_pair_and_lowers_the_momentum() {
    let counts = Planted::new(150, 120, 3);
    let mut engine = random_engine(&counts);
    let iterate = |engine: &mut Engine<f64>| {
        engine.iterate(&passes(&counts), &Model::default(), EXTRAPOLATED).unwrap().or_stopped().unwrap()
    };
    (0..2).for_each(|_| iterate(&mut engine));
    let (best, loss) = (engine.best.clone(), engine.scalars.loss);
    engine.scalars.beta.value = 400.0;
    iterate(&mut engine);
    assert!(
        engine.scalars.last_loss > loss && engine.scalars.loss == loss && engine.scalars.beta.value == 300.0
    );
    assert_eq!(engine.best.w.values(), best.w.values());
    assert_eq!(engine.current.w.values(), engine.accepted.unwrap().w.values());
}

#[test]
fn a_start_that_no_step_beats_has_the_residuals_of_both_factors() {
    let counts = Planted::new(150, 120, 3);
    let mut engine = random_engine(&counts);
    engine.fit_h(&passes(&counts), &Model::default(), TUNED.rule).unwrap().or_stopped().unwrap();
    engine.measure_kkt(&passes(&counts), &Model::default(), TUNED.rule).unwrap().or_stopped().unwrap();
    let residual = loss_and_residual(&counts, &engine.best).1;
    assert!((engine.scalars.kkt.of_both().unwrap() / residual - 1.0).abs() < 1e-6);
}
