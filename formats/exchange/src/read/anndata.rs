//! AnnData and MuData in any tree, from the compound tables of version 0.5 to nullable columns.

use topicstream_store::{Error, Result, listing, message, option};

use super::options::Orientation::{self, CellsByFeatures, FeaturesByCells};
use super::sink::Sink;
use super::tree::{self, Column, Group, NamedColumns};
use super::{evidence, orientation, topic_copies};
use crate::headers::{self, Role};

/// One column of a data frame group; `None` for kinds that a table cannot hold.
fn column<'a>(frame: &impl Group<'a>, name: &str) -> Result<Option<Column<'a>>> {
    let Some(group) = frame.group(name) else {
        let Some(values) = frame.column(name)? else { return Ok(None) };
        return match frame.group("__categories").filter(|legacy| legacy.has(name)) {
            Some(legacy) => {
                values.with_categories(&legacy.required_column(name)?, false, frame.memory()).map(Some)
            }
            None => Ok(Some(values)),
        };
    };
    if group.has("codes") {
        let Some(categories) = column(&group, "categories")? else { return Ok(None) };
        let is_ordered = group.attribute("ordered") == ["true"];
        return group
            .required_column("codes")?
            .with_categories(&categories, is_ordered, frame.memory())
            .map(Some);
    }
    if group.has("values") && group.has("mask") {
        group.required_column("values")?.masked(group.required_column("mask")?).map(Some)
    } else {
        Ok(None)
    }
}

fn is_known(frame_version: &str) -> bool {
    ["0.1.0", "0.2.0", "0.3.0"].contains(&frame_version)
}

/// A header without the number that `AnnData.concatenate` gives each sample's own columns of `var`.
fn without_sample_number(header: &str) -> &str {
    header.rsplit_once('-').filter(|parts| parts.1.parse::<u32>().is_ok()).map_or(header, |parts| parts.0)
}

/// A data frame that has not been read.
pub(super) struct Frame<'a> {
    index: Column<'a>,
    pub columns: NamedColumns<'a>,
}

impl<'a> Frame<'a> {
    pub fn open(root: &impl Group<'a>, name: &str) -> Result<Self> {
        let mut columns = Vec::new();
        let mut index_names = Vec::new();
        if let Some(group) = root.group(name) {
            if let Some(version) = group.attribute("encoding-version").pop().filter(|own| !is_known(own)) {
                let cause = format!("{name} is in version {version} of anndata's layout, which is too new");
                return Err(Error::input(
                    root.path(),
                    cause,
                    "upgrade topicstream, or write the file with an older `compat`",
                ));
            }
            let order = group.attribute("column-order");
            let mut members = group.members();
            members.sort_by_key(|member| order.iter().position(|o| o == member));
            for member in members {
                columns.extend(column(&group, &member)?.map(|column| (member, column)));
            }
            index_names = group.attribute("_index");
        } else {
            for (name, mut values) in root.fields(name)? {
                let categories = format!("{name}_categories");
                if let Some(uns) = root.group("uns").filter(|uns| uns.has(&categories)) {
                    values =
                        values.with_categories(&uns.required_column(&categories)?, false, root.memory())?;
                }
                columns.push((name, values));
            }
        }
        let mut candidates =
            index_names.iter().map(String::as_str).chain(["_index", "index", "obs_names", "var_names"]);
        let index = candidates.find_map(|index| columns.iter().position(|c| c.0 == index));
        let index = columns
            .remove(index.ok_or_else(|| tree::unexpected(root.path(), format!("{name} has no index")))?)
            .1;
        match columns.iter().find(|c| c.1.len != index.len) {
            Some((column, _)) => {
                Err(Error::malformed(root.path(), format!("{name}/{column} is not as long as its index")))
            }
            None => Ok(Self { index, columns }),
        }
    }

    fn cells(root: &impl Group<'a>) -> Result<Self> {
        let mut obs = Self::open(root, "obs")?;
        topic_copies::remove(&mut obs.columns, root.path());
        Ok(obs)
    }

    /// The frame of features `name`. That of the raw layer gets the names that only `var` has.
    fn features(root: &impl Group<'a>, name: &str) -> Result<Self> {
        let mut own = Self::open(root, name)?;
        if name != "var" {
            let roles = [headers::SYMBOL, headers::FEATURE_ID, headers::FEATURE_TYPE, headers::GENOME];
            own.complete(Self::open(root, "var")?, |name| roles.iter().any(|role| role.fits(name)), root)?;
        }
        Ok(own)
    }

    fn header(&self) -> Vec<String> {
        self.columns.iter().map(|column| column.0.clone()).collect()
    }

    /// Adds those columns of `other` that this frame lacks and that are wanted, matched by the index.
    fn complete(
        &mut self,
        mut other: Self,
        is_wanted: impl Fn(&str) -> bool,
        root: &impl Group<'a>,
    ) -> Result<()> {
        let own = self.header();
        other.columns.retain(|column| is_wanted(&column.0) && !own.contains(&column.0));
        self.columns.extend(self.index.look_up(&other.index, other.columns, root.memory())?);
        Ok(())
    }

