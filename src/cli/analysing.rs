//! The commands that start from a run: `project`, `markers`, `report` and `export`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::Force;
use super::batches::BatchArgs;
use super::input::RecipeArgs;
use crate::commands::{
    self, ExportFormat, ExportOptions, Labels, MarkersOptions, ProjectOptions, ReportOptions,
};
use crate::{Resources, Result};

/// A run, and the way to its store.
#[derive(Args)]
pub struct Fitted {
    pub run: PathBuf,
    /// Where the run's store is now, if it has moved
    #[arg(long)]
    pub store: Option<PathBuf>,
}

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
    /// Label the new cells from this annotation of the run's cells, with a confidence
    #[arg(long, value_name = "COLUMN")]
    transfer: Option<String>,
    #[command(flatten)]
    batches: BatchArgs,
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
            &ProjectOptions { batches: self.batches.options(), transfer: self.transfer },
            resources,
        )?;
        log::info!("wrote {}", output.path.display());
        Ok(())
    }
}

#[derive(Args)]
pub struct Markers {
    #[command(flatten)]
    fitted: Fitted,
    /// Besides RUN/markers.parquet, write this table: .tsv, .csv or .parquet
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    force: Force,
}

impl Markers {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let options = MarkersOptions {
            store: self.fitted.store,
            output: self.output.map(|path| self.force.output(path)),
        };
        let markers = commands::markers(self.fitted.run, &options, resources)?;
        log::info!("wrote {}", markers.table.display());
        Ok(())
    }
}

#[derive(Args)]
pub struct Report {
    #[command(flatten)]
    fitted: Fitted,
    /// The page to write; the figures go to a folder beside it [default: RUN/report.html]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Group the cells first by this annotation, or column of --groups [default: sample, or cell type]
    #[arg(long, value_name = "NAME")]
    group_by: Option<String>,
    /// A table of cell names and labels: CSV, TSV or Parquet
    #[arg(long, value_name = "TABLE")]
    groups: Option<PathBuf>,
    /// Show the scores in this `select-k` folder
    #[arg(long, value_name = "FOLDER")]
    select_k: Option<PathBuf>,
    #[command(flatten)]
    force: Force,
}

impl Report {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let output = self.force.output(self.output.unwrap_or_else(|| self.fitted.run.join("report.html")));
        let options = ReportOptions {
            store: self.fitted.store,
            groups: Labels::from_parts(self.groups, self.group_by),
            select_k: self.select_k,
        };
        let report = commands::report(self.fitted.run, &output, &options, resources)?;
        log::info!("wrote {} and the figures in {}", report.page.display(), report.figures.display());
        Ok(())
    }
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    H5ad,
    Csv,
    Tsv,
}

#[derive(Args)]
pub struct Export {
    #[command(flatten)]
    fitted: Fitted,
    /// An .h5ad file; a .csv or .tsv file for L alone; or a folder for L, F, cells and features
    #[arg(short, long, value_name = "PATH")]
    output: PathBuf,
    /// The format [default: by the extension; csv for a folder]
    #[arg(long)]
    format: Option<Format>,
    /// Also write the factors H and W to the folder
    #[arg(long)]
    factors: bool,
    #[command(flatten)]
    force: Force,
}

impl Export {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let format = self.format.map(|format| match format {
            Format::H5ad => ExportFormat::H5ad,
            Format::Csv => ExportFormat::Csv,
            Format::Tsv => ExportFormat::Tsv,
        });
        let output = self.force.output(self.output);
        commands::export(
            self.fitted.run,
            &output,
            &ExportOptions { store: self.fitted.store, format, factors: self.factors },
            resources,
        )?;
        log::info!("wrote {}", output.path.display());
        Ok(())
    }
}
