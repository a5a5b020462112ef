//! 10x HDF5: the v3 `matrix` group, or one v2 group per genome.

use super::h5::{self, Major, Node};
use super::{Labels, ReadOptions, Sink};
use crate::labels::{Cells, Feature};
use crate::{Error, Result, text};

/// The group that holds the wanted matrix, and its name.
fn choose<'a>(root: &Node<'a>, genome: Option<&str>) -> Result<(String, Node<'a>)> {
    let is_matrix =
        |group: &Node| group.has("barcodes") && ["data", "indices", "indptr"].iter().any(|d| group.has(d));
    let named = |name: String| root.group(&name).filter(is_matrix).map(|group| (name, group));
    let mut groups: Vec<(String, Node)> = root.members().into_iter().filter_map(named).collect();
    let names = text::listing(&groups.iter().map(|g| &g.0).collect::<Vec<_>>());
    let position = |name: &str| groups.iter().position(|g| g.0 == name);
    let chosen = match (position("matrix").or(genome.and_then(position)), groups.len(), genome) {
        (Some(chosen), ..) => chosen,
        (None, 0, _) => {
            let cause =
                format!("no count matrix in this HDF5 file; it holds {}", text::listing(&root.members()));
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
                "choose one with --genome",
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

pub(super) fn read(root: &Node, options: &ReadOptions, sink: &mut Sink) -> Result<Labels> {
    let (name, group) = choose(root, options.genome.as_deref())?;
    let features = Feature::from_columns(match group.group("features") {
        Some(table) => {
            let ids = table.data(if table.has("id") { "id" } else { "name" })?.strings()?;
            let [names, kinds, genomes] =
                ["name", "feature_type", "genome"].map(|c| table.optional_strings(c));
            [ids, names?, Vec::new(), kinds?, genomes?]
        }
        None => {
            let ids = group.data("genes")?.strings()?;
            let genomes = vec![name; ids.len()];
            [ids, group.optional_strings("gene_names")?, Vec::new(), Vec::new(), genomes]
        }
    });
    let cells = Cells { names: group.data("barcodes")?.names()?, annotations: Vec::new() };
    let shape = (cells.names.len(), features.len());
    if group.has("shape") {
        let stated = crate::table::as_floats(&group.data("shape")?.names()?, root.path)?;
        if stated != [shape.1 as f64, shape.0 as f64] {
            let cause = format!(
                "its shape is {stated:?}, but it names {} features and {} barcodes",
                shape.1, shape.0
            );
            return Err(Error::malformed(root.path, cause));
        }
    }
    h5::read_sparse(&group, Major::Cells, shape, sink)?;
    Ok(Labels::new(cells, features))
}
