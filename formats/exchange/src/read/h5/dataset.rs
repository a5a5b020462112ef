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
use hdf5_sys::h5p::{H5P_DEFAULT, H5Pget_virtual_count, H5Pget_virtual_dsetname, H5Pget_virtual_filename};
use topicstream_store::memory::Held;
use topicstream_store::output::parent;
use topicstream_store::{Error, Memory, Result};

use super::filters;
use crate::read::tree::{Column, NamedColumns, unexpected};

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

/// Opens a file without the lock that network file systems often refuse.
pub fn open_file(path: &Path) -> hdf5::Result<hdf5::File> {
    hdf5::File::with_options().with_fapl(|access| access.file_locking(false)).open(path)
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
        if !group.link_exists(name) || group.group(name).is_ok() {
            return Err(unexpected(path, format!("has no {full}")));
        }
        let probe = group.dataset(name).map_err(|e| unreadable(path, &full, e))?;
        if let Some(id) =
            probe.filters().iter().map(|filter| filter.id()).find(|&id| !filters::is_supported(id))
        {
            let cause =
                format!("{full} is compressed with the HDF5 filter {id}, which topicstream does not have");
            return Err(Error::input(path, cause, "save it again with gzip, LZF, zstd, LZ4 or Blosc"));
        }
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
        filters::allow_chunks_of(bytes);
        let dataset = open_with_cache(group, name, bytes).map_err(|e| unreadable(path, &full, e))?;
        Ok(Self { path, dataset, _cache: Arc::new(held) })
    }

    /// The file that it lies in and, if it is virtual, the files that it is put together from.
    pub fn files(&self) -> Result<Vec<PathBuf>> {
        let own = PathBuf::from(self.dataset.filename());
        let mut files = vec![own.clone()];
        for (file, dataset) in self.virtual_sources() {
            let name = if file == "." { &own } else { Path::new(&file) };
            let places = [
                parent(&own).join(name),
                name.to_owned(),
                parent(&own).join(name.file_name().unwrap_or_default()),
            ];
            let has_dataset = |place: &PathBuf| open_file(place).is_ok_and(|file| file.link_exists(&dataset));
            // The library would read zeros in its place.
            let Some(place) = places.into_iter().find(|place| place.is_file()).filter(has_dataset) else {
                let cause = format!(
                    "the virtual dataset {} draws on {dataset:?} in {name:?}, which is missing",
                    self.dataset.name()
                );
                return Err(Error::input(self.path, cause, "put that file back beside this one"));
            };
            files.push(place);
        }
        Ok(files)
    }

    /// The file and the dataset of each part, if it is virtual.
    fn virtual_sources(&self) -> Vec<(String, String)> {
        let Some(layout) =
            self.dataset.dcpl().ok().filter(|layout| layout.layout() == hdf5::dataset::Layout::Virtual)
        else {
            return Vec::new();
        };
        // SAFETY: the library lock is held, and the library writes at most the buffer's length, with a NUL.
        hdf5::sync::sync(|| unsafe {
            let mut count = 0;
            H5Pget_virtual_count(layout.id(), &mut count);
            let name = |get: unsafe fn(i64, usize, *mut c_char, usize) -> isize, part| {
                let mut name = [0 as c_char; 4096];
                get(layout.id(), part, name.as_mut_ptr(), name.len() - 1);
                CStr::from_ptr(name.as_ptr()).to_string_lossy().into_owned()
            };
            let file = |id, part, name, size| H5Pget_virtual_filename(id, part, name, size);
            let dataset = |id, part, name, size| H5Pget_virtual_dsetname(id, part, name, size);
            (0..count).map(|part| (name(file, part), name(dataset, part))).collect()
        })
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
        let stored: u64 = match !self.virtual_sources().is_empty() {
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

    /// The dataset, or one field of it, as a column; `None` unless it is a list of numbers, booleans or text.
    pub fn column(self, kind: TypeDescriptor, field: Option<String>) -> Result<Option<Column<'a>>> {
        if self.dataset.ndim() != 1 || !Self::is_column_type(&kind) {
            return Ok(None);
        }
        Ok(Some(Column::new(self.len()?, kind.size(), self.path, move |span| {
            self.read_column(&kind, field.as_deref(), span)
        })))
    }

    /// The fields of a compound dataset that can be columns.
    pub fn fields(&self) -> Result<NamedColumns<'a>> {
        let Some(TypeDescriptor::Compound(compound)) = self.kind() else {
            return Err(unexpected(self.path, format!("{} is not a table", self.dataset.name())));
        };
        let mut columns = Vec::new();
        for field in compound.fields {
            columns.extend(
                self.clone().column(field.ty, Some(field.name.clone()))?.map(|column| (field.name, column)),
            );
        }
        Ok(columns)
    }

    fn is_column_type(kind: &TypeDescriptor) -> bool {
        use TypeDescriptor::*;
        matches!(kind, Integer(_) | Unsigned(_) | Enum(_) | Float(_) | Boolean)
            || matches!(kind, FixedAscii(_) | FixedUnicode(_) | VarLenAscii | VarLenUnicode)
    }

    /// Reads `span` of the dataset, or of its `field` if it is compound. `kind` is a column type.
    fn read_column(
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
