use rand::RngExt;

use super::*;
use crate::random::{Purpose, stream};
use crate::search::route::TUNED;
use crate::solver::Model;
use crate::solver::engine::Engine;
use crate::solver::method::Method;
use crate::solver::momentum::Momentum;
use crate::solver::passes::Passes;
use crate::test_counts::matrix_of;

#[test]
fn a_small_remix_changes_the_topics_but_not_the_rates() {
    let factor = |values: &[f64]| Factor::from_values(values.to_vec(), 2).unwrap();
    let before = Pair { h: factor(&[3.0, 1.0, 4.0, 3.0]), w: factor(&[0.2, 1.0, 0.8, 1.0]) };
    let mut after = before.clone();
    Remix(DMatrix::from_row_slice(2, 2, &[0.0, 0.1, -0.05, 0.0])).apply(&mut after);
    // The second topic sums to 2, so a tenth of that comes from the first.
    assert!((after.w.row(0)[1] - 1.04).abs() < 1e-12 && (after.w.row(0)[0] - 0.175).abs() < 1e-12);
    for (i, j) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        let rate = |pair: &Pair<f64>| dot(pair.h.row(i), pair.w.row(j));
        assert!((rate(&after) - rate(&before)).abs() < 1e-12);
    }
}

#[test]
fn the_balance_is_found_off_the_diagonal() {
    let resist = |mixing: &DMatrix<f64>| mixing * 3.0 + mixing.transpose();
    let force = DMatrix::from_row_slice(2, 2, &[9.0, 5.0, -1.0, 9.0]);
    let mixing = balance(force, &DMatrix::repeat(2, 2, 3.0), resist);
    assert!((mixing - DMatrix::from_row_slice(2, 2, &[0.0, 2.0, -1.0, 0.0])).amax() < 1e-9);
}

#[test]
fn remixes_undo_a_mixing_that_few_zeros_resist() {
    let planted = |rows: usize, purpose: Purpose| {
        Factor::from_rows(rows, 3, |line, row: &mut [f64]| {
            let mut rng = stream(1, purpose, line);
            row.fill_with(|| 0.2 + 4.0 * rng.random::<f64>());
            row.get_mut(line % 25).into_iter().for_each(|value| *value = FLOOR);
        })
    };
    let truth = Pair { h: planted(33_000, Purpose::StartH), w: planted(100, Purpose::StartW) };
    let matrix = matrix_of(33_000, 100, |i, j| dot(truth.h.row(i), truth.w.row(j)));
    let passes = Passes::alone(&matrix, Isa::choose().unwrap(), &|_| false);
    let model = Model::default();
    let mut start = truth;
    start.w.update_rows(|_, row| row[0] += 0.1 * row[1]);
    let loss_with = |remixes: u64| {
        let mut engine = Engine::new(start.clone(), &model);
        engine.fit_h(&passes, &model).unwrap().or_stopped().unwrap();
        let method = Method { momentum: Some(Momentum::Nesterov), remixes, ..TUNED };
        (0..7).for_each(|_| engine.iterate(&passes, &model, method).unwrap().or_stopped().unwrap());
        engine.scalars.loss
    };
    let [without, with] = [0, 3].map(loss_with);
    assert!(with < without / 4.0, "{with} against {without}");
}
