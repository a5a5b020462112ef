//! Reads the fit that an AnnData holds, in the AnnData's own order of cells and features.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use topicstream_store::memory::Held;
use topicstream_store::{Error, Memory, Result, listing, message, option};

use super::anndata::{self, Frame};
use super::tree::{Group, Keyed};
use super::{h5, zarr};
use crate::names::Meaning;
use crate::table;

/// The key of a fit, unless the user has chosen another.
pub const DEFAULT_KEY: &str = "topics";

/// The error for an object whose results no longer belong together.
pub fn altered(path: &Path, cause: &str) -> Error {
    Error::input(path, cause, "fit again, or put the fit's results back as they were")
}

/// Some rows of numbers.
pub struct Dense {
    /// The numbers in a row.
    pub width: usize,
    /// Row after row.
    pub values: Vec<f64>,
}

impl Dense {
    /// Each row.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = &[f64]> {
        self.values.chunks(self.width)
    }

    /// Drops the rows for which `keep` is false.
    pub fn retain(&mut self, keep: &[bool]) {
        let mut place = 0;
        self.values.retain(|_| {
            place += 1;
            keep[(place - 1) / self.width]
        });
    }
}

/// The batches of a fit.
pub struct HeldBatches {
    /// The name of each batch.
    pub names: Vec<String>,
    /// The batch of each cell, if it has one.
    pub of_cell: Vec<Option<u32>>,
    /// A row for each feature, with NaN where a batch did not measure it.
    pub multipliers: Dense,
}

/// What `uns` says of a fit.
#[derive(Default)]
pub struct HeldNotes {
    /// The JSON that describes the fit.
    pub record: Option<String>,
    /// The folder of its run, which may be gone.
    pub run: Option<PathBuf>,
    /// The layer that was fitted.
    pub layer: Option<String>,
    /// Whether that is `raw`, which has features of its own.
    pub is_of_raw: bool,
    /// The names that topics have been given, and any colours, under their ids.
    pub names: [BTreeMap<String, String>; 2],
}

/// A fit as an AnnData holds it. Projected cells have only their proportions.
pub struct HeldFit {
    /// L, with NaN for cells that were not fitted.
    pub proportions: Dense,
    /// Each cell's total count under the model.
    pub sizes: Option<Dense>,
    /// For each cell, a number that stands for the fit that it comes from.
    pub origins: Option<Dense>,
    /// F, with 0 for features that were not fitted.
    pub topics: Option<Dense>,
    /// The features' weights, if the fit had any.
    pub weights: Option<Dense>,
    /// Any batches.
    pub batches: Option<HeldBatches>,
    /// Whether it has the cells' batches or the multipliers without the other.
    pub has_half_of_batches: bool,
    /// The rest.
    pub notes: HeldNotes,
    /// Whether the AnnData has any matrix that may hold counts.
    pub has_matrix: bool,
    _held: Vec<Held>,
}

/// Reads the parts of one fit.
struct Reader<'g, G> {
    root: &'g G,
    held: Vec<Held>,
}

