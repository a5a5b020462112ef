//! Reads the inputs into parts and writes their names, for a conversion and for a listing alike.

use std::path::Path;

use topicstream_store::output::kinds::{CELLS, FEATURES};
use topicstream_store::output::{Draft, OwnFolder};
use topicstream_store::{Error, Result, Watch, listing};

use super::cells;
use super::notes::Notes;
use super::selection::Selection;
use crate::names::FeatureWriter;
use crate::read::part::Part;
use crate::read::{Context, Source};

pub fn sample_names(sources: &[Source]) -> Vec<String> {
    cells::sample_names(&sources.iter().map(|source| source.label.as_path()).collect::<Vec<_>>())
}

/// Reads each input, and says what was taken from it.
pub fn read_all<'f>(
    sources: &'f [Source],
    folder: &'f OwnFolder,
    context: Context<'f>,
    notes: &mut Notes,
) -> Result<Vec<Part<'f>>> {
    sources.iter().flat_map(|source| &source.remarks).for_each(|(place, remark)| notes.about(place, remark));
    let parts = sources.iter().map(|source| source.read(folder, context)).collect::<Result<Vec<_>>>()?;
    notes.about_each(
        parts.iter().flat_map(|part| part.notes.iter().map(|note| (part.input.as_path(), note.as_str()))),
    );
    if sources.len() > 1 {
        notes.add(format!("{} samples: {}", sources.len(), listing(sample_names(sources))));
    }
    Ok(parts)
}

pub fn other_shape(input: &Path) -> Error {
    Error::input(
        input,
        "its counts, names and results are not all of one shape",
        "give them as they belong together",
    )
}

pub fn write_names(
    selection: &Selection,
    samples: &[String],
    folder: &OwnFolder,
    watch: &Watch,
) -> Result<[Draft; 2]> {
    let mut features = FeatureWriter::new(folder.draft(FEATURES)?);
    selection.each_feature(|feature| features.push(feature))?;
    let features = features.finish()?;
    Ok([cells::write(selection, samples, folder.draft(CELLS)?, watch)?, features])
}
