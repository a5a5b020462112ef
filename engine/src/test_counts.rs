//! Small matrices for the tests.

use rand::RngExt;
use rand_distr::{Distribution, Poisson};
use topicstream_store::matrix::Matrix;
use topicstream_store::matrix_writer::ScratchMatrix;
use topicstream_store::{Rows, Watch};

use crate::random::{Purpose, stream};
use crate::solver::{Factor, Pair, dot};

pub fn matrix_of(cells: usize, features: usize, count: impl Fn(usize, usize) -> f64) -> Matrix {
    let mut rows = Rows::default();
    for i in 0..cells {
        (0..features).for_each(|j| rows.push(j as u32, count(i, j)));
        rows.end_line();
    }
    rows.canonicalise();
    let mut writer = ScratchMatrix::new(&std::env::temp_dir(), features, rows.values.len() as u64).unwrap();
    writer.push(&rows).unwrap();
    writer.finish(1 << 28, &Watch::default()).unwrap()
}

/// Counts from topics that each favour every `k`th feature. The later topics are the larger.
pub struct Planted {
    pub truth: Pair<f64>,
    pub matrix: Matrix,
}

impl Planted {
    pub fn new(cells: usize, features: usize, k: usize) -> Self {
        let h = Factor::from_rows(cells, k, |i, row: &mut [f64]| {
            let mut rng = stream(1, Purpose::SimulatedCell, i);
            (0..k).for_each(|topic| row[topic] = (topic + 1) as f64 * rng.random::<f64>().powi(4));
        });
        let w = Factor::from_rows(features, k, |j, row: &mut [f64]| {
            row.fill(0.3);
            row[j % k] = 6.0;
        });
        let truth = Pair { h, w };
        Self { matrix: matrix_of(cells, features, |i, j| Self::draw(&truth, i, j)), truth }
    }

    fn draw(Pair { h, w }: &Pair<f64>, i: usize, j: usize) -> f64 {
        let rate = dot(h.row(i), w.row(j)) + 1e-9;
        Poisson::new(rate).unwrap().sample(&mut stream(1, Purpose::Thinning, i * w.rows() + j))
    }

    pub fn count(&self, cell: usize, feature: usize) -> f64 {
        Self::draw(&self.truth, cell, feature)
    }
}
