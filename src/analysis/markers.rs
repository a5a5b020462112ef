//! Marker features: each feature's rates refitted with L fixed, and tested.

use std::sync::{Arc, OnceLock};

use arrow_array::{ArrayRef, Int64Array};
use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;
use topicstream_formats::labels::Feature;
use topicstream_formats::matrix::Matrix;
use topicstream_formats::output::Outputs;
use topicstream_formats::store::{FEATURES, Store};
use topicstream_formats::table::{self, TableWriter};
use topicstream_formats::{Error, Result, Watch, factors};

use super::contrast::{self, Contrast, Design, PSEUDOCOUNT};
use crate::fit::memory;
use crate::fit::results::{F, L, MARKERS, Results, is_marker_table};
use crate::fit::settings::Precision;
use crate::fit::with_precision;
use crate::kernels::newton::{self, Row};
use crate::kernels::{Isa, Real};
use crate::resources::Resources;
use crate::solver::passes::{Cursor, Passes};
use crate::solver::tiled::{Choose, Summed, Wanted};
use crate::solver::{Factor, normalise};

/// Rates are refitted until no Newton step promises a gain in log-likelihood above this.
const TOLERANCE: f64 = 1e-3;
const MOST_PASSES: usize = 30;
/// The design is summarised from at most this many cells, evenly spaced.
const DESIGN_CELLS: usize = 50_000;

/// What is found for one feature.
pub struct Finding {
    pub null_rate: f64,
    pub rates: Vec<f64>,
    /// For each topic: against the null rate, and against the closest other topic.
    pub contrasts: Vec<[Contrast; 2]>,
}

/// `exposures` holds t_i·l_i.
fn design<T: Real>(exposures: &Factor<T>, sizes: &[f64]) -> Design {
    let k = exposures.k();
    let sample: Vec<usize> =
        (0..sizes.len()).step_by(sizes.len().div_ceil(DESIGN_CELLS)).filter(|&i| sizes[i] > 0.0).collect();
    let shares = |i: usize| DVector::from_iterator(k, exposures.row(i).iter().map(|&e| e.into() / sizes[i]));
    let total: f64 = sizes.iter().sum();
    let scale = total / sample.iter().map(|&i| sizes[i]).sum::<f64>();
    let mut gram = DMatrix::zeros(k, k);
    sample.iter().for_each(|&i| gram.ger(scale * sizes[i], &shares(i), &shares(i), 1.0));
    let inverse = contrast::invert(gram);
    let mut own_variance = DVector::zeros(k);
    sample.iter().for_each(|&i| {
        own_variance += (&inverse * shares(i)).map(|w| w * w).component_mul(&shares(i)) * (scale * sizes[i])
    });
    let unshared =
        inverse.diagonal().iter().map(|variance| (1.0 - (total * variance).recip()).max(0.01)).collect();
    Design { own_variance: own_variance.iter().map(|v| v.max(total.recip())).collect(), unshared }
}

