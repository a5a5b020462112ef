//! Calibration on simulated counts.

use rand::RngExt;
use rand_distr::{Distribution, Gamma, Poisson};
use topicstream_engine::random::{Purpose, stream};
use topicstream_engine::solver::{Factor, normalise};
use topicstream_store::matrix_writer::ScratchMatrix;
use topicstream_store::{Rows, Watch};

use super::fold_changes::{TopicRate, false_discovery_rates};
use super::rates::Regression;

const K: usize = 5;
const CELLS: usize = 1500;
/// Null features at each level, and their expected counts over all cells.
const NULLS: usize = 1000;
const LEVELS: [f64; 4] = [5.0, 30.0, 300.0, 3000.0];
/// Features found in the first topic only.
const MARKERS: usize = 100;

#[test]
fn nulls_are_calibrated_and_markers_with_zero_rates_are_found() {
    let mut rng = stream(1, Purpose::SimulatedCell, 0);
    let mut shares = |_| {
        let mut row =
            [0.3, 0.3, 0.3, 0.2, 0.1].map(|shape| Gamma::new(shape, 1.0).unwrap().sample(&mut rng) + 1e-12);
        normalise(&mut row, 1.0);
        row
    };
    let l = Factor::<f64>::from_values((0..CELLS).flat_map(&mut shares).collect(), K).unwrap();
    let features = NULLS * LEVELS.len() + MARKERS;
    let mut rows = Rows::default();
    for cell in 0..CELLS {
        let size = rng.random_range(0.5..1.5) / CELLS as f64;
        for j in 0..features {
            let level = LEVELS.get(j / NULLS).copied().unwrap_or(300.0 * l.row(cell)[0]);
            rows.push(j as u32, Poisson::new(size * level).unwrap().sample(&mut rng));
        }
        rows.end_line();
    }
    rows.canonicalise();
    let mut writer = ScratchMatrix::new(&std::env::temp_dir(), features, 0).unwrap();
    writer.push(&rows).unwrap();
    let matrix = writer.finish(1 << 28, &Watch::default()).unwrap();
    let flat = Factor::from_rows(features, K, |j, row: &mut [f64]| {
        row.fill(matrix.totals.features[j] / matrix.totals.total)
    });
    let mut exposures = l;
    exposures.update_rows(|cell, row| normalise(row, matrix.totals.cells[cell]));
    let pool = rayon::ThreadPoolBuilder::new().build().unwrap();
    let sums = exposures.column_sums();
    let regression = Regression::new(&matrix, &exposures, |_, topic| sums[topic]);
    let findings =
        pool.install(|| regression.estimate(regression.start(flat), &Watch::default(), |_| Ok(()))).unwrap();
    assert!(findings.iter().all(|finding| finding.has_converged));

    for (level, nulls) in LEVELS.iter().zip(findings.chunks(NULLS)) {
        let beyond = |z_of: fn(&TopicRate) -> f64, z: f64| {
            nulls.iter().flat_map(|f| &f.topics).filter(|own| z_of(own).abs() > z).count() as f64
                / (NULLS * K) as f64
        };
        let found = [
            beyond(|own| own.null.z, 1.96),
            beyond(|own| own.null.z, 2.576),
            beyond(|own| own.least_extreme.z, 1.96),
        ];
        assert!(found[0] < 0.065 && found[1] < 0.016 && found[2] < 0.05);
        assert!(*level < 300.0 || found[0] > 0.035);
    }
    let z: Vec<f64> = findings.iter().map(|finding| finding.topics[0].least_extreme.z).collect();
    let discovered: Vec<bool> = false_discovery_rates(&z).iter().map(|&fdr| fdr < 0.05).collect();
    let (nulls, markers) = discovered.split_at(features - MARKERS);
    let [wrong, right] = [nulls, markers].map(|found| found.iter().filter(|&&found| found).count());
    assert!(right >= 90 && wrong <= 5);
}
