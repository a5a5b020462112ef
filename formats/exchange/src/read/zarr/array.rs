//! Reads a Zarr array in stretches, so that each chunk is decoded once.

use std::cell::RefCell;
use std::ops::Range;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use arrow_array::{ArrayRef, BooleanArray, LargeStringArray};
use topicstream_store::memory::Held;
use topicstream_store::{Error, Memory, Result};
use zarrs::array::codec::CodecOptions;
use zarrs::array::{ArrayShardedExt, DataType, ElementOwned};
use zarrs::array_subset::ArraySubset;
use zarrs::filesystem::FilesystemStore;

use crate::read::compressed::{Number, NumberStream};
use crate::read::tree::{Grid, unexpected};
use crate::table;

/// What each value of a chunk takes while it is stored, decoded, converted and cached. Text is taken
/// to be as long as a long barcode.
const BYTES_PER_NUMBER: usize = 32;
const BYTES_PER_TEXT: usize = 256;

pub(super) struct Array<'a> {
    array: zarrs::array::Array<FilesystemStore>,
    pub shape: Vec<usize>,
    /// The shape of the smallest pieces that can be decoded.
    chunk: Vec<usize>,
    root: &'a Path,
    _chunk_memory: Held,
}

/// Version 2 fills booleans with `false`, which this release of zarrs reads only as a number.
fn open_array(
    store: Arc<FilesystemStore>,
    place: &str,
    root: &Path,
) -> std::result::Result<zarrs::array::Array<FilesystemStore>, zarrs::array::ArrayCreateError> {
    let mended = || {
        let text = std::fs::read(root.join(place.trim_start_matches('/')).join(".zarray")).ok()?;
        let mut json: serde_json::Value = serde_json::from_slice(&text).ok()?;
        *json.get_mut("fill_value")? = u8::from(json["fill_value"].as_bool()?).into();
        serde_json::from_value(json).ok()
    };
    match mended() {
        Some(metadata) => {
            zarrs::array::Array::new_with_metadata(store, place, zarrs::array::ArrayMetadata::V2(metadata))
        }
        None => zarrs::array::Array::open(store, place),
    }
}

impl<'a> Array<'a> {
    pub fn open(store: Arc<FilesystemStore>, place: String, root: &'a Path, memory: &Memory) -> Result<Self> {
        let array = open_array(store, &place, root)
            .map_err(|e| unexpected(root, format!("cannot open the array {place} ({e})")))?;
        let shape: Vec<usize> = array.shape().iter().map(|&side| side as usize).collect();
        let chunk =
            array.effective_inner_chunk_shape().or_else(|| array.chunk_shape(&vec![0; shape.len()]).ok());
        let chunk = chunk
            .map_or(vec![1; shape.len()], |chunk| chunk.iter().map(|side| side.get() as usize).collect());
        let cost = if *array.data_type() == DataType::String { BYTES_PER_TEXT } else { BYTES_PER_NUMBER };
        let held = memory
            .hold(chunk.iter().copied().fold(cost, usize::saturating_mul), "the input's Zarr chunks")?;
        Ok(Self { array, shape, chunk, root, _chunk_memory: held })
    }

    /// Zarr leaves out a chunk that holds only zeros. In a part of a sparse matrix that means a lost file.
    pub fn require_whole_list(&self) -> Result<()> {
        let name = self.array.path();
        let [chunks] = self.array.chunk_grid_shape()[..] else {
            return Err(unexpected(self.root, format!("{name} is not a list")));
        };
        let mut keys = (0..chunks).map(|chunk| self.array.chunk_key(&[chunk]));
        // Offsets start with zeros where the first cells are empty, and a few entries can all have index 0.
        let may_be_zeros = name.as_str().ends_with("indptr") || self.shape[0] < 16;
        match keys.find(|key| !self.root.join(key.as_str()).is_file()) {
            Some(key) if !may_be_zeros => {
                Err(Error::malformed(self.root, format!("the chunk {key} is missing")))
            }
            _ => Ok(()),
        }
    }

    fn elements<T: ElementOwned>(&self, subset: &ArraySubset) -> Result<Vec<T>> {
        // One chunk at a time keeps to the memory that is held.
        let options = CodecOptions::builder().concurrent_target(1).build();
        let values = self.array.retrieve_array_subset_elements_opt(subset, &options);
        values.map_err(|e| {
            Error::malformed(self.root, format!("cannot read the array {} ({e})", self.array.path()))
        })
    }

