//! Random halves of the cells and of the features, for testing on one half what was learnt from the other.

use rand::RngExt;
use topicstream_engine::random::{Generator, Purpose, stream};

/// Of each two neighbours in `order`, one goes to each half. Both halves are then sorted.
fn halve(order: &[usize], mut rng: Generator) -> [Vec<usize>; 2] {
    let mut halves = [Vec::new(), Vec::new()];
    for neighbours in order.chunks(2) {
        let first = usize::from(rng.random_bool(0.5));
        neighbours.iter().zip([first, 1 - first]).for_each(|(&item, half)| halves[half].push(item));
    }
    halves.iter_mut().for_each(|half| half.sort_unstable());
    halves
}

/// Division number `number` of `cells`. Any run of similar cells in that list is divided evenly.
pub fn of_cells(cells: &[usize], seed: u64, number: usize) -> [Vec<usize>; 2] {
    halve(cells, stream(seed, Purpose::CellHalves, number))
}

/// The half, 0 or 1, of each feature in division number `number`. The halves are alike in the features' `totals`.
pub fn of_features(totals: &[f64], seed: u64, number: usize) -> Vec<u8> {
    let mut order: Vec<usize> = (0..totals.len()).collect();
    order.sort_by(|&a, &b| totals[b].total_cmp(&totals[a]));
    let [_, second] = halve(&order, stream(seed, Purpose::FeatureHalves, number));
    let mut sides = vec![0; totals.len()];
    second.into_iter().for_each(|feature| sides[feature] = 1);
    sides
}
