//! The commands that say what topics are: `describe`, `enrich`, `contrast` and `compare`.

use std::path::{Path, PathBuf};

use clap::Args;

use super::flags::Flags;
use super::output::{Force, print};
use crate::commands::{self, CompareOptions, ContrastOptions, DescribeOptions, EnrichOptions};
use crate::run::Results;
use crate::run::names::TopicNames;
use crate::{Resources, Result};

fn names_in(run: &Path) -> Result<TopicNames> {
    Results::open(run).map(|results| results.summary.header.names)
}

#[derive(Args)]
pub struct Describe {
    /// The folder of the run
    run: PathBuf,
    #[command(flatten)]
    options: Flags<DescribeOptions>,
    /// The table to write: .tsv, .csv or .parquet
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    force: Force,
}

impl Describe {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let topics =
            commands::describe(&self.run, &self.force.output(self.output), &self.options.0, resources)?;
        let names = names_in(&self.run)?;
        topics.iter().try_for_each(|own| {
            let set = own.gene_set.as_ref().map_or(String::new(), |set| format!(" {}", set.escape_debug()));
            if own.is_unsupported {
                return print(&format!("{}{set}: not supported", names.heading(own.topic)));
            }
            let marks =
                if own.marks.is_empty() { String::new() } else { format!("; {}", own.marks_in_words()) };
            let (evidence, no_genes) = match own.evidence {
                Some(_) if own.lacks_evidence() => {
                    ("; no evidence".to_owned(), "for its genes, first run markers --all-topics")
                }
                z => (z.map_or(String::new(), |z| format!("; evidence {z:.0}")), "no gene is surely raised"),
            };
            let genes = if own.top_genes.is_empty() { no_genes } else { &own.top_genes.join(", ") };
            print(&format!(
                "{}{set} ({:.*}%, {}{marks}{evidence}): {genes}",
                names.heading(own.topic),
                if own.gene_set.is_some() { 2 } else { 1 },
                100.0 * own.share,
                own.kind
            ))
        })
    }
}

#[derive(Args)]
pub struct Enrich {
    /// The folder of the run
    run: PathBuf,
    #[command(flatten)]
    options: Flags<EnrichOptions>,
    /// The table to write: .tsv, .csv or .parquet
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    force: Force,
}

impl Enrich {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let found = commands::enrich(&self.run, &self.force.output(self.output), &self.options.0, resources)?;
        let names = names_in(&self.run)?;
        let has_no_markers = |topic| found.scores.iter().all(|own| own.topic != topic || own.score == 0.0);
        let line = |topic: usize| match found.best(topic).next() {
            Some(best) => format!(
                "{}: {} (FDR {:.1e}; {})",
                names.heading(topic),
                best.gene_set,
                best.fdr,
                best.leading_genes.join(", ")
            ),
            None if has_no_markers(topic) => {
                format!("{}: has no markers to test sets against", names.heading(topic))
            }
            None => format!("{}: no set has an FDR below 0.05", names.heading(topic)),
        };
        (0..found.scores.last().map_or(0, |last| last.topic + 1)).try_for_each(|topic| print(&line(topic)))
    }
}

#[derive(Args)]
pub struct Contrast {
    /// The folder of the run
    run: PathBuf,
    #[command(flatten)]
    options: Flags<ContrastOptions>,
    /// The table to write: .tsv, .csv or .parquet
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    force: Force,
}

impl Contrast {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let found =
            commands::contrast(&self.run, &self.force.output(self.output), &self.options.0, resources)?;
        let names = names_in(&self.run)?;
        let against = if self.options.0.continuous {
            format!("along {:?}", found.by)
        } else {
            format!("against {:?}", found.reference)
        };
        let most = if found.within.is_some() { "up to " } else { "" };
        print(&format!(
            "{against}, with {} replicates and {most}{} degrees of freedom before moderation:",
            found.samples, found.freedom
        ))?;
        let mut strongest: Vec<_> = found.effects.iter().collect();
        strongest.sort_by(|a, b| a.p.total_cmp(&b.p));
        strongest.iter().take(5).try_for_each(|own| {
            let group = own.group.as_ref().map_or(String::new(), |group| format!(" of {group:?}"));
            let level =
                if self.options.0.continuous { own.level.clone() } else { format!("in {:?}", own.level) };
            let [effect, low, high] = own.in_words();
            print(&format!(
                "{}{group} {level}: {effect} in log2 odds ({low} to {high}), p {:.1e}, FDR {:.1e}",
                names.heading(own.topic),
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
    #[command(flatten)]
    options: Flags<CompareOptions>,
    #[command(flatten)]
    force: Force,
}

impl Compare {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let found =
            commands::compare(&self.sources, &self.force.output(self.output), &self.options.0, resources)?;
        let everywhere =
            found.groups.iter().filter(|group| group.members.len() == self.sources.len()).count();
        print(&format!(
            "{} groups of topics: {everywhere} in every source, {} in the consensus",
            found.groups.len(),
            found.consensus_topics
        ))
    }
}
