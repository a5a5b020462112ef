//! The commands about fitted objects: `restore`, and the hidden `match-rows` of the R package.

use std::path::PathBuf;

use clap::Args;

use super::flags::Flags;
use super::input::counts;
use super::output::{Force, print};
use crate::commands::{self, Input, RestoreOptions};
use crate::{Resources, Result};

#[derive(Args)]
pub struct Restore {
    /// An h5ad file or Zarr store that holds a fit
    #[arg(value_name = "ANNDATA")]
    input: PathBuf,
    /// The folder to write
    #[arg(short, long, value_name = "RUN")]
    output: PathBuf,
    #[command(flatten)]
    options: Flags<RestoreOptions>,
    /// The layer with the raw counts, which only markers need [default: the one that was fitted]
    #[arg(long = "layer", value_name = "NAME")]
    counts_layer: Option<String>,
    /// Accept counts that are not whole numbers
    #[arg(long = "allow-fractional")]
    counts_are_fractional: bool,
    #[command(flatten)]
    force: Force,
    #[arg(long, hide = true)]
    staged: bool,
}

impl Restore {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let mut input = Input::new(counts(vec![self.input], self.staged));
        input.recipe.read.layer = self.counts_layer;
        input.recipe.read.allow_fractional = self.counts_are_fractional;
        let output = self.force.output(self.output);
        let fit = commands::restore(&input, &output, &self.options.0, resources)?;
        log::info!("restored {} in {}", fit.subset().unwrap_or("the fit".to_owned()), output.path.display());
        Ok(())
    }
}

/// Prints a line for the cells and one for the features, with the row of each from 1, or 0 for none.
#[derive(Args)]
pub struct MatchRows {
    folder: PathBuf,
    object: PathBuf,
    #[arg(long)]
    staged: bool,
}

impl MatchRows {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let places = commands::match_rows(&self.folder, &counts(vec![self.object], self.staged), resources)?;
        let number = |place: &Option<u32>| place.map_or(0, |place| place + 1).to_string();
        places.iter().try_for_each(|places| print(&places.iter().map(number).collect::<Vec<_>>().join(" ")))
    }
}
