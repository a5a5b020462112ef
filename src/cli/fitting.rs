//! The commands that fit: `fit`, `update`, `resume`, `select-k`, and `simulate`, which gives them practice data.

use std::path::PathBuf;

use clap::Args;

use super::flags::Flags;
use super::input::RecipeArgs;
use super::job_array::ArrayArgs;
use super::output::{Force, print};
use crate::commands::options::FitRequest;
use crate::commands::{self, ResumeOptions, SelectKOptions, Share, SimulateOptions, UpdateOptions};
use crate::{Resources, Result};

/// What `fit`, `update` and `select-k` work on.
#[derive(Args)]
struct Source {
    /// A store, or inputs to convert as `convert` would
    #[arg(required = true, value_name = "STORE|INPUT")]
    inputs: Vec<PathBuf>,
    /// Where to keep the store made from inputs [default: beside the output]
    #[arg(long, value_name = "STORE")]
    store: Option<PathBuf>,
}

#[derive(Args)]
pub struct Fit {
    #[command(flatten)]
    source: Source,
    /// The folder for results and checkpoints
    #[arg(short, long, value_name = "RUN")]
    output: PathBuf,
    #[command(flatten)]
    request: Flags<FitRequest>,
    #[command(flatten)]
    force: Force,
    /// Share the fit among the ranks of an MPI job
    #[arg(long)]
    pub mpi: bool,
    #[command(flatten)]
    recipe: RecipeArgs,
}

impl Fit {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let input = self.recipe.input(self.source.inputs, self.source.store);
        commands::fit(&input, &self.force.output(self.output), &self.request.0.into_options()?, resources)
            .map(drop)
    }
}

#[derive(Args)]
pub struct Update {
    /// The finished run to build on; it is never changed
    run: PathBuf,
    #[command(flatten)]
    source: Source,
    /// The folder for the new run
    #[arg(short, long, value_name = "NEW_RUN")]
    output: PathBuf,
    #[command(flatten)]
    options: Flags<UpdateOptions>,
    #[command(flatten)]
    force: Force,
    /// Share the fit among the ranks of an MPI job
    #[arg(long)]
    pub mpi: bool,
    #[command(flatten)]
    recipe: RecipeArgs,
}

impl Update {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let input = self.recipe.input(self.source.inputs, self.source.store);
        commands::update(self.run, &input, &self.force.output(self.output), &self.options.0, resources)
            .map(drop)
    }
}

#[derive(Args)]
pub struct Resume {
    /// The folder of the run
    run: PathBuf,
    #[command(flatten)]
    options: Flags<ResumeOptions>,
    /// Share the fit among the ranks of an MPI job
    #[arg(long)]
    pub mpi: bool,
}

impl Resume {
    pub fn run(self, resources: &Resources) -> Result<()> {
        commands::resume(self.run, &self.options.0, resources).map(drop)
    }
}

#[derive(Args)]
pub struct SelectK {
    #[command(flatten)]
    source: Source,
    /// The folder for trials and scores
    #[arg(short, long, value_name = "FOLDER")]
    output: PathBuf,
    #[command(flatten)]
    options: Flags<SelectKOptions>,
    #[command(flatten)]
    array: ArrayArgs,
    #[command(flatten)]
    recipe: RecipeArgs,
}

impl SelectK {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let options = SelectKOptions { share: self.array.share().unwrap_or(Share::WHOLE), ..self.options.0 };
        let input = self.recipe.input(self.source.inputs, self.source.store);
        let Some(selection) = commands::select_k(&input, self.output, &options, resources)? else {
            return Ok(());
        };
        let verdict = if selection.lacks_structure() {
            "no structure was found, so the smallest K is named\n"
        } else {
            ""
        };
        print(&format!("{}\n{verdict}recommended K: {}", selection.table(), selection.recommended_k))
    }
}

#[derive(Args)]
pub struct Simulate {
    /// The file to write: 10x HDF5 (.h5) or long-form Parquet (.parquet)
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    options: Flags<SimulateOptions>,
    #[command(flatten)]
    force: Force,
}

impl Simulate {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let output = self.force.output(self.output);
        commands::simulate(&output, &self.options.0, resources)?;
        log::info!("wrote {}", output.path.display());
        Ok(())
    }
}
