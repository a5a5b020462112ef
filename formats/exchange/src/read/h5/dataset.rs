//! A dataset of an HDF5 file, and typed reads of its stretches.

use std::ffi::{CStr, CString, c_char};
use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_array::builder::LargeStringBuilder;
use arrow_array::{ArrayRef, BooleanArray, Float64Array, Int64Array};
use hdf5::plist::DatasetAccess;
use hdf5::types::{CompoundField, CompoundType, TypeDescriptor};
use hdf5::{Dataset, Dataspace, Datatype, Group, H5Type};
use hdf5_sys::h5::H5free_memory;
use hdf5_sys::h5d::{H5Dopen2, H5Dread};
use hdf5_sys::h5p::H5P_DEFAULT;
use topicstream_store::memory::Held;
use topicstream_store::output::parent;
use topicstream_store::{Error, Memory, Result};

/// While the library inflates a chunk, it holds the stored bytes, the output of up to two filters, and
/// the chunk that it cached before.
const COPIES_OF_A_CHUNK: usize = 3;

/// A dataset of an open file.
#[derive(Clone)]
pub struct Data<'a> {
    pub path: &'a Path,
    pub dataset: Dataset,
    _cache: Arc<Held>,
}

pub fn unreadable(path: &Path, what: &str, error: impl Display) -> Error {
    Error::malformed(path, format!("cannot read {what} ({error})"))
}

/// Opens a dataset with a cache of `bytes` for its chunks.
fn open_with_cache(group: &Group, name: &str, bytes: usize) -> hdf5::Result<Dataset> {
    let access = DatasetAccess::build().chunk_cache(7, bytes, 1.0).finish()?;
    let name = CString::new(name).map_err(|e| e.to_string())?;
    // SAFETY: the library lock is held, the name ends in NUL, and the new id is owned by no one else.
    hdf5::sync::sync(|| unsafe {
        hdf5::from_id(hdf5::h5check(H5Dopen2(group.id(), name.as_ptr(), access.id()))?)
    })
}

impl<'a> Data<'a> {
    /// Opens a dataset with room to cache exactly one compressed chunk. With less, a large chunk would
    /// be inflated again for every stretch that is read; the library's default takes megabytes for
    /// each of the many datasets of a table.
    pub fn open(group: &Group, name: &str, path: &'a Path, memory: &Memory) -> Result<Self> {
        let full = format!("dataset {}/{name}", group.name().trim_end_matches('/'));
        let probe = group.dataset(name).map_err(|e| unreadable(path, &full, e))?;
        if let Some(other) = probe.dcpl().ok().and_then(|layout| layout.external().into_iter().next()) {
            let cause =
                format!("{full} takes its bytes from another file, {:?} (external storage)", other.name);
            return Err(Error::input(
                path,
                cause,
                "if you trust it, copy the data into one file with h5repack",
            ));
        }
        let value_bytes = probe.dtype().map_or(8, |kind| kind.size().max(1));
        // A string of any length is stored as a reference of 16 bytes.
        let value_bytes =
            if probe.dtype().is_ok_and(|kind| kind.to_descriptor().is_ok_and(|d| has_references(&d))) {
                2 * value_bytes
            } else {
                value_bytes
            };
        let is_filtered = !probe.filters().is_empty();
        let chunk = probe
            .chunk()
            .filter(|_| is_filtered)
            .map(|sides| sides.into_iter().fold(value_bytes, usize::saturating_mul));
        let bytes = chunk.unwrap_or(0);
        // The cache belongs to the first handle that opens a dataset.
        drop(probe);
        let held =
            memory.hold(bytes.saturating_mul(COPIES_OF_A_CHUNK), "the input's compressed HDF5 chunks")?;
        let dataset = open_with_cache(group, name, bytes).map_err(|e| unreadable(path, &full, e))?;
        Ok(Self { path, dataset, _cache: Arc::new(held) })
    }

    /// The file that it lies in and, if it is virtual, the files that it is put together from.
    pub fn files(&self) -> Result<Vec<PathBuf>> {
        let own = PathBuf::from(self.dataset.filename());
        let mut files = vec![own.clone()];
        for mapping in self.dataset.dcpl().map(|layout| layout.virtual_map()).unwrap_or_default() {
            let name = Path::new(&mapping.src_filename);
            let places = [
                parent(&own).join(name),
                name.to_owned(),
                parent(&own).join(name.file_name().unwrap_or_default()),
            ];
            match places.into_iter().find(|place| place.is_file()) {
                Some(place) => files.push(place),
                None if mapping.src_filename == "." => {}
                // The library would read zeros in its place.
                None => {
                    let cause = format!(
                        "the virtual dataset {} draws on {name:?}, which is missing",
                        self.dataset.name()
                    );
                    return Err(Error::input(self.path, cause, "put that file back beside this one"));
                }
            }
        }
        Ok(files)
    }

    pub fn error(&self, error: impl Display) -> Error {
        unreadable(self.path, &format!("dataset {}", self.dataset.name()), error)
    }

