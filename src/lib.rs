//! Topic models (Poisson NMF) for single-cell count matrices too large for RAM.
//!
//! Counts are converted once into a store on disk, and [`fit()`] streams that store. Messages go to
//! the [`log`](https://docs.rs/log) facade. The command line has more: filters, priors, given starts,
//! marker genes and reports.
//!
//! ```no_run
//! use topicstream::{FitOptions, Resources};
//!
//! # fn main() -> topicstream::Result<()> {
//! let resources = Resources::default().threads(8);
//! topicstream::convert(&["filtered_feature_bc_matrix.h5"], "cells.store", &resources)?;
//! let fit = topicstream::fit("cells.store", "run", &FitOptions::new(10).seed(7), &resources)?;
//! let proportions = fit.proportions()?;
//! println!("{}: {:?}", proportions.names[0], &proportions.values[..proportions.k]);
//! # Ok(())
//! # }
//! ```

mod analysis;
mod api;
mod cli;
mod fit;
mod kernels;
mod names;
mod pipeline;
mod random;
mod report;
mod resources;
mod simulate;
mod solver;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod testing;
mod topic_model;

pub use topicstream_formats::{Error, ErrorKind, Result};

pub use self::api::{Fit, FitOptions, Table, convert, fit, resume};
#[doc(hidden)]
pub use self::cli::main as run_command_line;
pub use self::fit::settings::Precision;
pub use self::resources::Resources;
