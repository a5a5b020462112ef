//! The long form: one row per (cell, feature, count), in any order.

use std::ops::ControlFlow;
use std::path::Path;

use arrow_array::ArrayRef;
use topicstream_store::{Error, Result, listing, message, option};

use super::evidence;
use super::first_values::FirstValues;
use super::ids::{FeatureIds, Ids};
use super::options::ReadOptions;
use super::sink::Sink;
use crate::names::{Meaning, qualified};
use crate::{headers, table};

/// A table of up to this many columns, two of which a long table would have, is not taken to be wide.
const NARROW: usize = 4;
/// Nor is one of up to this many, if they include a gene and a position.
const MOST_MOLECULE_COLUMNS: usize = 20;

/// The places of the columns x and y, if there are both.
fn position(names: &[String]) -> Option<[usize; 2]> {
    Some([headers::POSITION[0].find(names)?, headers::POSITION[1].find(names)?])
}

/// The places of the cell, feature and count columns, if `names` is a long table's header. Where the rows have
/// only a position, as in Stereo-seq's GEM files without cells, y is the column of cells.
pub(super) fn columns(names: &[String], options: &ReadOptions, path: &Path) -> Result<Option<[usize; 3]>> {
    let given = [&options.cell_column, &options.feature_column, &options.count_column];
    let [cell, feature, count] =
        [0, 1, 2].map(|at| headers::LONG[at].choose(names, given[at].as_ref(), path));
    let mut found = [cell?, feature?, count?];
    let position = position(names).filter(|_| found[1].is_some());
    if let Some([x, y]) = position {
        found[0] = found[0].or(headers::SEGMENT.find(names)).or(Some(y));
        // R's triplets call their values x, but beside y it is a coordinate.
        found[2].take_if(|count| *count == x && options.count_column.is_none());
    }
    let is_asked = options.count_column.is_some() || given[..2].iter().all(|name| name.is_some());
    let is_narrow = names.len() <= NARROW && found.iter().flatten().count() == 2;
    let lists_molecules = position.is_some() && names.len() <= MOST_MOLECULE_COLUMNS;
    match found {
        _ if !is_asked && evidence::are_genes(names) => Ok(None),
        [Some(cell), Some(feature), Some(count)] if cell != feature && feature != count && cell != count => {
            Ok(Some([cell, feature, count]))
        }
        _ if is_asked || ((is_narrow || lists_molecules) && options.orientation.is_none()) => {
            Err(unnamed(names, path))
        }
        _ => Ok(None),
    }
}

/// The error for a table that seems long but whose columns are not recognised.
pub(super) fn unnamed(names: &[String], path: &Path) -> Error {
    let cause =
        format!("cannot tell which of the columns {} hold cells, features and counts", listing(names));
    let remedy = message![
        "name them with ",
        option("cell_column"),
        ", ",
        option("feature_column"),
        " and ",
        option("count_column"),
        "; for a wide table pass ",
        option("orientation"),
    ];
    Error::input(path, cause, remedy)
}

/// Is given the file that some rows come from, and their columns.
pub(super) type Visitor<'v> = &'v mut dyn FnMut(&Path, Vec<ArrayRef>) -> Result<ControlFlow<()>>;

/// A long table in some format.
pub(super) trait LongTable {
    fn path(&self) -> &Path;
    fn header(&self) -> &[String];
    /// The number of rows, or 0 if that is not known.
    fn rows(&self) -> usize;
    /// Whether its columns have types of their own, or are all text.
    fn has_types(&self) -> bool;
    /// Calls `visit` with batches of the columns at `places`, from row number `first` on, until it breaks.
    /// The first three places are those of the cell, the feature and the count.
    fn each_batch(&self, first: usize, places: &[usize], visit: Visitor) -> Result<()>;
}

/// A table, and the columns that say which cell a row belongs to.
struct Reading<'a> {
    table: &'a dyn LongTable,
    columns: [usize; 3],
    /// Where barcodes repeat between samples, the columns that name the sample.
    samples: Vec<usize>,
    /// The column x, if the cells are spots and have only a position.
    x: Option<usize>,
}

