//! The kinds of folder that topicstream fills, and the files that make up each.

use std::fs;
use std::path::{Path, PathBuf};

use super::ledger::{self, Ledger};
use super::resolve::parent;
use crate::digest::starts_with;
use crate::{Error, Result};

/// The file that makes a store whole.
pub const MANIFEST: &str = "manifest.bin";
/// A store's chunks of whole cells.
pub const ROWS: &str = "rows.chunks";
/// A store's chunks of features.
pub const COLUMNS: &str = "columns.chunks";
/// Cell names and annotations, in a store and in a run.
pub const CELLS: &str = "cells.parquet";
/// Feature names, in a store and in a run.
pub const FEATURES: &str = "features.parquet";
/// The folder in which an unfinished conversion keeps its work, and the ranks of a fit their files.
pub const WORK: &str = "parts";
/// The latest checkpoint.
pub const CHECKPOINT: &str = "checkpoint.bin";
/// The checkpoint before the latest.
pub const PREVIOUS_CHECKPOINT: &str = "checkpoint.previous.bin";
/// The file that makes a run's results whole.
pub const SUMMARY: &str = "summary.json";
/// A line for each iteration.
pub const PROGRESS: &str = "progress.tsv";
/// The cells' topic proportions.
pub const L: &str = "L.parquet";
/// The topics' feature frequencies.
pub const F: &str = "F.parquet";
/// The cells' factor.
pub const H: &str = "H.parquet";
/// The features' factor.
pub const W: &str = "W.parquet";
/// The batch of each cell, in a fit with batches.
pub const BATCHES: &str = "batches.parquet";
/// The multiplier of each feature in each batch.
pub const MULTIPLIERS: &str = "multipliers.parquet";
/// The weight of each feature, in a fit with weights.
pub const WEIGHTS: &str = "weights.parquet";
/// What became of each gene set, in a fit that has some.
pub const GUIDED: &str = "guided.tsv";
/// What became of the genes of the supported sets.
pub const GUIDED_GENES: &str = "guided-genes.tsv";
/// A run's marker features.
pub const MARKERS: &str = "markers.parquet";
/// The work of a search for them that has not ended.
pub const MARKER_PROGRESS: &str = "markers.progress.bin";
/// What the trials of a `select-k` folder share.
pub const PLAN: &str = "plan.json";
/// The outcome of `select-k`.
pub const SCORES: &str = "select-k.json";
/// The same, as a table.
pub const SCORE_TABLE: &str = "select-k.tsv";
/// The outcome of one trial.
pub const TRIAL_RESULT: &str = "trial.bin";
/// A trial's fit to half of the cells, and its scores on the others.
pub const HALF_RESULT: &str = "half.bin";

/// The first bytes of a manifest.
pub const MANIFEST_MAGIC: &[u8; 8] = b"TSSTORE\0";
/// The first bytes of a checkpoint.
pub const CHECKPOINT_MAGIC: &[u8; 8] = b"TSCHECKP";
/// The first bytes of [`MARKER_PROGRESS`].
pub const MARKER_PROGRESS_MAGIC: &[u8; 8] = b"TSMARKER";
/// The first bytes of a trial's outcome.
pub const TRIAL_MAGIC: &[u8; 8] = b"TSTRIAL\0";
/// The first bytes of a trial's fit to half of the cells.
pub const HALF_MAGIC: &[u8; 8] = b"TSHALF\0\0";

/// The files that only some runs have. In another run, a file of such a name is the user's.
pub(super) const OPTIONAL: [&str; 5] = [BATCHES, MULTIPLIERS, WEIGHTS, GUIDED, GUIDED_GENES];

