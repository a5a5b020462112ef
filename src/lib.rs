//! Topic models (Poisson NMF) for single-cell count matrices too large for RAM.
//!
//! Counts are converted once into a store on disk, and [`fit()`] streams that store. Messages go to
//! the [`log`](https://docs.rs/log) facade. The functions here are shortcuts; [`commands`] has every
//! command with all its options, and also takes counts that are held in memory.
//!
//! The default features are `cli`, the program, and `report`.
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
#[cfg(feature = "cli")]
mod cli;
pub mod commands;
#[cfg(feature = "report")]
mod report;
mod run;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod testing;

/// What the Python package needs of the command line. Not part of the public API.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod command_line {
    pub use crate::cli::{Host, run};
}

pub use topicstream_store::{Difference, Error, ErrorKind, Message, OptionName, Progress, Result};

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use self::cli::main as run_command_line;
pub use self::commands::shortcuts::{convert, fit, resume};
pub use self::commands::{Fit, FitOptions, Precision, Resources, Table, Weights};