    /// Whether the index of this `obs` holds features, and that of `var` cells.
    fn is_swapped_with(&self, var: &Self) -> Result<bool> {
        Ok(evidence::vote(&self.index.sample()?) < 0 && evidence::vote(&var.index.sample()?) > 0)
    }

    fn add_embeddings(&mut self, root: &impl Group<'a>) -> Result<()> {
        self.columns
            .extend(root.group("obsm").as_ref().map(tree::embeddings).transpose()?.into_iter().flatten());
        Ok(())
    }

    fn name_cells(mut self, sink: &mut Sink, root: &impl Group<'a>) -> Result<()> {
        if let Some(given) = &sink.options.cell_column {
            let at = headers::required(&self.header(), given, root.path())?;
            std::mem::swap(&mut self.index, &mut self.columns[at].1);
            self.columns[at].0 = "obs_names".to_owned();
        }
        tree::name_cells(&self.index, &self.columns, sink)
    }

    fn name_features(&self, sink: &mut Sink, root: &impl Group<'a>) -> Result<()> {
        let header = self.header();
        let find = |role: Role| {
            role.find(&header).or(role.find(header.iter().map(|own| without_sample_number(own))))
        };
        let given = sink
            .options
            .feature_column
            .as_ref()
            .map(|name| headers::required(&header, name, root.path()))
            .transpose()?;
        let index = self.index.sample()?;
        let is_coded = evidence::most(&index, |id| evidence::is_accession(id) || id.parse::<u64>().is_ok());
        // A column called "name" or "id" counts only if the index or its own values bear that out.
        let symbols = find(headers::SYMBOL).or(find(headers::FEATURE).filter(|_| is_coded));
        let mut accessions = find(headers::FEATURE_ID).filter(|_| given.is_none());
        if let Some(at) = accessions {
            let ids = self.columns[at].1.sample()?;
            let is_vague =
                headers::plain(&header[at]) == "id" && !evidence::most(&ids, evidence::is_accession);
            accessions.take_if(|_| is_vague || evidence::are_row_numbers(&ids));
        }
        // A column called "type" may as well hold the genes' biotypes.
        let mut kinds = find(headers::FEATURE_TYPE);
        if let Some(at) = find(headers::ANY_TYPE).filter(|_| kinds.is_none()) {
            kinds = evidence::most(&self.columns[at].1.sample()?, evidence::is_feature_type).then_some(at);
        }
        for (what, at) in [("ids", given.or(accessions)), ("symbols", symbols)] {
            at.iter().for_each(|&at| sink.note(format!("feature {what} from the column {:?}", header[at])));
        }
        let at = |place: Option<usize>| place.map(|place| &self.columns[place].1);
        let symbols = at(symbols).or((given.is_some() && !is_coded).then_some(&self.index));
        let others = [symbols, at(accessions), at(kinds), at(find(headers::GENOME))];
        tree::name_features(at(given).unwrap_or(&self.index), others, sink)
    }
}

/// A matrix of the file: what the user calls it, where it lies, and where its features lie.
struct Layer {
    name: String,
    matrix: String,
    var: &'static str,
}

fn layers<'a>(root: &impl Group<'a>) -> Vec<Layer> {
    let layer =
        |name: &str, matrix: &str, var| Layer { name: name.to_owned(), matrix: matrix.to_owned(), var };
    let mut layers: Vec<Layer> = root.has("X").then(|| layer("X", "X", "var")).into_iter().collect();
    let named = root.group("layers").map(|group| group.members()).unwrap_or_default();
    layers.extend(named.iter().map(|name| layer(name, &format!("layers/{name}"), "var")));
    layers.extend(root.group("raw").filter(|raw| raw.has("X")).map(|_| layer("raw", "raw/X", "raw/var")));
    layers.extend(root.has("raw.X").then(|| layer("raw", "raw.X", "raw.var")));
    layers
}

/// Names the cells and features, and returns what the observations are. `shared` is the MuData that
/// the AnnData is a modality of.
fn label<'a, G: Group<'a>>(
    root: &G,
    layer: &Layer,
    shared: Option<&G>,
    sink: &mut Sink,
) -> Result<Orientation> {
    let mut obs = Frame::cells(root)?;
    let var = Frame::features(root, layer.var)?;
    let orientation = match sink.options.orientation {
        None if obs.is_swapped_with(&var)? => return Err(orientation::unknown(root.path())),
        asked => asked.unwrap_or(CellsByFeatures),
    };
    if orientation == CellsByFeatures {
        if let Some(shared) = shared.filter(|shared| shared.has("obs")) {
            // MuData copies each modality's own columns here, under a prefix.
            obs.complete(Frame::open(shared, "obs")?, |name| !name.contains(':'), root)?;
        }
        obs.add_embeddings(root)?;
    }
    let (cells, features) = orientation::swap(orientation, (obs, var));
    let frames = orientation::swap(orientation, ("obs", layer.var));
    sink.note(format!("counts from {}, cells from {}, features from {}", layer.matrix, frames.0, frames.1));
    sink.expect(cells.index.len, features.index.len)?;
    cells.name_cells(sink, root)?;
    features.name_features(sink, root).map(|()| orientation)
}