/// Fits x_ij ~ Poisson(t_i Σ_k l_ik f_jk) for each feature, from the start `rates`, and tests the fit.
pub fn estimate<T: Real>(
    matrix: &Matrix,
    mut proportions: Factor<T>,
    mut rates: Factor<T>,
    watch: &Watch,
) -> Result<Vec<Finding>> {
    let (k, totals) = (rates.k(), &matrix.totals);
    proportions.update_rows(|i, row| normalise(row, totals.cells[i]));
    let exposures = proportions;
    // The pseudocount comes from one pseudo-cell of size 1 in each topic.
    let sums: Vec<f64> = exposures.column_sums(0.0).iter().map(|sum| sum + 1.0).collect();
    let (pseudo, isa) = (vec![T::from_f64(PSEUDOCOUNT); k], Isa::choose()?);
    rates.update_rows(|_, row| {
        row.iter_mut().zip(&sums).for_each(|(rate, sum)| *rate = *rate + T::from_f64(PSEUDOCOUNT / sum))
    });
    let mut pass = |task: &str, choose: Choose<T>, finish: &(dyn Fn(Summed<T>) -> f64 + Sync)| {
        let pause = |share: f64| watch.step(task, (share * 1e3) as usize, 1000).is_err();
        let wanted = Wanted {
            other: (&exposures, 0.0),
            product: false,
            hessian: Some(choose),
            sample: false,
            divergence: false,
        };
        let mut cursor = Cursor::default();
        let done = Passes { matrix, isa, pause: &pause }.moments(
            &matrix.columns,
            wanted,
            &mut rates,
            &mut cursor,
            finish,
        )?;
        if done { Ok(cursor.score.kkt) } else { Err(Error::stopped()) }
    };
    for turn in 0..MOST_PASSES {
        let choose = |row: &[T]| newton::choose_topics(row, &sums, 0, turn);
        let largest_gain = pass(
            &format!("refitting rates, pass {}", turn + 1),
            &choose,
            &|Summed { row, slopes, topics, hessian, .. }| {
                let before: Vec<f64> = row.iter().map(|&rate| rate.into()).collect();
                Row { b: row, sums: &sums, pseudo: Some(&pseudo), first_free: 0 }
                    .newton_step(slopes, topics, hessian);
                let change = |p: usize| {
                    (row[p].into() - before[p]) * (slopes[p] - sums[p])
                        + PSEUDOCOUNT * (row[p].into() / before[p]).ln()
                };
                (0..k).map(change).sum::<f64>() / 2.0
            },
        )?;
        log::debug!("pass {}: the largest gain is {largest_gain:.2e}", turn + 1);
        if largest_gain < TOLERANCE && (turn + 1) * newton::MAX_TOPICS >= k {
            break;
        }
    }
    let (design, findings) = (
        design(&exposures, &totals.cells),
        (0..matrix.features()).map(|_| OnceLock::new()).collect::<Vec<_>>(),
    );
    pass("testing rates", &|_| (0..k as u16).collect(), &|Summed { line, row, hessian, .. }| {
        let rates: Vec<f64> = row.iter().map(|&rate| rate.into()).collect();
        let null_rate = (totals.features[line] + k as f64 * PSEUDOCOUNT) / (totals.total + k as f64);
        let contrasts = match totals.features[line] > 0.0 {
            true => contrast::contrasts(&rates, hessian, null_rate, &design),
            false => vec![
                [Contrast { se: PSEUDOCOUNT.sqrt().recip() / std::f64::consts::LN_2, ..Contrast::default() };
                    2];
                k
            ],
        };
        findings[line].get_or_init(|| Finding { null_rate, rates, contrasts });
        0.0
    })?;
    Ok(findings.into_iter().filter_map(OnceLock::into_inner).collect())
}

/// One topic's rows of the table, the best markers first.
fn topic_rows(topic: usize, findings: &[Finding], features: &[Feature]) -> table::Columns {
    let contrast = |j: usize, which: usize| findings[j].contrasts[topic][which];
    let is_top = |j: usize| findings[j].rates.iter().all(|&rate| rate <= findings[j].rates[topic]);
    // A topic can be above its closest neighbour and still far below the highest.
    let key = |j: usize| (is_top(j) && contrast(j, 1).z > 0.0, contrast(j, usize::from(is_top(j))).z);
    let mut order: Vec<((bool, f64), usize)> = (0..findings.len()).map(|j| (key(j), j)).collect();
    order.par_sort_by(|(a, _), (b, _)| b.0.cmp(&a.0).then(b.1.total_cmp(&a.1)));
    let rows = || order.iter().map(|row| row.1);
    let mut columns = vec![
        ("topic".to_owned(), table::texts(std::iter::repeat_n(factors::topic_name(topic), order.len()))),
        ("rank".to_owned(), Arc::new(Int64Array::from_iter_values(1..=order.len() as i64)) as ArrayRef),
        ("feature".to_owned(), table::texts(rows().map(|j| &features[j].id))),
        ("name".to_owned(), table::texts(rows().map(|j| &features[j].name))),
        ("rate".to_owned(), table::floats(rows().map(|j| findings[j].rates[topic]))),
        ("null_rate".to_owned(), table::floats(rows().map(|j| findings[j].null_rate))),
    ];
    for (which, suffix) in ["null", "le"].into_iter().enumerate() {
        let z: Vec<f64> = rows().map(|j| contrast(j, which).z).collect();
        columns.extend([
            (format!("lfc_{suffix}"), table::floats(rows().map(|j| contrast(j, which).lfc))),
            (format!("se_{suffix}"), table::floats(rows().map(|j| contrast(j, which).se))),
            (format!("z_{suffix}"), table::floats(z.iter().copied())),
            (format!("fdr_{suffix}"), table::floats(contrast::false_discovery_rates(&z))),
        ]);
    }
    columns
}

