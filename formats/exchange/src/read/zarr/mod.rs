//! Zarr stores of version 2 and 3, as trees.

mod array;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::Value;
use topicstream_store::{IoContext, Memory, Result};
use zarrs::filesystem::FilesystemStore;

use self::array::{Array, Stretches};
use super::compressed::{Number, NumberStream};
use super::tree::{Column, Grid, Group, NamedColumns, unexpected};

/// The files that mark a folder as a group or an array.
const MARKS: [&str; 3] = ["zarr.json", ".zgroup", ".zarray"];
/// Parts of an AnnData that are never read.
const UNUSED: [&str; 4] = ["obsp", "varp", "varm", "uns"];

pub(super) fn is_store(folder: &Path) -> bool {
    MARKS.iter().any(|mark| folder.join(mark).is_file())
}

/// The files of a store that may be read, in order.
pub(super) fn files(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).reading(folder)? {
        let entry = entry.reading(folder)?;
        if !entry.file_type().reading(folder)?.is_dir() {
            files.extend(Some(entry.path()).filter(|path| path.is_file()));
        } else if !UNUSED.iter().any(|name| entry.file_name() == *name) {
            files.extend(self::files(&entry.path())?);
        }
    }
    files.sort();
    Ok(files)
}

/// A group of an open store.
#[derive(Clone)]
pub(super) struct Node<'a> {
    root: &'a Path,
    memory: &'a Memory,
    store: Arc<FilesystemStore>,
    /// Its path within the store, without a slash at the end.
    place: String,
    attributes: serde_json::Map<String, Value>,
}

impl<'a> Node<'a> {
    pub fn open(root: &'a Path, memory: &'a Memory) -> Result<Self> {
        let store = FilesystemStore::new(root)
            .map_err(|e| unexpected(root, format!("cannot be opened as Zarr ({e})")))?;
        Ok(Self {
            root,
            memory,
            store: Arc::new(store),
            place: String::new(),
            attributes: Default::default(),
        })
    }

    fn folder(&self, name: &str) -> PathBuf {
        self.root.join(self.place.trim_start_matches('/')).join(name)
    }

    fn array(&self, name: &str) -> Result<Array<'a>> {
        Array::open(Arc::clone(&self.store), format!("{}/{name}", self.place), self.root, self.memory)
    }
}

impl<'a> Group<'a> for Node<'a> {
    fn path(&self) -> &'a Path {
        self.root
    }

    fn memory(&self) -> &'a Memory {
        self.memory
    }

    fn has(&self, name: &str) -> bool {
        is_store(&self.folder(name))
    }

    fn members(&self) -> Vec<String> {
        let entries = fs::read_dir(self.folder("")).into_iter().flatten().flatten();
        let mut names: Vec<String> = entries
            .filter_map(|entry| entry.file_name().into_string().ok())
            .filter(|name| self.has(name))
            .collect();
        names.sort();
        names
    }

    fn group(&self, name: &str) -> Option<Self> {
        let place = format!("{}/{name}", self.place);
        let group = zarrs::group::Group::open(Arc::clone(&self.store), &place).ok()?;
        Some(Self { place, attributes: group.attributes().clone(), ..self.clone() })
    }

    fn attribute(&self, name: &str) -> Vec<String> {
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        match self.attributes.get(name) {
            Some(Value::Array(values)) => values.iter().map(text).collect(),
            value => value.into_iter().map(text).collect(),
        }
    }

    fn single_text(&self, name: &str) -> Option<String> {
        self.array(name).ok()?.single_text()
    }

    fn column(&self, name: &str) -> Result<Option<Column<'a>>> {
        let array = self.array(name)?;
        let [len] = array.shape[..] else { return Ok(None) };
        let stretches = std::cell::RefCell::new(Stretches::of(array));
        Ok(Some(Column::new(len, 0, self.root, move |span| stretches.borrow_mut().values(span))))
    }

    fn fields(&self, name: &str) -> Result<NamedColumns<'a>> {
        Err(unexpected(self.root, format!("{name} is not a data frame")))
    }

    fn numbers<T: Number>(&self, name: &str) -> Result<Box<dyn NumberStream<T> + 'a>> {
        let array = self.array(name)?;
        array.require_whole_list()?;
        Ok(Box::new(Stretches::of(array)))
    }

    fn grid(&self, name: &str) -> Result<Option<Grid<'a>>> {
        Ok(self.array(name)?.grid())
    }

    fn linked_files(&self) -> Vec<PathBuf> {
        Vec::new()
    }
}
