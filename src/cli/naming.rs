//! The commands about names: `name`, `suggest-names`, and the hidden `palette` of the R package.

use std::path::PathBuf;

use clap::Args;
use topicstream_exchange::factors::topic_id;

use super::flags::Flags;
use super::output::{Force, print};
use crate::commands::{self, Fit, MAX_K, SuggestOptions};
use crate::{Resources, Result};

#[derive(Args)]
pub struct Name {
    /// The folder of the run
    run: PathBuf,
    /// A table with the columns topic and name, and perhaps colour. Without one, the present names are listed
    table: Option<PathBuf>,
}

impl Name {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let topics = match &self.table {
            Some(table) => commands::name(&self.run, table, resources)?,
            None => Fit::open(&self.run)?.names(),
        };
        topics.into_iter().try_for_each(|own| {
            print(
                format!("{:<5}{}  {}", topic_id(own.topic), own.colour, own.name.unwrap_or_default())
                    .trim_end(),
            )
        })
    }
}

#[derive(Args)]
pub struct SuggestNames {
    /// The folder of the run
    run: PathBuf,
    #[command(flatten)]
    options: Flags<SuggestOptions>,
    /// The table to write, to edit and then give to `name`: .tsv, .csv or .parquet
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    force: Force,
}

impl SuggestNames {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let found =
            commands::suggest_names(self.run, &self.force.output(self.output), &self.options.0, resources)?;
        found.iter().try_for_each(|own| {
            let name = if own.name.is_empty() { "(it has no markers to name it by)" } else { &own.name };
            print(&format!("{:<5}{name}", topic_id(own.topic)))
        })
    }
}

/// Prints the usual colour of each topic.
#[derive(Args)]
pub struct Palette {
    k: usize,
}

impl Palette {
    pub fn run(self) -> Result<()> {
        commands::palette(self.k.min(MAX_K)).iter().try_for_each(|colour| print(colour))
    }
}
