//! The flags that name batches.

use std::path::PathBuf;

use clap::Args;

use crate::commands::BatchOptions;

#[derive(Args)]
#[command(next_help_heading = "Batches")]
pub struct BatchArgs {
    /// Give each batch a multiplier for every feature: an annotation, or a column of --cell-table; repeatable
    #[arg(long, value_name = "COLUMN")]
    batch: Vec<String>,
    /// A table of cell names and labels: CSV, TSV or Parquet
    #[arg(long, value_name = "TABLE", requires = "batch")]
    cell_table: Option<PathBuf>,
    /// The counts with which each multiplier is drawn towards 1 [default: 15]
    #[arg(long, value_name = "COUNTS", requires = "batch")]
    batch_shrinkage: Option<f64>,
}

#[derive(Args)]
#[command(next_help_heading = "Batches")]
pub struct FittedBatchArgs {
    #[command(flatten)]
    batches: BatchArgs,
    /// The weight, from 0 to 0.1, of the penalty on topics that are uneven across batches [default: 0.04]
    #[arg(long, value_name = "WEIGHT", requires = "batch")]
    batch_mixing: Option<f64>,
}

impl BatchArgs {
    pub fn options(self) -> BatchOptions {
        BatchOptions {
            columns: self.batch,
            cell_table: self.cell_table,
            shrinkage: self.batch_shrinkage,
            mixing: None,
        }
    }
}

impl FittedBatchArgs {
    pub fn options(self) -> BatchOptions {
        BatchOptions { mixing: self.batch_mixing, ..self.batches.options() }
    }
}
