//! `project`.

use std::path::Path;

use topicstream_exchange::convert::Conversion;
use topicstream_exchange::table::{TableFormat, TableWriter};
use topicstream_store::Result;
use topicstream_store::output::{Existing, Outputs};

use super::options::Options;
use super::places::{Input, Output};
use super::resources::Resources;
use crate::analysis::project::{self, NewCells, ProjectOptions, Projection};
use crate::analysis::reference::Reference;
use crate::run::locate;

/// Estimates the topic proportions of new cells, and writes them as a table: `.tsv`, `.csv` or `.parquet`.
/// `topics` is a finished run, or a table of programs.
pub fn project(
    topics: impl AsRef<Path>,
    input: &Input,
    output: &Output,
    options: &ProjectOptions,
    resources: &Resources,
) -> Result<Projection> {
    options.clone().check()?;
    options.batches.validate()?;
    let reference = Reference::open(topics.as_ref())?;
    let format = TableFormat::of(&output.path)?;
    resources.attempt(|attempt| {
        let unhurried = attempt.without_deadline();
        let outputs = reference.spare(Outputs::default()).sparing(&options.batches.cell_table);
        // Declared first, so that it outlives the store in it.
        let scratch;
        let (store, name, file) = match input.ready_store(&attempt.memory)? {
            Some(store) => {
                let file = output.file(&locate::sparing_store_sources(outputs, &store.folder))?;
                let name = store.folder.clone();
                (store, name, file)
            }
            None => {
                let conversion = Conversion::new(&input.counts, &input.recipe)?
                    .for_any_annotations(&attempt.memory, &unhurried.watch)?;
                let file = output.file(&outputs.sparing(conversion.files()))?;
                scratch = file.scratch()?;
                let (place, watch) = input
                    .store
                    .as_deref()
                    .map_or((scratch.path(), &unhurried.watch), |kept| (kept, &attempt.watch));
                let mut store = conversion.run(place, Existing::Keep, &attempt.memory, watch)?;
                conversion.update_annotations(&mut store, &attempt.memory, watch)?;
                (store, conversion.first_input().to_owned(), file)
            }
        };
        let (draft, projection) = project::project(
            &reference,
            &NewCells { store: &store, name: &name, matching: input.recipe.matching },
            options,
            TableWriter::new(file.draft()?, format),
            &unhurried,
        )?;
        draft.commit().map(|_| projection)
    })
}
