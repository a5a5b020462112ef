//! Converts inputs into a store.
//!
//! Each input is first read into a part. The parts are then aligned and filtered into a selection,
//! which is rewritten as the store's rows and transposed. Every long step saves its work as it goes.

mod align;
mod cells;
mod conversion;
mod filters;
mod inputs;
mod kept;
mod listing;
mod notes;
mod provenance;
mod recipe;
mod selection;
mod shares;

pub use self::conversion::{AfterShare, Conversion, InputInfo};
pub use self::kept::Kept;
pub use self::listing::Listing;
pub use self::provenance::{is_of_object, kept_by, source_files, unmeasured_features};
pub use self::recipe::{Filters, Join, Recipe};