impl<'a, G: Group<'a>> Reader<'_, G> {
    fn unusable(&self, name: &str, cause: &str) -> Error {
        altered(self.root.path(), &format!("{name} {cause}"))
    }

    fn hold(&mut self, numbers: usize) -> Result<()> {
        self.root
            .memory()
            .hold(numbers.saturating_mul(size_of::<f64>()), "the fit")
            .map(|held| self.held.push(held))
    }

    /// The array or the data frame `name`, and the names of any columns.
    fn dense(&mut self, name: &str) -> Result<Option<(Dense, Vec<String>)>> {
        if !self.root.has(name) {
            return Ok(None);
        }
        let mut dense = Dense { width: 0, values: Vec::new() };
        let mut names = Vec::new();
        if self.root.group(name).is_some() {
            let columns = Frame::open(self.root, name)?.columns;
            let rows = columns.first().map_or(0, |column| column.1.len);
            self.hold(rows.saturating_mul(columns.len()))?;
            dense = Dense { width: columns.len(), values: vec![0.0; rows * columns.len()] };
            for (at, (name, column)) in columns.into_iter().enumerate() {
                let values = table::as_floats(&column.read(0..rows)?, self.root.path())?;
                dense
                    .values
                    .iter_mut()
                    .skip(at)
                    .step_by(dense.width)
                    .zip(values)
                    .for_each(|(slot, value)| *slot = value);
                names.push(name);
            }
        } else if let Some(grid) = self.root.grid(name)? {
            let [rows, width] = grid.shape;
            self.hold(rows.saturating_mul(width))?;
            dense = Dense { width, values: Vec::with_capacity(rows * width) };
            for first in (0..rows).step_by(table::BATCH) {
                dense.values.extend((grid.read)(first..rows.min(first + table::BATCH), 0..width)?);
            }
        }
        if dense.values.is_empty() || dense.values.iter().any(|&value| value < 0.0 || value.is_infinite()) {
            return Err(self.unusable(name, "is not a matrix of numbers that are finite and not negative"));
        }
        Ok(Some((dense, names)))
    }

    /// `recorded` has the batches' own names, in the order of the multipliers. HDF5 allows a column only some names.
    fn batches(
        &mut self,
        labels: &str,
        multipliers: &str,
        recorded: Option<Vec<String>>,
    ) -> Result<Option<HeldBatches>> {
        let (true, Some((multipliers, mut names))) = (self.root.has(labels), self.dense(multipliers)?) else {
            return Ok(None);
        };
        let Some((_, column)) = Frame::open(self.root, labels)?.columns.pop() else { return Ok(None) };
        let categories =
            if let Some(Meaning::Categories { values, .. }) = &column.meaning { &values[..] } else { &[] };
        // The first layout has no record of them, and only its slashes have been replaced.
        let original = |name: &String| {
            categories.iter().find(|own| own.replace('/', "_") == *name).unwrap_or(name).clone()
        };
        names = recorded
            .filter(|recorded| recorded.len() == names.len())
            .unwrap_or_else(|| names.iter().map(original).collect());
        let places: std::collections::HashMap<&str, u32> =
            names.iter().map(String::as_str).zip(0..).collect();
        self.hold(column.len)?;
        let mut of_cell = Vec::with_capacity(column.len);
        for first in (0..column.len).step_by(table::BATCH) {
            let texts = table::as_strings(
                &column.read(first..column.len.min(first + table::BATCH))?,
                self.root.path(),
            )?;
            of_cell.extend(texts.iter().map(|text| places.get(text.as_str()).copied()));
        }
        Ok(Some(HeldBatches { names, of_cell, multipliers }))
    }

    fn read(mut self, key: &str, layer: Option<&str>) -> Result<HeldFit> {
        let root = self.root;
        let (noted, prefix) = if key == DEFAULT_KEY { ("topicstream", "topic") } else { (key, key) };
        let text = |name: &str| root.single_text(&format!("uns/{noted}/{name}"));
        let layer = layer.map(str::to_owned).or_else(|| text("layer"));
        let is_of_raw = anndata::is_raw(layer.as_deref()) && !root.has("layers/raw");
        let names = ["topic_names", "topic_colours"].map(|part| {
            let ids =
                root.group(&format!("uns/{noted}/{part}")).map(|group| group.members()).unwrap_or_default();
            ids.into_iter().filter_map(|id| text(&format!("{part}/{id}")).map(|text| (id, text))).collect()
        });
        let notes = HeldNotes {
            record: text("record"),
            run: text("run").map(PathBuf::from),
            layer,
            is_of_raw,
            names,
        };
        let Some((proportions, _)) = self.dense(&format!("obsm/X_{key}"))? else {
            let names = listing(root.group("obsm").map(|group| group.members()).unwrap_or_default());
            let remedy =
                message![format!("its obsm has {names}; give the fit's "), option("key"), ", without X_"];
            return Err(Error::input(root.path(), format!("holds no fit in obsm[\"X_{key}\"]"), remedy));
        };
        let is_whole = |row: &[f64]| {
            (row.iter().sum::<f64>() - 1.0).abs() < 1e-3 || row.iter().all(|share| share.is_nan())
        };
        if !proportions.rows().all(is_whole) {
            return Err(
                self.unusable(&format!("obsm/X_{key}"), "has a row of proportions that does not sum to 1")
            );
        }
        let varm = if is_of_raw { "raw/varm" } else { "varm" };
        let topics = self.dense(&format!("{varm}/{key}"))?.map(|topics| topics.0);
        if topics.as_ref().is_some_and(|topics| topics.width != proportions.width) {
            return Err(
                self.unusable(&format!("{varm}/{key}"), "has another number of topics than the proportions")
            );
        }
        let record =
            notes.record.as_deref().and_then(|text| serde_json::from_str::<serde_json::Value>(text).ok());
        let batch_names =
            record.and_then(|record| serde_json::from_value(record.get("batches")?.clone()).ok());
        let [labels, multipliers] =
            [format!("obsm/{prefix}_batches"), format!("{varm}/{prefix}_multipliers")];
        let owner = if key == DEFAULT_KEY { String::new() } else { format!("{key}_") };
        let weights = self.dense(&format!("{varm}/{owner}topic_weights"))?.map(|weights| weights.0);
        let is_like_topics = |weights: &Dense| {
            weights.width == 1
                && topics.as_ref().is_some_and(|topics| topics.rows().len() == weights.values.len())
        };
        let weights = weights.filter(is_like_topics);
        let mut by_cell = |name: &str| {
            let values = self.dense(&format!("obsm/{owner}topic_{name}"))?.map(|values| values.0);
            Result::Ok(
                values.filter(|values| values.width == 1 && values.values.len() == proportions.rows().len()),
            )
        };
        Ok(HeldFit {
            sizes: by_cell("sizes")?,
            origins: by_cell("fit")?,
            batches: self.batches(&labels, &multipliers, batch_names)?,
            has_half_of_batches: root.has(&labels) != root.has(&multipliers),
            has_matrix: root.has("X") || notes.layer.is_some(),
            proportions,
            topics,
            weights,
            notes,
            _held: self.held,
        })
    }
}

impl HeldFit {
    /// Reads the fit `key` of an h5ad file or a Zarr store. `layer` overrides the one that the fit names.
    pub fn read(path: &Path, key: &str, layer: Option<&str>, memory: &Memory) -> Result<Self> {
        if zarr::is_store(path) {
            Reader { root: &Keyed::root(zarr::Node::open(path, memory)?), held: Vec::new() }.read(key, layer)
        } else if !path.is_dir() && h5::has_signature(path)? {
            Reader { root: &Keyed::root(h5::Node::open(path, memory)?), held: Vec::new() }.read(key, layer)
        } else {
            Err(Error::input(path, "is not an AnnData", "give an h5ad file or a Zarr store that holds a fit"))
        }
    }
}
