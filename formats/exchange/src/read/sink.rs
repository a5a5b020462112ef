//! Takes what a reader streams, checks it, and writes it as a part.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::Instant;

use arrow_array::ArrayRef;
use rayon::prelude::*;
use topicstream_store::chunks::{ChunkWriter, Encoded, MAX_LINES};
use topicstream_store::codec::is_small_count;
use topicstream_store::matrix::MAX_SIDE;
use topicstream_store::{Error, Memory, Result, Rows, Watch, listing, message, option};

use super::options::{NONE, ReadOptions};
use super::part::{Names, Part, PartFiles, Record};
use super::sort::Sorter;
use super::stamp::Stamp;
use super::{evidence, identity};
use crate::names::{CellWriter, Feature, FeatureWriter, Meaning};
use crate::table::{Columns, TableReader};

/// Counts from here up are not all exact as f64.
const TOO_LARGE: f64 = (1u64 << 53) as f64;
/// An entry in flight takes at most about 64 bytes over all its buffers, which get a quarter of the
/// spare memory. Sorting gets another quarter.
const SPARE_PER_ENTRY: usize = 256;
/// Batches beyond this many entries for each thread are no faster.
const MOST_ENTRIES_PER_THREAD: usize = 1 << 18;

/// A value that is no count, and where it stands.
struct Refusal {
    cell: usize,
    feature: usize,
    value: f64,
}

/// What one conversion lends to the reading of each input.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    /// Where readers start on the counts: at 0, or beyond all of them if only the names are wanted.
    pub first_position: usize,
    pub memory: &'a Memory,
    pub watch: &'a Watch,
    /// Refuses a matrix of this many cells and features if the rest of the conversion could not hold it.
    pub check_shape: &'a (dyn Fn(usize, usize) -> Result<()> + Sync),
}

pub(crate) struct Sink<'a> {
    pub options: &'a ReadOptions,
    pub memory: &'a Memory,
    context: Context<'a>,
    input: PathBuf,
    files: PartFiles<'a>,
    task: String,
    /// When this process began on the input; cleared once it is past what an earlier one did.
    catching_up_since: Option<Instant>,
    record: Record,
    names: Option<(CellWriter, FeatureWriter)>,
    /// The entries that a reader should hold at a time, fixed when it first asks.
    batch: Option<usize>,
    out: ChunkWriter,
    open: Rows,
    closed: Vec<Rows>,
    cells: usize,
    sorter: Sorter<'a>,
    refusal: Option<Refusal>,
    count_layers: Vec<String>,
    not_features: Vec<usize>,
    sample_annotations: Vec<String>,
}

fn in_range(value: f64) -> bool {
    (0.0..TOO_LARGE).contains(&value)
}

/// Whether `value` is a whole number that can be a count.
pub(super) fn is_count(value: f64) -> bool {
    in_range(value) & (value as i64 as f64 == value)
}

impl<'a> Sink<'a> {
    /// Goes on from `record`, which is empty apart from its identity and stamps for a new part.
    pub fn new(
        input: &Path,
        options: &'a ReadOptions,
        files: PartFiles<'a>,
        record: Record,
        context: Context<'a>,
    ) -> Result<Self> {
        let mut names = None;
        if record.names.is_none() {
            names = Some((
                CellWriter::new(files.draft("cells")?, input),
                FeatureWriter::new(files.draft("features")?),
            ));
        }
        Ok(Self {
            options,
            not_features: Vec::new(),
            sample_annotations: Vec::new(),
            memory: context.memory,
            context,
            input: input.to_owned(),
            task: format!("reading {}", input.file_name().unwrap_or(input.as_os_str()).display()),
            catching_up_since: (record.position > 0).then(Instant::now),
            names,
            batch: None,
            out: ChunkWriter::growing(files.folder, &files.name("chunks"), record.chunks.clone())?,
            open: Rows::default(),
            closed: Vec::new(),
            cells: record.chunks.last().map_or(0, |chunk| chunk.span().end),
            sorter: Sorter::new(files.folder, files.name("runs"), record.runs.clone(), context.memory),
            refusal: None,
            count_layers: Vec::new(),
            record,
            files,
        })
    }

