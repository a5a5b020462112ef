//! A run: its options and settings, its folder, the driver that advances it, and its results.

mod attempt;
pub mod batch_options;
pub mod batch_tables;
pub mod derived;
pub mod driver;
mod earlier;
mod extension;
mod factor_table;
mod fitting;
pub mod folder;
pub mod gene_sets;
mod guided_tables;
mod history;
pub mod layout;
pub mod locate;
pub mod memory;
pub mod names;
pub mod naming;
mod options;
pub mod palette;
pub mod plan;
pub mod provisional;
mod reported;
mod require;
pub mod restore;
mod results;
pub mod rows;
pub mod schedule;
pub mod settings;
pub mod state;
mod summary;
mod tables;
pub mod terms;
mod update;
mod user_start;
pub mod weights;
pub mod wire;

pub use self::attempt::Attempt;
pub use self::batch_options::BatchOptions;
pub use self::earlier::Earlier;
pub use self::extension::ResumeOptions;
pub use self::fitting::{fit, require_counts, resume};
pub use self::options::{FitOptions, Labels, MAX_K, Precision, PriorShape, Start, Stopping};
pub use self::require::require;
pub use self::results::{EMPTY_SIZE, Results, verify};
pub use self::summary::{Priors, Summary};
pub use self::update::{UpdateOptions, require_updatable, update};
pub use self::weights::Weights;

/// Calls a function that is generic over the floating-point type.
macro_rules! with_precision {
    ($precision:expr, $($function:ident)::+($($argument:expr),* $(,)?)) => {
        match $precision {
            $crate::run::Precision::F32 => $($function)::+::<f32>($($argument),*),
            $crate::run::Precision::F64 => $($function)::+::<f64>($($argument),*),
        }
    };
}
pub(crate) use with_precision;
