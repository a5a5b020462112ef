//! Streams the sparse and dense matrices of a tree into a sink.

use std::ops::Range;
use std::rc::Rc;

use topicstream_store::{Error, Result};

use super::{Column, Group, NamedColumns, unexpected};
use crate::names::Meaning;
use crate::read::compressed::Compressed;
use crate::read::options::Orientation;
use crate::read::orientation;
use crate::read::sink::{Sink, is_count};
use crate::table;

/// The embeddings whose first two coordinates are kept with the cells.
const EMBEDDINGS: [&str; 4] = ["X_umap", "X_tsne", "spatial", "X_spatial"];

/// Gives the values in some rows and columns, row after row.
type ReadBlock<'a> = dyn Fn(Range<usize>, Range<usize>) -> Result<Vec<f64>> + 'a;

/// An array of two dimensions that has not been read.
#[derive(Clone)]
pub struct Grid<'a> {
    pub shape: [usize; 2],
    /// The shape of the pieces that it is stored in. The latest is cached.
    pub chunk: [usize; 2],
    pub read: Rc<ReadBlock<'a>>,
}

/// To be called once all arrays are open, and before any counts are delivered.
fn note_linked_files<'a>(group: &impl Group<'a>, sink: &mut Sink) -> Result<()> {
    group.linked_files().iter().try_for_each(|file| sink.depends_on(file))
}

/// Streams a group of `data`, `indices` and `indptr`, whose cells and features have been named.
pub fn read_sparse<'a>(group: &impl Group<'a>, lines: Orientation, sink: &mut Sink) -> Result<()> {
    let matrix = Compressed {
        values: group.numbers("data")?,
        indices: group.numbers("indices")?,
        offsets: group.numbers("indptr")?,
        lines,
        shape: sink.named(),
    };
    note_linked_files(group, sink)?;
    matrix.read(group.path(), sink)
}

/// Streams the two-dimensional array `name`, whose cells and features have been named. It is read
/// in bands of whole chunks, and the sink's position is the first line of the next band.
pub fn read_dense<'a>(
    parent: &impl Group<'a>,
    name: &str,
    orientation: Orientation,
    sink: &mut Sink,
) -> Result<()> {
    let Grid { shape, chunk, read } =
        parent.grid(name)?.ok_or_else(|| unexpected(parent.path(), format!("{name} is not a matrix")))?;
    let (lines, width) = orientation::swap(orientation, sink.named());
    if shape != [lines, width] {
        return Err(Error::malformed(
            parent.path(),
            format!("the shape of {name} is {shape:?}, but the names call for [{lines}, {width}]"),
        ));
    }
    note_linked_files(parent, sink)?;
    let batch = sink.batch();
    let across = (batch / chunk[0]).max(1).next_multiple_of(chunk[1]).min(width);
    let down = (batch / across).max(1).next_multiple_of(chunk[0]);
    // A chunk larger than a batch stays in the cache while it is read in strips.
    let strip = if chunk[0].saturating_mul(chunk[1]) > batch { (batch / across).max(1) } else { down };
    for band in (sink.position()..lines).step_by(down) {
        let bottom = lines.min(band + down);
        for left in (0..width).step_by(across) {
            for top in (band..bottom).step_by(strip) {
                let columns = left..width.min(left + across);
                for (values, row) in
                    read(top..bottom.min(top + strip), columns.clone())?.chunks(columns.len()).zip(top..)
                {
                    values.iter().zip(left..).try_for_each(|(&value, column)| {
                        orientation::entry(orientation, row, column, value, sink)
                    })?;
                }
                if !sink.wants_more() {
                    return Ok(());
                }
            }
        }
        sink.reached(bottom, lines)?;
    }
    Ok(())
}

/// Whether the first values of the sparse or dense matrix `name` are counts.
pub fn holds_counts<'a>(parent: &impl Group<'a>, name: &str) -> bool {
    const SAMPLE: usize = 1 << 14;
    let sample = || -> Option<Vec<f64>> {
        if let Some(group) = parent.group(name) {
            let mut values = group.numbers("data").ok()?;
            return values.read(0..values.len().min(SAMPLE)).ok();
        }
        let Grid { shape, read, .. } = parent.grid(name).ok()??;
        read(0..shape[0].min(16), 0..shape[1].min(SAMPLE)).ok()
    };
    sample().is_some_and(|values| values.into_iter().all(is_count))
}

/// The coordinates of the cells in the known embeddings of `group`, as columns such as `X_umap_1`.
pub fn embeddings<'a>(group: &impl Group<'a>) -> Result<NamedColumns<'a>> {
    let mut columns = Vec::new();
    for name in EMBEDDINGS.into_iter().filter(|name| group.has(name) && group.group(name).is_none()) {
        let Some(grid) = group.grid(name)?.filter(|grid| grid.shape[1] >= 2) else { continue };
        if (grid.read)(0..grid.shape[0].min(1), 0..2).is_err() {
            log::warn!(
                "{}: left out the coordinates {name:?}, which are not numbers",
                group.path().display()
            );
            continue;
        }
        for axis in 0..2 {
            let read = Rc::clone(&grid.read);
            let coordinate =
                move |span| Ok(table::floats(read(span, 0..2)?.into_iter().skip(axis).step_by(2)));
            let mut column = Column::new(grid.shape[0], 0, group.path(), coordinate);
            column.meaning = Some(Meaning::Coordinate { embedding: name.to_owned() });
            columns.push((format!("{name}_{}", axis + 1), column));
        }
    }
    Ok(columns)
}
