//! Loom files: a dense genes × cells matrix with row and column attributes.

use std::borrow::Cow;
use std::sync::{Arc, LazyLock};

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, LargeStringArray};
use regex::{Captures, Regex};
use topicstream_store::{Error, Result, listing, message, option};

use super::h5::Node;
use super::options::Orientation;
use super::sink::Sink;
use super::tree::{self, Column, Group, NamedColumns};
use crate::headers;

/// Version 2 of the format writes a letter outside ASCII as an XML character reference.
fn without_references(values: ArrayRef) -> ArrayRef {
    static REFERENCE: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"&#(\d+);").expect("a valid pattern"));
    fn decoded(text: &str) -> Cow<'_, str> {
        REFERENCE.replace_all(text, |found: &Captures| {
            found[1].parse().ok().and_then(char::from_u32).map_or(found[0].to_owned(), String::from)
        })
    }
    match values.as_string_opt::<i64>() {
        Some(texts) => Arc::new(texts.iter().map(|text| text.map(decoded)).collect::<LargeStringArray>()),
        None => values,
    }
}

fn attributes<'a>(root: &Node<'a>, name: &str) -> Result<(Vec<String>, NamedColumns<'a>)> {
    let mut columns = Vec::new();
    if let Some(group) = root.group(name) {
        for member in group.members().into_iter().filter(|member| group.group(member).is_none()) {
            columns.extend(
                group
                    .column(&member)?
                    .map(|column| (member, column.map(|values, _| Ok(without_references(values))))),
            );
        }
        columns.extend(tree::embeddings(&group)?);
    }
    Ok((columns.iter().map(|column| column.0.clone()).collect(), columns))
}

fn name_cells_and_features(root: &Node, matrix: &str, sink: &mut Sink) -> Result<()> {
    let options = sink.options;
    let path = root.path();
    let (header, genes) = attributes(root, "row_attrs")?;
    let named = headers::FEATURE.choose(&header, options.feature_column.as_ref(), path)?;
    let [symbols, accessions] = [headers::SYMBOL, headers::FEATURE_ID].map(|role| role.find(&header));
    let Some(ids) = named.or(symbols).or(accessions) else {
        let remedy = message![
            "name the row attribute that holds them with ",
            option("feature_column"),
            format!("; it has {}", listing(&header))
        ];
        return Err(Error::input(path, "has no gene names", remedy));
    };
    let (cell_header, mut annotations) = attributes(root, "col_attrs")?;
    let key = headers::CELL.choose(&cell_header, options.cell_column.as_ref(), path)?;
    let cells = key.map_or("their positions".to_owned(), |at| format!("{:?}", cell_header[at]));
    sink.note(format!("counts from {matrix}, cells named by {cells}, features by {:?}", header[ids]));
    let names = match key {
        Some(at) => annotations.remove(at).1,
        None => Column::numbering(root.grid(matrix)?.map_or(0, |grid| grid.shape[1]), path),
    };
    sink.expect(names.len, genes[ids].1.len)?;
    tree::name_cells(&names, &annotations, sink)?;
    let others = [
        symbols,
        accessions.filter(|_| options.feature_column.is_none()),
        headers::FEATURE_TYPE.find(&header),
        headers::GENOME.find(&header),
    ];
    tree::name_features(&genes[ids].1, others.map(|at| at.map(|at| &genes[at].1)), sink)
}

pub(super) fn read(root: &Node, sink: &mut Sink) -> Result<()> {
    let layers = root.group("layers").map(|group| group.members()).unwrap_or_default();
    let matrix = match &sink.options.layer {
        None => "matrix".to_owned(),
        Some(layer) if layers.contains(layer) => format!("layers/{layer}"),
        Some(layer) => {
            let remedy =
                message!["leave out ", option("layer"), format!(", or choose from {}", listing(&layers))];
            return Err(Error::input(root.path(), format!("has no layer {layer:?}"), remedy));
        }
    };
    name_cells_and_features(root, &matrix, sink)?;
    tree::read_dense(root, &matrix, Orientation::FeaturesByCells, sink)?;
    if !sink.wants_more() {
        sink.suggest_layers(
            layers.into_iter().filter(|l| tree::holds_counts(root, &format!("layers/{l}"))).collect(),
        );
    }
    Ok(())
}
