//! Which cells belong to which batch.

use std::collections::HashMap;
use std::path::PathBuf;

use topicstream_engine::solver::groups::CellGroups;
use topicstream_engine::terms::batches::Strength;
use topicstream_exchange::convert::unmeasured_features;
use topicstream_exchange::names::{CellLabels, Levels};
use topicstream_exchange::table::TableReader;
use topicstream_store::digest::Digest;
use topicstream_store::store::Store;
use topicstream_store::{Error, Memory, Result, listing};

use super::require::require;

/// The defaults of [`Strength`]. `docs/batches.md` has the scores that they were chosen by.
pub const SHRINKAGE: f64 = 15.0;
pub const MIXING: f64 = 0.04;
/// The defaults with weights. There are then fewer counts to take the penalty on, and the multipliers of rare
/// markers, which are noisy, matter more.
pub const WEIGHTED: Strength = Strength { shrinkage: 25.0, mixing: 0.075 };
/// The multipliers of a batch with fewer cells than this largely describe those cells.
const FEW_CELLS: usize = 10;

/// How the cells fall into batches, each of which gets a multiplier for every feature.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct BatchOptions {
    /// Columns of `cell_table`, or else annotations of the cells. Each combination of their labels is a
    /// batch. Empty for no batches.
    pub columns: Vec<String>,
    /// A table with a column of cell names.
    pub cell_table: Option<PathBuf>,
    /// The counts with which each multiplier is drawn towards 1.
    pub shrinkage: Option<f64>,
    /// The weight, from 0 to 0.1, of the penalty on topics that are spread unevenly over the batches.
    pub mixing: Option<f64>,
}

/// What a run records of its batches.
#[derive(Clone, Debug, PartialEq)]
pub struct BatchSettings {
    /// The columns, and a checksum of the assignment.
    pub description: String,
    pub count: usize,
    pub strength: Strength,
}

/// What follows the columns in a description.
const CHECKSUM_OPENING: &str = " (labels with CRC ";

impl BatchSettings {
    /// The columns that the batches came from.
    pub fn columns(&self) -> Vec<String> {
        let columns = self.description.rsplit_once(CHECKSUM_OPENING).map_or("", |parts| parts.0);
        columns.split(" and ").filter(|column| !column.is_empty()).map(str::to_owned).collect()
    }
}

impl BatchOptions {
    pub(crate) fn validate(&self) -> Result<()> {
        require(
            self.shrinkage.is_none_or(|counts| (1e-3..=1e12).contains(&counts)),
            "batch_shrinkage",
            "a number of at least 0.001",
        )?;
        require(
            self.mixing.is_none_or(|weight| (0.0..=0.1).contains(&weight)),
            "batch_mixing",
            "a number from 0 to 0.1",
        )
    }

    /// The same options, with the defaults of a fit that has weights if `has_weights`.
    pub(crate) fn beside_weights(&self, has_weights: bool) -> Self {
        Self {
            shrinkage: self.shrinkage.or(has_weights.then_some(WEIGHTED.shrinkage)),
            mixing: self.mixing.or(has_weights.then_some(WEIGHTED.mixing)),
            ..self.clone()
        }
    }

    pub(crate) fn strength(&self) -> Strength {
        Strength { shrinkage: self.shrinkage.unwrap_or(SHRINKAGE), mixing: self.mixing.unwrap_or(MIXING) }
    }

    pub(crate) fn settings(&self, assignment: &CellGroups) -> BatchSettings {
        let mut digest = Digest::default();
        digest.extend(bytemuck::cast_slice(&assignment.of_cell));
        for (name, unmeasured) in assignment.names.iter().zip(&assignment.unmeasured) {
            [name.as_bytes(), &[255], unmeasured].iter().for_each(|bytes| digest.extend(bytes));
        }
        let description = format!("{}{CHECKSUM_OPENING}{:08x})", self.columns.join(" and "), digest.crc32);
        BatchSettings { description, count: assignment.names.len(), strength: self.strength() }
    }