fn find<T: Real>(results: &Results, matrix: &Matrix, resources: &Resources) -> Result<Vec<Finding>> {
    let (k, size) = (results.summary.settings.k, size_of::<T>());
    let held = (matrix.cells() * size + matrix.features() * (size + 7 * 8)) * k;
    memory::require(
        held as u64,
        "L and the findings",
        memory::buffers(matrix, k, size as u64, k, resources.threads),
        resources,
    )?;
    estimate::<T>(matrix, results.factor(L)?, results.factor(F)?, &resources.watch)
}

/// Writes `markers.parquet` beside the results.
pub fn write(results: &Results, store: &Store, resources: &Resources) -> Result<()> {
    let mut writer = TableWriter::parquet(
        Outputs::default().own_file(&results.folder().join(MARKERS), &is_marker_table)?.draft()?,
    );
    let (settings, features) = (&results.summary.settings, Feature::read(&results.file(FEATURES)?)?);
    let findings = with_precision!(settings.precision, find(results, &store.matrix, resources))?;
    for topic in 0..settings.k {
        resources.watch.step("writing markers", topic, settings.k)?;
        writer.write(topic_rows(topic, &findings, &features))?;
    }
    writer.finish()?.commit().map(drop)
}

#[cfg(test)]
mod tests {
    use rand::RngExt;
    use rand_distr::{Distribution, Gamma, Poisson};
    use topicstream_formats::Rows;
    use topicstream_formats::matrix::MatrixWriter;

    use super::*;
    use crate::random::{Purpose, stream};

    const K: usize = 5;
    const CELLS: usize = 1500;
    /// Null features at each level, and their expected counts over all cells.
    const NULLS: usize = 1000;
    const LEVELS: [f64; 4] = [5.0, 30.0, 300.0, 3000.0];
    /// Features found in the first topic only.
    const MARKERS: usize = 100;

    /// Prints the calibration table of docs/analysis.md; see it with `--nocapture`.
    #[test]
    fn nulls_are_calibrated_and_markers_with_zero_rates_are_found() {
        let mut rng = stream(1, Purpose::SimulatedCell, 0);
        let mut shares = |_| {
            let mut row = [0.3, 0.3, 0.3, 0.2, 0.1]
                .map(|shape| Gamma::new(shape, 1.0).unwrap().sample(&mut rng) + 1e-12);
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
        let mut writer = MatrixWriter::scratch(&std::env::temp_dir(), features, 0).unwrap();
        writer.push(&rows).unwrap();
        let matrix = writer.finish_scratch(1 << 28, &Watch::default()).unwrap();
        let flat = Factor::from_rows(features, K, |j, row: &mut [f64]| {
            row.fill(matrix.totals.features[j] / matrix.totals.total)
        });
        let pool = rayon::ThreadPoolBuilder::new().build().unwrap();
        let findings = pool.install(|| estimate(&matrix, l, flat, &Watch::default())).unwrap();

        for (level, nulls) in LEVELS.iter().zip(findings.chunks(NULLS)) {
            let beyond = |which: usize, z: f64| {
                nulls.iter().flat_map(|f| &f.contrasts).filter(|c| c[which].z.abs() > z).count() as f64
                    / (NULLS * K) as f64
            };
            let found = [beyond(0, 1.96), beyond(0, 2.576), beyond(1, 1.96)];
            println!(
                "{level} counts: p < 0.05 in {:.4}, p < 0.01 in {:.4}; least extreme, p < 0.05 in {:.4}",
                found[0], found[1], found[2]
            );
            assert!(found[0] < 0.065 && found[1] < 0.016 && found[2] < 0.05);
            assert!(*level < 300.0 || found[0] > 0.035);
        }
        let z: Vec<f64> = findings.iter().map(|finding| finding.contrasts[0][1].z).collect();
        let discovered: Vec<bool> =
            contrast::false_discovery_rates(&z).iter().map(|&fdr| fdr < 0.05).collect();
        let (nulls, markers) = discovered.split_at(features - MARKERS);
        let [wrong, right] = [nulls, markers].map(|found| found.iter().filter(|&&found| found).count());
        println!("at FDR 0.05: {right} of {MARKERS} markers, {wrong} of {} nulls", nulls.len());
        assert!(right >= 90 && wrong <= 5);
    }
}