    fn writers(&mut self) -> &mut (CellWriter, FeatureWriter) {
        self.names.as_mut().expect("a reader runs only while the names are open")
    }

    /// Takes the name of the next cell.
    pub fn name_cell(&mut self, name: &str) -> Result<()> {
        self.writers().0.push_name(name)
    }

    /// Takes the names and annotations of the next cells.
    pub fn name_cells(&mut self, names: ArrayRef, annotations: Columns) -> Result<()> {
        let cells = &mut self.writers().0;
        cells.push(names, annotations)?;
        let named = cells.count();
        self.progress(named, 0)
    }

    /// Says what an annotation is, before any cells are named.
    pub fn describe_annotation(&mut self, name: &str, meaning: Meaning) {
        self.writers().0.describe(name, meaning);
    }

    /// Names annotations that become part of the cells' names if barcodes turn out to repeat.
    pub fn tell_cells_apart_by(&mut self, annotations: impl Iterator<Item = String>) {
        self.sample_annotations.extend(annotations);
    }

    /// Says what else could tell cells apart, so that repeated entries are refused instead of summed.
    pub fn doubt_duplicates(&mut self, doubt: String) {
        if self.options.sample_columns.is_empty() && !self.record.doubts.contains(&doubt) {
            self.record.doubts.push(doubt);
        }
    }

    /// Takes the next feature.
    pub fn name_feature(&mut self, feature: Feature) -> Result<()> {
        if evidence::is_read_summary(feature.id) {
            self.leave_out_next_feature("left out the totals of reads that belong to no gene");
        }
        self.writers().1.push(feature)
    }

    /// Keeps the next feature out of the store, and tells the user `why`.
    pub fn leave_out_next_feature(&mut self, why: impl Into<String>) {
        let next = self.named().1;
        self.not_features.push(next);
        self.note(why);
    }

    /// Names `count` cells by their position, from 0.
    pub fn number_cells(&mut self, count: usize) -> Result<()> {
        (0..count).try_for_each(|cell| self.name_cell(&cell.to_string()))
    }

    /// Names `count` features by their position, from 0.
    pub fn number_features(&mut self, count: usize) -> Result<()> {
        (0..count).try_for_each(|feature| self.name_feature(Feature::named(&feature.to_string())))
    }

    /// The cells and the features that have been named.
    pub fn named(&mut self) -> (usize, usize) {
        let (cells, features) = self.writers();
        (cells.count(), features.count())
    }

    /// Refuses, before any counts are read, a shape that cannot be converted.
    pub fn expect(&self, cells: usize, features: usize) -> Result<()> {
        if ![cells, features].iter().all(|side| (1..=MAX_SIDE).contains(side)) {
            let remedy = format!("give a matrix with between 1 and {MAX_SIDE} of each");
            return Err(Error::input(
                &self.input,
                format!("has {cells} cells and {features} features"),
                remedy,
            ));
        }
        (self.context.check_shape)(cells, features)
    }

    /// Tells the user something about the input, once.
    pub fn note(&mut self, note: impl Into<String>) {
        let note = note.into();
        if !self.record.notes.contains(&note) {
            self.record.notes.push(note);
        }
    }

    /// Records that the input draws on another file, so that a change there is noticed.
    pub fn depends_on(&mut self, path: &Path) -> Result<()> {
        // What has been unpacked is covered by the stamp of its archive.
        let is_unpacked = self.files.path("").parent().is_some_and(|work| path.starts_with(work));
        if !is_unpacked && !self.record.stamps.iter().any(|stamp| stamp.path() == path) {
            self.record.stamps.push(Stamp::take(path, self.context.watch)?);
        }
        Ok(())
    }

    /// Names other layers of the file that hold counts, for the message about a refused value.
    pub fn suggest_layers(&mut self, layers: Vec<String>) {
        self.count_layers = layers;
    }

