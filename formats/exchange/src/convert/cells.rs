//! The store's table of cells: sample names, unique cell names, and merged annotations.

use std::collections::HashSet;
use std::path::{Component, Path};

use arrow_array::{BooleanArray, new_null_array};
use arrow_schema::DataType;
use indexmap::IndexMap;

use topicstream_store::output::Draft;
use topicstream_store::{Error, Result, Watch};

use super::selection::Selection;
use crate::table::{self, TableReader, TableWriter, unused_name};

/// Names each input by its file name, or by the folders that tell equal file names apart.
pub(super) fn sample_names(inputs: &[&Path]) -> Vec<String> {
    let words = |path: &&Path| {
        let path = std::path::absolute(path).unwrap_or(path.to_path_buf());
        let normal = path.components().filter(|c| matches!(c, Component::Normal(_)));
        let mut words: Vec<String> =
            normal.rev().map(|c| c.as_os_str().to_string_lossy().into_owned()).collect();
        if let Some(name) = words.first_mut().filter(|_| path.is_file()) {
            *name = Path::new(name.trim_end_matches(".gz")).with_extension("").to_string_lossy().into_owned();
        }
        words
    };
    let paths: Vec<Vec<String>> = inputs.iter().map(words).collect();
    let level = |depth: usize| paths.iter().map(move |words| words.get(depth).cloned().unwrap_or_default());
    let deepest = paths.iter().map(Vec::len).max().unwrap_or(0);
    match (0..deepest).find(|&depth| level(depth).collect::<HashSet<_>>().len() == paths.len()) {
        Some(depth) => level(depth).collect(),
        None => level(0).enumerate().map(|(i, name)| format!("{name}-{}", i + 1)).collect(),
    }
}

/// A cell's name in a store made of several inputs.
pub(super) fn full_name(sample: &str, barcode: &str) -> String {
    format!("{sample}_{barcode}")
}

/// Every annotation of any input, in a type that holds all its values.
fn annotation_types(selection: &Selection) -> Result<IndexMap<String, DataType>> {
    let mut types = IndexMap::new();
    for member in &selection.members {
        for field in TableReader::open(&member.part.cell_table())?.schema().fields().iter().skip(1) {
            let kind = types.entry(field.name().clone()).or_insert(field.data_type().clone());
            if kind != field.data_type() {
                *kind = if kind.is_numeric() && field.data_type().is_numeric() {
                    DataType::Float64
                } else {
                    DataType::Utf8
                };
            }
        }
    }
    Ok(types)
}

/// `samples` names each input, or is empty if there is only one.
pub(super) fn write(selection: &Selection, samples: &[String], draft: Draft, watch: &Watch) -> Result<Draft> {
    let types = annotation_types(selection)?;
    let mut writer = TableWriter::parquet(draft);
    for (number, member) in selection.members.iter().enumerate() {
        let reader = TableReader::open(&member.part.cell_table())?;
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
            let mut columns = vec![("cell".to_owned(), batch[0].clone())];
            if let Some(sample) = samples.get(number) {
                let barcodes = table::as_strings(&batch[0], path)?;
                columns[0].1 = table::texts(barcodes.iter().map(|barcode| full_name(sample, barcode)));
                columns.push(("sample".to_owned(), table::texts(barcodes.iter().map(|_| sample))));
                columns.push(("barcode".to_owned(), batch[0].clone()));
            }
            for (name, kind) in &types {
                let values = match names.iter().position(|own| own == name) {
                    Some(at) => table::cast(&batch[at], kind, path)?,
                    None => new_null_array(kind, batch[0].len()),
                };
                columns.push((unused_name(name, |name| columns.iter().any(|c| c.0 == name)), values));
            }
            writer.write(columns)?;
        }
    }
    writer.finish()
}