/// The distinct cells, and for each further column their first values.
struct Cells {
    ids: Ids,
    annotations: Vec<(usize, FirstValues)>,
}

impl Reading<'_> {
    /// Visits batches of the cells' full names, the features, the counts, and then the columns `more`.
    fn each_batch(&self, first: usize, more: &[usize], visit: Visitor) -> Result<()> {
        let places = [&self.columns[..], more, &self.samples, self.x.as_slice()].concat();
        self.table.each_batch(first, &places, &mut |path, mut batch| {
            if let Some(xs) = batch.pop_if(|_| self.x.is_some()) {
                let spots =
                    table::as_strings(&xs, path)?.into_iter().zip(table::as_strings(&batch[0], path)?);
                batch[0] = table::texts(spots.map(|(x, y)| format!("{x}_{y}")));
            }
            let samples = batch.split_off(3 + more.len());
            batch[0] = qualified(&samples, &batch[0], path)?;
            visit(path, batch)
        })
    }

    /// Finds the cells. `also` sees each batch.
    fn cells(
        &self,
        more: &[usize],
        sink: &Sink,
        mut also: impl FnMut(&Path, &[ArrayRef]) -> Result<()>,
    ) -> Result<Cells> {
        let annotations =
            more.iter().map(|&at| Ok((at, FirstValues::new(sink.memory)?))).collect::<Result<_>>()?;
        let mut cells = Cells { ids: Ids::new(sink.memory)?, annotations };
        let mut done = 0;
        self.each_batch(0, more, &mut |path, batch| {
            cells.ids.collect(&batch[0], path)?;
            if cells.annotations.iter().any(|annotation| !annotation.1.varies()) {
                let places = cells.ids.places(&batch[0], path)?;
                for ((_, firsts), values) in cells.annotations.iter_mut().zip(&batch[3..]) {
                    firsts.add(&places, values, path)?;
                }
            }
            also(path, &batch)?;
            done += batch[0].len();
            sink.progress(done, self.table.rows()).map(ControlFlow::Continue)
        })?;
        Ok(cells)
    }

    /// Puts the cells in order, and passes them on with the columns that have one value for each.
    fn name_cells(&self, Cells { mut ids, annotations }: Cells, sink: &mut Sink) -> Result<Ids> {
        let order = ids.sort();
        let name = |at: usize| {
            if at == self.columns[0] && self.x.is_none() {
                "barcode".to_owned()
            } else {
                self.table.header()[at].clone()
            }
        };
        let kept = annotations.into_iter().filter(|annotation| !annotation.1.varies());
        let kept = kept
            .map(|(at, firsts)| Ok((name(at), firsts.finish(self.table.path())?)))
            .collect::<Result<Vec<_>>>()?;
        for (name, _) in kept.iter().filter(|_| !self.table.has_types()) {
            sink.describe_annotation(name, Meaning::Untyped);
        }
        {
            let mut names = ids.names();
            for rows in order.chunks(table::BATCH) {
                let columns = kept
                    .iter()
                    .map(|(name, values)| Ok((name.clone(), values.at(rows)?)))
                    .collect::<Result<_>>()?;
                sink.name_cells(table::texts(names.by_ref().take(rows.len()).collect::<Vec<_>>()), columns)?;
            }
        }
        Ok(ids)
    }
}

/// Whether the column of cells was chosen only because it is called like the labels of a segmentation.
fn is_segmented(table: &dyn LongTable, [cell, ..]: [usize; 3], options: &ReadOptions) -> bool {
    options.cell_column.is_none() && headers::SEGMENT.fits(&table.header()[cell])
}