    /// How many entries a reader should hold at a time.
    pub fn batch(&mut self) -> usize {
        let most = rayon::current_num_threads() * MOST_ENTRIES_PER_THREAD;
        *self.batch.get_or_insert_with(|| (self.memory.spare() / SPARE_PER_ENTRY).clamp(1 << 12, most))
    }

    /// False if only the names are asked for.
    pub fn wants_counts(&self) -> bool {
        self.context.first_position == 0
    }

    /// False once a value has been refused.
    pub fn wants_more(&self) -> bool {
        self.refusal.is_none()
    }

    /// [`Self::wants_more`], as the answer of a visitor.
    pub fn flow(&self) -> ControlFlow<()> {
        if self.wants_more() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    }

    /// Reports the progress of work that a later process would repeat, and fails if it should stop.
    pub fn progress(&self, done: usize, total: usize) -> Result<()> {
        self.context.watch.step(&self.task, done, total)
    }

    /// The last position that [`Self::reached`] was given, in this process or an earlier one.
    pub fn position(&self) -> usize {
        self.record.position
    }

    /// Notes that all counts before `position`, of `end` (0 if unknown), have been delivered and none
    /// after it. Saves the part if that is due, and fails if the work should stop.
    pub fn reached(&mut self, position: usize, end: usize) -> Result<()> {
        self.record.position = position;
        self.context.watch.show(&self.task, position, end);
        if self.wants_more() { self.save_point() } else { Ok(()) }
    }

    fn save_point(&mut self) -> Result<()> {
        let watch = self.context.watch;
        self.catching_up_since.take().inspect(|&began| watch.allow_for_preparation(began));
        watch.save_point(|| self.save())
    }

    fn save(&mut self) -> Result<()> {
        if !self.open.ends.is_empty() {
            self.closed.push(std::mem::take(&mut self.open));
        }
        self.flush()?;
        self.record.runs = if self.record.is_finished { Default::default() } else { self.sorter.save()? };
        self.record.chunks.clone_from(&self.out.chunks);
        if self.record.is_synced() { self.out.sync() } else { self.out.written().map(drop) }?;
        self.record.save(&self.files)
    }

    fn accepts(&self, value: f64) -> bool {
        if self.options.allow_fractional { in_range(value) } else { is_count(value) }
    }

    /// Takes the next cell.
    pub fn cell(&mut self, features: &[u32], values: &[f64]) -> Result<()> {
        let all_small_counts = values.iter().fold(true, |all, &value| all & is_small_count(value));
        if !all_small_counts && let Some(at) = values.iter().position(|&value| !self.accepts(value)) {
            self.refusal.get_or_insert(Refusal {
                cell: self.cells,
                feature: features[at] as usize,
                value: values[at],
            });
        }
        if self.wants_more() { self.append(features, values) } else { Ok(()) }
    }

    /// Takes one entry.
    pub fn entry(&mut self, cell: usize, feature: usize, value: f64) -> Result<()> {
        if value == 0.0 {
            return Ok(());
        }
        if !self.accepts(value) {
            self.refusal.get_or_insert(Refusal { cell, feature, value });
            return Ok(());
        }
        self.sorter.push(cell as u32, feature as u32, value)
    }

