//! AnnData files, from the compound tables of version 0.5 to nullable columns.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use arrow_array::{ArrayRef, DictionaryArray, Int32Array};
use arrow_schema::DataType;

use super::h5::{self, Major, Node};
use super::{Labels, ReadOptions, Sink};
use crate::labels::{Cells, Feature};
use crate::{Error, Result, table, text};

/// Joins codes to their categories; a code out of range is a missing value.
fn categorical(node: &Node, codes: &ArrayRef, categories: ArrayRef) -> Result<ArrayRef> {
    let codes = table::cast(codes, &DataType::Int32, node.path)?;
    let known = |code: &i32| usize::try_from(*code).is_ok_and(|code| code < categories.len());
    let codes: Int32Array = codes.as_primitive::<Int32Type>().iter().map(|code| code.filter(known)).collect();
    Ok(Arc::new(DictionaryArray::new(codes, categories)))
}

/// One column of a data frame group; `None` for kinds that a table cannot hold.
fn column(frame: &Node, name: &str) -> Result<Option<ArrayRef>> {
    let Some(group) = frame.group(name) else {
        let Some(values) = frame.data(name)?.column()? else { return Ok(None) };
        return match frame.group("__categories").filter(|legacy| legacy.has(name)) {
            Some(legacy) => categorical(frame, &values, legacy.data(name)?.names()?).map(Some),
            None => Ok(Some(values)),
        };
    };
    if group.has("codes") {
        let Some(categories) = column(&group, "categories")? else { return Ok(None) };
        return categorical(frame, &group.data("codes")?.names()?, categories).map(Some);
    }
    if !(group.has("values") && group.has("mask")) {
        return Ok(None);
    }
    let mask = table::cast(&group.data("mask")?.names()?, &DataType::Boolean, frame.path)?;
    let masked = arrow_select::nullif::nullif(&group.data("values")?.names()?, mask.as_boolean());
    masked.map(Some).map_err(|e| Error::malformed(frame.path, format!("column {name:?}: {e}")))
}

/// The index and the columns of the data frame at `name`.
fn frame(root: &Node, name: &str) -> Result<Cells> {
    let (mut columns, index) = match root.group(name) {
        Some(group) => {
            let (order, mut members) = (group.attribute("column-order"), group.members());
            members.sort_by_key(|member| order.iter().position(|o| o == member));
            let named = |member: String| column(&group, &member).map(|c| c.map(|c| (member, c))).transpose();
            (members.into_iter().filter_map(named).collect::<Result<_>>()?, group.attribute("_index"))
        }
        None => {
            let mut columns = root.data(name)?.fields()?;
            for (name, values) in &mut columns {
                let categories = format!("{name}_categories");
                if let Some(uns) = root.group("uns").filter(|uns| uns.has(&categories)) {
                    *values = categorical(root, values, uns.data(&categories)?.names()?)?;
                }
            }
            (columns, Vec::new())
        }
    };
    let mut candidates =
        index.iter().map(String::as_str).chain(["_index", "index", "obs_names", "var_names"]);
    let index = candidates.find_map(|index| columns.iter().position(|c| c.0 == index));
    let index = index.ok_or_else(|| Error::malformed(root.path, format!("{name} has no index")))?;
    let names = columns.remove(index).1;
    match columns.iter().find(|c| c.1.len() != names.len()) {
        Some((column, _)) => {
            Err(Error::malformed(root.path, format!("{name}/{column} is not as long as its index")))
        }
        None => Ok(Cells { names, annotations: columns }),
    }
}

fn features(root: &Node, name: &str) -> Result<Vec<Feature>> {
    let var = frame(root, name)?;
    let first = |names: &[&str]| {
        let found = names.iter().find_map(|name| var.annotations.iter().find(|c| c.0 == *name));
        found.map_or(Ok(Vec::new()), |c| table::as_strings(&c.1, root.path))
    };
    Ok(Feature::from_columns([
        table::as_strings(&var.names, root.path)?,
        first(&["gene_symbols", "gene_symbol", "feature_name", "gene_name"])?,
        first(&["gene_ids", "gene_id", "feature_id", "ensembl_id"])?,
        first(&["feature_types"])?,
        first(&["genome"])?,
    ]))
}

/// A matrix of the file: what `--layer` calls it, where it lies, and where its features lie.
struct Layer {
    name: String,
    matrix: String,
    var: &'static str,
}

fn layers(root: &Node) -> Vec<Layer> {
    let layer =
        |name: &str, matrix: &str, var| Layer { name: name.to_owned(), matrix: matrix.to_owned(), var };
    let mut layers: Vec<Layer> = root.has("X").then(|| layer("X", "X", "var")).into_iter().collect();
    let named = root.group("layers").map(|group| group.members()).unwrap_or_default();
    layers.extend(named.iter().map(|name| layer(name, &format!("layers/{name}"), "var")));
    layers.extend(root.group("raw").filter(|raw| raw.has("X")).map(|_| layer("raw", "raw/X", "raw/var")));
    layers.extend(root.has("raw.X").then(|| layer("raw", "raw.X", "raw.var")));
    layers
}

pub(super) fn read(root: &Node, options: &ReadOptions, sink: &mut Sink) -> Result<Labels> {
    let (layers, wanted) = (layers(root), options.layer.as_deref().unwrap_or("X"));
    let is_wanted = |l: &&Layer| l.name == wanted || l.matrix.replace('.', "/") == wanted.replace('.', "/");
    let Some(layer) = layers.iter().find(is_wanted) else {
        let names = text::listing(&layers.iter().map(|l| &l.name).collect::<Vec<_>>());
        return Err(Error::input(
            root.path,
            format!("has no layer {wanted:?}"),
            format!("choose with --layer from {names}"),
        ));
    };
    let mut labels = Labels::new(frame(root, "obs")?, features(root, layer.var)?);
    let shape = (labels.cells.names.len(), labels.features.len());
    match root.group(&layer.matrix) {
        Some(group) => {
            // The length of indptr tells CSR from CSC, except in a square matrix.
            let by_feature = match shape.0 == shape.1 {
                true => ["encoding-type", "h5sparse_format"]
                    .iter()
                    .flat_map(|a| group.attribute(a))
                    .any(|f| f.starts_with("csc")),
                false => group.sparse_lines()? == shape.1,
            };
            h5::read_sparse(&group, if by_feature { Major::Features } else { Major::Cells }, shape, sink)?;
        }
        None => h5::read_dense(&root.data(&layer.matrix)?, Major::Cells, shape, sink)?,
    }
    if !sink.wants_more() {
        let with_counts =
            layers.iter().filter(|l| l.matrix != layer.matrix && h5::holds_counts(root, &l.matrix));
        labels.count_layers = with_counts.map(|l| l.name.clone()).collect();
    }
    Ok(labels)
}