    pub fn kind(&self) -> Option<TypeDescriptor> {
        self.dataset.dtype().and_then(|t| t.to_descriptor()).ok()
    }

    /// The length of a one-dimensional dataset, which the file must be able to hold.
    pub fn len(&self) -> Result<usize> {
        // Deflate shrinks about a thousandfold at most; unwritten chunks take no room at all.
        let stored: u64 = match self.dataset.dcpl().is_ok_and(|layout| !layout.virtual_map().is_empty()) {
            true => {
                self.files()?.iter().filter_map(|file| file.metadata().ok()).map(|found| found.len()).sum()
            }
            false => self.dataset.storage_size(),
        };
        let plausible = stored.saturating_mul(4096).saturating_add(1 << 20);
        match self.dataset.shape()[..] {
            [length] if length as u64 <= plausible => Ok(length),
            [length] => Err(self.error(format!("it claims {length} values, more than it holds"))),
            _ => Err(self.error("it is not a list")),
        }
    }

    /// Whether values of this type can be a column.
    pub fn is_column_type(kind: &TypeDescriptor) -> bool {
        use TypeDescriptor::*;
        matches!(kind, Integer(_) | Unsigned(_) | Enum(_) | Float(_) | Boolean)
            || matches!(kind, FixedAscii(_) | FixedUnicode(_) | VarLenAscii | VarLenUnicode)
    }

    /// Reads `span` of the dataset, or of its `field` if it is compound. `kind` is a column type.
    pub fn read_column(
        &self,
        kind: &TypeDescriptor,
        field: Option<&str>,
        span: Range<usize>,
    ) -> Result<ArrayRef> {
        use TypeDescriptor::*;
        Ok(match kind {
            Integer(_) | Unsigned(_) | Enum(_) => {
                Arc::new(Int64Array::from(self.read::<i64>(&i64::type_descriptor(), field, span)?))
            }
            Float(_) => {
                Arc::new(Float64Array::from(self.read::<f64>(&f64::type_descriptor(), field, span)?))
            }
            Boolean => Arc::new(
                self.read::<u8>(kind, field, span)?.iter().map(|&b| Some(b != 0)).collect::<BooleanArray>(),
            ),
            _ => self.read_texts(kind, field, span)?,
        })
    }

    fn read_texts(&self, kind: &TypeDescriptor, field: Option<&str>, span: Range<usize>) -> Result<ArrayRef> {
        let mut texts = LargeStringBuilder::new();
        if let TypeDescriptor::FixedAscii(size) | TypeDescriptor::FixedUnicode(size) = *kind {
            for padded in self.read::<u8>(kind, field, span)?.chunks(size.max(1)) {
                texts.append_value(String::from_utf8_lossy(
                    padded.split(|&b| b == 0).next().unwrap_or_default(),
                ));
            }
            return Ok(Arc::new(texts.finish()));
        }
        for address in self.read::<usize>(kind, field, span)? {
            let text = std::ptr::with_exposed_provenance_mut::<c_char>(address);
            if text.is_null() {
                texts.append_value("");
                continue;
            }
            // SAFETY: for variable-length strings the library returns NUL-terminated allocations
            // that the caller owns. Each is read once, then given back.
            hdf5::sync::sync(|| unsafe {
                texts.append_value(CStr::from_ptr(text).to_string_lossy());
                H5free_memory(text.cast());
            });
        }
        Ok(Arc::new(texts.finish()))
    }

    /// Reads `span` as `kind`, whose size must be a multiple of `T`'s.
    fn read<T: bytemuck::Pod>(
        &self,
        kind: &TypeDescriptor,
        field: Option<&str>,
        span: Range<usize>,
    ) -> Result<Vec<T>> {
        let size = kind.size();
        let mut values = vec![T::zeroed(); span.len() * size.div_ceil(size_of::<T>())];
        let kind = field.map_or(kind.clone(), |name| {
            TypeDescriptor::Compound(CompoundType {
                fields: vec![CompoundField::new(name, kind.clone(), 0, 0)],
                size,
            })
        });
        let mut read = || {
            let kind = Datatype::from_descriptor(&kind)?;
            let to = Dataspace::try_new(span.len())?;
            let from = self.dataset.space()?.select(span.clone())?;
            let id = self.dataset.id();
            let buffer = values.as_mut_ptr().cast();
            // SAFETY: the library lock is held, and the buffer has room for `span.len()` of `kind`.
            hdf5::sync::sync(|| {
                hdf5::h5check(unsafe { H5Dread(id, kind.id(), to.id(), from.id(), H5P_DEFAULT, buffer) })
            })
        };
        if !span.is_empty() {
            read().map_err(|e| self.error(e))?;
        }
        Ok(values)
    }
}

/// Whether a type holds strings of any length.
fn has_references(kind: &TypeDescriptor) -> bool {
    match kind {
        TypeDescriptor::Compound(compound) => compound.fields.iter().any(|field| has_references(&field.ty)),
        kind => matches!(kind, TypeDescriptor::VarLenAscii | TypeDescriptor::VarLenUnicode),
    }
}
