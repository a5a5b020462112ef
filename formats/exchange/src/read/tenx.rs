//! 10x HDF5: the v3 `matrix` group, or one v2 group per genome.

use topicstream_store::{Error, Result, listing, message, option};

use super::h5::Node;
use super::options::Orientation;
use super::sink::Sink;
use super::tree::{self, Column, Group};
use crate::table;

/// The groups that hold a matrix, with their names.
pub(super) fn matrices<'a>(root: &Node<'a>) -> Vec<(String, Node<'a>)> {
    let is_matrix =
        |group: &Node| group.has("barcodes") && ["data", "indices", "indptr"].iter().any(|d| group.has(d));
    root.members()
        .into_iter()
        .filter_map(|name| root.group(&name).filter(is_matrix).map(|group| (name, group)))
        .collect()
}

/// The group that holds the wanted matrix, and its name.
fn choose<'a>(root: &Node<'a>, genome: Option<&str>) -> Result<(String, Node<'a>)> {
    let mut groups = matrices(root);
    let names = listing(groups.iter().map(|group| &group.0));
    let position = |name: &str| groups.iter().position(|group| group.0 == name);
    match (position("matrix").or(genome.and_then(position)), genome) {
        (Some(chosen), _) => Ok(groups.swap_remove(chosen)),
        (None, None) if groups.len() == 1 => Ok(groups.swap_remove(0)),
        (None, None) => Err(Error::input(
            root.path(),
            format!("holds several genomes: {names}"),
            message!["choose one with ", option("genome")],
        )),
        (None, Some(genome)) => Err(Error::input(
            root.path(),
            format!("has no genome {genome:?}"),
            format!("choose from {names}"),
        )),
    }
}

fn name_cells_and_features(group: &Node, genome: String, sink: &mut Sink) -> Result<()> {
    let path = group.path();
    let table = group.group("features");
    let holder = table.as_ref().unwrap_or(group);
    let ids = holder.required_column(if table.is_none() {
        "genes"
    } else if holder.has("id") {
        "id"
    } else {
        "name"
    })?;
    let barcodes = group.required_column("barcodes")?;
    if group.has("shape") {
        let shape = group.required_column("shape")?;
        let stated = table::as_floats(&shape.read(0..shape.len.min(3))?, path)?;
        if stated != [ids.len as f64, barcodes.len as f64] {
            let cause = format!(
                "its shape is {stated:?}, but it names {} features and {} barcodes",
                ids.len, barcodes.len
            );
            return Err(Error::malformed(path, cause));
        }
    }
    sink.expect(barcodes.len, ids.len)?;
    tree::name_cells(&barcodes, &[], sink)?;
    let optional = |name: &str| if holder.has(name) { holder.column(name) } else { Ok(None) };
    // Scripts that imitate Cell Ranger save one value for all the features.
    let repeated = |name: &str| {
        holder
            .single_text(name)
            .map_or_else(|| optional(name), |text| Ok(Some(Column::constant(text, ids.len, path))))
    };
    let others = match table {
        Some(_) => [optional("name")?, None, repeated("feature_type")?, repeated("genome")?],
        None => [optional("gene_names")?, None, None, Some(Column::constant(genome, ids.len, path))],
    };
    tree::name_features(&ids, others.each_ref().map(Option::as_ref), sink)
}

pub(super) fn read(root: &Node, sink: &mut Sink) -> Result<()> {
    let (name, group) = choose(root, sink.options.genome.as_deref())?;
    name_cells_and_features(&group, name, sink)?;
    tree::read_sparse(&group, Orientation::CellsByFeatures, sink)
}
