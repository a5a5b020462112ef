//! The command line: turns flags into settings, and errors into exit codes.

mod analysing;
mod console;
mod findings;
mod fitting;
mod flags;
mod input;
mod job_array;
mod naming;
mod objects;
mod output;
#[cfg(test)]
mod reference;
mod signals;
mod stores;

use std::ffi::OsString;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use clap::{Args, CommandFactory, Parser, Subcommand};
use log::LevelFilter;

use self::flags::Flags;
use self::output::print;
use crate::commands::Ranks;
use crate::commands::options::{Limits, as_flag};
use crate::{Error, ErrorKind, Resources, Result};

/// The exit code of work that stopped with its state saved: `EX_TEMPFAIL` of sysexits.h.
const STOPPED: u8 = 75;

/// How long the other ranks wait after an error, before they report it. If the first rank has met it too, that
/// ends the job meanwhile, and the error is printed only once.
fn wait_for_first_rank() -> Duration {
    let is_tested = cfg!(feature = "testing") && std::env::var_os("TOPICSTREAM_PATIENT_RANKS").is_some();
    Duration::from_secs(if is_tested { 3600 } else { 2 })
}

/// What the program is started by.
pub struct Host<'a> {
    /// The memory that it holds itself.
    pub bytes: u64,
    /// Joins the MPI job that this process is part of.
    pub connect: &'a dyn Fn() -> Result<Arc<dyn Ranks>>,
}

/// Finds the gene programs (topics) in single-cell counts, and each cell's share of each
///
/// A study usually goes: fit, describe, suggest-names, name, contrast, report, export. Each command's --help says what it is for.
#[derive(Parser)]
#[command(name = "topicstream", version, max_term_width = 110, mut_args = |shared| shared.global(true))]
#[command(
    after_help = "Example:\n  topicstream fit filtered_feature_bc_matrix.h5 -k 10 --weights balanced -o run && topicstream report run\n\n\
    Exit codes: 0 done, 1 error, 2 wrong usage, 75 stopped by a signal or --max-time (run it again to continue)."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
