//! The commands that start from a run: `project`, `intervals`, `markers`, `report` and `export`.

use std::path::PathBuf;

use clap::Args;

use super::flags::Flags;
use super::input::RecipeArgs;
use super::output::Force;
use crate::commands::options::ReportRequest;
use crate::commands::{self, ExportOptions, IntervalsOptions, MarkersOptions, ProjectOptions};
use crate::run::derived::INTERVALS;
use crate::{Resources, Result};

#[derive(Args)]
pub struct Project {
    /// The finished run whose topics are used, or a table of programs such as cNMF's gene_spectra_tpm
    #[arg(value_name = "RUN|TABLE")]
    run: PathBuf,
    /// The new cells: a store, or inputs as `convert` takes them
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// The table to write: .tsv, .csv or .parquet [default: RUN/projected-INPUT.tsv]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    force: Force,
    #[command(flatten)]
    options: Flags<ProjectOptions>,
    #[command(flatten)]
    recipe: RecipeArgs,
}

impl Project {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let folder = if self.run.is_file() { PathBuf::new() } else { self.run.clone() };
        let default = || {
            folder.join(format!("projected-{}.tsv", self.inputs[0].file_stem().unwrap_or_default().display()))
        };
        let output = self.force.output(self.output.unwrap_or_else(default));
        commands::project(
            self.run,
            &self.recipe.input(self.inputs, None),
            &output,
            &self.options.0,
            resources,
        )?;
        log::info!("wrote {}", output.path.display());
        Ok(())
    }
}

#[derive(Args)]
pub struct Intervals {
    /// The folder of a variational run
    run: PathBuf,
    /// The table to write: .tsv, .csv or .parquet [default: RUN/intervals.tsv]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    force: Force,
    #[command(flatten)]
    options: Flags<IntervalsOptions>,
}

impl Intervals {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let output = self.force.output(self.output.unwrap_or_else(|| self.run.join(INTERVALS)));
        commands::intervals(self.run, &output, &self.options.0, resources)?;
        log::info!("wrote {}", output.path.display());
        Ok(())
    }
}

#[derive(Args)]
pub struct Markers {
    /// The folder of the run
    run: PathBuf,
    /// Besides RUN/markers.parquet, write this table: .tsv, .csv or .parquet
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    force: Force,
    #[command(flatten)]
    options: Flags<MarkersOptions>,
}

impl Markers {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let options =
            MarkersOptions { output: self.output.map(|path| self.force.output(path)), ..self.options.0 };
        let markers = commands::markers(self.run, &options, resources)?;
        log::info!("wrote {}", markers.table.display());
        Ok(())
    }
}

#[derive(Args)]
pub struct Report {
    /// The folder of the run
    run: PathBuf,
    /// The page to write; the figures go to a folder beside it [default: RUN/report.html]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    options: Flags<ReportRequest>,
    #[command(flatten)]
    force: Force,
}

impl Report {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let output = self.force.output(self.output.unwrap_or_else(|| self.run.join("report.html")));
        let report = commands::report(self.run, &output, &self.options.0.into_options(), resources)?;
        log::info!("wrote {} and the figures in {}", report.page.display(), report.figures.display());
        Ok(())
    }
}

#[derive(Args)]
pub struct Export {
    /// The folder of the run
    run: PathBuf,
    /// An .h5ad file; a .csv or .tsv file for L alone; or a folder for L, F, cells and features, or for another format
    #[arg(short, long, value_name = "PATH")]
    output: PathBuf,
    #[command(flatten)]
    options: Flags<ExportOptions>,
    #[command(flatten)]
    force: Force,
}

impl Export {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let output = self.force.output(self.output);
        commands::export(self.run, &output, &self.options.0, resources)?;
        log::info!("wrote {}", output.path.display());
        Ok(())
    }
}
