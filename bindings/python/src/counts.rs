//! Lends Python's matrices to the library, without copying them. `_matrices.py` prepares them.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use pyo3::buffer::{Element, PyBuffer};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use topicstream::commands::{Block, Blocks, CountMatrix, Counts, Input, Numbers, Recipe};

use crate::arguments::Arguments;
use crate::job::Job;

/// A contiguous array of any type of number.
trait Array: Sync {
    fn numbers(&self) -> Numbers<'_>;
}

impl<T: Element + Sync> Array for PyBuffer<T>
where
    for<'a> &'a [T]: Into<Numbers<'a>>,
{
    fn numbers(&self) -> Numbers<'_> {
        let values: &[T] = match self.item_count() {
            0 => &[],
            // SAFETY: `borrow` has checked that the buffer is contiguous, and PyO3 that it holds aligned
            // values of T. It stays in place while `self` lives, and callers are told not to change it.
            count => unsafe { std::slice::from_raw_parts(self.buf_ptr().cast(), count) },
        };
        values.into()
    }
}

fn borrow(array: &Bound<PyAny>) -> PyResult<Box<dyn Array>> {
    macro_rules! try_types {
        ($($type:ty),*) => {
            $(if let Some(buffer) = PyBuffer::<$type>::get(array).ok().filter(|buffer| buffer.is_c_contiguous()) {
                return Ok(Box::new(buffer));
            })*
        };
    }
    try_types!(i8, i16, i32, i64, u8, u16, u32, u64, f32, f64);
    Err(PyTypeError::new_err("the counts must be contiguous arrays of integers or floats"))
}

/// A Python function that gives the block at a line.
#[derive(Debug)]
struct BlockReader {
    read: Py<PyAny>,
    stop: Arc<AtomicBool>,
}

impl Blocks for BlockReader {
    fn starting_at(&self, first: usize) -> io::Result<Block> {
        if self.stop.load(Ordering::Relaxed) && first > 0 {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let read = |py: Python| -> PyResult<Block> {
            let arrays = self.read.call1(py, (first,))?;
            let (offsets, indices, counts): (Vec<usize>, PyBuffer<u32>, PyBuffer<f64>) =
                arrays.extract(py)?;
            let mut block = Block::default();
            block.offsets = offsets;
            block.indices = indices.to_vec(py)?;
            block.counts = counts.to_vec(py)?;
            Ok(block)
        };
        Python::attach(|py| read(py).map_err(|error| io::Error::other(error.to_string())))
    }
}

enum Storage {
    Dense(Box<dyn Array>),
    /// The offsets, the indices and the counts.
    Sparse([Box<dyn Array>; 3]),
    InBlocks(BlockReader),
}

/// A matrix as `_matrices.Matrix` describes it.
struct Matrix {
    shape: (usize, usize),
    is_by_feature: bool,
    storage: Storage,
    annotations: Option<PathBuf>,
}

impl Matrix {
    fn new(matrix: &Bound<PyAny>, job: &Job) -> PyResult<Self> {
        let storage = matrix.getattr("storage")?;
        let storage = if storage.is_callable() {
            Storage::InBlocks(BlockReader { read: storage.unbind(), stop: job.stop_flag() })
        } else if let Ok((offsets, indices, counts)) = storage.extract() {
            Storage::Sparse([borrow(&offsets)?, borrow(&indices)?, borrow(&counts)?])
        } else {
            Storage::Dense(borrow(&storage)?)
        };
        Ok(Self {
            shape: matrix.getattr("shape")?.extract()?,
            is_by_feature: matrix.getattr("is_by_feature")?.extract()?,
            storage,
            annotations: matrix.getattr("annotations")?.extract()?,
        })
    }

    fn lend(&self) -> CountMatrix<'_> {
        let matrix = match (&self.storage, self.is_by_feature) {
            (Storage::Dense(counts), false) => CountMatrix::dense(self.shape, counts.numbers()),
            (Storage::Dense(counts), true) => CountMatrix::dense_by_feature(self.shape, counts.numbers()),
            (Storage::Sparse(arrays), is_by_feature) => {
                let [offsets, indices, counts] = arrays.each_ref().map(|array| array.numbers());
                let sparse = if is_by_feature { CountMatrix::csc } else { CountMatrix::csr };
                sparse(self.shape, offsets, indices, counts)
            }
            (Storage::InBlocks(blocks), false) => CountMatrix::in_blocks(self.shape, blocks),
            (Storage::InBlocks(blocks), true) => CountMatrix::in_blocks_by_feature(self.shape, blocks),
        };
        self.annotations.as_deref().into_iter().fold(matrix, CountMatrix::annotated_by)
    }
}

/// The counts of a call, and how to convert them.
pub struct Source {
    /// Empty if there is a matrix.
    pub paths: Vec<PathBuf>,
    matrix: Option<Matrix>,
    pub recipe: Recipe,
}

impl Source {
    pub fn new(arguments: &Arguments, job: &Job) -> PyResult<Self> {
        let matrix: Option<Bound<PyAny>> = arguments.optional("matrix")?;
        Ok(Self {
            paths: arguments.list("paths")?,
            matrix: matrix.map(|matrix| Matrix::new(&matrix, job)).transpose()?,
            recipe: arguments.options()?,
        })
    }

    pub fn counts(&self) -> Counts<'_> {
        self.matrix
            .as_ref()
            .map_or_else(|| Counts::Paths(self.paths.clone()), |own| Counts::InMemory(own.lend()))
    }

    /// The input, whose store is to be kept where the argument `store` says.
    pub fn input(&self, arguments: &Arguments) -> PyResult<Input<'_>> {
        let mut input = Input::new(self.counts());
        input.recipe = self.recipe.clone();
        input.store = arguments.optional("store")?;
        Ok(input)
    }
}
