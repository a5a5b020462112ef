//! Version 3 of a checkpoint, which ranks with slabs write: the header, [`SlabFiles`], and then all of
//! version 2 but the engine's H. That lies in a file for each rank, which holds the rank's own rows of the
//! best, the current and the accepted H, and of any variances, each as a list.

use std::io::{Read, Seek};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use topicstream_engine::solver::Factor;
use topicstream_engine::solver::engine::Engine;
use topicstream_engine::solver::sharing::Slab;
use topicstream_kernels::Real;
use topicstream_store::Result;
use topicstream_store::digest::open_own;
use topicstream_store::envelope::{Format, Reader, Writer};
use topicstream_store::output::WorkFiles;
use topicstream_store::output::kinds::WORK;

use crate::run::state::Header;

const SLAB_FORMAT: Format = Format { magic: b"TSSLAB\0\0", version: 1 };

/// The files of H, in the run's work folder. The order of the fields is the format.
#[derive(Serialize, Deserialize)]
pub struct SlabFiles {
    /// A file is called by this, a hyphen, and its number.
    pub stem: String,
    /// The cell after the last of each file.
    ends: Vec<usize>,
    /// The number of lists in each.
    copies: u8,
}

impl SlabFiles {
    /// Writes this rank's file. All the ranks must give the same new `name`.
    pub fn write<T: Real>(engine: &Engine<T>, work: &WorkFiles, name: &str) -> Result<Self> {
        let slab = engine.best.h.slab().expect("the caller has checked");
        let tables = || engine.pairs().chain(engine.posterior.iter().map(|posterior| &posterior.variances));
        if !slab.own().is_empty() {
            let mut writer = Writer::new(work.draft(&format!("{name}-{}", slab.team.rank()))?, SLAB_FORMAT)?;
            tables().try_for_each(|pair| writer.array(pair.h.span(slab.own())))?;
            writer.seal()?.commit()?;
        }
        let ends = slab.owned.iter().map(|cells| cells.end).collect();
        Ok(Self { stem: work.file_name(name), ends, copies: tables().count() as u8 })
    }

    pub(super) fn read(header: &Header, reader: &mut Reader<impl Read + Seek>) -> Result<Self> {
        let files: Self = reader.value()?;
        let is_sound = files.stem.bytes().all(|letter| letter.is_ascii_alphanumeric() || letter == b'-')
            && files.ends.is_sorted()
            && files.ends.last() == Some(&header.data.cells)
            && (2..=4).contains(&files.copies);
        if is_sound { Ok(files) } else { Err(reader.damaged("its list of parts is not valid")) }
    }

    /// The path and the cells of each file of the checkpoint at `checkpoint`.
    fn each(&self, checkpoint: &Path) -> impl Iterator<Item = (PathBuf, Range<usize>)> {
        let folder = checkpoint.with_file_name(WORK);
        let cells = [&0].into_iter().chain(&self.ends).zip(&self.ends).map(|(&start, &end)| start..end);
        cells.enumerate().map(move |(number, cells)| (folder.join(format!("{}-{number}", self.stem)), cells))
    }

    /// Checks every byte of every file.
    pub(super) fn check(&self, checkpoint: &Path) -> Result<()> {
        self.each(checkpoint)
            .try_for_each(|(path, _)| Reader::open(open_own(&path)?, &path, SLAB_FORMAT).map(drop))
    }

    /// Reads each H, or the rows of it that `slab` holds, from the files that have them.
    pub(super) fn load<T: Real>(
        &self,
        checkpoint: &Path,
        header: &Header,
        slab: Option<&Arc<Slab>>,
    ) -> Result<Vec<Factor<T>>> {
        let k = header.layout().fitted();
        let mut copies: Vec<_> =
            (0..self.copies).map(|_| Factor::zeros_in(slab, header.data.cells, k)).collect();
        let held = copies[0].held();
        for (path, cells) in self.each(checkpoint) {
            let wanted = cells.start.max(held.start)..cells.end.min(held.end);
            if !wanted.is_empty() {
                let mut reader = Reader::open(open_own(&path)?, &path, SLAB_FORMAT)?;
                let first = (wanted.start - cells.start) * k;
                copies.iter_mut().try_for_each(|h| {
                    reader.array_part(cells.len() * k, first, h.span_mut(wanted.clone()))
                })?;
            }
        }
        Ok(copies)
    }
}
