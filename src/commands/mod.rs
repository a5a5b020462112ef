//! One function for each command of the `topicstream` program.
//!
//! Each takes what it works on, where it writes, its options and the [`Resources`] that it may use, and
//! returns a typed result. Options are plain structs: start from `new` or `default`, and set fields.
//!
//! ```
//! use topicstream::commands::{self, CountMatrix, Counts, Input, Output};
//! use topicstream::{FitOptions, Resources};
//!
//! # fn main() -> topicstream::Result<()> {
//! # let folder = tempfile::tempdir().unwrap();
//! # let run = folder.path().join("run");
//! let counts = vec![9_u8, 3, 0, 0, 0, 8, 3, 1, 4];
//! let input = Input::new(Counts::InMemory(CountMatrix::dense((3, 3), &counts)));
//! let mut options = FitOptions::new(2);
//! options.stopping.tolerance = Some(1e-3);
//! let fit = commands::fit(&input, &Output::new(run), &options, &Resources::default())?;
//! assert!(fit.converged());
//! # Ok(())
//! # }
//! ```

mod available_memory;
mod describe;
mod export;
mod findings;
mod fit;
mod intervals;
mod markers;
mod names;
mod objects;
#[doc(hidden)]
pub mod options;
mod places;
mod project;
#[cfg(feature = "report")]
mod report;
mod resources;
mod select_k;
pub(crate) mod shortcuts;
mod simulate;
mod stores;

pub use topicstream_exchange::convert::{Filters, InputInfo, Join, Recipe};
pub use topicstream_exchange::names::FeatureMatching;
pub use topicstream_exchange::read::{Block, Blocks, CountMatrix, Counts, Numbers, Orientation, ReadOptions};
pub use topicstream_store::output::Existing;

pub use self::describe::describe;
pub use self::export::{ExportOptions, Exported, export};
pub use self::findings::{compare, contrast, enrich};
pub use self::fit::{Fit, GuidedTopic, Table, fit, resume, update};
pub use self::intervals::intervals;
pub use self::markers::{Markers, MarkersOptions, markers};
pub use self::names::{name, palette, suggest_names};
pub use self::objects::{match_rows, restore};
pub use self::places::{Input, Output};
pub use self::project::project;
#[cfg(feature = "report")]
pub use self::report::{Report, report};
pub use self::resources::Resources;
pub use self::select_k::select_k;
pub use self::simulate::{Simulated, simulate};
pub use self::stores::{StoreInfo, Verified, convert, convert_share, info, inspect, is_store, verify};
pub use crate::analysis::compare::{CompareOptions, Comparison, SourceTopic, TopicGroup, TopicMatch};
pub use crate::analysis::contrast::{Contrast, ContrastOptions, Effect, ReplicateShares};
pub use crate::analysis::describe::{DescribeOptions, TopicDescription, TopicKind, TopicMark};
pub use crate::analysis::enrich::{EnrichOptions, Enrichment, SetScore};
pub use crate::analysis::export::ExportFormat;
pub use crate::analysis::posterior::IntervalsOptions;
pub use crate::analysis::project::{ProjectOptions, Projection};
pub use crate::analysis::scaled_programs::ProgramScale;
pub use crate::analysis::select_k::{KScore, SelectKOptions, Selection, Share};
pub use crate::analysis::simulate::SimulateOptions;
pub use crate::analysis::suggest::{SuggestOptions, Suggestion};
#[cfg(feature = "report")]
pub use crate::report::ReportOptions;
pub use crate::run::names::NamedTopic;
pub use crate::run::restore::RestoreOptions;
pub use crate::run::schedule::Schedule;
pub use crate::run::{
    BatchOptions, FitOptions, Labels, MAX_K, Precision, PriorShape, ResumeOptions, Start, Stopping,
    UpdateOptions, Weights,
};
pub use topicstream_engine::solver::team::Ranks;
