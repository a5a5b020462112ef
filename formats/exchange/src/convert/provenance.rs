//! What a store records of its making, and whether all of that still holds.

use std::collections::HashMap;
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use topicstream_store::digest::Digest;
use topicstream_store::output::kinds::MANIFEST;
use topicstream_store::store::{Origin, Store};
use topicstream_store::{IoContext, Result, Watch};

use super::kept::Kept;
use super::recipe::Recipe;
use super::selection::{DROPPED, Member};
use crate::read::Source;
use crate::read::stamp::{self, SourceFile, Stamp};
use crate::table::TableReader;

/// The JSON in a manifest's recipe.
#[derive(Serialize, Deserialize)]
pub(super) struct Provenance {
    /// The inputs, lists and options.
    #[serde(flatten)]
    pub description: Value,
    /// The contents of every file that was read. The first release recorded neither these nor the samples.
    pub contents: Option<Vec<Stamp>>,
    #[serde(default)]
    pub samples: Vec<String>,
    /// The samples that there were once archives had been unpacked, if those differ.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unpacked_samples: Option<Vec<String>>,
    /// For each sample, a bit for each feature that it did not measure, in hexadecimal. The first release
    /// did not record these either.
    #[serde(default)]
    pub unmeasured: Option<Vec<String>>,
    /// What decides the counts and the names, where that is less than the description: see [`essentials`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub essentials: Option<Value>,
    /// The digest of the counts, if they were an object's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub object_counts: Option<String>,
    /// What was kept, if there was one input.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kept: Option<Kept>,
}

impl Provenance {
    pub fn of(origin: &Origin) -> Option<Self> {
        serde_json::from_str(&origin.recipe).ok()
    }
}

/// Whether a store was made from counts in memory. Its annotations may then be out of date, and do not identify a fit.
pub fn is_of_object(origin: &Origin) -> bool {
    Provenance::of(origin).is_some_and(|recorded| recorded.object_counts.is_some())
}

/// Which cells and features of its one input a store has. Earlier releases did not record that.
pub fn kept_by(origin: &Origin) -> Option<Kept> {
    Provenance::of(origin)?.kept
}

/// An entry of [`Provenance::unmeasured`]. It is empty if the input has all the `features`.
pub(super) fn unmeasured_by(member: &Member, features: usize) -> String {
    let mut bits: Vec<u8> =
        (0..features).step_by(8).map(|first| u8::MAX >> (first + 8).saturating_sub(features)).collect();
    member
        .places
        .iter()
        .filter(|&&place| place != DROPPED)
        .for_each(|&place| bits[place as usize / 8] &= !(1 << (place % 8)));
    bits.truncate(bits.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1));
    bits.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// For each sample of a store, a bit for each feature that it did not measure; missing bits are 0.
/// Empty if all the samples measured everything.
pub fn unmeasured_features(origin: &Origin) -> HashMap<String, Vec<u8>> {
    let Ok(Provenance { samples, unpacked_samples, unmeasured, .. }) = serde_json::from_str(&origin.recipe)
    else {
        return HashMap::new();
    };
    if unmeasured.is_none() && origin.notes.iter().any(|note| note.contains("count as zero")) {
        log::warn!(
            "this store does not record which features each sample lacks, so they count as zero; convert it again"
        );
    }
    let bits = |text: String| {
        (0..text.len())
            .step_by(2)
            .filter_map(|at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok())
            .collect()
    };
    let unmeasured = unmeasured.filter(|all| all.iter().any(|text| !text.is_empty())).unwrap_or_default();
    unpacked_samples.unwrap_or(samples).into_iter().zip(unmeasured.into_iter().map(bits)).collect()
}

/// Drops the fields that are null, false or empty. Options added by later releases default to
/// these, so a store made before they existed still matches.
fn without_defaults(value: Value) -> Value {
    let Value::Object(fields) = value else { return value };
    let defaults = [Value::Null, false.into(), Value::Array(Vec::new()), Value::Object(Default::default())];
    let fields = fields.into_iter().map(|(key, value)| (key, without_defaults(value)));
    Value::Object(fields.filter(|field| !defaults.contains(&field.1)).collect())
}