#[command(next_help_heading = "Resources and messages")]
struct Common {
    #[command(flatten)]
    limits: Flags<Limits>,
    /// Print only warnings and errors
    #[arg(short, long)]
    quiet: bool,
    /// Also print the plan of a fit, its memory, and each stage's figures
    #[arg(short, long, conflicts_with = "quiet")]
    verbose: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Prepare count files once, so that every fit can read them quickly
    ///
    /// The result is a store: a folder of packed counts that need not fit in memory. fit does this by itself, so you
    /// need convert only to join or filter files once for several fits.
    #[command(
        after_help = "Example:\n  topicstream convert a.h5 b.h5 -o atlas.store --min-counts 500 --drop-pattern MT-"
    )]
    Convert(stores::Convert),
    /// Show what a store or a count file holds, before you fit it
    #[command(after_help = "Example:\n  topicstream info atlas.store --json")]
    Info(stores::Info),
    /// Find the topics in raw counts, and each cell's share of each
    ///
    /// A topic is a gene program, such as a cell type or a response, and a cell can mix several. The results go into a
    /// folder, the run, which the other commands take. If the fit is stopped, the same command again continues it.
    ///
    /// For single-cell RNA, add --weights balanced. With many donors, add --batch. For ATAC and other sparse counts,
    /// add --variational. Most other options are seldom needed.
    #[command(after_help = "Example:\n  topicstream fit atlas.store -k 20 -o run --max-time 4h")]
    Fit(Box<fitting::Fit>),
    /// Add new cells to a finished fit, without reading its old counts
    ///
    /// This is for an atlas that grows. The topics keep their numbers and names, and learn from the new cells. The
    /// result is a new run.
    #[command(after_help = "Example:\n  topicstream update run new_donors.h5ad -o run2 --new-topics 2")]
    Update(Box<fitting::Update>),
    /// Continue a stopped run, or extend a finished one
    #[command(after_help = "Example:\n  topicstream resume run --store /scratch/atlas.store")]
    Resume(fitting::Resume),
    /// Check that a store or a run is undamaged, for example after copying it
    #[command(after_help = "Example:\n  topicstream verify atlas.store")]
    Verify(stores::Verify),
    /// Help to choose the number of topics
    ///
    /// Each number is fitted to half of the cells, and judged by how well it predicts the other half. Real data may
    /// have no best number, so also see how many topics recur in both halves.
    #[command(after_help = "Example:\n  topicstream select-k atlas.store -k 5:40:5 -o choice")]
    SelectK(fitting::SelectK),
    /// Give new cells their shares of the topics that you have
    ///
    /// The topics stay as they are. They may come from a run, or from a published table of programs.
    #[command(after_help = "Example:\n  topicstream project run new_cells.h5 -o new_cells.tsv")]
    Project(analysing::Project),
    /// Say how sure each cell's shares are, in a variational fit
    ///
    /// Each share gets a range. It is wide for a cell with few counts, and for topics that resemble each other.
    #[command(after_help = "Example:\n  topicstream intervals run --level 0.9 -o intervals.tsv")]
    Intervals(analysing::Intervals),
    /// Say what each topic looks like, and whether to trust it
    ///
    /// It lists the top genes; whether the topic is an identity, such as a cell type, or an activity, such as the cell
    /// cycle; and any signs of an artefact. A topic whose evidence is below 5 may be noise.
    #[command(after_help = "Example:\n  topicstream describe run -o topics.tsv")]
    Describe(findings::Describe),
    /// Suggest a name for each topic, from your labels, from gene sets and from its top genes
    #[command(
        after_help = "Example:\n  topicstream suggest-names run --annotation cell_type --gene-sets hallmark.gmt -o names.tsv"
    )]
    SuggestNames(naming::SuggestNames),
    /// Give the topics names, which all later tables, reports, exports and projections show
    ///
    /// The ids k1, k2 and so on stay valid, and the fit is not changed. Topics that the table does not list keep their
    /// names.
    #[command(after_help = "Example:\n  topicstream name run names.tsv")]
    Name(naming::Name),
    #[command(hide = true)]
    Palette(naming::Palette),
    /// Find the genes or peaks that set each topic apart
    ///
    /// Sort by rank_score for a topic's top genes, and keep those whose lfsr_null, the chance of a wrong sign, is below
    /// 0.05.
    #[command(after_help = "Example:\n  topicstream markers run -o markers.tsv")]
    Markers(analysing::Markers),
    /// Say which known gene sets each topic is rich in
    ///
    /// Each set is compared with random sets of its size and expression.
    #[command(after_help = "Example:\n  topicstream enrich run --gene-sets hallmark.gmt -o gene-sets.tsv")]
    Enrich(findings::Enrich),
    /// Test which topics differ between conditions
    ///
    /// The replicates are samples, not cells, so each condition needs at least two. Shares sum to 1: when one topic
    /// rises the others fall. --within tests each cell type by itself.
    #[command(
        after_help = "Example:\n  topicstream contrast run --by condition --sample sample --covariate donor -o contrast.tsv"
    )]
    Contrast(findings::Contrast),
    /// See whether other seeds, studies or tools have found the same topics
    ///
    /// Like topics are put into groups, and those that most of the sources have are averaged into a consensus.
    #[command(after_help = "Example:\n  topicstream compare run1 run2 spectra.txt -o comparison")]
    Compare(findings::Compare),
    /// Show a run on one page, with figures
    ///
    /// The page needs no network. Run name, enrich and contrast first, and it shows their results too.
    #[command(after_help = "Example:\n  topicstream report run --groups cells.csv --group-by cell_type")]
    Report(analysing::Report),
    /// Take a run to scanpy, a spreadsheet or another tool
    ///
    /// It writes h5ad, CSV or TSV, cNMF's tables, or each topic's top peaks as BED. The run need not have finished.
    #[command(
        after_help = "Examples:\n  topicstream export run -o topics.h5ad\n  topicstream export run -o tables --format tsv"
    )]
    Export(analysing::Export),
    /// Make a run out of a fitted AnnData, so that the other commands can read it
    ///
    /// The run has the cells and labels that the AnnData has now.
    #[command(after_help = "Example:\n  topicstream restore fitted.h5ad -o run")]
    Restore(objects::Restore),
    #[command(hide = true)]
    MatchRows(objects::MatchRows),
    /// Make up counts from known topics, to practise or to test on
    #[command(
        after_help = "Example:\n  topicstream simulate -o practice.h5 --cells 10000 -k 8 --truth truth"
    )]
    Simulate(fitting::Simulate),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(topicstream completions bash)")]
    Completions {
        /// The shell to write it for
        shell: clap_complete::Shell,
    },
}

/// By default glibc keeps what each thread has freed for that thread, which can leave 20 MB unused. Under a
/// small limit that matters more than the threads' waiting for one heap.
fn share_one_heap_if_small(limit: u64) {
    if limit < 256_000_000 {
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        // SAFETY: this only changes a setting of the allocator.
        unsafe {
            libc::mallopt(libc::M_ARENA_MAX, 1);
        }
    }
}