/// Names the cells and features of counts that lie elsewhere, and whose orientation is settled.
pub(super) fn read_names<'a>(root: &impl Group<'a>, sink: &mut Sink) -> Result<()> {
    let mut obs = Frame::cells(root)?;
    let var = Frame::features(root, if is_raw(sink.options.layer.as_deref()) { "raw/var" } else { "var" })?;
    if sink.wants_counts() && obs.is_swapped_with(&var)? {
        log::warn!(
            "the cells are named like features and the features like cells; the matrix may be transposed"
        );
    }
    obs.add_embeddings(root)?;
    obs.name_cells(sink, root)?;
    var.name_features(sink, root)
}

/// Reads the sparse rows that a binding has written.
pub(super) fn read_staged<'a>(root: &impl Group<'a>, sink: &mut Sink) -> Result<()> {
    read_names(root, sink)?;
    let counts =
        root.group("X").ok_or_else(|| tree::unexpected(root.path(), "has no sparse X".to_owned()))?;
    let (cells, features) = sink.named();
    sink.expect(cells, features)?;
    tree::read_sparse(&counts, CellsByFeatures, sink)
}

/// Whether a layer is the one that has features of its own.
pub(super) fn is_raw(layer: Option<&str>) -> bool {
    matches!(layer, Some("raw" | "raw/X" | "raw.X"))
}

fn read_counts<'a, G: Group<'a>>(root: &G, shared: Option<&G>, sink: &mut Sink) -> Result<()> {
    let layers = layers(root);
    let wanted = sink.options.layer.as_deref().unwrap_or("X");
    let is_wanted = |l: &&Layer| l.name == wanted || l.matrix.replace('.', "/") == wanted.replace('.', "/");
    let Some(layer) = layers.iter().find(is_wanted) else {
        let names = listing(layers.iter().map(|l| &l.name));
        let remedy = message!["choose with ", option("layer"), format!(" from {names}")];
        return Err(Error::input(root.path(), format!("has no layer {wanted:?}"), remedy));
    };
    let orientation = label(root, layer, shared, sink)?;
    if layers.len() > 1 {
        sink.note(format!(
            "left out the other layers: {}",
            listing(layers.iter().filter(|l| l.matrix != layer.matrix).map(|l| &l.name))
        ));
    }
    let (rows, columns) = orientation::swap(orientation, sink.named());
    match root.group(&layer.matrix) {
        Some(group) => {
            // The length of indptr tells CSR from CSC, except in a square matrix.
            let is_by_column = match rows == columns {
                true => ["encoding-type", "h5sparse_format"]
                    .iter()
                    .flat_map(|a| group.attribute(a))
                    .any(|f| f.starts_with("csc")),
                false => group.required_column("indptr")?.len == columns + 1,
            };
            let lines = if is_by_column == (orientation == CellsByFeatures) {
                FeaturesByCells
            } else {
                CellsByFeatures
            };
            tree::read_sparse(&group, lines, sink)?;
        }
        None => tree::read_dense(root, &layer.matrix, orientation, sink)?,
    }
    if !sink.wants_more() {
        let with_counts =
            layers.iter().filter(|l| l.matrix != layer.matrix && tree::holds_counts(root, &l.matrix));
        sink.suggest_layers(with_counts.map(|l| l.name.clone()).collect());
    }
    Ok(())
}

/// Reads an AnnData, or one modality of a MuData.
pub(super) fn read<'a>(root: &impl Group<'a>, sink: &mut Sink) -> Result<()> {
    let options = sink.options;
    let Some(modalities) = root.group("mod") else {
        if !root.has("obs") {
            return Err(tree::unexpected(
                root.path(),
                format!("holds no AnnData, but {}", listing(root.members())),
            ));
        }
        options.refuse(&["modality"], root.path(), "an AnnData")?;
        return read_counts(root, None, sink);
    };
    let mut names = modalities.members();
    let chosen = match &options.modality {
        Some(given) => headers::named(&names, given),
        None => headers::EXPRESSION.find(&names).or((names.len() == 1).then_some(0)),
    };
    let Some((at, modality)) = chosen.and_then(|at| Some((at, modalities.group(&names[at])?))) else {
        return Err(Error::input(
            root.path(),
            format!("has the modalities {}", listing(&names)),
            message!["choose one of them with ", option("modality")],
        ));
    };
    let name = names.remove(at);
    sink.note(format!("took the modality {name:?}, and left out {}", listing(names)));
    read_counts(&modality, Some(root), sink)
}
