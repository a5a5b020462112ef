//! The wrapper of every binary record: magic, version, payload, checksum.

use std::io::{BufReader, Read, Seek, SeekFrom, Take};
use std::path::Path;

use bincode::Options;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::digest::Digest;
use crate::output::Draft;
use crate::{Error, IoContext, Result};

/// A kind of record, at the newest version this release knows.
#[derive(Clone, Copy)]
pub struct Format {
    /// The first eight bytes of the file.
    pub magic: &'static [u8; 8],
    /// The version written. Every version from 1 to this one is read.
    pub version: u32,
}

const HEADER: u64 = 12;
const TRAILER: u64 = 12;

fn encoding() -> impl Options {
    bincode::options().with_fixint_encoding()
}

/// Streams a record to disk.
pub struct Writer(Draft);

impl Writer {
    /// Starts a record in an empty draft.
    pub fn new(mut draft: Draft, format: Format) -> Result<Self> {
        draft.append(format.magic)?;
        draft.append(&format.version.to_le_bytes())?;
        Ok(Self(draft))
    }

    /// Appends a bincode value.
    pub fn value(&mut self, value: &impl Serialize) -> Result<()> {
        let result = encoding().serialize_into(&mut self.0, value).map_err(|e| match *e {
            bincode::ErrorKind::Io(e) => e,
            other => std::io::Error::other(other),
        });
        result.writing(self.0.path())
    }

    /// Appends a length and raw numbers, without copying them.
    pub fn array<T: bytemuck::Pod>(&mut self, values: &[T]) -> Result<()> {
        self.value(&(values.len() as u64))?;
        self.0.append(bytemuck::cast_slice(values))
    }

    /// Adds the trailer. The caller commits the result.
    pub fn seal(mut self) -> Result<Draft> {
        self.value(&self.0.digest())?;
        Ok(self.0)
    }
}

/// Reads a record whose checksum has been verified. Nothing it allocates outgrows the file.
pub struct Reader<'a, R> {
    path: &'a Path,
    version: u32,
    payload: BufReader<Take<R>>,
}

impl<'a, R: Read + Seek> Reader<'a, R> {
    /// Checks the magic, checksum and version of `source`, which messages call `path`.
    pub fn open(mut source: R, path: &'a Path, format: Format) -> Result<Self> {
        let length = source.seek(SeekFrom::End(0)).reading(path)?;
        if length < HEADER + TRAILER {
            return Err(Error::damaged(path, "the file is cut off"));
        }
        source.rewind().reading(path)?;
        let found = Digest::of((&mut source).take(length - TRAILER)).reading(path)?;
        if encoding().deserialize_from(&mut source).ok() != Some(found) {
            return Err(Error::damaged(path, "the file is cut off, or its checksum does not match"));
        }
        let mut magic = [0; 8];
        let mut version = [0; 4];
        source.rewind().reading(path)?;
        source.read_exact(&mut magic).and_then(|()| source.read_exact(&mut version)).reading(path)?;
        let version = u32::from_le_bytes(version);
        if &magic != format.magic || version == 0 {
            return Err(Error::damaged(path, "it is another kind of file"));
        }
        check_version(path, version, format.version)?;
        Ok(Self { path, version, payload: BufReader::new(source.take(length - HEADER - TRAILER)) })
    }

    /// The format version that the record was written in.
    pub fn version(&self) -> u32 {
        self.version
    }