impl Common {
    fn resources(&self, host: &Host, ranks: Option<Arc<dyn Ranks>>) -> Result<Resources> {
        let is_quiet = self.quiet || ranks.as_ref().is_some_and(|ranks| ranks.rank() > 0);
        let stop = signals::stop_flag()
            .map_err(|e| Error::setting(format!("cannot handle signals: {e}"), "check the job's sandbox"))?;
        let mut resources = Resources::default().stop_flag(stop);
        resources.host_bytes = host.bytes;
        resources = ranks.into_iter().fold(resources, Resources::ranks);
        resources = self.limits.0.apply(resources);
        Ok(if is_quiet { resources } else { resources.progress(console::show) })
    }
}

impl Command {
    fn wants_mpi(&self) -> bool {
        match self {
            Self::Convert(command) => command.mpi,
            Self::Fit(command) => command.mpi,
            Self::Update(command) => command.mpi,
            Self::Resume(command) => command.mpi,
            _ => false,
        }
    }
    fn run(self, resources: &Resources) -> Result<()> {
        match self {
            Self::Convert(command) => command.run(resources),
            Self::Info(command) => command.run(resources),
            Self::Fit(command) => command.run(resources),
            Self::Update(command) => command.run(resources),
            Self::Resume(command) => command.run(resources),
            Self::Verify(command) => command.run(resources),
            Self::SelectK(command) => command.run(resources),
            Self::Project(command) => command.run(resources),
            Self::Intervals(command) => command.run(resources),
            Self::Describe(command) => command.run(resources),
            Self::SuggestNames(command) => command.run(resources),
            Self::Name(command) => command.run(resources),
            Self::Palette(command) => command.run(),
            Self::Markers(command) => command.run(resources),
            Self::Enrich(command) => command.run(resources),
            Self::Contrast(command) => command.run(resources),
            Self::Compare(command) => command.run(resources),
            Self::Report(command) => command.run(resources),
            Self::Export(command) => command.run(resources),
            Self::Restore(command) => command.run(resources),
            Self::MatchRows(command) => command.run(resources),
            Self::Simulate(command) => command.run(resources),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "topicstream", &mut script);
                print(&String::from_utf8_lossy(&script))
            }
        }
    }
}

/// Runs the `topicstream` program on this process's arguments.
pub fn main() -> ExitCode {
    let remedy = r#"install the program with pip install "topicstream[mpi]", and run that one"#;
    let connect = &|| Err(Error::setting("this program was built without MPI", remedy));
    run(std::env::args_os(), &Host { bytes: 0, connect }).into()
}

/// Runs the program on `arguments`, of which the first is its name, and returns its exit code. It takes
/// over the process's signals and logging, and on wrong usage ends the process. If it has joined an MPI job
/// and returns 1, the caller must end the other ranks.
pub fn run(arguments: impl IntoIterator<Item = OsString>, host: &Host) -> u8 {
    let Cli { command, common } = Cli::parse_from(arguments);
    common.limits.0.memory().into_iter().for_each(share_one_heap_if_small);
    let ranks = command.wants_mpi().then(host.connect).transpose();
    let rank = ranks.iter().flatten().map(|ranks| ranks.rank()).next().unwrap_or(0);
    console::start(match (common.quiet, common.verbose) {
        _ if rank > 0 => LevelFilter::Off,
        (true, _) => LevelFilter::Warn,
        (_, true) => LevelFilter::Debug,
        _ => LevelFilter::Info,
    });
    let outcome = ranks.and_then(|ranks| command.run(&common.resources(host, ranks)?));
    console::finish();
    match outcome {
        Ok(()) => 0,
        Err(error) if error.kind() == ErrorKind::Stopped => {
            if rank == 0 {
                console::say(&error.to_string());
            }
            STOPPED
        }
        Err(error) => {
            let mut place = String::new();
            if rank > 0 {
                std::thread::sleep(wait_for_first_rank());
                place = format!("rank {rank}: ");
            }
            console::say(&format!("error: {place}{}", error.message().spelled(as_flag)));
            1
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With `REWRITE=1`, this test writes the page.
    #[test]
    fn the_reference_page_lists_the_flags_as_they_are() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/options.md");
        let page = reference::page(&Cli::command());
        if std::env::var_os("REWRITE").is_some() {
            std::fs::write(path, &page).unwrap();
        }
        assert!(std::fs::read_to_string(path).unwrap() == page, "run REWRITE=1 scripts/test-part cli");
    }

    #[test]
    fn every_command_has_an_example_that_parses() {
        Cli::command().debug_assert();
        for command in Cli::command()
            .get_subcommands()
            .filter(|command| !command.is_hide_set() && command.get_name() != "completions")
        {
            let help = command.get_after_help().expect("an example").to_string();
            let example = help.lines().nth(1).expect("an example");
            assert!(Cli::try_parse_from(example.split_whitespace()).is_ok(), "{example}");
        }
    }
}
