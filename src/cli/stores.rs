//! The commands about stores: `convert`, `info` and `verify`.

use std::path::PathBuf;

use clap::Args;
use indicatif::DecimalBytes;
use serde_json::{Value, json};

use super::input::RecipeArgs;
use super::job_array::ArrayArgs;
use super::output::{Force, print};
use crate::commands::{self, Counts, StoreInfo, Verified};
use crate::{Resources, Result};

#[derive(Args)]
pub struct Convert {
    /// 10x HDF5, h5ad, h5mu, Zarr, loom, Parquet, MatrixMarket or CSV/TSV; or folders or archives of these
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// The folder to write
    #[arg(short, long, value_name = "STORE")]
    output: PathBuf,
    #[command(flatten)]
    force: Force,
    #[command(flatten)]
    array: ArrayArgs,
    /// Share the inputs among the ranks of an MPI job
    #[arg(long, conflicts_with = "task")]
    pub mpi: bool,
    #[command(flatten)]
    recipe: RecipeArgs,
}

impl Convert {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let output = self.force.output(self.output);
        let counts = Counts::Paths(self.inputs);
        let recipe = self.recipe.recipe();
        let store = match self.array.share() {
            Some(share) => commands::convert_share(&counts, &output, &recipe, share, resources)?,
            None => Some(commands::convert(&counts, &output, &recipe, resources)?),
        };
        let Some(store) = store else { return Ok(()) };
        let StoreInfo { cells, features, nonzeros, first_cell, first_feature, .. } = store;
        log::info!(
            "cells such as {first_cell:?}, features such as {first_feature:?}, annotations: {}",
            topicstream_store::listing(store.annotations)
        );
        let bytes = DecimalBytes(store.row_bytes + store.column_bytes);
        log::info!(
            "{}: {cells} cells × {features} features, {nonzeros} nonzeros, {bytes}",
            output.path.display()
        );
        Ok(())
    }
}

#[derive(Args)]
pub struct Info {
    /// A store, or inputs as `convert` takes them, but without filters
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    recipe: RecipeArgs,
}

impl Info {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let recipe = self.recipe.recipe();
        let info = match &self.inputs[..] {
            [store] if commands::is_store(store) && recipe == Default::default() => {
                Self::of_store(commands::info(store, resources)?)
            }
            _ => {
                // The notes are part of the result, so they are not logged as well.
                log::set_max_level(log::max_level().min(log::LevelFilter::Warn));
                let input = commands::inspect(&Counts::Paths(self.inputs), &recipe, resources)?;
                json!({
                    "cells": input.cells,
                    "features": input.features,
                    "first_cell": input.first_cell,
                    "first_feature": input.first_feature,
                    "annotations": input.annotations,
                    "notes": input.notes,
                })
            }
        };
        let line = |(name, value): (&String, &Value)| match value
            .as_array()
            .filter(|notes| name == "notes" && !notes.is_empty())
        {
            Some(notes) => notes
                .iter()
                .filter_map(Value::as_str)
                .map(|note| format!("{:<26}{note}", "note"))
                .collect::<Vec<_>>()
                .join("\n"),
            None => format!("{:<26}{value}", name.replace('_', " ")),
        };
        let plain = || info.as_object().into_iter().flatten().map(line).collect::<Vec<_>>().join("\n");
        print(&if self.json { format!("{info:#}") } else { plain() })
    }

    fn of_store(store: StoreInfo) -> Value {
        let per_nonzero = |bytes: u64| (1e3 * bytes as f64 / store.nonzeros.max(1) as f64).round() / 1e3;
        let total = if store.total as u64 as f64 == store.total {
            json!(store.total as u64)
        } else {
            json!(store.total)
        };
        json!({
            "cells": store.cells,
            "features": store.features,
            "nonzeros": store.nonzeros,
            "total": total,
            "empty_cells": store.empty_cells,
            "empty_features": store.empty_features,
            "first_cell": store.first_cell,
            "first_feature": store.first_feature,
            "annotations": store.annotations,
            "row_bytes": store.row_bytes,
            "column_bytes": store.column_bytes,
            "row_bytes_per_nonzero": per_nonzero(store.row_bytes),
            "column_bytes_per_nonzero": per_nonzero(store.column_bytes),
            "fingerprint": store.fingerprint,
            "notes": store.notes,
        })
    }
}

#[derive(Args)]
pub struct Verify {
    /// A store or a run
    folder: PathBuf,
}

impl Verify {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let what = match commands::verify(&self.folder, resources)? {
            Verified::Store => "a store".to_owned(),
            Verified::Run { is_finished: true, checkpoints } => {
                format!("a finished run with {checkpoints} checkpoints")
            }
            Verified::Run { checkpoints, .. } => format!("an unfinished run with {checkpoints} checkpoints"),
        };
        print(&format!("{}: ok, {what}", self.folder.display()))
    }
}