    /// What messages call the record.
    pub fn path(&self) -> &'a Path {
        self.path
    }

    /// Passes over a list of `T` without holding it.
    pub fn skip_array<T>(&mut self) -> Result<()> {
        let count = self.value()?;
        self.skip::<T>(count)
    }

    /// Reads a list that must have `count` values, and keeps those from number `first` on that fill `into`.
    pub fn array_part<T: bytemuck::Pod>(&mut self, count: usize, first: usize, into: &mut [T]) -> Result<()> {
        if self.value::<u64>()? != count as u64 || count as u64 > self.remaining() / size_of::<T>() as u64 {
            return Err(self.damaged("a list has the wrong length"));
        }
        self.skip::<T>(first as u64)?;
        self.payload.read_exact(bytemuck::cast_slice_mut(into)).reading(self.path)?;
        self.skip::<T>((count - first - into.len()) as u64)
    }

    fn skip<T>(&mut self, count: u64) -> Result<()> {
        let bytes = count.saturating_mul(size_of::<T>() as u64);
        std::io::copy(&mut (&mut self.payload).take(bytes), &mut std::io::sink()).map(drop).reading(self.path)
    }

    fn remaining(&self) -> u64 {
        self.payload.get_ref().limit() + self.payload.buffer().len() as u64
    }

    /// Reads what [`Writer::value`] wrote.
    pub fn value<T: DeserializeOwned>(&mut self) -> Result<T> {
        let result = encoding().with_limit(self.remaining()).deserialize_from(&mut self.payload);
        result.map_err(|e| self.damaged(&format!("it cannot be decoded ({e})")))
    }

    /// Reads what [`Writer::array`] wrote, into a vector with room for `spare` more.
    pub fn array<T: bytemuck::Pod>(&mut self, spare: usize) -> Result<Vec<T>> {
        let count: u64 = self.value()?;
        if count > self.remaining() / size_of::<T>() as u64 {
            return Err(
                self.damaged(&format!("it cannot be decoded: {count} numbers are more than the file holds"))
            );
        }
        let mut values = bytemuck::zeroed_vec(count as usize + spare);
        values.truncate(count as usize);
        self.payload.read_exact(bytemuck::cast_slice_mut(&mut values)).reading(self.path)?;
        Ok(values)
    }

    /// An error saying that this record is damaged.
    pub fn damaged(&self, cause: &str) -> Error {
        Error::damaged(self.path, cause)
    }
}

/// Refuses a file from a later release.
fn check_version(path: &Path, found: u32, newest: u32) -> Result<()> {
    if found <= newest {
        return Ok(());
    }
    Err(Error::NewerFormat { path: path.to_owned(), found, newest })
}

/// Writes a record that holds one value. The caller commits the draft.
pub fn write(draft: Draft, format: Format, value: &impl Serialize) -> Result<Draft> {
    let mut writer = Writer::new(draft, format)?;
    writer.value(value)?;
    writer.seal()
}

/// Reads a record that holds one value.
pub fn load<T: DeserializeOwned>(path: &Path, format: Format) -> Result<T> {
    Reader::open(crate::digest::open_own(path)?, path, format)?.value()
}

/// Reads a JSON file whose field `format` is its version. Returns that version and the contents.
pub fn load_json(path: &Path, newest: u32) -> Result<(u32, serde_json::Value)> {
    let source = BufReader::new(crate::digest::open_input(path)?);
    let json: serde_json::Value = serde_json::from_reader(source).map_err(|e| Error::damaged(path, e))?;
    let version = json["format"].as_u64().filter(|&version| version > 0);
    let version = version.ok_or_else(|| Error::damaged(path, "it has no format version"))?;
    let version = u32::try_from(version).unwrap_or(u32::MAX);
    check_version(path, version, newest).map(|()| (version, json))
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMAT: Format = Format { magic: b"TSTEST\0\0", version: 1 };

    fn draft(path: &Path) -> Draft {
        crate::output::Outputs::default().file(path, Default::default()).unwrap().draft().unwrap()
    }

    #[test]
    fn absurd_sizes_are_refused_without_allocating() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("record");
        write(draft(&path), FORMAT, &(1u64 << 60)).unwrap().commit().unwrap();
        let open = || Reader::open(std::fs::File::open(&path).unwrap(), &path, FORMAT).unwrap();
        assert!(open().array::<f64>(0).unwrap_err().to_string().contains("more than the file holds"));
        assert!(open().value::<String>().is_err());
        assert!(open().value::<Vec<u64>>().is_err());
    }

    #[test]
    fn a_later_version_asks_for_an_upgrade() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("record");
        write(draft(&path), Format { version: 2, ..FORMAT }, &7u8).unwrap().commit().unwrap();
        assert!(load::<u8>(&path, FORMAT).unwrap_err().to_string().contains("upgrade"));
    }
}
