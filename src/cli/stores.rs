//! The commands about stores: `convert`, `info` and `verify`.

use std::path::PathBuf;

use clap::Args;
use topicstream_formats::Result;
use topicstream_formats::convert::Conversion;
use topicstream_formats::store::Store;
use topicstream_formats::table::TableReader;

use super::input::RecipeArgs;
use super::print;
use crate::fit::{self, results};
use crate::resources::{Resources, human_bytes};

#[derive(Args)]
pub struct Convert {
    /// 10x HDF5, h5ad, loom, Parquet, MatrixMarket or CSV/TSV files, or folders
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// The folder to write
    #[arg(short, long, value_name = "STORE")]
    output: PathBuf,
    /// Replace a store that is already there
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    recipe: RecipeArgs,
}

impl Convert {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let recipe = self.recipe.into();
        let store = Conversion::new(&self.inputs, &recipe)?.run(
            &self.output,
            resources.memory as usize,
            self.force,
            &resources.watch,
        )?;
        let (matrix, folder) = (&store.matrix, self.output.display());
        let bytes = human_bytes(matrix.rows.bytes() + matrix.columns.bytes());
        log::info!(
            "{folder}: {} cells × {} features, {} nonzeros, {bytes}",
            matrix.cells(),
            matrix.features(),
            matrix.totals.nonzeros
        );
        Ok(())
    }
}

#[derive(Args)]
pub struct Info {
    store: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Info {
    pub fn run(self) -> Result<()> {
        let store = Store::open(&self.store)?;
        let (matrix, totals) = (&store.matrix, &store.matrix.totals);
        let [cells, features] = store.name_tables()?.map(|path| TableReader::open(&path));
        let (cells, features) = (cells?, features?);
        let first = |table: &TableReader| -> Result<Vec<String>> {
            let batch = table.batches(&table.names()[..1], 1)?.next().transpose()?.unwrap_or_default();
            batch
                .first()
                .map_or(Ok(Vec::new()), |names| topicstream_formats::table::as_strings(names, &table.path))
        };
        let per_nonzero = |bytes: u64| (1e3 * bytes as f64 / totals.nonzeros.max(1) as f64).round() / 1e3;
        let info = serde_json::json!({
            "cells": matrix.cells(),
            "features": matrix.features(),
            "nonzeros": totals.nonzeros,
            "total": if totals.total as u64 as f64 == totals.total { (totals.total as u64).into() } else { serde_json::json!(totals.total) },
            "empty_cells": totals.empty_cells(),
            "empty_features": totals.empty_features(),
            "first_cell": first(&cells)?.first(),
            "first_feature": first(&features)?.first(),
            "annotations": cells.names()[1..],
            "row_bytes": matrix.rows.bytes(),
            "column_bytes": matrix.columns.bytes(),
            "row_bytes_per_nonzero": per_nonzero(matrix.rows.bytes()),
            "column_bytes_per_nonzero": per_nonzero(matrix.columns.bytes()),
            "fingerprint": fit::state::Data::of(matrix).fingerprint,
            "notes": store.origin.notes,
        });
        let line =
            |(name, value): (&String, &serde_json::Value)| format!("{:<26}{value}", name.replace('_', " "));
        let plain = || info.as_object().into_iter().flatten().map(line).collect::<Vec<_>>().join("\n");
        print(&if self.json { format!("{info:#}") } else { plain() })
    }
}

#[derive(Args)]
pub struct Verify {
    /// A store or a run
    folder: PathBuf,
}

impl Verify {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let what = match fit::is_run(&self.folder) {
            true => results::verify(&self.folder)?,
            false => Store::open(&self.folder)?.verify(&resources.watch).map(|()| "a store".to_owned())?,
        };
        print(&format!("{}: ok, {what}", self.folder.display()))
    }
}
