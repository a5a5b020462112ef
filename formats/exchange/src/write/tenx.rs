//! Streams cells into a 10x v3 HDF5 file.

use hdf5::types::FixedAscii;
use hdf5::{Dataset, Group, H5Type};
use hdf5_sys::h5d::H5Dwrite_chunk;
use hdf5_sys::h5p::H5P_DEFAULT;
use libdeflater::{CompressionLvl, Compressor};
use rayon::prelude::*;

use super::{Outcome, list, write_hdf5};
use topicstream_store::output::Draft;
use topicstream_store::{Result, Rows};

/// Values in a chunk, as in Cell Ranger's files.
const CHUNK: usize = 80_000;

/// A growing dataset whose chunks are shuffled and deflated in parallel, outside the library.
struct Appender<T> {
    dataset: Dataset,
    pending: Vec<T>,
    written: usize,
}

impl<T: H5Type + bytemuck::Pod + Sync> Appender<T> {
    fn new(group: &Group, name: &str) -> hdf5::Result<Self> {
        let dataset = group.new_dataset::<T>().chunk(CHUNK).shuffle().deflate(1).shape(0..).create(name)?;
        Ok(Self { dataset, pending: Vec::new(), written: 0 })
    }

    fn compress(values: &[T]) -> Vec<u8> {
        let mut shuffled = vec![0; CHUNK * size_of::<T>()];
        for (byte, plane) in shuffled.chunks_mut(CHUNK).enumerate() {
            plane.iter_mut().zip(values).for_each(|(slot, value)| *slot = bytemuck::bytes_of(value)[byte]);
        }
        let mut compressor = Compressor::new(CompressionLvl::new(1).expect("a valid level"));
        let mut out = vec![0; compressor.zlib_compress_bound(shuffled.len())];
        let length = compressor.zlib_compress(&shuffled, &mut out).expect("the buffer meets the bound");
        out.truncate(length);
        out
    }

    /// Writes the whole chunks that are pending.
    fn flush(&mut self) -> hdf5::Result<()> {
        self.write(self.pending.len() / CHUNK * CHUNK)
    }

    /// Writes all that is pending.
    fn finish(mut self) -> hdf5::Result<()> {
        self.write(self.pending.len())
    }

    fn write(&mut self, count: usize) -> hdf5::Result<()> {
        let chunks: Vec<Vec<u8>> = self.pending[..count].par_chunks(CHUNK).map(Self::compress).collect();
        self.dataset.resize(self.written + count)?;
        for (i, bytes) in chunks.iter().enumerate() {
            let id = self.dataset.id();
            let offset = [(self.written + i * CHUNK) as u64];
            // SAFETY: the library lock is held, `offset` has the dataset's one dimension, and the
            // library reads `bytes.len()` bytes.
            hdf5::sync::sync(|| {
                hdf5::h5check(unsafe {
                    H5Dwrite_chunk(id, H5P_DEFAULT, 0, offset.as_ptr(), bytes.len(), bytes.as_ptr().cast())
                })
            })?;
        }
        self.pending.drain(..count);
        self.written += count;
        Ok(())
    }
}

fn names(group: &Group, name: &str, count: usize, text: impl Fn(usize) -> String) -> Outcome {
    let fixed = |i| FixedAscii::<24>::from_ascii(&text(i)).map_err(|e| hdf5::Error::from(e.to_string()));
    list(group, name, &(0..count).map(fixed).collect::<hdf5::Result<Vec<_>>>()?)?;
    Ok(())
}

/// Writes `batches` of cells with 32-bit counts. `name` gives ASCII names of up to 24 bytes to the
/// cells and to the `features`.
pub fn write(
    draft: Draft,
    features: usize,
    name: [fn(usize) -> String; 2],
    batches: impl Iterator<Item = Result<Rows>>,
) -> Result<()> {
    write_hdf5(draft, |root| {
        let matrix = root.create_group("matrix")?;
        let mut data = Appender::<i32>::new(&matrix, "data")?;
        let mut indices = Appender::<i64>::new(&matrix, "indices")?;
        let mut offsets = vec![0];
        for rows in batches {
            let rows = rows?;
            let base = offsets[offsets.len() - 1];
            offsets.extend(rows.ends.iter().map(|&end| base + end as i64));
            data.pending.extend(rows.values.iter().map(|&value| value as i32));
            indices.pending.extend(rows.indices.iter().map(|&index| i64::from(index)));
            if data.pending.len() >= 2 * CHUNK * rayon::current_num_threads() {
                data.flush().and_then(|()| indices.flush())?;
            }
        }
        data.finish().and_then(|()| indices.finish())?;
        list(&matrix, "indptr", &offsets)?;
        list(&matrix, "shape", &[features as i32, offsets.len() as i32 - 1])?;
        names(&matrix, "barcodes", offsets.len() - 1, name[0])?;
        let table = matrix.create_group("features")?;
        names(&table, "id", features, name[1])?;
        names(&table, "name", features, name[1])?;
        names(&table, "feature_type", features, |_| "Gene Expression".to_owned())?;
        names(&table, "genome", features, |_| "simulated".to_owned())?;
        names(&table, "_all_tag_keys", 1, |_| "genome".to_owned())
    })
}
