//! The commands that say what topics are: `enrich`, `contrast` and `compare`.

use std::path::PathBuf;

use clap::Args;

use super::analysing::Fitted;
use super::input::MatchingArgs;
use super::{Force, print};
use crate::commands::{self, CompareOptions, ContrastOptions, EnrichOptions};
use crate::{Resources, Result};

#[derive(Args)]
pub struct Enrich {
    #[command(flatten)]
    fitted: Fitted,
    /// A GMT or GMX file, or a table of gene_set and gene; genes are symbols in any letter case, or ids
    #[arg(long, value_name = "GMT")]
    gene_sets: PathBuf,
    /// The table to write: .tsv, .csv or .parquet
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Leave out sets with fewer measured genes [default: 5]
    #[arg(long, value_name = "N")]
    min_size: Option<usize>,
    #[command(flatten)]
    force: Force,
}

impl Enrich {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let mut options = EnrichOptions::new(self.gene_sets);
        options.min_size = self.min_size.unwrap_or(options.min_size);
        options.store = self.fitted.store;
        let found = commands::enrich(self.fitted.run, &self.force.output(self.output), &options, resources)?;
        let line = |topic: usize| match found.best(topic).next() {
            Some(best) => format!(
                "k{}: {} (FDR {:.1e}; {})",
                topic + 1,
                best.gene_set,
                best.fdr,
                best.leading_genes.join(", ")
            ),
            None => format!("k{}: no set has an FDR below 0.05", topic + 1),
        };
        (0..found.scores.last().map_or(0, |last| last.topic + 1)).try_for_each(|topic| print(&line(topic)))
    }
}

#[derive(Args)]
pub struct Contrast {
    run: PathBuf,
    /// The conditions: an annotation, or a column of --cell-table
    #[arg(long, value_name = "COLUMN")]
    by: String,
    /// The replicates; a sample with cells in several conditions is compared with itself
    #[arg(long, value_name = "COLUMN")]
    sample: String,
    /// The table to write: .tsv, .csv or .parquet
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// The condition to compare the others with [default: the first ordered category, one named like a control, or the first]
    #[arg(long, value_name = "LEVEL")]
    reference: Option<String>,
    /// A column of categories to allow for, such as the donor; repeatable
    #[arg(long, value_name = "COLUMN")]
    covariate: Vec<String>,
    /// A column of numbers to allow for, such as age; repeatable
    #[arg(long, value_name = "COLUMN")]
    numeric_covariate: Vec<String>,
    /// A table of cell names and labels: CSV, TSV or Parquet
    #[arg(long, value_name = "TABLE")]
    cell_table: Option<PathBuf>,
    #[command(flatten)]
    force: Force,
}

impl Contrast {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let options = ContrastOptions {
            by: self.by,
            sample: self.sample,
            reference: self.reference,
            covariates: self.covariate,
            numeric_covariates: self.numeric_covariate,
            cell_table: self.cell_table,
        };
        let found = commands::contrast(self.run, &self.force.output(self.output), &options, resources)?;
        print(&format!(
            "against {:?}, with {} replicates and {} degrees of freedom:",
            found.reference, found.samples, found.freedom
        ))?;
        let mut strongest: Vec<_> = found.effects.iter().collect();
        strongest.sort_by(|a, b| a.p.total_cmp(&b.p));
        strongest.iter().take(5).try_for_each(|own| {
            print(&format!(
                "k{} in {:?}: {:+.2} in log2 odds, p {:.1e}, FDR {:.1e}",
                own.topic + 1,
                own.level,
                own.effect,
                own.p,
                own.fdr
            ))
        })
    }
}

#[derive(Args)]
pub struct Compare {
    /// Finished runs, or tables of programs such as cNMF's gene_spectra_tpm
    #[arg(required = true, num_args = 2.., value_name = "RUN|TABLE")]
    sources: Vec<PathBuf>,
    /// The folder to write matches.tsv, groups.tsv and consensus.parquet into
    #[arg(short, long, value_name = "FOLDER")]
    output: PathBuf,
    /// Topics form a group while their mean similarity is at least this [default: 0.7]
    #[arg(long, value_name = "COSINE")]
    min_similarity: Option<f64>,
    /// The sources that a group needs to be in the consensus [default: more than half]
    #[arg(long, value_name = "N")]
    min_support: Option<usize>,
    #[command(flatten)]
    matching: MatchingArgs,
    #[command(flatten)]
    force: Force,
}

impl Compare {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let min_similarity = self.min_similarity.unwrap_or(CompareOptions::default().min_similarity);
        let options = CompareOptions {
            min_similarity,
            min_support: self.min_support,
            matching: self.matching.matching(),
        };
        let found = commands::compare(&self.sources, &self.force.output(self.output), &options, resources)?;
        let everywhere =
            found.groups.iter().filter(|group| group.members.len() == self.sources.len()).count();
        print(&format!(
            "{} groups of topics: {everywhere} in every source, {} in the consensus",
            found.groups.len(),
            found.consensus_topics
        ))
    }
}
