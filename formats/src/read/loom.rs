//! Loom files: a dense genes × cells matrix with row and column attributes.

use super::h5::{self, Major, Node};
use super::{Labels, ReadOptions, Sink};
use crate::labels::{Cells, Feature};
use crate::{Error, Result, table, text};

fn attributes(root: &Node, name: &str) -> Result<table::Columns> {
    let Some(group) = root.group(name) else { return Ok(Vec::new()) };
    let column = |member: String| match group.data(&member) {
        Ok(data) => data.column().map(|column| column.map(|column| (member, column))).transpose(),
        Err(_) => None,
    };
    group.members().into_iter().filter_map(column).collect()
}

fn position(columns: &table::Columns, names: &[&str]) -> Option<usize> {
    names.iter().find_map(|name| columns.iter().position(|c| c.0.eq_ignore_ascii_case(name)))
}

pub(super) fn read(root: &Node, options: &ReadOptions, sink: &mut Sink) -> Result<Labels> {
    let layers = root.group("layers").map(|group| group.members()).unwrap_or_default();
    let matrix = match &options.layer {
        None => root.data("matrix")?,
        Some(layer) if layers.contains(layer) => root.data(&format!("layers/{layer}"))?,
        Some(layer) => {
            let remedy = format!("leave out --layer, or choose from {}", text::listing(&layers));
            return Err(Error::input(root.path, format!("has no layer {layer:?}"), remedy));
        }
    };
    let genes = attributes(root, "row_attrs")?;
    let strings =
        |names| position(&genes, names).map(|at| table::as_strings(&genes[at].1, root.path)).transpose();
    let symbols = strings(&["Gene", "var_names", "gene_name", "gene_names", "GeneName", "name"])?;
    let accessions = strings(&["Accession", "gene_ids", "gene_id", "ensembl_id", "ensembl_ids"])?;
    let Some(ids) = symbols.or(accessions.clone()) else {
        return Err(Error::input(
            root.path,
            "has no gene names",
            "add a row attribute called Gene or Accession",
        ));
    };
    let features =
        Feature::from_columns([ids, Vec::new(), accessions.unwrap_or_default(), Vec::new(), Vec::new()]);
    let mut annotations = attributes(root, "col_attrs")?;
    let names = match position(&annotations, &text::KEY_COLUMNS) {
        Some(at) => annotations.remove(at).1,
        None => {
            sink.note("no CellID attribute; cells are numbered from 0".to_owned());
            Cells::numbered(matrix.last_side()?).names
        }
    };
    annotations.retain(|column| column.1.len() == names.len());
    h5::read_dense(&matrix, Major::Features, (names.len(), features.len()), sink)?;
    let mut labels = Labels::new(Cells { names, annotations }, features);
    if !sink.wants_more() {
        labels.count_layers =
            layers.into_iter().filter(|l| h5::holds_counts(root, &format!("layers/{l}"))).collect();
    }
    Ok(labels)
}
