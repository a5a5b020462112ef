//! Topic proportions of new cells, with the topics held fixed.

mod neighbours;
mod new_batches;
mod novelty;
mod options;
mod projector;
mod proportions;
mod sorted_cells;
mod transfer;

use topicstream_engine::solver::buffers::PassBuffers;
use topicstream_engine::solver::groups::CellGroups;
use topicstream_engine::solver::term::Dimensions;
use topicstream_engine::solver::weights;
use topicstream_engine::terms::batches::{Batches, Strength};
use topicstream_exchange::factors::topic_id;
use topicstream_exchange::names::Matcher;
use topicstream_exchange::table::{self, ColumnStream, TableWriter};
use topicstream_store::chunks::Chunk;
use topicstream_store::output::Draft;
use topicstream_store::{Error, Result, message, option};

use self::novelty::UsualDistances;
pub use self::options::{NewCells, ProjectOptions, Projection};
use self::projector::{Projector, SCORES};
use self::transfer::Voters;
use super::gene_scores::GeneScores;
use super::posterior::{self, CellPrior};
use super::reference::Reference;
use super::scaled_programs::ProgramScale;
use crate::run::batch_tables::Multipliers;
use crate::run::layout::Layout;
use crate::run::{Attempt, batch_options};

/// A warning counts the marked cells if they are more than this share, and this many. A hundredth are by chance.
const MANY_NOVEL: (f64, usize) = (0.05, 10);

/// The names of the table's columns, all distinct.
fn header(
    topics: &[String],
    ProjectOptions { transfer, novelty, intervals, .. }: &ProjectOptions,
) -> Vec<String> {
    let labels = transfer.iter().flat_map(|column| [column.clone(), format!("{column}_confidence")]);
    let mut header = vec!["cell".to_owned()];
    let names = topics.iter().cloned().chain(SCORES.map(str::to_owned)).chain(labels);
    let marks = novelty::COLUMNS.map(str::to_owned).into_iter().filter(|_| *novelty);
    for name in names.chain(marks).chain(intervals.iter().flat_map(|_| posterior::column_names(topics.len())))
    {
        header.push(table::unused_name(&name, |name| header.iter().any(|taken| taken == name)));
    }
    header
}

