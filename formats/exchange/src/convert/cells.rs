//! The store's table of cells: sample names, unique cell names, and merged annotations.

use std::collections::HashSet;
use std::path::{Component, Path};

use arrow_array::{BooleanArray, new_null_array};
use arrow_schema::DataType;
use indexmap::IndexMap;
use topicstream_store::output::Draft;
use topicstream_store::{Error, Result, Watch};

use super::selection::Selection;
use crate::names::{Meaning, Meanings, full_name};
use crate::table::{self, TableReader, TableWriter, unused_name};

/// Whether Cell Ranger gives this name to a file or folder of every sample, in `count` or in `multi`.
fn is_named_by_cell_ranger(name: &str) -> bool {
    let matrix =
        name.trim_start_matches("sample_").trim_start_matches("filtered_").trim_start_matches("raw_");
    ["outs", "count", "multi", "per_sample_outs"].contains(&name)
        || ["feature_bc_matrix", "peak_bc_matrix"].contains(&matrix)
}

/// Names each input by the last part of its label that tells all apart, or else by all that differ. Cell
/// Ranger's own names count only if nothing else does. A single input has no sample name.
pub(super) fn sample_names(labels: &[&Path]) -> Vec<String> {
    if labels.len() == 1 {
        return Vec::new();
    }
    let words = |path: &&Path| {
        let path = std::path::absolute(path).unwrap_or(path.to_path_buf());
        let normal = path.components().filter(|part| matches!(part, Component::Normal(_)));
        normal.rev().map(|part| part.as_os_str().to_string_lossy().into_owned()).collect::<Vec<_>>()
    };
    let whole: Vec<Vec<String>> = labels.iter().map(words).collect();
    let mut paths = whole.clone();
    paths.iter_mut().for_each(|words| words.retain(|word| !is_named_by_cell_ranger(word)));
    if paths.iter().any(Vec::is_empty) || paths.iter().collect::<HashSet<_>>().len() < paths.len() {
        paths = whole;
    }
    let names = |depths: &[usize]| -> Vec<String> {
        paths
            .iter()
            .map(|words| {
                depths
                    .iter()
                    .rev()
                    .filter_map(|&depth| words.get(depth).cloned())
                    .collect::<Vec<_>>()
                    .join("_")
            })
            .collect()
    };
    let distinct = |depths: &[usize]| names(depths).into_iter().collect::<HashSet<_>>().len();
    let varying: Vec<usize> =
        (0..paths.iter().map(Vec::len).max().unwrap_or(0)).filter(|&depth| distinct(&[depth]) > 1).collect();
    let mut choices = varying.chunks(1).chain((2..=varying.len()).map(|count| &varying[..count]));
    match choices.find(|depths| distinct(depths) == paths.len()) {
        Some(depths) => names(depths),
        None => names(&[0]).iter().zip(1..).map(|(name, number)| format!("{name}-{number}")).collect(),
    }
}

/// What an annotation is over all the inputs that have it.
struct Annotation {
    kind: DataType,
    meaning: Option<Meaning>,
}

/// Every annotation of any input, in a type that holds all its values.
fn annotations(selection: &Selection) -> Result<IndexMap<String, Annotation>> {
    let mut all = IndexMap::<String, Annotation>::new();
    for member in &selection.members {
        let table = TableReader::open(&member.part.cell_table())?;
        let mut meanings = Meanings::of(&table).0;
        for field in table.schema().fields().iter().skip(1) {
            let mut own = match meanings.remove(field.name()) {
                Some(Meaning::Untyped) => {
                    Annotation { kind: table::infer_type(&table, field.name())?, meaning: None }
                }
                meaning => Annotation { kind: field.data_type().clone(), meaning },
            };
            if let Some(earlier) = all.get_mut(field.name()) {
                own.kind = table::common_type(earlier.kind.clone(), own.kind);
                own.meaning =
                    earlier.meaning.take().zip(own.meaning).and_then(|(earlier, own)| earlier.merged(own));
            }
            all.insert(field.name().clone(), own);
        }
    }
    all.values_mut()
        .filter(|annotation| annotation.kind == DataType::Null)
        .for_each(|annotation| annotation.kind = DataType::Float64);
    Ok(all)
}

/// `samples` names each input, or is empty if there is only one.
pub(super) fn write(selection: &Selection, samples: &[String], draft: Draft, watch: &Watch) -> Result<Draft> {
    let annotations = annotations(selection)?;
    let mut header: Vec<String> = ["cell", "sample", "barcode"][..if samples.is_empty() { 1 } else { 3 }]
        .iter()
        .map(|&name| name.to_owned())
        .collect();
    let mut meanings = Meanings::default();
    for (name, annotation) in &annotations {
        let name = unused_name(name, |name| header.iter().any(|taken| taken == name));
        meanings.0.extend(annotation.meaning.clone().map(|meaning| (name.clone(), meaning)));
        header.push(name);
    }
    let mut writer = TableWriter::parquet(draft);
    for (number, member) in selection.members.iter().enumerate() {
        let reader = TableReader::open(&member.part.cell_table())?;
        let own_meanings = Meanings::of(&reader).0;
        let names = reader.names();
        let path = &reader.path;
        let mut keep = &member.keep[..];
        for batch in reader.batches(&names, table::BATCH)? {
            let batch = batch?;
            watch.check()?;
            let here = BooleanArray::from(keep.split_off(..batch[0].len()).unwrap_or_default().to_vec());
            let kept =
                |column| arrow_select::filter::filter(column, &here).map_err(|e| Error::damaged(path, e));
            let batch = batch.iter().map(|column| kept(column)).collect::<Result<Vec<_>>>()?;
            let mut columns = vec![batch[0].clone()];
            if let Some(sample) = samples.get(number) {
                let barcodes = table::as_strings(&batch[0], path)?;
                columns.insert(0, table::texts(barcodes.iter().map(|barcode| full_name(sample, barcode))));
                columns.insert(1, table::texts(barcodes.iter().map(|_| sample)));
            }
            for (name, Annotation { kind, .. }) in &annotations {
                columns.push(match names.iter().position(|own| own == name) {
                    Some(at) if own_meanings.get(name) == Some(&Meaning::Untyped) => {
                        table::typed(&table::as_texts(&batch[at], path)?, kind)
                    }
                    Some(at) => table::cast(&batch[at], kind, path)?,
                    None => new_null_array(kind, batch[0].len()),
                });
            }
            writer.write(header.iter().cloned().zip(columns).collect())?;
        }
    }
    meanings.write(&mut writer);
    writer.finish()
}
