//! 10x HDF5: the v3 `matrix` group, or one v2 group per genome.

use topicstream_store::{Error, Result, listing, message, option};

use super::h5::{self, Column, Node};
use super::options::Orientation;
use super::sink::Sink;
use crate::table;

/// The group that holds the wanted matrix, and its name.
fn choose<'a>(root: &Node<'a>, genome: Option<&str>) -> Result<(String, Node<'a>)> {
    let is_matrix =
        |group: &Node| group.has("barcodes") && ["data", "indices", "indptr"].iter().any(|d| group.has(d));
    let named = |name: String| root.group(&name).filter(is_matrix).map(|group| (name, group));
    let mut groups: Vec<(String, Node)> = root.members().into_iter().filter_map(named).collect();
    let names = listing(&groups.iter().map(|g| &g.0).collect::<Vec<_>>());
    let position = |name: &str| groups.iter().position(|g| g.0 == name);
    let chosen = match (position("matrix").or(genome.and_then(position)), groups.len(), genome) {
        (Some(chosen), ..) => chosen,
        (None, 0, _) => {
            let cause = format!("no count matrix in this HDF5 file; it holds {}", listing(&root.members()));
            return Err(Error::input(
                root.path,
                cause,
                "give a 10x feature-barcode matrix, an h5ad or a loom file",
            ));
        }
        (None, 1, None) => 0,
        (None, _, None) => {
            return Err(Error::input(
                root.path,
                format!("holds several genomes: {names}"),
                message!["choose one with ", option("genome")],
            ));
        }
        (None, _, Some(genome)) => {
            return Err(Error::input(
                root.path,
                format!("has no genome {genome:?}"),
                format!("choose from {names}"),
            ));
        }
    };
    Ok(groups.swap_remove(chosen))
}

fn name_cells_and_features(group: &Node, genome: &str, sink: &mut Sink) -> Result<()> {
    let optional = |node: &Node<'_>, name| node.has(name).then_some(name);
    let table = group.group("features");
    let (holder, id, others, genome) = match &table {
        Some(table) => {
            let others =
                [optional(table, "name"), None, optional(table, "feature_type"), optional(table, "genome")];
            (table, optional(table, "id").unwrap_or("name"), others, "")
        }
        None => (group, "genes", [optional(group, "gene_names"), None, None, None], genome),
    };
    let ids = Column::required(holder.data(id)?)?;
    let barcodes = Column::required(group.data("barcodes")?)?;
    if group.has("shape") {
        let shape = Column::required(group.data("shape")?)?;
        let stated = table::as_floats(&shape.read(0..shape.len.min(3))?, group.path)?;
        if stated != [ids.len as f64, barcodes.len as f64] {
            let cause = format!(
                "its shape is {stated:?}, but it names {} features and {} barcodes",
                ids.len, barcodes.len
            );
            return Err(Error::malformed(group.path, cause));
        }
    }
    sink.expect(barcodes.len, ids.len)?;
    h5::name_cells(&barcodes, &[], sink)?;
    let mut columns = [None, None, None, None];
    for (column, name) in columns.iter_mut().zip(others) {
        *column = name.map(|name| Column::required(holder.data(name)?)).transpose()?;
    }
    h5::name_features(&ids, columns.each_ref().map(Option::as_ref), genome, sink)
}

pub(super) fn read(root: &Node, sink: &mut Sink) -> Result<()> {
    let (name, group) = choose(root, sink.options.genome.as_deref())?;
    name_cells_and_features(&group, &name, sink)?;
    h5::read_sparse(&group, Orientation::CellsByFeatures, sink)
}
