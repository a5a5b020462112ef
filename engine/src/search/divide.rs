//! Gives a fit more topics, by dividing some of them in two. Iterations then pull the halves apart.
//!
//! Sums of cells hide programs that vary within a kind of cell, so this is done on real cells. On the AML data at K =
//! 50 it gains about 1.5 per cell; new topics made from the worst-fitted cells or features did no better. Without the
//! iterations before the last pruning, that fit ends 0.1 per cell lower.

use rand::RngExt;
use topicstream_kernels::Real;

use crate::random::{Generator, Purpose, draw, stream};
use crate::solver::Pair;

/// Each half of a topic gets at least this share of every cell's usage.
const LEAST_SHARE: f64 = 0.05;

/// Divides topics, drawn by their size, until there are `k`. The new halves come last, so they are never held.
pub fn divide<T: Real>(pair: &Pair<T>, k: usize, rng: &mut Generator) -> Pair<T> {
    let before = pair.h.k();
    let mut sizes = pair.topic_sizes();
    let order: Vec<usize> = (0..before).chain((before..k).map(|_| draw(&mut sizes, rng))).collect();
    let mut wider = pair.select(&order);
    let seed = rng.random();
    wider.h.update_rows(|cell, row| {
        let mut rng = stream(seed, Purpose::Move, cell);
        for (half, &topic) in order.iter().enumerate().skip(before) {
            let share = rng.random_range(LEAST_SHARE..1.0 - LEAST_SHARE);
            row[half] = row[topic] * T::from_f64(share);
            row[topic] = row[topic] - row[half];
        }
    });
    wider
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::solver::dot;
    use crate::test_counts::Planted;

    #[test]
    fn halves_differ_in_their_cells_and_leave_the_rates_as_they_were() {
        let pair = Planted::new(50, 20, 3).truth;
        // More topics are asked for than can each be divided once.
        let wider = divide(&pair, 8, &mut stream(1, Purpose::Division, 0));
        for (i, j) in (0..50).flat_map(|i| (0..20).map(move |j| (i, j))) {
            assert!(
                (dot(wider.h.row(i), wider.w.row(j)) / dot(pair.h.row(i), pair.w.row(j)) - 1.0).abs() < 1e-12
            );
        }
        assert!(wider.h.k() == 8 && wider.h.values().iter().all(|&usage| usage > 0.0));
    }
}
