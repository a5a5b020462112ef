//! Counts drawn from known topics, streamed to a 10x HDF5 or long-form Parquet file.

use std::path::PathBuf;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int32Array};
use rand::RngExt;
use rand_distr::weighted::WeightedAliasIndex;
use rand_distr::{Distribution, Gamma, Poisson, StandardNormal};
use rayon::prelude::*;
use topicstream_engine::random::{Generator, Purpose, stream};
use topicstream_exchange::table::{self, TableWriter};
use topicstream_exchange::{factors, write};
use topicstream_store::output::{Draft, OutputFile};
use topicstream_store::{Error, Result, Rows, Watch};

use crate::run::Attempt;

/// Standard deviations, on the log scale, of features' overall levels, of a topic's effects on the
/// features it changes, of topics' frequencies, and of cell sizes.
const LEVEL_SPREAD: f64 = 1.7;
const EFFECT_SPREAD: f64 = 1.5;
const FREQUENCY_SPREAD: f64 = 0.6;
const SIZE_SPREAD: f64 = 0.3;
/// The share of the features that a topic changes.
const CHANGED: f64 = 0.2;
/// Dirichlet weight on a cell's main topic, and on all topics together.
const MAIN_WEIGHT: f64 = 3.0;
const MIXING_WEIGHT: f64 = 1.5;

/// Each thread draws cells with about this many nonzeros at a time.
const BLOCK_NONZEROS: f64 = 2e5;

/// What to simulate.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SimulateOptions {
    /// The number of cells.
    pub cells: usize,
    /// The number of features.
    pub features: usize,
    /// The number of true topics.
    pub k: usize,
    /// The mean total count of a cell.
    pub depth: f64,
    /// The same seed gives the same topics for any number of cells.
    pub seed: u64,
    /// A folder for the true `L.parquet` and `F.parquet`.
    pub truth: Option<PathBuf>,
}

impl Default for SimulateOptions {
    /// 2,000 cells of 1,500 counts, 2,000 features and 5 topics.
    fn default() -> Self {
        Self { cells: 2000, features: 2000, k: 5, depth: 1500.0, seed: 1, truth: None }
    }
}

fn cell_name(cell: usize) -> String {
    format!("cell{cell}")
}

fn feature_name(feature: usize) -> String {
    format!("gene{feature}")
}

fn log_normal(rng: &mut Generator, spread: f64) -> f64 {
    (spread * rng.sample::<f64, _>(StandardNormal)).exp()
}

fn normalised(mut weights: Vec<f64>) -> Vec<f64> {
    let total: f64 = weights.iter().sum();
    weights.iter_mut().for_each(|weight| *weight /= total);
    weights
}

/// The true model.
struct Truth<'a> {
    settings: &'a SimulateOptions,
    /// F, topic by topic.
    topics: Vec<Vec<f64>>,
    samplers: Vec<WeightedAliasIndex<f32>>,
    main_topic: WeightedAliasIndex<f32>,
}

impl<'a> Truth<'a> {
    fn new(settings: &'a SimulateOptions) -> Self {
        let sampler = |weights: &Vec<f64>| {
            WeightedAliasIndex::new(weights.iter().map(|&w| w as f32).collect()).expect("positive weights")
        };
        let mut rng = stream(settings.seed, Purpose::SimulatedTopic, 0);
        let levels: Vec<f64> = (0..settings.features).map(|_| log_normal(&mut rng, LEVEL_SPREAD)).collect();
        let frequencies = (0..settings.k).map(|_| log_normal(&mut rng, FREQUENCY_SPREAD)).collect();
        let mut rate = |level: &f64| {
            if rng.random_bool(CHANGED) { level * log_normal(&mut rng, EFFECT_SPREAD) } else { *level }
        };
        let topics: Vec<Vec<f64>> =
            (0..settings.k).map(|_| normalised(levels.iter().map(&mut rate).collect())).collect();
        Self {
            settings,
            samplers: topics.iter().map(sampler).collect(),
            topics,
            main_topic: sampler(&frequencies),
        }
    }

    /// A cell's row of L, and the generator for the rest of the cell.
    fn proportions(&self, cell: usize) -> (Vec<f64>, Generator) {
        let mut rng = stream(self.settings.seed, Purpose::SimulatedCell, cell);
        let main = self.main_topic.sample(&mut rng);
        let k = self.settings.k;
        let shape = |topic| MIXING_WEIGHT / k as f64 + if topic == main { MAIN_WEIGHT } else { 0.0 };
        let weights = (0..k)
            .map(|topic| Gamma::new(shape(topic), 1.0).expect("a positive shape").sample(&mut rng))
            .collect();
        (normalised(weights), rng)
    }