    /// Reads the batch of each cell of `store`; `None` if there are no batches.
    pub(crate) fn assign(&self, store: &Store, memory: &Memory) -> Result<Option<CellGroups>> {
        if self.columns.is_empty() {
            return Ok(None);
        }
        let cells = store.matrix.cells();
        let _held = memory.hold(
            4 * cells + self.cell_table.as_ref().map_or(0, |_| CellLabels::bytes_for_table(cells)),
            "the cells' batches",
        )?;
        let mut names = vec![Vec::new()];
        let mut of_cell = vec![0; cells];
        for column in &self.columns {
            let levels = self.levels(column, store, memory)?;
            // Empty barcodes often have no label, and any batch serves them.
            let filled = || (0..cells).filter(|&cell| store.matrix.totals.cells[cell] > 0.0);
            let pair = |cell: usize| (of_cell[cell], levels.of(cell).unwrap_or(0));
            let mut pairs: Vec<(u32, usize)> =
                filled().map(pair).collect::<std::collections::BTreeSet<_>>().into_iter().collect();
            pairs.resize(pairs.len().max(1), (0, 0));
            of_cell = (0..cells).map(|cell| pairs.binary_search(&pair(cell)).unwrap_or(0) as u32).collect();
            names = pairs
                .iter()
                .map(|&(earlier, level)| {
                    [&names[earlier as usize][..], &levels.names[level..=level]].concat()
                })
                .collect();
        }
        let names = names.iter().map(|parts| parts.join(" / ")).collect();
        let assignment = assignment(names, of_cell, store)?;
        let mut sizes = vec![0; assignment.names.len()];
        assignment.of_cell.iter().for_each(|&batch| sizes[batch as usize] += 1);
        let small: Vec<&String> = assignment
            .names
            .iter()
            .zip(sizes)
            .filter(|batch| batch.1 < FEW_CELLS)
            .map(|batch| batch.0)
            .collect();
        if !small.is_empty() {
            log::warn!(
                "batches of fewer than {FEW_CELLS} cells, whose multipliers take up part of their cells' biology: {}",
                listing(small)
            );
        }
        Ok(Some(assignment))
    }

    /// The labels in one column, which every cell with counts must have.
    fn levels(&self, column: &str, store: &Store, memory: &Memory) -> Result<Levels> {
        let cells = &store.name_tables()?.cells;
        let annotations = TableReader::open(cells)?;
        let labels = CellLabels::of_either(cells, self.cell_table.as_deref(), column)?;
        let totals = &store.matrix.totals.cells;
        let levels = Levels::read(&labels, totals.len(), memory)?;
        let mut unlabelled = (0..totals.len())
            .filter(|&cell| levels.of(cell).is_none() && (totals[cell] > 0.0 || levels.names.is_empty()));
        let Some(first) = unlabelled.next() else { return Ok(levels) };
        let cause = format!(
            "{} cells have no label in {column:?}, such as {:?}",
            1 + unlabelled.count(),
            annotations.name_at(first)?
        );
        Err(Error::input(
            labels.path(),
            cause,
            "give every cell a batch, or leave those cells out when converting",
        ))
    }
}

/// Completes the batches of the cells of `store` with the features that none of a batch's samples measured.
pub fn assignment(names: Vec<String>, of_cell: Vec<u32>, store: &Store) -> Result<CellGroups> {
    let by_sample: HashMap<String, Vec<u8>> = unmeasured_features(&store.origin);
    let mut lacks: Vec<Option<(Vec<u8>, &str)>> = vec![None; names.len()];
    let mut mixed = std::collections::BTreeSet::new();
    if !by_sample.is_empty() {
        TableReader::open(&store.name_tables()?.cells)?.each_text("sample", |cell, sample| {
            let batch = of_cell[cell] as usize;
            let Some((sample, own)) =
                by_sample.get_key_value(sample).filter(|_| store.matrix.totals.cells[cell] > 0.0)
            else {
                return Ok(());
            };
            let (common, last) = lacks[batch].get_or_insert_with(|| (own.clone(), sample));
            if std::mem::replace(last, sample) != sample && common != own {
                mixed.insert(&names[batch]);
                common.truncate(own.len());
                common.iter_mut().zip(own).for_each(|(common, own)| *common &= own);
            }
            Ok(())
        })?;
    }
    if !mixed.is_empty() {
        log::warn!(
            "batches with samples of different panels, whose unmeasured features count as zero: {}",
            listing(mixed)
        );
    }
    let unmeasured = lacks.into_iter().map(|lacks| lacks.unwrap_or_default().0).collect();
    Ok(CellGroups { names, of_cell, unmeasured })
}
