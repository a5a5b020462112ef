//! The table of intervals for the cells of a fit.

use std::path::PathBuf;

use arrow_array::ArrayRef;
use topicstream_engine::solver::Factor;
use topicstream_exchange::factors::interval_names;
use topicstream_exchange::table::{self, ColumnStream, TableWriter};
use topicstream_store::chunks::Chunk;
use topicstream_store::output::Draft;
use topicstream_store::output::kinds::{CELLS, F, L};
use topicstream_store::{Error, Result, Rows};

use super::{Cell, CellPrior, bytes_per_thread};
use crate::run::batch_tables::Multipliers;
use crate::run::layout::Layout;
use crate::run::{Attempt, Results};

/// How to find intervals.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct IntervalsOptions {
    /// The chance that an interval holds the true proportion. The default is 0.9.
    pub level: f64,
    /// Where the run's store is now, if it has moved.
    pub store: Option<PathBuf>,
}

impl Default for IntervalsOptions {
    fn default() -> Self {
        Self { level: 0.9, store: None }
    }
}

/// The names of the [`columns`] for `k` topics.
pub fn column_names(k: usize) -> impl Iterator<Item = String> {
    (0..k).flat_map(interval_names)
}

/// The columns of some cells' `intervals`, which are those of the fitted topics.
pub fn columns(intervals: &[[Vec<f64>; 2]], layout: &Layout) -> Vec<ArrayRef> {
    let column = |topic: usize, end: usize| {
        let of_cell = |bounds: &[Vec<f64>; 2]| layout.source(topic).map_or(0.0, |source| bounds[end][source]);
        table::floats(intervals.iter().map(|bounds| of_cell(bounds) / layout.parts(topic)))
    };
    (0..layout.k()).flat_map(|topic| [column(topic, 0), column(topic, 1)]).collect()
}

/// The counts, with any weights, that a unit of each topic gives in each batch, or in all cells.
fn sizes(
    topics: &Factor<f64>,
    weight: impl Fn(usize) -> f64 + Sync,
    multipliers: Option<&Factor<f32>>,
) -> Factor<f64> {
    Factor::from_rows(multipliers.map_or(1, Factor::k), topics.k(), |batch, sizes| {
        for feature in 0..topics.rows() {
            let factor = weight(feature) * multipliers.map_or(1.0, |all| all.row(feature)[batch].into());
            sizes
                .iter_mut()
                .zip(topics.row(feature))
                .for_each(|(size, frequency)| *size += factor * frequency);
        }
    })
}

/// Writes a row for each cell. The caller commits the draft.
pub fn write(
    results: &Results,
    options: &IntervalsOptions,
    mut writer: TableWriter,
    attempt: &Attempt,
) -> Result<Draft> {
    let prior = CellPrior::of_fit(results)?;
    let summary = &results.summary;
    if summary.lacks_counts() || summary.lacks_features() {
        let cause = "lacks some of the raw counts that its cells were fitted with, which intervals need";
        return Err(Error::input(
            &results.run,
            cause,
            "keep all features and their raw counts, or give the fit's own run",
        ));
    }
    let store = results.store(options.store.as_deref(), &attempt.memory)?;
    let (matrix, layout) = (&store.matrix, &summary.header.layout());
    let (k, lines) = (layout.k(), matrix.cells() + matrix.features());
    let parts = [
        (8 * lines * (k + layout.copied()) + 4 * matrix.features(), "the fit"),
        (Multipliers::bytes(results), "the batches"),
        (TableWriter::bytes(matrix.cells(), 2 * (k + summary.names().count())), "writing the table"),
    ];
    let per_thread =
        matrix.rows.scan_bytes_per_thread() + 64 * matrix.rows.most_lines() * (k + 2) + bytes_per_thread(k);
    attempt.memory.run_within(&parts, per_thread, || {
        let topics = &layout.select(results.factor::<f64>(F)?);
        let proportions = layout.pool_rows(results.factor::<f64>(L)?);
        let (weights, multipliers) = (results.weights()?, Multipliers::read(results)?);
        let weight = |feature: usize| weights.as_ref().map_or(1.0, |all| all[feature].into());
        let sizes = sizes(topics, weight, multipliers.as_ref().map(|own| &own.values));
        let of_chunk = |chunk: &Chunk, mut rows: Rows| {
            rows.values
                .iter_mut()
                .zip(&rows.indices)
                .for_each(|(count, &feature)| *count *= weight(feature as usize));
            let of_cell = |((features, counts), cell): ((&[u32], &[f64]), usize)| {
                let sizes = sizes.row(multipliers.as_ref().map_or(0, |own| own.batch_of_cell[cell] as usize));
                Cell { topics, sizes, features, counts }.interval(
                    proportions.row(cell),
                    &prior,
                    options.level,
                )
            };
            columns(&rows.lines().zip(chunk.span()).map(of_cell).collect::<Vec<_>>(), layout)
        };
        let mut names = ColumnStream::of_names(&results.file(CELLS)?)?;
        matrix.rows.scan(of_chunk, |chunk: &Chunk, columns| {
            attempt.watch.step("finding intervals", chunk.span().end, matrix.cells())?;
            let cells = ("cell".to_owned(), names.take(chunk.span().len())?);
            writer.write(
                summary
                    .names()
                    .with_copies([cells].into_iter().chain(column_names(k).zip(columns)).collect()),
            )
        })?;
        results.require_current()?;
        writer.finish()
    })
}
