//! Streams sparse and dense HDF5 matrices into a sink.

use ndarray::s;
use topicstream_store::Result;

use super::node::Node;
use super::numbers::Numbers;
use crate::read::compressed::{Compressed, NumberStream};
use crate::read::options::Orientation;
use crate::read::orientation;
use crate::read::sink::{Sink, is_count};

/// To be called once all datasets are open, and before any counts are delivered.
fn note_linked_files(node: &Node, sink: &mut Sink) -> Result<()> {
    node.files_used().iter().try_for_each(|file| sink.depends_on(file))
}

/// Streams a group of `data`, `indices` and `indptr`, whose cells and features have been named.
pub fn read_sparse(group: &Node, lines: Orientation, sink: &mut Sink) -> Result<()> {
    let matrix = Compressed {
        values: Numbers::<f64>::new(group.data("data")?, group.memory)?,
        indices: Numbers::<u32>::new(group.data("indices")?, group.memory)?,
        offsets: Numbers::<f64>::new(group.data("indptr")?, group.memory)?,
        lines,
        shape: sink.named(),
    };
    note_linked_files(group, sink)?;
    matrix.read(group.path, sink)
}

/// Streams the two-dimensional dataset `name`, whose cells and features have been named. It is read
/// in bands of whole chunks, and the sink's position is the first line of the next band.
pub fn read_dense(parent: &Node, name: &str, orientation: Orientation, sink: &mut Sink) -> Result<()> {
    let data = parent.data(name)?;
    let (lines, width) = orientation::swap(orientation, sink.named());
    if data.dataset.shape() != [lines, width] {
        let shape = data.dataset.shape();
        return Err(data.error(format!("its shape is {shape:?}, but the names call for [{lines}, {width}]")));
    }
    note_linked_files(parent, sink)?;
    let chunk = data.dataset.chunk().unwrap_or(vec![1, 1]);
    let batch = sink.batch();
    let across = (batch / chunk[0]).max(1).next_multiple_of(chunk[1]).min(width);
    let down = (batch / across).max(1).next_multiple_of(chunk[0]);
    // A chunk larger than a batch stays in the dataset's cache while it is read in strips.
    let strip = if chunk[0].saturating_mul(chunk[1]) > batch { (batch / across).max(1) } else { down };
    for band in (sink.position()..lines).step_by(down) {
        let bottom = lines.min(band + down);
        for left in (0..width).step_by(across) {
            for top in (band..bottom).step_by(strip) {
                let block = s![top..bottom.min(top + strip), left..width.min(left + across)];
                let block = data.dataset.read_slice_2d::<f64, _>(block).map_err(|e| data.error(e))?;
                for ((row, column), &value) in block.indexed_iter() {
                    orientation::entry(orientation, top + row, left + column, value, sink)?;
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
pub fn holds_counts(parent: &Node, name: &str) -> bool {
    const SAMPLE: usize = 1 << 14;
    let sample = || -> Option<Vec<f64>> {
        if let Some(group) = parent.group(name) {
            let mut values = Numbers::new(group.data("data").ok()?, parent.memory).ok()?;
            return values.read(0..values.len().min(SAMPLE)).ok();
        }
        let data = parent.data(name).ok()?;
        let [lines, width] = data.dataset.shape()[..] else { return None };
        Some(data.dataset.read_slice_2d(s![..lines.min(16), ..width.min(SAMPLE)]).ok()?.into_iter().collect())
    };
    sample().is_some_and(|values| values.into_iter().all(is_count))
}