    fn draw(&self, cells: std::ops::Range<usize>) -> Rows {
        let mut rows = Rows::default();
        let mut counts = vec![0u32; self.settings.features];
        let mut seen = vec![0u64; counts.len().div_ceil(64)];
        for cell in cells {
            let (proportions, mut rng) = self.proportions(cell);
            let size =
                self.settings.depth * log_normal(&mut rng, SIZE_SPREAD) / (SIZE_SPREAD.powi(2) / 2.0).exp();
            for (sampler, share) in self.samplers.iter().zip(proportions) {
                for _ in 0..Poisson::new(size * share).map_or(0.0, |poisson| poisson.sample(&mut rng)) as u64
                {
                    let feature = sampler.sample(&mut rng);
                    counts[feature] += 1;
                    seen[feature / 64] |= 1 << (feature % 64);
                }
            }
            for (word, bits) in seen.iter_mut().enumerate() {
                while *bits != 0 {
                    let feature = word * 64 + bits.trailing_zeros() as usize;
                    rows.push(feature as u32, f64::from(std::mem::take(&mut counts[feature])));
                    *bits &= *bits - 1;
                }
            }
            rows.end_line();
        }
        rows
    }

    fn write(&self, [l, f]: &[OutputFile; 2]) -> Result<()> {
        let write = |file: &OutputFile,
                     key: &str,
                     rows: usize,
                     name: fn(usize) -> String,
                     row: &dyn Fn(usize) -> Vec<f64>| {
            let mut writer = TableWriter::parquet(file.draft()?);
            let batch = (table::BATCH_BYTES / 8 / self.topics.len()).min(table::BATCH);
            for start in (0..rows).step_by(batch) {
                let span = start..rows.min(start + batch);
                let mut columns = vec![(key.to_owned(), table::texts(span.clone().map(name)))];
                columns.extend(factors::topic_columns(
                    &span.flat_map(row).collect::<Vec<_>>(),
                    self.topics.len(),
                ));
                writer.write(columns)?;
            }
            writer.finish()?.commit().map(drop)
        };
        write(l, "cell", self.settings.cells, cell_name, &|cell| self.proportions(cell).0)?;
        write(f, "feature", self.settings.features, feature_name, &|j| {
            self.topics.iter().map(|f| f[j]).collect()
        })
    }
}

fn write_long(draft: Draft, batches: impl Iterator<Item = Result<Rows>>) -> Result<()> {
    let mut writer = TableWriter::parquet(draft);
    let mut first = 0;
    for rows in batches {
        let rows = rows?;
        let column =
            |name: &str, values: Vec<i32>| (name.to_owned(), Arc::new(Int32Array::from(values)) as ArrayRef);
        let cells =
            rows.lines().zip(first..).flat_map(|(line, cell)| std::iter::repeat_n(cell, line.0.len()));
        writer.write(vec![
            column("cell", cells.collect()),
            column("gene", rows.indices.iter().map(|&j| j as i32).collect()),
            column("count", rows.values.iter().map(|&x| x as i32).collect()),
        ])?;
        first += rows.ends.len() as i32;
    }
    writer.finish()?.commit().map(drop)
}

/// Writes the counts to `file`, and the true L and F to `truth`.
pub fn simulate(
    options: &SimulateOptions,
    file: &OutputFile,
    truth: Option<&[OutputFile; 2]>,
    attempt: &Attempt,
) -> Result<()> {
    let SimulateOptions { cells, features, k, depth, .. } = *options;
    let parts = [(features * (16 * k + 32), "the true topics"), (40 * cells, "the cells' names and offsets")];
    // A block is held as drawn, as waiting to be written, and as compressed.
    let per_thread = 48 * (BLOCK_NONZEROS as usize).max(features.min(2 * depth as usize)) + 4 * features;
    attempt.memory.run_within(&parts, per_thread, || {
        let model = Truth::new(options);
        write_counts(&model, file, &attempt.watch)?;
        truth.map_or(Ok(()), |files| model.write(files))
    })
}

/// Writes Parquet or 10x HDF5, as the extension of `file` says.
fn write_counts(truth: &Truth, file: &OutputFile, watch: &Watch) -> Result<()> {
    let SimulateOptions { cells, features, depth, .. } = *truth.settings;
    let path = file.path();
    let is_parquet = match path.extension().and_then(|e| e.to_str()) {
        Some("parquet") => true,
        Some("h5" | "hdf5") => false,
        _ => return Err(Error::input(path, "unknown kind of file", "end the name in .h5 or .parquet")),
    };
    let draft = file.draft()?;
    let block = (BLOCK_NONZEROS / depth.min(features as f64)).clamp(1.0, 1e4) as usize;
    let wave = block * rayon::current_num_threads();
    let batches = (0..cells).step_by(wave).flat_map(|start| {
        if let Err(stopped) = watch.step("simulating", start, cells) {
            return vec![Err(stopped)];
        }
        let starts = (start..cells.min(start + wave)).into_par_iter().step_by(block);
        starts.map(|first| Ok(truth.draw(first..cells.min(first + block)))).collect()
    });
    match is_parquet {
        true => write_long(draft, batches),
        false => write::tenx::write(draft, features, [cell_name, feature_name], batches),
    }
}
