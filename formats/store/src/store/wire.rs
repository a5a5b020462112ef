//! The manifest as it lies on disk. The types of a released version never change.

use std::io::{Read, Seek};

use super::manifest::{Manifest, Origin};
use crate::Result;
use crate::envelope::{Format, Reader, Writer};
use crate::output::Draft;
use crate::output::kinds::MANIFEST_MAGIC;

pub const FORMAT: Format = Format { magic: MANIFEST_MAGIC, version: 1 };

/// Reads a manifest of any version.
pub fn read(reader: &mut Reader<impl Read + Seek>) -> Result<Manifest> {
    match reader.version() {
        1 => v1::read(reader),
        _ => unreachable!("the envelope refuses other versions"),
    }
}

/// Reads only how the store came to be, which takes no memory for each cell.
pub fn read_origin(reader: &mut Reader<impl Read + Seek>) -> Result<Origin> {
    match reader.version() {
        1 => v1::read_origin(reader),
        _ => unreachable!("the envelope refuses other versions"),
    }
}

/// Writes a manifest in the newest version.
pub fn write(manifest: &Manifest, draft: Draft) -> Result<Draft> {
    let mut writer = Writer::new(draft, FORMAT)?;
    v1::write(manifest, &mut writer)?;
    writer.seal()
}

/// In order: [`Sums`], cell totals, feature totals, row chunks, column chunks, [`Tail`].
mod v1 {
    use serde::{Deserialize, Serialize};

    use super::*;
    use crate::digest::Digest;
    use crate::matrix::Totals;

    #[derive(Serialize, Deserialize)]
    struct Sums {
        nonzeros: u64,
        total: f64,
        saturated_loglik: f64,
        squares: f64,
    }

    #[derive(Serialize, Deserialize)]
    struct Chunk {
        offset: u64,
        bytes: u64,
        crc32: u32,
        first: u32,
        lines: u32,
        start: u32,
        width: u32,
        longest: u32,
        nonzeros: u64,
    }

    /// The bytes of a [`Chunk`] in the file.
    type EncodedChunk = [u8; 48];

    #[derive(Serialize, Deserialize)]
    struct Tail {
        /// The length and checksum of the table of cells, and of the table of features.
        names: [(u64, u32); 2],
        recipe: String,
        notes: Vec<String>,
    }

    fn read_chunks(reader: &mut Reader<impl Read + Seek>) -> Result<Vec<crate::chunks::Chunk>> {
        let live = |Chunk { offset, bytes, crc32, first, lines, start, width, longest, nonzeros }| {
            crate::chunks::Chunk { offset, bytes, crc32, first, lines, start, width, longest, nonzeros }
        };
        Ok(reader.value::<Vec<Chunk>>()?.into_iter().map(live).collect())
    }

    fn write_chunks(chunks: &[crate::chunks::Chunk], writer: &mut Writer) -> Result<()> {
        writer.value(&(chunks.len() as u64))?;
        for &crate::chunks::Chunk { offset, bytes, crc32, first, lines, start, width, longest, nonzeros } in
            chunks
        {
            writer.value(&Chunk { offset, bytes, crc32, first, lines, start, width, longest, nonzeros })?;
        }
        Ok(())
    }

    pub fn read(reader: &mut Reader<impl Read + Seek>) -> Result<Manifest> {
        let Sums { nonzeros, total, saturated_loglik, squares } = reader.value()?;
        let cells = reader.array(0)?;
        let features = reader.array(0)?;
        let rows = read_chunks(reader)?;
        let columns = read_chunks(reader)?;
        let Tail { names, recipe, notes } = reader.value()?;
        Ok(Manifest {
            totals: Totals { nonzeros, total, saturated_loglik, squares, cells, features },
            rows,
            columns,
            names: names.map(|(bytes, crc32)| Digest { bytes, crc32 }),
            origin: Origin { recipe, notes },
        })
    }

    pub fn read_origin(reader: &mut Reader<impl Read + Seek>) -> Result<Origin> {
        reader.value::<Sums>()?;
        (0..2).try_for_each(|_| reader.skip_array::<f64>())?;
        (0..2).try_for_each(|_| reader.skip_array::<EncodedChunk>())?;
        let Tail { recipe, notes, .. } = reader.value()?;
        Ok(Origin { recipe, notes })
    }

    pub fn write(manifest: &Manifest, writer: &mut Writer) -> Result<()> {
        let Totals { nonzeros, total, saturated_loglik, squares, .. } = manifest.totals;
        writer.value(&Sums { nonzeros, total, saturated_loglik, squares })?;
        writer.array(&manifest.totals.cells)?;
        writer.array(&manifest.totals.features)?;
        write_chunks(&manifest.rows, writer)?;
        write_chunks(&manifest.columns, writer)?;
        let Origin { recipe, notes } = manifest.origin.clone();
        writer.value(&Tail {
            names: manifest.names.map(|digest| (digest.bytes, digest.crc32)),
            recipe,
            notes,
        })
    }
}