    fn append(&mut self, features: &[u32], values: &[f64]) -> Result<()> {
        self.open.extend(features, values);
        self.open.end_line();
        self.cells += 1;
        let threads = rayon::current_num_threads();
        if self.open.weight() * threads >= self.batch() || self.open.ends.len() == MAX_LINES {
            let next = Rows::with_capacity(self.open.indices.len() * 9 / 8);
            self.closed.push(std::mem::replace(&mut self.open, next));
            if self.closed.len() >= threads {
                self.flush()?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        // The width is not known until the features are named, so it is filled in at the end.
        let encode = |mut rows: Rows| (rows.canonicalise(), Encoded::of(&rows, 0));
        for (duplicates, encoded) in self.closed.par_drain(..).map(encode).collect::<Vec<_>>() {
            self.record.duplicates += duplicates;
            self.out.push_next(&encoded)?;
        }
        Ok(())
    }

    fn refuse(&self, Refusal { cell, feature, value }: Refusal) -> Result<Error> {
        let name = |table, row| TableReader::open(&self.files.path(table))?.name_at(row);
        let place = format!("cell {:?}, feature {:?}", name("cells", cell)?, name("features", feature)?);
        let fault = match value {
            v if v.is_nan() => "a missing value (NaN)".to_owned(),
            v if v < 0.0 => format!("a negative value, {v}"),
            v if v >= TOO_LARGE => format!("the value {v:e}, above the limit of 2^53"),
            v => format!("a fractional value, {v}"),
        };
        let mut remedy = message!["topic models need raw counts, not normalised or scaled values"];
        if value.is_nan() {
            remedy = message!["write 0 for an absent count; ", remedy];
        }
        if let Some(layer) = self.count_layers.first() {
            let others = format!(" (layers with counts: {})", listing(&self.count_layers));
            remedy = message![remedy, "; use ", option("layer").set_to(layer), others];
        }
        if in_range(value) {
            remedy =
                message![remedy, "; to fit fractional values as they are, pass ", option("allow_fractional")];
        }
        Ok(Error::input(&self.input, format!("{place} has {fault}"), remedy))
    }

    /// Whether the reader still has to run.
    pub fn needs_reader(&self) -> bool {
        self.names.is_some()
    }

    /// To be called when the reader has ended.
    pub fn end_reading(&mut self) -> Result<()> {
        let (cells, features) = self.named();
        self.expect(cells, features)?;
        let (cell_writer, feature_writer) = self.names.take().expect("the reader has just run");
        let mut digests =
            [cell_writer.finish()?.commit_unsynced()?, feature_writer.finish()?.commit_unsynced()?];
        if let Some(refusal) = self.refusal.take() {
            return Err(self.refuse(refusal)?);
        }
        if let Some(digest) = identity::qualify_cells(&self.files, &self.sample_annotations, self.memory)? {
            digests[0] = digest;
            self.note(format!(
                "barcodes repeat, so cells are told apart by {}",
                listing(self.sample_annotations.iter().collect::<std::collections::BTreeSet<_>>())
            ));
        }
        digests[1] = identity::name_numbered_features(&self.files)?.unwrap_or(digests[1]);
        self.record.names =
            Some(Names { cells, features, digests, not_features: std::mem::take(&mut self.not_features) });
        Ok(())
    }

    /// Sorts the single entries into cells, and writes what remains.
    pub fn finish(mut self) -> Result<Part<'a>> {
        /// Cells between two chances to save.
        const STRETCH: usize = 1024;
        let names = self.record.names.clone().expect("the reader has ended");
        if !self.record.is_finished {
            let mut merge = self.sorter.merge_from(self.cells)?;
            while self.cells < names.cells {
                let line = merge.next_cell()?;
                self.append(&line.indices, &line.values)?;
                if self.cells.is_multiple_of(STRETCH) {
                    self.context.watch.show("sorting", self.cells, names.cells);
                    self.save_point()?;
                }
            }
            self.record.is_finished = true;
            self.save()?;
            self.sorter.discard()?;
            self.context.watch.note_advance();
        }
        let Record { mut chunks, stamps, mut notes, duplicates, doubts, .. } = self.record;
        if duplicates > 0 && !doubts.is_empty() {
            let cause = format!(
                "{duplicates} entries repeat a cell and a feature, and may be of other samples, told apart by {}",
                doubts.join(" or ")
            );
            let remedy = message![
                "name the column of samples with ",
                option("sample_columns"),
                ", or pass ",
                option("sample_columns").set_to(NONE),
                " to sum them"
            ];
            return Err(Error::input(&self.input, cause, remedy));
        }
        chunks.iter_mut().for_each(|chunk| chunk.width = names.features as u32);
        if duplicates > 0 {
            notes.push(format!("summed {duplicates} duplicate entries (the same cell and feature)"));
        }
        Ok(Part { input: self.input, files: self.files, chunks, names, stamps, notes })
    }
}