/// Describes a conversion by its options, and by the path, size and time of each file.
pub(super) fn describe(sources: &[Source], recipe: &Recipe) -> Result<Value> {
    let inputs: Vec<_> = sources.iter().map(|source| &source.identity).collect();
    let lists =
        recipe.filters.lists().map(|list| Ok(SourceFile::of(list)?.to_line())).collect::<Result<Vec<_>>>()?;
    Ok(without_defaults(serde_json::json!({ "inputs": inputs, "lists": lists, "options": recipe })))
}

/// A `description` with the contents of the filters' lists in place of their paths, so that a list may be a
/// temporary file.
pub(super) fn essentials(description: &Value, recipe: &Recipe) -> Result<Value> {
    let mut essentials = description.clone();
    for (name, path) in recipe.filters.named_lists() {
        let Digest { bytes, crc32 } = Digest::of_file(path)?;
        essentials["options"]["filters"][name] = format!("{bytes}-{crc32:08x}").into();
        essentials["lists"].take();
    }
    Ok(essentials)
}

/// The count files that a store with this recipe was made from.
pub fn source_files(recipe: &str) -> Vec<SourceFile> {
    let recipe: Value = serde_json::from_str(recipe).unwrap_or_default();
    let inputs = recipe["inputs"].as_array().into_iter().flatten().filter_map(Value::as_array);
    inputs.flatten().filter_map(Value::as_str).filter_map(SourceFile::from_line).collect()
}

/// Why `store` is not what a conversion of `files` with this description, or these essentials, and these
/// samples would give; `None` if it is.
pub(super) fn difference(
    store: &Store,
    (description, essentials): (&Value, &Value),
    samples: &[String],
    files: &[&Path],
    watch: &Watch,
) -> Result<Option<String>> {
    const OTHER_SAMPLES: &str = "with different sample names";
    let changed = |file: &Path| format!("before {} changed", file.display());
    let is_same = |recorded: &Provenance| {
        recorded.description == *description || recorded.essentials.as_ref() == Some(essentials)
    };
    let Some(mut recorded) = Provenance::of(&store.origin).filter(is_same) else {
        return Ok(Some("from different data or conversion options".to_owned()));
    };
    if let Some(contents) = &mut recorded.contents {
        if recorded.essentials.as_ref() == Some(essentials) {
            // The essentials have the lists' contents, so it does not matter what has become of their files.
            let lists =
                recorded.description["lists"].as_array().into_iter().flatten().filter_map(Value::as_str);
            let lists: Vec<SourceFile> = lists.filter_map(SourceFile::from_line).collect();
            contents.retain(|stamp| !lists.iter().any(|list| stamp.path() == Path::new(&list.path)));
        }
        if recorded.samples != samples {
            return Ok(Some(OTHER_SAMPLES.to_owned()));
        }
        return Ok(stamp::first_changed(contents, watch)?.map(|stamp| changed(&stamp.path())));
    }
    // Without checksums, a file is known to be unchanged only if it is older than the store.
    let manifest = store.folder.join(MANIFEST);
    let made = manifest.metadata().and_then(|found| found.modified()).reading(&manifest)?;
    if let Some(file) =
        files.iter().find(|file| !file.metadata().is_ok_and(|m| stamp::change_time(&m) <= made))
    {
        return Ok(Some(changed(file)));
    }
    // The samples in the store must come in the same order. Filters may have removed some.
    let mut left = samples;
    if !samples.is_empty() {
        TableReader::open(&store.name_tables()?.cells)?.each_text("sample", |_, sample| {
            left = &left[left.iter().position(|name| name == sample).unwrap_or(left.len())..];
            Ok(())
        })?;
    }
    Ok((left.is_empty() && !samples.is_empty()).then(|| OTHER_SAMPLES.to_owned()))
}