/// Reads a long table for its ids, and again for its counts. The sink's position counts rows.
pub(super) fn read(table: &dyn LongTable, mut columns: [usize; 3], sink: &mut Sink) -> Result<()> {
    let options = sink.options;
    let header = table.header();
    options.refuse(&["orientation", "annotation_columns"], table.path(), "a long table")?;
    if let Some([_, y]) = position(header).filter(|_| is_segmented(table, columns, options)) {
        // Segments are numbered. Other labels name regions, and the cells are then the spots.
        table.each_batch(0, &{ columns }, &mut |path, batch| {
            if table::as_floats(&batch[0], path)?.iter().any(|label| label.fract() != 0.0) {
                columns[0] = y;
            }
            Ok(ControlFlow::Break(()))
        })?;
    }
    let [cell, feature, count] = columns.map(|at| &header[at]);
    let position = position(header);
    let x = position.filter(|[_, y]| *y == columns[0]).map(|[x, _]| x);
    let cells = x.map_or_else(|| format!("cells in {cell:?}"), |_| "a cell for each position x_y".to_owned());
    sink.note(format!("a long table, with {cells}, features in {feature:?} and counts in {count:?}"));
    let mut more: Vec<usize> =
        (0..header.len()).filter(|at| !columns.contains(at) && !header[*at].is_empty()).collect();
    more.extend(x.map(|_| columns[0]));
    let symbols = headers::SYMBOL.find(more.iter().map(|&at| &header[at]));
    let asked_samples = options.sample_places(header, table.path())?;

    let mut reading = Reading { table, columns, samples: Vec::new(), x };
    let mut features = FeatureIds::new(sink)?;
    let mut cells = reading.cells(&more, sink, |path, batch| {
        features.collect(&batch[1], symbols.map(|at| &batch[3 + at]), path)
    })?;
    let varying =
        |cells: &Cells| cells.annotations.iter().filter(|a| a.1.varies()).map(|a| a.0).collect::<Vec<_>>();
    let is_sample = |at: &usize| {
        asked_samples.as_ref().map_or(headers::SAMPLE.fits(&header[*at]), |asked| asked.contains(at))
    };
    reading.samples = varying(&cells).into_iter().filter(is_sample).collect();
    if !reading.samples.is_empty() {
        let samples = listing(reading.samples.iter().map(|&at| &header[at]));
        sink.note(format!("barcodes repeat between samples, so cells are told apart by {samples}"));
        drop(cells);
        more.extend(x.is_none().then_some(columns[0]));
        cells = reading.cells(&more, sink, |_, _| Ok(()))?;
    }
    let is_of_features = |name: &&String| headers::SYMBOL.fits(name) || headers::FEATURE_ID.fits(name);
    let left_out: Vec<&String> =
        varying(&cells).into_iter().map(|at| &header[at]).filter(|name| !is_of_features(name)).collect();
    if !left_out.is_empty() {
        sink.note(format!("left out the columns that vary within a cell: {}", listing(&left_out)));
        // A cell that covers several positions has a row for each, and those are to be summed.
        let is_of_position = |name: &&String| {
            let name = headers::plain(name);
            position.is_some()
                && (["x", "y", "z"].contains(&name.as_str()) || name.trim_end_matches('s').ends_with("count"))
        };
        let doubts: Vec<&String> = left_out.into_iter().filter(|name| !is_of_position(name)).collect();
        if !doubts.is_empty() {
            sink.doubt_duplicates(format!("the columns {}", listing(doubts)));
        }
    }
    let cells = reading.name_cells(cells, sink)?;
    if is_segmented(table, columns, options) && cells.names().next().is_some_and(|first| first == "0") {
        log::warn!(
            "{}: the label 0 is read as a cell; if it is the background, drop that cell",
            table.path().display()
        );
    }
    features.settle(sink)?;
    let shape = sink.named();
    sink.expect(shape.0, shape.1)?;
    reading.each_batch(sink.position(), &[], &mut |path, batch| {
        let places = cells.places(&batch[0], path)?.into_iter().zip(features.places(&batch[1], path)?);
        for ((cell, feature), count) in places.zip(table::as_floats(&batch[2], path)?) {
            sink.entry(cell as usize, feature as usize, count)?;
        }
        if !batch[2].is_empty() {
            sink.reached(sink.position() + batch[2].len(), table.rows())?;
        }
        Ok(sink.flow())
    })
}
