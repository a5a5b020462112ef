//! The groups of an HDF5 file.

use std::collections::BTreeSet;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use hdf5::types::{FixedAscii, FixedUnicode, TypeDescriptor, VarLenAscii, VarLenUnicode};
use ndarray::s;
use topicstream_store::digest::open_input;
use topicstream_store::{Memory, Result};

use super::dataset::{Data, open_file, unreadable};
use super::filters;
use super::numbers::Numbers;
use crate::read::compressed::{Number, NumberStream};
use crate::read::tree::{Column, Grid, Group, NamedColumns};

pub const SIGNATURE: &[u8; 8] = b"\x89HDF\r\n\x1a\n";

/// Whether the file has HDF5's signature, which may follow a user block of 512 bytes times a power of two.
pub fn has_signature(path: &Path) -> Result<bool> {
    let file = open_input(path)?;
    let bytes_at = |offset| {
        let mut found = [0; 8];
        file.read_exact_at(&mut found, offset).ok().map(|()| found)
    };
    Ok([0]
        .into_iter()
        .chain((9..63).map(|power| 1 << power))
        .map_while(bytes_at)
        .any(|found| &found == SIGNATURE))
}

/// The values of an attribute or a small dataset, if they are text, booleans or integers.
fn texts(container: &hdf5::Container) -> Option<Vec<String>> {
    fn read<T: hdf5::H5Type + ToString>(container: &hdf5::Container) -> Option<Vec<String>> {
        Some(container.read_raw::<T>().ok()?.iter().map(T::to_string).collect())
    }
    let is_integer = |container: &hdf5::Container| {
        let kind = container.dtype().and_then(|kind| kind.to_descriptor());
        matches!(kind, Ok(TypeDescriptor::Integer(_) | TypeDescriptor::Unsigned(_)))
    };
    read::<VarLenUnicode>(container)
        .or_else(|| read::<VarLenAscii>(container))
        .or_else(|| read::<FixedUnicode<256>>(container))
        .or_else(|| read::<FixedAscii<256>>(container))
        .or_else(|| read::<bool>(container))
        .or_else(|| read::<i64>(container).filter(|_| is_integer(container)))
}

/// A group of an open file.
#[derive(Clone)]
pub struct Node<'a> {
    path: &'a Path,
    memory: &'a Memory,
    group: hdf5::Group,
    /// The files that the groups and datasets opened so far lie in. Links can lead to other files.
    files: Arc<Mutex<BTreeSet<PathBuf>>>,
}

impl<'a> Node<'a> {
    /// Opens the root.
    pub fn open(path: &'a Path, memory: &'a Memory) -> Result<Self> {
        let group = open_file(path)
            .and_then(|file| file.group("/"))
            .map_err(|e| unreadable(path, "it as HDF5", e))?;
        filters::register();
        Ok(Self { path, memory, group, files: Arc::default() })
    }

    fn note_files(&self, files: impl IntoIterator<Item = PathBuf>) {
        self.files.lock().expect("nothing panics").extend(files);
    }

    fn data(&self, name: &str) -> Result<Data<'a>> {
        let data = Data::open(&self.group, name, self.path, self.memory)?;
        self.note_files(data.files()?);
        Ok(data)
    }
}

impl<'a> Group<'a> for Node<'a> {
    fn path(&self) -> &'a Path {
        self.path
    }

    fn memory(&self) -> &'a Memory {
        self.memory
    }

    fn has(&self, name: &str) -> bool {
        self.group.link_exists(name)
    }

    fn members(&self) -> Vec<String> {
        self.group.member_names().unwrap_or_default()
    }

    fn group(&self, name: &str) -> Option<Self> {
        let group = self.group.group(name).ok()?;
        self.note_files([group.filename().into()]);
        Some(Self { group, ..self.clone() })
    }

    fn attribute(&self, name: &str) -> Vec<String> {
        self.group.attr(name).ok().and_then(|attribute| texts(&attribute)).unwrap_or_default()
    }

    fn single_text(&self, name: &str) -> Option<String> {
        let dataset = self.group.dataset(name).ok().filter(|dataset| dataset.size() == 1)?;
        texts(&dataset)?.pop()
    }

    fn column(&self, name: &str) -> Result<Option<Column<'a>>> {
        let data = self.data(name)?;
        data.kind().map_or(Ok(None), |kind| data.column(kind, None))
    }

    fn fields(&self, name: &str) -> Result<NamedColumns<'a>> {
        self.data(name)?.fields()
    }

    fn numbers<T: Number>(&self, name: &str) -> Result<Box<dyn NumberStream<T> + 'a>> {
        Ok(Box::new(Numbers::new(self.data(name)?, self.memory)?))
    }

    fn grid(&self, name: &str) -> Result<Option<Grid<'a>>> {
        let data = self.data(name)?;
        let Ok(shape) = <[usize; 2]>::try_from(data.dataset.shape()) else { return Ok(None) };
        let chunk = data.dataset.chunk().and_then(|chunk| chunk.try_into().ok()).unwrap_or([1, 1]);
        let read = move |rows: std::ops::Range<usize>, columns: std::ops::Range<usize>| {
            let block = data.dataset.read_slice_2d::<f64, _>(s![rows, columns]).map_err(|e| data.error(e))?;
            Ok(block.into_raw_vec_and_offset().0)
        };
        Ok(Some(Grid { shape, chunk, read: Rc::new(read) }))
    }

    fn linked_files(&self) -> Vec<PathBuf> {
        self.files
            .lock()
            .expect("nothing panics")
            .iter()
            .filter_map(|file| file.canonicalize().ok())
            .collect()
    }
}
