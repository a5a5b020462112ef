//! The names and annotations of cells and features. They are streamed and never held: to match names,
//! only a hash of each is kept, so memory does not depend on how long they are.

mod cells;
pub mod features;
pub mod identity;
mod index;
mod labels;
mod levels;
mod matching;
mod meanings;
mod sample_sheet;

use std::path::Path;

use topicstream_store::Result;
use topicstream_store::digest::Digest;

pub use self::cells::{CellWriter, full_name, qualified};
pub use self::features::{Feature, FeatureWriter};
pub use self::index::{NameIndex, NameKey, key};
pub use self::labels::CellLabels;
pub use self::levels::Levels;
pub(crate) use self::matching::standard;
pub use self::matching::{EachFeature, FeatureMatch, FeatureMatcher, FeatureMatching, Matcher};
pub use self::meanings::{CategoryType, Meaning, Meanings};
pub use self::sample_sheet::SampleSheet;
use crate::table::{self, TableReader};

/// A checksum of the values in a table, which does not depend on how the file is laid out.
pub fn checksum(path: &Path) -> Result<u32> {
    checksum_of(path, &TableReader::open(path)?.names())
}

/// Like [`checksum`], for some of the columns.
pub fn checksum_of<S: AsRef<str>>(path: &Path, columns: &[S]) -> Result<u32> {
    let table = TableReader::open(path)?;
    let mut digest = Digest::default();
    for name in columns.iter().map(S::as_ref) {
        digest.extend(name.as_bytes());
        for batch in table.batches(&[name], table::BATCH)? {
            let mut bytes = Vec::new();
            // The bytes 254 and 255 do not occur in UTF-8.
            for text in &table::as_texts(&batch?[0], path)? {
                bytes.extend_from_slice(text.map_or(&[254], str::as_bytes));
                bytes.push(255);
            }
            digest.extend(&bytes);
        }
    }
    Ok(digest.crc32)
}

/// A checksum of the names of the cells and of the features, without the cells' annotations.
pub fn checksum_of_names(cells: &Path, features: &Path) -> Result<String> {
    Ok(format!("{:08x}-{:08x}", checksum_of(cells, &["cell"])?, checksum(features)?))
}
