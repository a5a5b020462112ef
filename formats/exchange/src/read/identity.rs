//! Mends the names of a part where they do not say which cell or feature is meant.

use topicstream_store::digest::Digest;
use topicstream_store::{Memory, Result};

use super::part::PartFiles;
use crate::names::{CellWriter, Feature, FeatureWriter, Meanings, NameIndex, features, qualified};
use crate::table::{self, TableReader};

/// If barcodes repeat, puts the annotations `samples` before them. Returns the digest of any new table.
pub(super) fn qualify_cells(
    files: &PartFiles,
    samples: &[String],
    memory: &Memory,
) -> Result<Option<Digest>> {
    let table = TableReader::open(&files.path("cells"))?;
    let names = table.names();
    let places: Vec<usize> = (1..names.len()).filter(|&at| samples.contains(&names[at])).collect();
    if places.is_empty() {
        return Ok(None);
    }
    let _held = memory.hold(table.rows() * NameIndex::BYTES_PER_NAME, "finding repeated barcodes")?;
    if NameIndex::of_column(&table, "cell")?.repeats() == 0 {
        return Ok(None);
    }
    let mut writer = CellWriter::new(files.draft("cells")?, &table.path);
    Meanings::of(&table).0.into_iter().for_each(|(name, meaning)| writer.describe(&name, meaning));
    for batch in table.batches(&names, table::BATCH)? {
        let batch = batch?;
        let full = qualified(
            &places.iter().map(|&at| batch[at].clone()).collect::<Vec<_>>(),
            &batch[0],
            &table.path,
        )?;
        writer.push(
            full,
            ["barcode".to_owned()].into_iter().chain(names[1..].iter().cloned()).zip(batch).collect(),
        )?;
    }
    writer.finish()?.commit_unsynced().map(Some)
}

/// If features are listed under numbers and have better names, lists them under those. Returns the digest
/// of any new table.
pub(super) fn name_numbered_features(files: &PartFiles) -> Result<Option<Digest>> {
    let path = files.path("features");
    let is_name = |text: &str| !text.is_empty() && text.parse::<u64>().is_err();
    let mut have_accessions = true;
    let mut have_symbols = true;
    features::each_of(&path, &mut |row, feature| {
        let number = feature.id.parse::<usize>().ok();
        have_accessions &= number.is_some() && is_name(feature.accession);
        // Other numbers beside symbols may be Entrez ids.
        have_symbols &= number.is_some_and(|number| number == row || number == row + 1)
            && feature.accession.is_empty()
            && is_name(feature.name);
    })?;
    if !have_accessions && !have_symbols {
        return Ok(None);
    }
    let mut writer = FeatureWriter::new(files.draft("features")?);
    features::each(&path, |_, feature| {
        let id = if have_accessions { feature.accession } else { feature.name };
        writer.push(Feature {
            id,
            name: if feature.name == feature.id { id } else { feature.name },
            ..feature
        })
    })?;
    writer.finish()?.commit_unsynced().map(Some)
}
