//! Counts that the caller holds in memory. They are borrowed, and read a batch at a time.

use std::ops::{ControlFlow, Range};
use std::path::Path;

use topicstream_store::digest::Digest;
use topicstream_store::{Error, Result};

use super::blocks::{self, Blocks};
use super::compressed::{self, Compressed, NumberStream};
use super::options::Orientation;
use super::sink::Sink;
use super::tree::Keyed;
use super::{anndata, h5, orientation};
use crate::names::Feature;

/// What messages call such counts.
pub(super) const NAME: &str = "counts-in-memory";

macro_rules! numbers {
    ($($variant:ident($type:ty)),*) => {
        #[derive(Clone, Copy, Debug)]
        enum Slice<'a> {
            $($variant(&'a [$type])),*
        }

        $(impl<'a> From<&'a [$type]> for Numbers<'a> {
            fn from(values: &'a [$type]) -> Self {
                Self(Slice::$variant(values))
            }
        }

        impl<'a> From<&'a Vec<$type>> for Numbers<'a> {
            fn from(values: &'a Vec<$type>) -> Self {
                Self(Slice::$variant(values))
            }
        })*

        impl Numbers<'_> {
            fn len(self) -> usize {
                match self.0 {
                    $(Slice::$variant(values) => values.len()),*
                }
            }

            fn floats(self, span: Range<usize>) -> Vec<f64> {
                match self.0 {
                    $(Slice::$variant(values) => values[span].iter().map(|&value| value as f64).collect()),*
                }
            }

            fn add_to(self, digest: &mut Digest) {
                match self.0 {
                    $(Slice::$variant(values) => {
                        digest.extend(stringify!($type).as_bytes());
                        digest.extend(bytemuck::cast_slice(values));
                    }),*
                }
            }
        }
    };
}

/// A borrowed slice of any primitive integer or float type, made with `into()`.
#[derive(Clone, Copy, Debug)]
pub struct Numbers<'a>(Slice<'a>);

numbers!(
    I8(i8),
    I16(i16),
    I32(i32),
    I64(i64),
    U8(u8),
    U16(u16),
    U32(u32),
    U64(u64),
    Usize(usize),
    F32(f32),
    F64(f64)
);

impl<T: compressed::Number> NumberStream<T> for Numbers<'_> {
    fn len(&self) -> usize {
        Numbers::len(*self)
    }

    fn read(&mut self, span: Range<usize>) -> Result<Vec<T>> {
        Ok(self.floats(span).into_iter().map(T::from_float).collect())
    }
}

