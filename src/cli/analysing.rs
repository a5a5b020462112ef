//! The commands that start from a run: `project`, `markers`, `report` and `export`.

use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use topicstream_formats::convert::Conversion;
use topicstream_formats::output::{OutputFile, Outputs};
use topicstream_formats::table::TableWriter;
use topicstream_formats::{Error, Result};

use super::existing;
use super::input::{RecipeArgs, existing_store};
use crate::analysis::{export, markers, project};
use crate::fit::results::{self, Results};
use crate::report;
use crate::resources::Resources;

/// A run, and the way to its store.
#[derive(Args)]
struct Fitted {
    run: PathBuf,
    /// Where the run's store is now, if it has moved
    #[arg(long)]
    store: Option<PathBuf>,
}

impl Fitted {
    /// The best fit so far, with any scratch files beside `output`.
    fn latest(&self, output: &OutputFile, resources: &Resources) -> Result<Results> {
        Results::open_latest(&self.run, self.store.as_deref(), output, resources)
    }
}

/// Outputs that spare the files which `run` was fitted to.
fn outputs(run: &Path) -> Outputs {
    let checkpoint =
        topicstream_formats::checkpoint::Checkpoints::of(run).load(crate::fit::state::Header::read);
    let store = Results::open(run).map(|results| results.summary.store).ok();
    let store = store.or(checkpoint.ok().flatten().map(|header| header.store)).unwrap_or_default();
    topicstream_formats::convert::sparing_sources(Outputs::default(), &store)
}

/// Finds out before the work, not after it, whether a table can be written to `path`.
fn check_table(outputs: &Outputs, path: &Path, force: bool) -> Result<OutputFile> {
    let file = outputs.file(path, existing(force))?;
    TableWriter::by_extension(file.draft()?).map(|_| file)
}

#[derive(Args)]
pub struct Project {
    /// The finished run whose topics are used
    run: PathBuf,
    /// The new cells: a store, or inputs as `convert` takes them
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// The table to write: .tsv, .csv or .parquet [default: RUN/projected-INPUT.tsv]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Replace a file that is already there
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    recipe: RecipeArgs,
}

impl Project {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let (results, recipe, input) = (Results::open(&self.run)?, self.recipe.into(), &self.inputs[0]);
        let output = self.output.unwrap_or_else(|| {
            self.run.join(format!("projected-{}.tsv", input.file_stem().unwrap_or_default().display()))
        });
        let ready = existing_store(&self.inputs, &recipe)?;
        let conversion = ready.is_none().then(|| Conversion::new(&self.inputs, &recipe)).transpose()?;
        let outputs = outputs(&self.run).sparing(conversion.iter().flat_map(Conversion::files));
        let file =
            check_table(&topicstream_formats::convert::sparing_sources(outputs, input), &output, self.force)?;
        let scratch = file.scratch()?;
        let store = match ready {
            Some(store) => store,
            None => Conversion::new(&self.inputs, &recipe)?.run(
                scratch.path(),
                resources.memory as usize,
                false,
                &resources.watch,
            )?,
        };
        project::project(&results, &store, input, &file, resources)?;
        log::info!("wrote {}", output.display());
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
    /// Replace a file that is already there
    #[arg(long)]
    force: bool,
}

impl Markers {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let (results, own) = (Results::open(&self.fitted.run)?, self.fitted.run.join(results::MARKERS));
        let table =
            self.output.as_ref().map(|path| check_table(&outputs(&self.fitted.run), path, self.force));
        let table = table.transpose()?;
        markers::write(&results, &results.store(self.fitted.store.as_deref())?, resources)?;
        table.iter().try_for_each(|path| export::table(&own, path, &resources.watch))?;
        log::info!("wrote {}", self.output.unwrap_or(own).display());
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
    /// Group the cells by this annotation, or column of --groups [default: sample, or largest topic]
    #[arg(long, value_name = "NAME")]
    group_by: Option<String>,
    /// A table of cell names and labels: CSV, TSV or Parquet
    #[arg(long, value_name = "TABLE")]
    groups: Option<PathBuf>,
    /// Show the scores in this `select-k` folder
    #[arg(long, value_name = "FOLDER")]
    select_k: Option<PathBuf>,
    /// Replace a file that is already there and is not a report
    #[arg(long)]
    force: bool,
}

impl Report {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let output = self.output.unwrap_or_else(|| self.fitted.run.join("report.html"));
        let outputs = outputs(&self.fitted.run).sparing(&self.groups);
        let file = outputs.file(&output, existing(self.force || report::is_report(&output)))?;
        let results = self.fitted.latest(&file, resources)?;
        let contents = report::Contents {
            groups: self.groups.as_deref(),
            group_by: self.group_by.as_deref(),
            select_k: self.select_k.as_deref(),
        };
        let find_markers =
            || markers::write(&results, &results.store(self.fitted.store.as_deref())?, resources);
        report::write(&results, &contents, (&file, &outputs), &resources.watch, find_markers)?;
        log::info!(
            "wrote {} and the figures in {}",
            output.display(),
            report::figure_folder(&output).display()
        );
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
    /// Replace files that are already there
    #[arg(long)]
    force: bool,
}

impl Export {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let (output, watch) = (&self.output, &resources.watch);
        let named =
            output.extension().and_then(|extension| Format::from_str(extension.to_str()?, false).ok());
        let files = match (self.format.or(named).unwrap_or(Format::Csv), named) {
            (Format::H5ad, None | Some(Format::H5ad)) => Vec::new(),
            (Format::Csv, Some(Format::Csv)) | (Format::Tsv, Some(Format::Tsv)) => {
                vec![(output.clone(), results::L)]
            }
            (Format::Csv, None) => export::text_files(output, "csv").into(),
            (Format::Tsv, None) => export::text_files(output, "tsv").into(),
            _ => {
                return Err(Error::input(output, "its extension contradicts --format", "change one of them"));
            }
        };
        let outputs = outputs(&self.fitted.run);
        let paths = files.iter().map(|file| &file.0).chain(files.is_empty().then_some(output));
        let places =
            paths.map(|path| outputs.file(path, existing(self.force))).collect::<Result<Vec<_>>>()?;
        let results = self.fitted.latest(&places[0], resources)?;
        if files.is_empty() {
            export::h5ad(&results, &places[0], watch)?;
        }
        for ((_, source), place) in files.iter().zip(&places) {
            export::table(&results.file(source)?, place, watch)?;
        }
        log::info!("wrote {}", output.display());
        Ok(())
    }
}
