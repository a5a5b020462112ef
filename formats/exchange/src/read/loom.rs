//! Loom files: a dense genes × cells matrix with row and column attributes.

use topicstream_store::{Error, Result, listing, message, option};

use super::h5::{self, Column, Node};
use super::options::Orientation;
use super::sink::Sink;
use crate::text::KEY_COLUMNS;

fn attributes<'a>(root: &Node<'a>, name: &str) -> Result<Vec<(String, Column<'a>)>> {
    let Some(group) = root.group(name) else { return Ok(Vec::new()) };
    let mut columns = Vec::new();
    for member in group.members().into_iter().filter(|member| group.has_data(member)) {
        columns.extend(Column::of(group.data(&member)?)?.map(|column| (member, column)));
    }
    Ok(columns)
}

fn position(columns: &[(String, Column)], names: &[&str]) -> Option<usize> {
    names.iter().find_map(|name| columns.iter().position(|c| c.0.eq_ignore_ascii_case(name)))
}

fn name_cells_and_features(root: &Node, matrix: &str, sink: &mut Sink) -> Result<()> {
    let genes = attributes(root, "row_attrs")?;
    let find = |names| position(&genes, names).map(|at| &genes[at].1);
    let symbols = find(&["Gene", "var_names", "gene_name", "gene_names", "GeneName", "name"]);
    let accessions = find(&["Accession", "gene_ids", "gene_id", "ensembl_id", "ensembl_ids"]);
    let Some(ids) = symbols.or(accessions) else {
        return Err(Error::input(
            root.path,
            "has no gene names",
            "add a row attribute called Gene or Accession",
        ));
    };
    let mut annotations = attributes(root, "col_attrs")?;
    let names = match position(&annotations, &KEY_COLUMNS) {
        Some(at) => annotations.remove(at).1,
        None => {
            sink.note("no CellID attribute; cells are numbered from 0");
            Column::numbering(root.data(matrix)?.dataset.shape().pop().unwrap_or(0), root.path)
        }
    };
    sink.expect(names.len, ids.len)?;
    h5::name_cells(&names, &annotations, sink)?;
    h5::name_features(ids, [None, accessions, None, None], "", sink)
}

pub(super) fn read(root: &Node, sink: &mut Sink) -> Result<()> {
    let layers = root.group("layers").map(|group| group.members()).unwrap_or_default();
    let matrix = match &sink.options.layer {
        None => "matrix".to_owned(),
        Some(layer) if layers.contains(layer) => format!("layers/{layer}"),
        Some(layer) => {
            let remedy =
                message!["leave out ", option("layer"), format!(", or choose from {}", listing(&layers))];
            return Err(Error::input(root.path, format!("has no layer {layer:?}"), remedy));
        }
    };
    name_cells_and_features(root, &matrix, sink)?;
    h5::read_dense(root, &matrix, Orientation::FeaturesByCells, sink)?;
    if !sink.wants_more() {
        sink.suggest_layers(
            layers.into_iter().filter(|l| h5::holds_counts(root, &format!("layers/{l}"))).collect(),
        );
    }
    Ok(())
}