/// What a file's first bytes tell.
#[derive(Clone, Copy)]
pub(super) enum Opening {
    /// Only topicstream writes these, and nobody edits what follows, so they prove the file its own.
    Magic(&'static [u8]),
    /// Other programs' files can start alike, so these only tell a changed file from a foreign one.
    Usual(&'static [u8]),
}

impl Opening {
    pub fn is_in(self, path: &Path) -> bool {
        let (Self::Magic(bytes) | Self::Usual(bytes)) = self;
        starts_with(path, bytes).unwrap_or(false)
    }
}

/// A kind of folder.
pub struct FolderKind {
    /// What messages call it.
    pub name: &'static str,
    /// The files that the holder of its lock writes.
    pub(super) files: &'static [(&'static str, Opening)],
    /// Further names that no output may take.
    reserved: &'static [&'static str],
    /// A JSON file that marks the kind without a magic, and fields that only such a file has.
    json_marker: Option<(&'static str, &'static [&'static str])>,
}

const PARQUET: Opening = Opening::Usual(b"PAR1");
const GUIDED_OPENING: Opening = Opening::Usual(b"topic\tgene_set\t");
const CHECKPOINT_OPENING: Opening = Opening::Magic(CHECKPOINT_MAGIC);

/// A converted count matrix.
pub static STORE: FolderKind = FolderKind {
    name: "store",
    files: &[
        (MANIFEST, Opening::Magic(MANIFEST_MAGIC)),
        (ROWS, Opening::Usual(b"")),
        (COLUMNS, Opening::Usual(b"")),
        (CELLS, PARQUET),
        (FEATURES, PARQUET),
    ],
    reserved: &[WORK],
    json_marker: None,
};

/// A fit's checkpoints and results.
pub static RUN: FolderKind = FolderKind {
    name: "run",
    files: &[
        (CHECKPOINT, CHECKPOINT_OPENING),
        (PREVIOUS_CHECKPOINT, CHECKPOINT_OPENING),
        (SUMMARY, Opening::Usual(b"{\n  \"format\"")),
        (PROGRESS, Opening::Usual(b"iter\t")),
        (L, PARQUET),
        (F, PARQUET),
        (H, PARQUET),
        (W, PARQUET),
        (BATCHES, PARQUET),
        (MULTIPLIERS, PARQUET),
        (WEIGHTS, PARQUET),
        (GUIDED, GUIDED_OPENING),
        (GUIDED_GENES, GUIDED_OPENING),
        (CELLS, PARQUET),
        (FEATURES, PARQUET),
    ],
    reserved: &[MARKERS, MARKER_PROGRESS, WORK],
    json_marker: Some((SUMMARY, &["loglik_multinom", "topic_shares", "checksum"])),
};

/// The trials and scores of `select-k`. It has no lock of its own.
pub static SELECTION: FolderKind = FolderKind {
    name: "select-k folder",
    files: &[],
    reserved: &[PLAN, SCORES, SCORE_TABLE],
    json_marker: Some((PLAN, &["format", "fingerprint", "holdout"])),
};

/// One fit within a [`SELECTION`].
pub static TRIAL: FolderKind = FolderKind {
    name: "trial",
    files: &[
        (CHECKPOINT, CHECKPOINT_OPENING),
        (PREVIOUS_CHECKPOINT, CHECKPOINT_OPENING),
        (TRIAL_RESULT, Opening::Magic(TRIAL_MAGIC)),
        (HALF_RESULT, Opening::Magic(HALF_MAGIC)),
    ],
    reserved: &[],
    json_marker: None,
};

/// No JSON file of topicstream's comes near this size, so a larger one is not read.
const LARGEST_JSON: u64 = 16 << 20;

impl FolderKind {
    pub(super) fn lock_name(&self) -> String {
        format!(".{}.lock", self.name)
    }

    /// Whether `folder` holds a file whose contents show it to be of this kind.
    pub(super) fn is_marked(&self, folder: &Path) -> bool {
        let has_magic = |(name, opening): &(&str, Opening)| {
            matches!(opening, Opening::Magic(_)) && opening.is_in(&folder.join(name))
        };
        let has_fields = |(name, fields): (&str, &[&str])| {
            let path = folder.join(name);
            let is_small = path.metadata().is_ok_and(|found| found.is_file() && found.len() <= LARGEST_JSON);
            let text = is_small.then(|| fs::read(path).ok()).flatten().unwrap_or_default();
            let text = String::from_utf8_lossy(&text);
            fields.iter().all(|field| text.contains(&format!("\"{field}\":")))
        };
        self.files.iter().any(has_magic) || self.json_marker.is_some_and(has_fields)
    }

    /// Whether `folder` is of this kind, finished or not.
    pub fn is_at(&self, folder: &Path) -> bool {
        match Ledger::kind_at(folder) {
            Some(kind) => kind == self.name,
            None => self.is_marked(folder),
        }
    }

    /// Refuses a folder that holds anything else. Hidden files, and a store kept within, do not count.
    pub(super) fn refuse_occupied(&self, folder: &Path) -> Result<()> {
        let was_locked = folder.join(self.lock_name()).exists();
        let counts = |path: PathBuf| {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let is_unfinished_work = was_locked && name == WORK;
            !(name.starts_with('.') || is_unfinished_work || STORE.is_at(&path))
        };
        let is_occupied = match fs::read_dir(folder) {
            Ok(entries) => {
                entries.flatten().any(|entry| counts(entry.path())) || Ledger::kind_at(folder).is_some()
            }
            Err(_) => folder.exists() && !folder.is_dir(),
        };
        if is_occupied && !self.is_at(folder) {
            let cause = format!("already exists and is not a topicstream {}", self.name);
            return Err(Error::output_refused(folder, cause));
        }
        Ok(())
    }

    fn has_part(&self, name: &str) -> bool {
        let mut parts = self.files.iter().map(|file| file.0).chain(self.reserved.iter().copied());
        // Some file systems ignore letter case.
        parts.any(|part| part.eq_ignore_ascii_case(name)) || name == self.lock_name() || name == ledger::NAME
    }
}

/// Refuses a resolved path that is, or lies within, a part of one of topicstream's folders.
pub(super) fn refuse_part(path: &Path) -> Result<()> {
    for place in path.ancestors() {
        let name = place.file_name().unwrap_or_default().to_string_lossy();
        let owns = |kind: &&FolderKind| kind.has_part(&name) && kind.is_at(parent(place));
        if let Some(kind) = [&STORE, &RUN, &SELECTION, &TRIAL].into_iter().find(owns) {
            let cause = format!("is a part of the {} {}", kind.name, parent(place).display());
            return Err(Error::output_refused(place, cause));
        }
    }
    Ok(())
}
