//! AnnData files, from the compound tables of version 0.5 to nullable columns.

use topicstream_store::{Error, Result, listing, message, option};

use super::h5::{self, Column, Node};
use super::options::Orientation;
use super::sink::Sink;

/// One column of a data frame group; `None` for kinds that a table cannot hold.
fn column<'a>(frame: &Node<'a>, name: &str) -> Result<Option<Column<'a>>> {
    let Some(group) = frame.group(name) else {
        let Some(values) = Column::of(frame.data(name)?)? else { return Ok(None) };
        return match frame.group("__categories").filter(|legacy| legacy.has(name)) {
            Some(legacy) => {
                values.with_categories(&Column::required(legacy.data(name)?)?, frame.memory).map(Some)
            }
            None => Ok(Some(values)),
        };
    };
    let part = |name| Column::required(group.data(name)?);
    if group.has("codes") {
        let Some(categories) = column(&group, "categories")? else { return Ok(None) };
        return part("codes")?.with_categories(&categories, frame.memory).map(Some);
    }
    if group.has("values") && group.has("mask") {
        part("values")?.masked(part("mask")?).map(Some)
    } else {
        Ok(None)
    }
}

/// A data frame that has not been read.
struct Frame<'a> {
    index: Column<'a>,
    columns: Vec<(String, Column<'a>)>,
}

fn frame<'a>(root: &Node<'a>, name: &str) -> Result<Frame<'a>> {
    let mut columns = Vec::new();
    let mut index_names = Vec::new();
    if let Some(group) = root.group(name) {
        let order = group.attribute("column-order");
        let mut members = group.members();
        members.sort_by_key(|member| order.iter().position(|o| o == member));
        for member in members {
            columns.extend(column(&group, &member)?.map(|column| (member, column)));
        }
        index_names = group.attribute("_index");
    } else {
        for (name, mut values) in Column::fields(&root.data(name)?)? {
            let categories = format!("{name}_categories");
            if let Some(uns) = root.group("uns").filter(|uns| uns.has(&categories)) {
                values = values.with_categories(&Column::required(uns.data(&categories)?)?, root.memory)?;
            }
            columns.push((name, values));
        }
    }
    let mut candidates =
        index_names.iter().map(String::as_str).chain(["_index", "index", "obs_names", "var_names"]);
    let index = candidates.find_map(|index| columns.iter().position(|c| c.0 == index));
    let index =
        columns.remove(index.ok_or_else(|| Error::malformed(root.path, format!("{name} has no index")))?).1;
    match columns.iter().find(|c| c.1.len != index.len) {
        Some((column, _)) => {
            Err(Error::malformed(root.path, format!("{name}/{column} is not as long as its index")))
        }
        None => Ok(Frame { index, columns }),
    }
}

fn name_cells_and_features(root: &Node, var: &str, sink: &mut Sink) -> Result<()> {
    let obs = frame(root, "obs")?;
    let var = frame(root, var)?;
    sink.expect(obs.index.len, var.index.len)?;
    h5::name_cells(&obs.index, &obs.columns, sink)?;
    let first = |names: &[&str]| {
        names.iter().find_map(|name| var.columns.iter().find(|c| c.0 == *name)).map(|c| &c.1)
    };
    let others = [
        first(&["gene_symbols", "gene_symbol", "feature_name", "gene_name"]),
        first(&["gene_ids", "gene_id", "feature_id", "ensembl_id"]),
        first(&["feature_types"]),
        first(&["genome"]),
    ];
    h5::name_features(&var.index, others, "", sink)
}

/// A matrix of the file: what the user calls it, where it lies, and where its features lie.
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

pub(super) fn read(root: &Node, sink: &mut Sink) -> Result<()> {
    let layers = layers(root);
    let wanted = sink.options.layer.as_deref().unwrap_or("X");
    let is_wanted = |l: &&Layer| l.name == wanted || l.matrix.replace('.', "/") == wanted.replace('.', "/");
    let Some(layer) = layers.iter().find(is_wanted) else {
        let names = listing(layers.iter().map(|l| &l.name));
        let remedy = message!["choose with ", option("layer"), format!(" from {names}")];
        return Err(Error::input(root.path, format!("has no layer {wanted:?}"), remedy));
    };
    name_cells_and_features(root, layer.var, sink)?;
    let shape = sink.named();
    match root.group(&layer.matrix) {
        Some(group) => {
            // The length of indptr tells CSR from CSC, except in a square matrix.
            let by_feature = match shape.0 == shape.1 {
                true => ["encoding-type", "h5sparse_format"]
                    .iter()
                    .flat_map(|a| group.attribute(a))
                    .any(|f| f.starts_with("csc")),
                false => group.data("indptr")?.len()? == shape.1 + 1,
            };
            let lines = if by_feature { Orientation::FeaturesByCells } else { Orientation::CellsByFeatures };
            h5::read_sparse(&group, lines, sink)?;
        }
        None => h5::read_dense(root, &layer.matrix, Orientation::CellsByFeatures, sink)?,
    }
    if !sink.wants_more() {
        let with_counts =
            layers.iter().filter(|l| l.matrix != layer.matrix && h5::holds_counts(root, &l.matrix));
        sink.suggest_layers(with_counts.map(|l| l.name.clone()).collect());
    }
    Ok(())
}