#[derive(Clone, Copy, Debug)]
enum Storage<'a> {
    Dense(Numbers<'a>),
    Sparse { offsets: Numbers<'a>, indices: Numbers<'a>, values: Numbers<'a> },
    InBlocks(&'a dyn Blocks),
}

/// A matrix of cells by features that the caller holds. It is checked as it is read.
#[derive(Clone, Copy, Debug)]
pub struct CountMatrix<'a> {
    shape: (usize, usize),
    /// What the stretches of the storage are: cells or features.
    lines: Orientation,
    storage: Storage<'a>,
    cell_names: Option<&'a [String]>,
    feature_names: Option<&'a [String]>,
    annotations: Option<&'a Path>,
}

fn mismatch(shape: (usize, usize), found: String) -> Error {
    Error::input(
        Path::new(NAME),
        format!("the shape is {shape:?}, but there are {found}"),
        "check the arrays",
    )
}

impl<'a> CountMatrix<'a> {
    fn by_cell(shape: (usize, usize), storage: Storage<'a>) -> Self {
        let lines = Orientation::CellsByFeatures;
        Self { shape, lines, storage, cell_names: None, feature_names: None, annotations: None }
    }

    /// Compressed sparse rows: `offsets` says where each cell starts. `shape` is (cells, features).
    pub fn csr(
        shape: (usize, usize),
        offsets: impl Into<Numbers<'a>>,
        features: impl Into<Numbers<'a>>,
        counts: impl Into<Numbers<'a>>,
    ) -> Self {
        let storage =
            Storage::Sparse { offsets: offsets.into(), indices: features.into(), values: counts.into() };
        Self::by_cell(shape, storage)
    }

    /// Compressed sparse columns: `offsets` says where each feature starts. `shape` is (cells, features).
    pub fn csc(
        shape: (usize, usize),
        offsets: impl Into<Numbers<'a>>,
        cells: impl Into<Numbers<'a>>,
        counts: impl Into<Numbers<'a>>,
    ) -> Self {
        Self { lines: Orientation::FeaturesByCells, ..Self::csr(shape, offsets, cells, counts) }
    }

    /// Blocks whose lines are cells. `shape` is (cells, features).
    pub fn in_blocks(shape: (usize, usize), blocks: &'a dyn Blocks) -> Self {
        Self::by_cell(shape, Storage::InBlocks(blocks))
    }

    /// Blocks whose lines are features. `shape` is (cells, features).
    pub fn in_blocks_by_feature(shape: (usize, usize), blocks: &'a dyn Blocks) -> Self {
        Self { lines: Orientation::FeaturesByCells, ..Self::in_blocks(shape, blocks) }
    }

    /// All the counts, cell after cell. `shape` is (cells, features).
    pub fn dense(shape: (usize, usize), counts: impl Into<Numbers<'a>>) -> Self {
        Self::by_cell(shape, Storage::Dense(counts.into()))
    }

    /// All the counts, feature after feature. `shape` is (cells, features).
    pub fn dense_by_feature(shape: (usize, usize), counts: impl Into<Numbers<'a>>) -> Self {
        Self { lines: Orientation::FeaturesByCells, ..Self::dense(shape, counts) }
    }

    /// Names the cells. Otherwise they are numbered from 0.
    #[must_use]
    pub fn cell_names(self, names: &'a [String]) -> Self {
        Self { cell_names: Some(names), ..self }
    }

    /// Names the features. Otherwise they are numbered from 0.
    #[must_use]
    pub fn feature_names(self, names: &'a [String]) -> Self {
        Self { feature_names: Some(names), ..self }
    }

    /// Takes the names, annotations and coordinates from this `.h5ad` file, in place of any other names.
    /// The file needs no counts, and only its contents matter, not where it lies.
    #[must_use]
    pub fn annotated_by(self, h5ad: &'a Path) -> Self {
        Self { annotations: Some(h5ad), ..self }
    }

    /// The number of lines, and their length.
    fn extent(&self) -> (usize, usize) {
        orientation::swap(self.lines, self.shape)
    }

    pub(super) fn annotations(&self) -> Option<&'a Path> {
        self.annotations
    }

    /// Two texts: one changes whenever the counts do, and the other also with the names and annotations.
    pub(super) fn identity(&self) -> Result<[String; 2]> {
        let text = |digest: Digest| {
            format!("{:?} {:?} in memory, {}-{:08x}", self.shape, self.lines, digest.bytes, digest.crc32)
        };
        let mut digest = Digest::default();
        match self.storage {
            Storage::Dense(values) => values.add_to(&mut digest),
            Storage::Sparse { offsets, indices, values } => {
                [offsets, indices, values].into_iter().for_each(|array| array.add_to(&mut digest));
            }
            Storage::InBlocks(source) => {
                blocks::each(source, Path::new(NAME), 0, self.extent(), |_, block| {
                    digest.extend(bytemuck::cast_slice(&block.offsets));
                    digest.extend(bytemuck::cast_slice(&block.indices));
                    digest.extend(bytemuck::cast_slice(&block.counts));
                    Ok(ControlFlow::Continue(()))
                })?
            }
        }
        let counts = text(digest);
        if let Some(Digest { bytes, crc32 }) = self.annotations.map(Digest::of_file).transpose()? {
            digest.extend(format!("annotated by {bytes}-{crc32}").as_bytes());
        }
        for names in [self.cell_names, self.feature_names] {
            names
                .into_iter()
                .flatten()
                .flat_map(|name| [name.as_bytes(), &[255]])
                .for_each(|bytes| digest.extend(bytes));
            digest.extend(&[254]);
        }
        Ok([counts, text(digest)])
    }

    fn name(&self, sink: &mut Sink) -> Result<()> {
        if let Some(h5ad) = self.annotations {
            return anndata::read_names(&Keyed::root(h5::Node::open(h5ad, sink.memory)?), sink);
        }
        let (cells, features) = self.shape;
        match self.cell_names {
            Some(names) => names.iter().try_for_each(|name| sink.name_cell(name)),
            None => sink.number_cells(cells),
        }?;
        match self.feature_names {
            Some(names) => names.iter().try_for_each(|name| sink.name_feature(Feature::named(name))),
            None => sink.number_features(features),
        }
    }

    pub(super) fn read(&self, sink: &mut Sink) -> Result<()> {
        sink.expect(self.shape.0, self.shape.1)?;
        self.name(sink)?;
        if sink.named() != self.shape {
            return Err(mismatch(self.shape, format!("{:?} names", sink.named())));
        }
        match self.storage {
            Storage::Dense(values) => self.read_dense(values, sink),
            Storage::InBlocks(source) => self.read_blocks(source, sink),
            Storage::Sparse { offsets, indices, values } => {
                let matrix = Compressed {
                    offsets: Box::new(offsets),
                    indices: Box::new(indices),
                    values: Box::new(values),
                    lines: self.lines,
                    shape: self.shape,
                };
                matrix.read(Path::new(NAME), sink).map_err(|error| match error {
                    Error::Malformed { path, cause, .. } => Error::input(&path, cause, "check the arrays"),
                    other => other,
                })
            }
        }
    }

    fn read_blocks(&self, source: &dyn Blocks, sink: &mut Sink) -> Result<()> {
        let mut held = sink.memory.hold(0, "a block of counts")?;
        blocks::each(source, Path::new(NAME), sink.position(), self.extent(), |first, block| {
            // The caller is taken to hold a copy of its own.
            held.grow_to(2 * (size_of_val(&block.indices[..]) + size_of_val(&block.counts[..])))?;
            for ((indices, counts), line) in block.lines().zip(first..) {
                compressed::pass_on(self.lines, line, indices, counts, sink)?;
            }
            sink.reached(first + block.lines().len(), self.extent().0)?;
            Ok(sink.flow())
        })
    }

    fn read_dense(&self, values: Numbers, sink: &mut Sink) -> Result<()> {
        let (lines, width) = self.extent();
        if values.len() != lines * width {
            return Err(mismatch(self.shape, format!("{} values", values.len())));
        }
        let all: Vec<u32> = (0..width as u32).collect();
        for line in sink.position()..lines {
            compressed::pass_on(
                self.lines,
                line,
                &all,
                &values.floats(line * width..(line + 1) * width),
                sink,
            )?;
            sink.reached(line + 1, lines)?;
            if !sink.wants_more() {
                break;
            }
        }
        Ok(())
    }
}
