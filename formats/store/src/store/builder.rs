//! Builds a store in such a way that a stopped or killed process is continued by the next.

use serde::{Deserialize, Serialize};

use super::manifest::{Manifest, Origin};
use super::{read_manifest, wire};
use crate::chunks::{Chunk, ChunkWriter, digest_of};
use crate::digest::open_own;
use crate::envelope::{self, Format};
use crate::matrix::Matrix;
use crate::matrix_writer::{RowSums, RowWriter};
use crate::output::kinds::{CELLS, COLUMNS, FEATURES, MANIFEST, ROWS};
use crate::output::{Draft, OwnFolder};
use crate::transpose::{ColumnFiles, transpose};
use crate::{Result, Rows, Watch};

/// Saved work need not outlive a release: one that cannot read it builds the store afresh.
const FORMAT: Format = Format { magic: b"TSBUILD\0", version: 1 };
const SAVED: &str = "build.saved";
const UNORDERED: &str = "unordered.chunks";

/// How far a build has come. It is written from references and read as values.
#[derive(Default, Serialize, Deserialize)]
struct Saved<Key, Sums, Chunks> {
    key: Key,
    batches: usize,
    sums: Sums,
    rows: Chunks,
    unordered: Chunks,
    columns: Chunks,
}

/// Takes a store's rows in batches, and transposes them.
pub struct StoreBuilder<'a> {
    folder: &'a OwnFolder,
    watch: &'a Watch,
    key: String,
    batches: usize,
    rows: RowWriter,
    columns: Option<ColumnFiles>,
}

/// The counts of a store, on disk but not yet in place.
pub struct BuiltCounts {
    /// The counts.
    pub matrix: Matrix,
    drafts: [Draft; 2],
}

impl<'a> StoreBuilder<'a> {
    /// Continues the build that was saved in `folder` under the same `key`, or else starts one. Equal
    /// keys must mean equal batches. `expected` is an estimate of the nonzeros.
    pub fn new(
        folder: &'a OwnFolder,
        key: String,
        features: usize,
        expected: u64,
        watch: &'a Watch,
    ) -> Result<Self> {
        let open = |saved: Saved<String, RowSums, Vec<Chunk>>| {
            Ok(Self {
                folder,
                watch,
                key: key.clone(),
                batches: saved.batches,
                rows: RowWriter::new(ChunkWriter::growing(folder, ROWS, saved.rows)?, saved.sums, expected),
                columns: Some(ColumnFiles {
                    unordered: ChunkWriter::growing(folder, UNORDERED, saved.unordered)?,
                    ordered: ChunkWriter::growing(folder, COLUMNS, saved.columns)?,
                }),
            })
        };
        let saved = envelope::load::<Saved<String, _, _>>(&folder.work().path(SAVED), FORMAT).ok();
        if let Some(Ok(builder)) = saved.filter(|saved| saved.key == key).map(open) {
            return Ok(builder);
        }
        // The files are about to be overwritten, so what was saved of them no longer holds.
        folder.outputs().remove_own(&folder.work().path(SAVED), &|_| true)?;
        open(Saved { sums: RowSums::new(features), ..Saved::default() })
    }

    /// How many batches it has taken, in this process and in earlier ones.
    pub fn batches(&self) -> usize {
        self.batches
    }

    /// Appends a batch of cells whose entries are sorted and above zero.
    pub fn push(&mut self, rows: &Rows) -> Result<()> {
        self.rows.push(rows)?;
        self.batches += 1;
        self.watch.save_point(|| {
            self.rows.flush()?;
            self.rows.out.sync()?;
            self.save(&[], &[])
        })
    }

    fn save(&self, unordered: &[Chunk], columns: &[Chunk]) -> Result<()> {
        let rows = self.rows.out.chunks.as_slice();
        let saved =
            Saved { key: &self.key, batches: self.batches, sums: &self.rows.sums, rows, unordered, columns };
        envelope::write(self.folder.work().draft(SAVED)?, FORMAT, &saved)?.commit().map(drop)
    }

    /// Transposes, with buffers of at most `spare` bytes.
    pub fn finish(mut self, spare: usize) -> Result<BuiltCounts> {
        self.rows.end()?;
        let rows = self.rows.out.written()?;
        let files = self.columns.take().expect("set by `new`");
        let after_unit = |files: &mut ColumnFiles| {
            self.watch.save_point(|| {
                rows.sync()?;
                files.unordered.sync()?;
                files.ordered.sync()?;
                self.save(&files.unordered.chunks, &files.ordered.chunks)
            })
        };
        let columns =
            transpose(&rows, &self.rows.sums.feature_nonzeros, files, spare, self.watch, &after_unit)?;
        let (columns, column_draft) = columns.finish()?;
        let (rows, row_draft) = self.rows.out.finish()?;
        let matrix = Matrix::new(self.rows.sums.totals, rows, columns);
        Ok(BuiltCounts { matrix, drafts: [row_draft, column_draft] })
    }
}

impl BuiltCounts {
    /// Puts the store in place, with the drafts of its tables of cells and features. An older store
    /// stays whole until all the new files are on disk.
    pub fn commit(self, folder: &OwnFolder, names: [Draft; 2], origin: Origin) -> Result<()> {
        let Matrix { totals, rows, columns, .. } = self.matrix;
        let digests = names.each_ref().map(Draft::digest);
        let manifest =
            Manifest { totals, rows: rows.chunks, columns: columns.chunks, names: digests, origin };
        let marker = wire::write(&manifest, folder.draft(MANIFEST)?)?;
        drop(manifest);
        let path = folder.path().join(MANIFEST);
        if let Ok(old) = open_own(&path).and_then(|file| read_manifest(file, &path)) {
            let files = [
                (ROWS, digest_of(&old.rows)),
                (COLUMNS, digest_of(&old.columns)),
                (CELLS, old.names[0]),
                (FEATURES, old.names[1]),
            ];
            folder.vouch(files.map(|(name, digest)| (name.to_owned(), digest)).into())?;
        }
        folder.replace_all(self.drafts.into_iter().chain(names).collect(), marker)
    }
}
