//! What the HDF5-based readers share: opening, lookups, typed reads, and matrices.

mod columns;
mod matrices;
mod numbers;

use std::fmt::Display;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use hdf5::types::{FixedAscii, FixedUnicode, VarLenAscii, VarLenUnicode};
use hdf5::{Dataset, Group};

pub(super) use self::matrices::{Major, holds_counts, read_dense, read_sparse};
use crate::{Error, IoContext, Result};

/// Whether the file has HDF5's signature, which may follow a user block.
pub(super) fn has_signature(path: &Path) -> Result<bool> {
    let file = File::open(path).reading(path)?;
    let signed = |offset| {
        let mut found = [0; 8];
        file.read_exact_at(&mut found, offset).is_ok() && &found == b"\x89HDF\r\n\x1a\n"
    };
    Ok([0, 512, 1024, 2048, 4096].into_iter().any(signed))
}

/// A group of an open file.
#[derive(Clone)]
pub(super) struct Node<'a> {
    pub path: &'a Path,
    group: Group,
}

/// A dataset of an open file.
pub(super) struct Data<'a> {
    path: &'a Path,
    dataset: Dataset,
}

fn unreadable(path: &Path, what: &str, error: impl Display) -> Error {
    Error::malformed(path, format!("cannot read {what} ({error})"))
}

impl<'a> Node<'a> {
    /// Opens the root, without the file lock that network file systems often refuse.
    pub fn open(path: &'a Path) -> Result<Self> {
        let file = hdf5::File::with_options().with_fapl(|access| access.file_locking(false)).open(path);
        let group = file.and_then(|file| file.group("/")).map_err(|e| unreadable(path, "it as HDF5", e))?;
        Ok(Self { path, group })
    }

    pub fn has(&self, name: &str) -> bool {
        self.group.link_exists(name)
    }

    pub fn members(&self) -> Vec<String> {
        self.group.member_names().unwrap_or_default()
    }

    /// The group `name`, if there is one.
    pub fn group(&self, name: &str) -> Option<Self> {
        Some(Self { path: self.path, group: self.group.group(name).ok()? })
    }

    /// The dataset `name`, which must exist.
    pub fn data(&self, name: &str) -> Result<Data<'a>> {
        let full = format!("dataset {}/{name}", self.group.name().trim_end_matches('/'));
        let dataset = self.group.dataset(name).map_err(|e| unreadable(self.path, &full, e))?;
        Ok(Data { path: self.path, dataset })
    }

    /// The dataset `name` as text; empty if there is none.
    pub fn optional_strings(&self, name: &str) -> Result<Vec<String>> {
        if self.has(name) { self.data(name)?.strings() } else { Ok(Vec::new()) }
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

impl Data<'_> {
    fn error(&self, error: impl Display) -> Error {
        unreadable(self.path, &format!("dataset {}", self.dataset.name()), error)
    }

    /// The length of the last axis.
    pub fn last_side(&self) -> Result<usize> {
        let side = self.dataset.shape().pop().filter(|&side| side <= crate::matrix::MAX_SIDE);
        side.ok_or_else(|| self.error("its shape is impossible"))
    }

    /// The length of a one-dimensional dataset, which the file must be able to hold.
    fn len(&self) -> Result<usize> {
        // Deflate shrinks about a thousandfold at most; unwritten chunks take no room at all.
        let plausible = (1 << 20) + self.dataset.storage_size().saturating_mul(4096);
        match self.dataset.shape()[..] {
            [length] if length as u64 <= plausible => Ok(length),
            [length] => Err(self.error(format!("it claims {length} values, more than it holds"))),
            _ => Err(self.error("it is not a list")),
        }
    }
}
