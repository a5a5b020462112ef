//! A store: a folder with a matrix, its names, and the manifest that makes it whole.

mod builder;
mod manifest;
mod wire;

use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

pub use self::builder::{BuiltCounts, StoreBuilder};
use self::manifest::Manifest;
pub use self::manifest::Origin;
use crate::chunks::ChunkFile;
use crate::digest::{Digest, open_own};
use crate::envelope::Reader;
use crate::matrix::Matrix;
use crate::memory::Held;
use crate::output::Scratch;
use crate::output::kinds::{CELLS, COLUMNS, FEATURES, MANIFEST, ROWS, STORE};
use crate::{Error, IoContext, Memory, Result, Watch};

fn read_manifest(source: impl Read + Seek, path: &Path) -> Result<Manifest> {
    let mut reader = Reader::open(source, path, wire::FORMAT)?;
    let manifest = wire::read(&mut reader)?;
    if manifest.is_consistent() { Ok(manifest) } else { Err(reader.damaged("its sizes do not add up")) }
}

/// Parses a manifest and checks it.
pub fn check_manifest(source: impl Read + Seek, path: &Path) -> Result<()> {
    read_manifest(source, path).map(drop)
}

/// The paths of a table of cells and of a table of features.
#[derive(Clone, Debug)]
pub struct NameTables {
    /// Cell names and annotations.
    pub cells: PathBuf,
    /// Feature names.
    pub features: PathBuf,
}

/// An open store.
pub struct Store {
    /// Its folder.
    pub folder: PathBuf,
    /// Its counts.
    pub matrix: Matrix,
    /// How it came to be.
    pub origin: Origin,
    /// The digests of its tables of cells and of features.
    pub name_digests: [Digest; 2],
    checked_names: OnceLock<NameTables>,
    /// Holds a table of cells that stands in for the store's own.
    _annotations: Option<Scratch>,
    _totals: Held,
}

impl Store {
    /// Whether `path` seems to be a store, even an unfinished or damaged one.
    pub fn is_at(path: &Path) -> bool {
        STORE.is_at(path) || path.join(ROWS).exists() || path.join(".store.lock").exists()
    }

    /// Opens a store, checking its manifest and the lengths of its chunk files.
    pub fn open(folder: &Path, memory: &Memory) -> Result<Self> {
        let path = folder.join(MANIFEST);
        if !path.exists() {
            std::fs::metadata(folder).reading(folder)?;
            return Err(if Self::is_at(folder) {
                let cause = format!("the store has no {MANIFEST}: its conversion did not finish");
                Error::input(folder, cause, "run the same conversion again")
            } else {
                Error::input(folder, "not a topicstream store", "convert the counts into one first")
            });
        }
        let held = memory.hold(path.metadata().reading(&path)?.len() as usize, "the store's totals")?;
        let manifest = read_manifest(open_own(&path)?, &path)?;
        let matrix = Matrix::new(
            manifest.totals,
            ChunkFile::open(&folder.join(ROWS), manifest.rows)?,
            ChunkFile::open(&folder.join(COLUMNS), manifest.columns)?,
        );
        Ok(Self {
            folder: folder.to_owned(),
            matrix,
            origin: manifest.origin,
            name_digests: manifest.names,
            checked_names: OnceLock::new(),
            _annotations: None,
            _totals: held,
        })
    }

    /// How the store at `folder` came to be, without opening it.
    pub fn origin_of(folder: &Path) -> Result<Origin> {
        let path = folder.join(MANIFEST);
        wire::read_origin(&mut Reader::open(open_own(&path)?, &path, wire::FORMAT)?)
    }

    /// The tables of names, once they match their checksums.
    pub fn name_tables(&self) -> Result<&NameTables> {
        if let Some(tables) = self.checked_names.get() {
            return Ok(tables);
        }
        let tables = NameTables { cells: self.folder.join(CELLS), features: self.folder.join(FEATURES) };
        self.name_digests[0].verify(&tables.cells)?;
        self.name_digests[1].verify(&tables.features)?;
        Ok(self.checked_names.get_or_init(|| tables))
    }

    /// Takes the table `cells`, of the same cells, in place of the store's own for as long as it is open.
    /// `scratch` is the table's folder, if that is temporary.
    pub fn annotate_with(&mut self, cells: PathBuf, scratch: Option<Scratch>) -> Result<()> {
        let features = self.name_tables()?.features.clone();
        self.name_digests[0] = Digest::of_file(&cells)?;
        self.checked_names = NameTables { cells, features }.into();
        self._annotations = scratch;
        Ok(())
    }

    /// Checks and decodes every byte of the store.
    pub fn verify(&self, memory: &Memory, watch: &Watch) -> Result<()> {
        self.name_tables()?;
        for (task, file) in
            [("verifying rows", &self.matrix.rows), ("verifying columns", &self.matrix.columns)]
        {
            memory.run_within(&[], file.scan_bytes_per_thread(), || {
                file.scan(
                    |_, _| (),
                    |chunk, ()| watch.step(task, chunk.end() as usize, file.bytes() as usize),
                )
            })?;
        }
        Ok(())
    }
}
