//! What a store records of its making, and whether all of that still holds.

use std::collections::HashMap;
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use topicstream_store::output::kinds::MANIFEST;
use topicstream_store::store::{Origin, Store};
use topicstream_store::{IoContext, Result, Watch};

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
    /// The contents of every file that was read. Release 0.1.0 recorded neither these nor the samples.
    pub contents: Option<Vec<Stamp>>,
    #[serde(default)]
    pub samples: Vec<String>,
    /// The samples that there were once archives had been unpacked, if those differ.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unpacked_samples: Option<Vec<String>>,
    /// For each sample, a bit for each feature that it did not measure, in hexadecimal. Release 0.1.0
    /// did not record these either.
    #[serde(default)]
    pub unmeasured: Option<Vec<String>>,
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

/// The count files that a store with this recipe was made from.
pub fn source_files(recipe: &str) -> Vec<SourceFile> {
    let recipe: Value = serde_json::from_str(recipe).unwrap_or_default();
    let inputs = recipe["inputs"].as_array().into_iter().flatten().filter_map(Value::as_array);
    inputs.flatten().filter_map(Value::as_str).filter_map(SourceFile::from_line).collect()
}

/// Why `store` is not what a conversion of `files` with this description and these samples would
/// give; `None` if it is.
pub(super) fn difference(
    store: &Store,
    description: &Value,
    samples: &[String],
    files: &[&Path],
    watch: &Watch,
) -> Result<Option<String>> {
    const OTHER_SAMPLES: &str = "with different sample names";
    let changed = |file: &Path| format!("before {} changed", file.display());
    let recorded = serde_json::from_str::<Provenance>(&store.origin.recipe).ok();
    let Some(recorded) = recorded.filter(|recorded| recorded.description == *description) else {
        return Ok(Some("from different data or conversion options".to_owned()));
    };
    if let Some(contents) = &recorded.contents {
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
