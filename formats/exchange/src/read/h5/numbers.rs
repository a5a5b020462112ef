//! Streams a dataset of any numeric type, inflating its chunks in parallel.

use std::ops::Range;

use hdf5::datatype::ByteOrder;
use hdf5::filters::Filter;
use hdf5::types::{FloatSize, IntSize, TypeDescriptor};
use hdf5_sys::h5d::H5Dread_chunk2;
use hdf5_sys::h5p::H5P_DEFAULT;
use rayon::prelude::*;

use topicstream_store::memory::Held;
use topicstream_store::{Memory, Result};

use super::dataset::Data;
use crate::read::compressed::{Number, NumberStream};

/// Chunks of more values than this are left to the library and its cache.
const MAX_CHUNK: usize = 1 << 22;

/// Converts the bytes of a chunk, which are shuffled or not.
type Convert<T> = fn(&[u8], bool, &mut [T]);

#[inline(always)]
fn convert<const N: usize, T>(bytes: &[u8], shuffled: bool, out: &mut [T], value: impl Fn([u8; N]) -> T) {
    if shuffled {
        let count = out.len();
        let planes: [&[u8]; N] = std::array::from_fn(|plane| &bytes[plane * (bytes.len() / N)..][..count]);
        (0..count).for_each(|i| out[i] = value(std::array::from_fn(|plane| planes[plane][i])));
    } else {
        out.iter_mut().zip(bytes.as_chunks().0).for_each(|(slot, raw)| *slot = value(*raw));
    }
}

fn converter<T: Number>(kind: &TypeDescriptor) -> Option<Convert<T>> {
    macro_rules! via {
        ($t:ty, $from:ident) => {
            |bytes, shuffled, out| {
                convert(bytes, shuffled, out, |raw| T::$from(<$t>::from_le_bytes(raw) as _))
            }
        };
    }
    Some(match kind {
        TypeDescriptor::Integer(IntSize::U2) => via!(i16, from_integer),
        TypeDescriptor::Integer(IntSize::U4) => via!(i32, from_integer),
        TypeDescriptor::Integer(IntSize::U8) => via!(i64, from_integer),
        TypeDescriptor::Unsigned(IntSize::U2) => via!(u16, from_integer),
        TypeDescriptor::Unsigned(IntSize::U4) => via!(u32, from_integer),
        TypeDescriptor::Float(FloatSize::U4) => via!(f32, from_float),
        TypeDescriptor::Float(FloatSize::U8) => via!(f64, from_float),
        _ => return None,
    })
}

/// How to decode deflated chunks without the library, and so outside its global lock.
struct Direct<T> {
    bytes: usize,
    shuffled: bool,
    convert: Convert<T>,
}

pub(super) struct Numbers<'a, T> {
    data: Data<'a>,
    len: usize,
    /// Reads end at a multiple of this: the values in a chunk, if it is decoded directly.
    chunk: usize,
    direct: Option<Direct<T>>,
    /// The undelivered values before position `read`.
    held: Vec<T>,
    read: usize,
    _memory: Held,
}

impl<'a, T: Number> Numbers<'a, T> {
    pub fn new(data: Data<'a>, memory: &Memory) -> Result<Self> {
        let chunk =
            data.dataset.chunk().and_then(|c| c.first().copied()).filter(|c| (1..=MAX_CHUNK).contains(c));
        let direct = || {
            let shuffled = match data.dataset.filters()[..] {
                [Filter::Shuffle, Filter::Deflate(_)] => true,
                [Filter::Deflate(_)] => false,
                _ => return None,
            };
            let kind = data.dataset.dtype().ok().filter(|t| t.byte_order() == ByteOrder::LittleEndian)?;
            Some(Direct {
                bytes: chunk? * kind.size(),
                shuffled,
                convert: converter(&kind.to_descriptor().ok()?)?,
            })
        };
        let direct = direct();
        let chunk = chunk.filter(|_| direct.is_some()).unwrap_or(1);
        // A read can bring in up to a chunk more than was asked for, which is then copied once.
        let _memory = memory.hold(2 * chunk * size_of::<T>(), "the input's compressed HDF5 chunks")?;
        Ok(Self { len: data.len()?, data, chunk, direct, held: Vec::new(), read: 0, _memory })
    }

    /// The next `count` values, which must exist.
    fn take(&mut self, count: usize) -> Result<Vec<T>> {
        let Some(missing) = count.checked_sub(self.held.len()).filter(|&missing| missing > 0) else {
            return Ok(self.held.drain(..count).collect());
        };
        let span = self.read..self.len.min((self.read + missing).next_multiple_of(self.chunk));
        let mut values = vec![T::default(); self.held.len() + span.len()];
        let (old, new) = values.split_at_mut(self.held.len());
        old.copy_from_slice(&self.held);
        self.fill(span.clone(), new)?;
        (self.held, self.read) = (values.split_off(count), span.end);
        Ok(values)
    }

    fn fill(&self, span: Range<usize>, out: &mut [T]) -> Result<()> {
        let Some(direct) = &self.direct else { return self.fill_by_library(span.start, out) };
        let scratch = || (libdeflater::Decompressor::new(), vec![0; direct.bytes]);
        out.par_chunks_mut(self.chunk).enumerate().try_for_each_init(
            scratch,
            |(inflater, bytes), (i, out)| {
                let start = span.start + i * self.chunk;
                match self.raw_chunk(start, direct.bytes).map(|raw| inflater.zlib_decompress(&raw, bytes)) {
                    Some(Ok(length)) if length == direct.bytes => {
                        (direct.convert)(bytes, direct.shuffled, out);
                        Ok(())
                    }
                    // Unwritten, unfiltered or damaged: the library reads it, or says what is wrong.
                    _ => self.fill_by_library(start, out),
                }
            },
        )
    }

    fn fill_by_library(&self, start: usize, out: &mut [T]) -> Result<()> {
        let values = self.data.dataset.read_slice_1d::<f64, _>(start..start + out.len());
        let values = values.map_err(|e| self.data.error(e))?;
        out.iter_mut().zip(values).for_each(|(slot, value)| *slot = T::from_float(value));
        Ok(())
    }

    /// The stored bytes of the chunk at `start`, if it went through every filter.
    fn raw_chunk(&self, start: usize, inflated: usize) -> Option<Vec<u8>> {
        let id = self.data.dataset.id();
        let offset = [start as u64];
        let mut size = inflated + inflated / 8 + 64;
        let mut skipped_filters = 0;
        let room = size;
        let mut raw = Vec::<u8>::with_capacity(size);
        // SAFETY: the library lock is held and `offset` has the dataset's one dimension. The library
        // sets `size` to the chunk's, and fills the buffer only if it has that much room.
        let status = hdf5::sync::sync(|| unsafe {
            H5Dread_chunk2(
                id,
                H5P_DEFAULT,
                offset.as_ptr(),
                &mut skipped_filters,
                raw.as_mut_ptr().cast(),
                &mut size,
            )
        });
        (status >= 0 && skipped_filters == 0 && size <= room).then(|| {
            // SAFETY: the library wrote `size` bytes, which is within the capacity.
            unsafe { raw.set_len(size) };
            raw
        })
    }
}

impl<T: Number> NumberStream<T> for Numbers<'_, T> {
    fn len(&self) -> usize {
        self.len
    }

    fn read(&mut self, span: Range<usize>) -> Result<Vec<T>> {
        if span.start != self.read - self.held.len() {
            self.held.clear();
            self.read = span.start / self.chunk * self.chunk;
            self.take(span.start - self.read)?;
        }
        self.take(span.len())
    }
}
