//! Every option, defined once: its name, its flag, its help and the values that it takes. Not part of the public API.
//!
//! The command line's flags, Python's arguments, the spelling of options in messages and `docs/options.md` are all
//! made from these definitions, and R passes its arguments on as flags.

mod analysis;
mod definition;
mod fitting;
#[cfg(feature = "cli")]
mod limits;
mod reading;
#[cfg(feature = "cli")]
mod spelling;
mod value;

#[cfg(feature = "report")]
pub use self::analysis::ReportRequest;
pub use self::definition::{About, Definition, Options};
pub use self::fitting::FitRequest;
#[cfg(feature = "cli")]
pub use self::limits::Limits;
#[cfg(feature = "cli")]
pub use self::spelling::{all_abouts, as_flag, as_python_argument};
pub use self::value::Kind;