    fn read(&self, spans: &[Range<usize>]) -> Result<ArrayRef> {
        let subset = &ArraySubset::new_with_ranges(
            &spans.iter().map(|span| span.start as u64..span.end as u64).collect::<Vec<_>>(),
        );
        macro_rules! numbers {
            ($array:ident) => {
                Arc::new(arrow_array::$array::new(self.elements(subset)?.into(), None))
            };
        }
        Ok(match self.array.data_type() {
            DataType::Int8 => numbers!(Int8Array),
            DataType::Int16 => numbers!(Int16Array),
            DataType::Int32 => numbers!(Int32Array),
            DataType::Int64 => numbers!(Int64Array),
            DataType::UInt8 => numbers!(UInt8Array),
            DataType::UInt16 => numbers!(UInt16Array),
            DataType::UInt32 => numbers!(UInt32Array),
            DataType::UInt64 => numbers!(UInt64Array),
            DataType::Float16 => numbers!(Float16Array),
            DataType::Float32 => numbers!(Float32Array),
            DataType::Float64 => numbers!(Float64Array),
            DataType::Bool => Arc::new(BooleanArray::from(self.elements::<bool>(subset)?)),
            DataType::String => {
                Arc::new(LargeStringArray::from_iter_values(self.elements::<String>(subset)?))
            }
            other => {
                return Err(unexpected(
                    self.root,
                    format!("the array {} has the type {other}", self.array.path()),
                ));
            }
        })
    }

    /// The only value, as text.
    pub fn single_text(&self) -> Option<String> {
        let spans: Vec<_> =
            self.shape.iter().map(|&side| (side == 1).then_some(0..1)).collect::<Option<_>>()?;
        table::as_strings(&self.read(&spans).ok()?, self.root).ok()?.pop()
    }

    /// `span` along `axis`, widened to whole chunks.
    fn widened(&self, axis: usize, span: &Range<usize>) -> Range<usize> {
        span.start - span.start % self.chunk[axis]
            ..span.end.next_multiple_of(self.chunk[axis]).min(self.shape[axis])
    }

    /// The array as a grid, if it has two dimensions.
    pub fn grid(self) -> Option<Grid<'a>> {
        let shape = self.shape[..].try_into().ok()?;
        let chunk = self.chunk[..].try_into().ok()?;
        let cache = RefCell::new(([0..0, 0..0], Vec::new()));
        let read = move |rows: Range<usize>, columns: Range<usize>| {
            let (held, values) = &mut *cache.borrow_mut();
            let wanted = [self.widened(0, &rows), self.widened(1, &columns)];
            if *held != wanted {
                *values = Vec::new();
                *values = table::as_floats(&self.read(&wanted)?, self.root)?;
                *held = wanted;
            }
            let row = |row: usize| {
                &values[(row - held[0].start) * held[1].len() + columns.start - held[1].start..]
                    [..columns.len()]
            };
            Ok(rows.flat_map(row).copied().collect())
        };
        Some(Grid { shape, chunk, read: Rc::new(read) })
    }
}

/// A list, and what is left of the chunks that were read last.
pub(super) struct Stretches<'a> {
    array: Array<'a>,
    held: Option<(Range<usize>, ArrayRef)>,
}

impl<'a> Stretches<'a> {
    pub fn of(array: Array<'a>) -> Self {
        Self { array, held: None }
    }

    pub fn values(&mut self, mut span: Range<usize>) -> Result<ArrayRef> {
        let mut parts = Vec::new();
        while !span.is_empty() {
            self.held.take_if(|held| !held.0.contains(&span.start));
            if self.held.is_none() {
                let wanted = self.array.widened(0, &span);
                self.held = Some((wanted.clone(), self.array.read(&[wanted])?));
            }
            let (held, values) = self.held.as_ref().expect("just read");
            let end = span.end.min(held.end);
            parts.push(values.slice(span.start - held.start, end - span.start));
            span.start = end;
        }
        table::concat(&parts, self.array.root)
    }
}

impl<T: Number> NumberStream<T> for Stretches<'_> {
    fn len(&self) -> usize {
        self.array.shape[0]
    }

    fn read(&mut self, span: Range<usize>) -> Result<Vec<T>> {
        Ok(table::as_floats(&self.values(span)?, self.array.root)?.into_iter().map(T::from_float).collect())
    }
}
