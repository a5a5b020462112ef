//! Counts that the caller holds in memory. They are borrowed, and read a batch at a time.

use std::ops::Range;
use std::path::Path;

use topicstream_store::digest::Digest;
use topicstream_store::{Error, Result};

use super::compressed::{self, Compressed, NumberStream};
use super::options::Orientation;
use super::orientation;
use super::sink::Sink;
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

/// A matrix of cells by features that the caller holds. It is checked as it is read.
#[derive(Clone, Copy, Debug)]
pub struct CountMatrix<'a> {
    shape: (usize, usize),
    /// What the stretches of `values` are: cells or features.
    lines: Orientation,
    /// The offsets and the indices of a sparse matrix.
    sparse: Option<(Numbers<'a>, Numbers<'a>)>,
    values: Numbers<'a>,
    cell_names: Option<&'a [String]>,
    feature_names: Option<&'a [String]>,
}

impl<'a> CountMatrix<'a> {
    /// Compressed sparse rows: `offsets` says where each cell starts. `shape` is (cells, features).
    pub fn csr(
        shape: (usize, usize),
        offsets: impl Into<Numbers<'a>>,
        features: impl Into<Numbers<'a>>,
        counts: impl Into<Numbers<'a>>,
    ) -> Self {
        Self { sparse: Some((offsets.into(), features.into())), ..Self::dense(shape, counts) }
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

    /// All the counts, cell after cell. `shape` is (cells, features).
    pub fn dense(shape: (usize, usize), counts: impl Into<Numbers<'a>>) -> Self {
        let lines = Orientation::CellsByFeatures;
        Self { shape, lines, sparse: None, values: counts.into(), cell_names: None, feature_names: None }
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

    /// Changes whenever the counts or the names do.
    pub(super) fn identity(&self) -> String {
        let mut digest = Digest::default();
        self.sparse
            .iter()
            .flat_map(|sparse| [sparse.0, sparse.1])
            .chain([self.values])
            .for_each(|n| n.add_to(&mut digest));
        for names in [self.cell_names, self.feature_names] {
            names
                .into_iter()
                .flatten()
                .flat_map(|name| [name.as_bytes(), &[255]])
                .for_each(|bytes| digest.extend(bytes));
            digest.extend(&[254]);
        }
        format!("{:?} {:?} in memory, {}-{:08x}", self.shape, self.lines, digest.bytes, digest.crc32)
    }

    pub(super) fn read(&self, sink: &mut Sink) -> Result<()> {
        let (cells, features) = self.shape;
        let mismatch = |what: String| {
            Error::input(
                Path::new(NAME),
                format!("the shape is {:?}, but there are {what}", self.shape),
                "check the arrays",
            )
        };
        sink.expect(cells, features)?;
        match self.cell_names {
            Some(names) => names.iter().try_for_each(|name| sink.name_cell(name)),
            None => sink.number_cells(cells),
        }?;
        match self.feature_names {
            Some(names) => names.iter().try_for_each(|name| sink.name_feature(Feature::named(name))),
            None => sink.number_features(features),
        }?;
        if sink.named() != self.shape {
            return Err(mismatch(format!("{:?} names", sink.named())));
        }
        if let Some((offsets, indices)) = self.sparse {
            let matrix = Compressed {
                offsets: Box::new(offsets),
                indices: Box::new(indices),
                values: Box::new(self.values),
                lines: self.lines,
                shape: self.shape,
            };
            return matrix.read(Path::new(NAME), sink).map_err(|error| match error {
                Error::Malformed { path, cause, .. } => Error::input(&path, cause, "check the arrays"),
                other => other,
            });
        }
        if self.values.len() != cells * features {
            return Err(mismatch(format!("{} values", self.values.len())));
        }
        let (lines, width) = orientation::swap(self.lines, self.shape);
        let all: Vec<u32> = (0..width as u32).collect();
        for line in sink.position()..lines {
            compressed::pass_on(
                self.lines,
                line,
                &all,
                &self.values.floats(line * width..(line + 1) * width),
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
