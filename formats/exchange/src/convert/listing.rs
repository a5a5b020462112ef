//! The names and annotations of some inputs, read without their counts.

use std::path::Path;

use topicstream_store::output::kinds::{CELLS, FEATURES, STORE};
use topicstream_store::output::{Outputs, Scratch};
use topicstream_store::store::NameTables;
use topicstream_store::{Memory, Result, Watch};

use super::inputs::{other_shape, read_all, sample_names, write_names};
use super::kept::Kept;
use super::notes::Notes;
use super::selection::Selection;
use crate::read::part::Part;
use crate::read::{Context, ReadOptions, Source};
use crate::table::TableWriter;

/// Tables of cells and of features, as a store would have them. They lie in the system's folder for temporary
/// files for as long as this lives.
pub struct Listing {
    /// Where they are.
    pub tables: NameTables,
    /// Their folder.
    pub scratch: Scratch,
}

impl Listing {
    /// Lists what `select` takes of the inputs.
    pub(super) fn read(
        sources: &[Source],
        select: impl for<'p> FnOnce(Vec<Part<'p>>, &mut Notes) -> Result<Selection<'p>>,
        notes: &mut Notes,
        memory: &Memory,
        watch: &Watch,
    ) -> Result<Self> {
        let scratch = Scratch::within(&std::env::temp_dir())?;
        let folder = Outputs::default().folder(scratch.path(), &STORE)?;
        let sources = Source::ready(sources, &folder, watch)?;
        let context = Context { first_position: usize::MAX, memory, watch, check_shape: &|_, _| Ok(()) };
        let selection = select(read_all(&sources, &folder, context, notes)?, notes)?;
        let _held = memory
            .hold(TableWriter::bytes(selection.cells().max(selection.features), 0), "writing the names")?;
        write_names(&selection, &sample_names(&sources), &folder, watch)?
            .into_iter()
            .try_for_each(|draft| draft.commit_unsynced().map(drop))?;
        let tables = NameTables { cells: folder.path().join(CELLS), features: folder.path().join(FEATURES) };
        Ok(Self { tables, scratch })
    }

    /// Lists the cells and features of one input that are `kept`, or else all.
    pub(super) fn of_one(
        source: &Source,
        kept: Option<&Kept>,
        memory: &Memory,
        watch: &Watch,
    ) -> Result<Self> {
        Self::read(
            std::slice::from_ref(source),
            |mut parts, _| {
                let part = parts.swap_remove(0);
                let kept = kept.cloned().unwrap_or_else(|| Kept::all_of(&part));
                kept.select(part).ok_or_else(|| other_shape(&source.path))
            },
            &mut Notes::unspoken(),
            memory,
            &watch.without_deadline(),
        )
    }

    /// Lists the cells and features of an AnnData that are `kept`, or else all. It needs no counts.
    /// The features are those of `layer`.
    pub fn of_anndata(
        path: &Path,
        layer: Option<&str>,
        kept: Option<&Kept>,
        memory: &Memory,
        watch: &Watch,
    ) -> Result<Self> {
        let options = ReadOptions { layer: layer.map(str::to_owned), ..ReadOptions::default() };
        Self::of_one(&Source::names_in(path, &options), kept, memory, watch)
    }
}
