//! The groups of an HDF5 file.

use std::collections::BTreeSet;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use hdf5::Group;
use hdf5::types::{FixedAscii, FixedUnicode, VarLenAscii, VarLenUnicode};
use topicstream_store::digest::open_input;
use topicstream_store::{Memory, Result};

use super::dataset::{Data, unreadable};

/// Whether the file has HDF5's signature, which may follow a user block.
pub fn has_signature(path: &Path) -> Result<bool> {
    let file = open_input(path)?;
    let signed = |offset| {
        let mut found = [0; 8];
        file.read_exact_at(&mut found, offset).is_ok() && &found == b"\x89HDF\r\n\x1a\n"
    };
    Ok([0, 512, 1024, 2048, 4096].into_iter().any(signed))
}

/// A group of an open file.
#[derive(Clone)]
pub struct Node<'a> {
    pub path: &'a Path,
    pub memory: &'a Memory,
    group: Group,
    /// The files that the groups and datasets opened so far lie in. Links can lead to other files.
    files: Arc<Mutex<BTreeSet<PathBuf>>>,
}

impl<'a> Node<'a> {
    /// Opens the root, without the file lock that network file systems often refuse.
    pub fn open(path: &'a Path, memory: &'a Memory) -> Result<Self> {
        let file = hdf5::File::with_options().with_fapl(|access| access.file_locking(false)).open(path);
        let group = file.and_then(|file| file.group("/")).map_err(|e| unreadable(path, "it as HDF5", e))?;
        Ok(Self { path, memory, group, files: Arc::default() })
    }

    pub fn has(&self, name: &str) -> bool {
        self.group.link_exists(name)
    }

    pub fn members(&self) -> Vec<String> {
        self.group.member_names().unwrap_or_default()
    }

    fn note_files(&self, files: impl IntoIterator<Item = PathBuf>) {
        self.files.lock().expect("nothing panics").extend(files);
    }

    /// The resolved paths of the files that have been drawn on so far.
    pub fn files_used(&self) -> Vec<PathBuf> {
        self.files
            .lock()
            .expect("nothing panics")
            .iter()
            .filter_map(|file| file.canonicalize().ok())
            .collect()
    }

    /// The group `name`, if there is one.
    pub fn group(&self, name: &str) -> Option<Self> {
        let group = self.group.group(name).ok()?;
        self.note_files([group.filename().into()]);
        Some(Self { group, ..self.clone() })
    }

    /// Whether `name` is a dataset.
    pub fn has_data(&self, name: &str) -> bool {
        self.group.dataset(name).is_ok()
    }

    /// The dataset `name`, which must exist.
    pub fn data(&self, name: &str) -> Result<Data<'a>> {
        let data = Data::open(&self.group, name, self.path, self.memory)?;
        self.note_files(data.files()?);
        Ok(data)
    }

    /// The strings of an attribute; empty if it is absent or not text.
    pub fn attribute(&self, name: &str) -> Vec<String> {
        fn read<T: hdf5::H5Type + ToString>(attribute: &hdf5::Attribute) -> Option<Vec<String>> {
            Some(attribute.read_raw::<T>().ok()?.iter().map(T::to_string).collect())
        }
        let texts = |a: hdf5::Attribute| {
            read::<VarLenUnicode>(&a)
                .or_else(|| read::<VarLenAscii>(&a))
                .or_else(|| read::<FixedUnicode<256>>(&a))
                .or_else(|| read::<FixedAscii<256>>(&a))
        };
        self.group.attr(name).ok().and_then(texts).unwrap_or_default()
    }
}