/// Writes a row for each new cell. The caller commits the draft.
pub fn project(
    reference: &Reference,
    cells: &NewCells,
    options: &ProjectOptions,
    mut writer: TableWriter,
    attempt: &Attempt,
) -> Result<(Draft, Projection)> {
    let store = cells.store;
    let matrix = &store.matrix;
    let results = reference.results();
    if results.is_some() && options.program_scale == Some(ProgramScale::Variance) {
        let remedy = message!["leave out ", option("program_scale")];
        return Err(Error::input(
            reference.path(),
            "is a run, whose topics are on the scale of counts",
            remedy,
        ));
    }
    if options.intervals.is_some() {
        let cause = "is a table of programs, and has no prior to take intervals with";
        CellPrior::of_fit(
            results.ok_or_else(|| Error::input(reference.path(), cause, "project on a variational run"))?,
        )?;
    }
    let prior = results.and_then(CellPrior::of_new_cells);
    let no_cells = || {
        Error::input(
            reference.path(),
            "is a table of programs, and has no cells to take labels from",
            "project on a run",
        )
    };
    let voters = options
        .transfer
        .as_ref()
        .map(|column| Voters::read(results.ok_or_else(no_cells)?, column, attempt))
        .transpose()?;
    if voters.is_some() && results.is_some_and(|own| own.summary.is_update()) {
        log::warn!(
            "{}: is an update, so the labels come from the cells of its last step alone, and a kind of cell that those lack gets a wrong one",
            reference.path().display()
        );
    }
    let usual_distances =
        results.map(|results| UsualDistances::read(results, attempt)).transpose()?.flatten();
    let mut topics = reference.load(&attempt.memory)?;
    let layout = results.map_or_else(|| Layout::plain(topics.names.len()), |own| own.summary.header.layout());
    let k = layout.k();
    let names = results.map_or_else(|| topics.names.clone(), |_| (0..k).map(topic_id).collect());
    let header = header(&names, options);
    let topic_names = results.map(|own| own.summary.names().clone()).unwrap_or_default();
    let shares = topics.shares.clone();
    let fitted = results.and_then(|results| results.summary.header.settings.batches.as_ref());
    let one_batch = || {
        log::info!("the run has batches, so the new cells are taken as one more");
        batch_options::assignment(vec![String::new()], vec![0; matrix.cells()], store)
    };
    let assignment = options
        .batches
        .assign(store, &attempt.memory)?
        .map(Ok)
        .or_else(|| fitted.map(|_| one_batch()))
        .transpose()?;
    let shrinkage = options.batches.shrinkage.or(fitted.map(|fitted| fitted.strength.shrinkage));
    let strength =
        Strength { shrinkage: shrinkage.unwrap_or(options.batches.strength().shrinkage), mixing: 0.0 };
    let passes = PassBuffers::of(matrix, k, size_of::<f64>(), 0);
    let batch_bytes = |assignment: &CellGroups| {
        let dimensions = Dimensions { cells: matrix.cells(), features: matrix.features(), k };
        let own = Batches::outline(assignment.names.len(), strength, dimensions).memory;
        own.shared_for(matrix)
            + matrix.cells() * (own.per_cell + 8 * k)
            + passes.shared
            + weights::view_bytes(matrix)
            + results.map_or(0, Multipliers::bytes)
            + sorted_cells::bytes(matrix.features())
    };
    let [for_scaling, scaling] = GeneScores::bytes(matrix, 1);
    let parts = [
        (assignment.as_ref().map_or(0, batch_bytes), "the batches"),
        (Matcher::bytes_for_features(topics.frequencies.rows()), "matching the features"),
        (matrix.features() * size_of::<Option<u32>>(), "the new features"),
        (
            results.map_or(for_scaling + 4 * matrix.cells() + 8 * topics.frequencies.rows(), |_| 0),
            "scaling the programs",
        ),
        (prior.as_ref().map_or(0, |_| 8 * topics.frequencies.rows() * k), "the posterior means"),
        (
            TableWriter::bytes(
                matrix.cells(),
                (k + topic_names.count()) * if options.intervals.is_some() { 3 } else { 1 },
            ),
            "writing the table",
        ),
    ];
    let per_nonzero = if topics.weights.is_some() { 36 } else { 16 };
    // A chunk is held again at the shared features, with and without weights; its H as rows and as columns, and one cell as a panel.
    let bytes = |chunk: &Chunk| {
        per_nonzero * chunk.nonzeros as usize
            + (32 * chunk.lines as usize + 8 * chunk.longest as usize) * (k + 8)
    };
    let per_thread = matrix.rows.scan_bytes_per_thread().max(scaling)
        + matrix.rows.chunks.iter().map(bytes).max().unwrap_or(0)
        + 16 * k * k
        + prior
            .as_ref()
            .map_or(0, |_| 96 * matrix.rows.most_lines() * (k + 2) + posterior::bytes_per_thread(k))
        + Voters::BYTES_PER_THREAD;
    attempt.memory.run_within(&parts, per_thread, || {
        let (mut projector, mut projection) =
            Projector::new(&mut topics, &layout, reference, cells, options, &attempt.watch)?;
        (projector.voters, projector.usual_distances) = (voters, usual_distances);
        prior.into_iter().for_each(|prior| projector.add_prior(prior));
        if let Some(assignment) = assignment {
            let multipliers = results.map(Multipliers::read).transpose()?.flatten();
            projector.add_batches(store, assignment, strength, &shares, multipliers, attempt)?;
        }
        let mut names = ColumnStream::of_names(&store.name_tables()?.cells)?;
        matrix.rows.scan(
            |chunk, rows| projector.solve(chunk, &rows),
            |chunk: &Chunk, (mut columns, [unconverged, novel])| {
                attempt.watch.step("projecting", chunk.span().end, matrix.cells())?;
                projection.unconverged_cells += unconverged;
                projection.novel_cells += novel;
                columns.insert(0, names.take(chunk.span().len())?);
                writer.write(topic_names.with_copies(header.iter().cloned().zip(columns).collect()))
            },
        )?;
        if projection.unconverged_cells > 0 {
            log::warn!(
                "the proportions of {} of {} cells did not converge",
                projection.unconverged_cells,
                projection.cells
            );
        }
        if projection.novel_cells > MANY_NOVEL.1.max((MANY_NOVEL.0 * projection.cells as f64) as usize) {
            log::warn!(
                "the topics explain {} of {} cells badly, which --novelty marks; these may be of a kind that the fit lacked, or from another platform",
                projection.novel_cells,
                projection.cells
            );
        }
        results.iter().try_for_each(|results| results.require_current())?;
        Ok((writer.finish()?, projection))
    })
}
