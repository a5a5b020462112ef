//! Groups of cells, such as batches, that a term of the model treats alike.

use topicstream_kernels::Real;

use super::factor::Factor;

/// The sums by group are split into this many tasks, where there are cells enough.
const LEAST_TASKS: usize = 64;

/// The rows of H that are summed by group in one task. They are few enough to reach little beyond a
/// slab, and enough that their sums are small beside them.
pub fn usage_block_rows(cells: usize, groups: usize) -> usize {
    cells.div_ceil(LEAST_TASKS).min(1 << 13).max(16 * groups)
}

fn has_bit(bits: &[u8], at: usize) -> bool {
    bits.get(at / 8).is_some_and(|byte| byte >> (at % 8) & 1 == 1)
}

/// Which group each cell is in, and what each group measured.
#[derive(Clone, Debug, PartialEq)]
pub struct CellGroups {
    pub names: Vec<String>,
    pub of_cell: Vec<u32>,
    /// For each group, a bit for each feature that it did not measure. Missing bits are 0.
    pub unmeasured: Vec<Vec<u8>>,
}

impl CellGroups {
    pub fn is_unmeasured(&self, group: usize, feature: usize) -> bool {
        has_bit(&self.unmeasured[group], feature)
    }

    /// For each of this many `features`, whether any group did not measure it.
    pub fn partly_measured(&self, features: usize) -> impl Iterator<Item = bool> + use<> {
        let mut any = vec![0; features.div_ceil(8)];
        for bits in &self.unmeasured {
            any.iter_mut().zip(bits).for_each(|(any, bits)| *any |= bits);
        }
        (0..features).map(move |feature| has_bit(&any, feature))
    }

    /// The groups of some of the cells.
    pub fn of_cells(&self, cells: &[usize]) -> Self {
        Self {
            names: self.names.clone(),
            of_cell: cells.iter().map(|&cell| self.of_cell[cell]).collect(),
            unmeasured: self.unmeasured.clone(),
        }
    }

    /// The sums of the rows of `h` in each group.
    pub fn usage<T: Real>(&self, h: &Factor<T>) -> Factor<f64> {
        let k = h.k();
        let part = |first: usize, rows: &[T]| {
            let mut sums = vec![0.0; self.names.len() * k];
            for (row, &group) in rows.chunks(k).zip(&self.of_cell[first..]) {
                sums[group as usize * k..].iter_mut().zip(row).for_each(|(sum, &value)| *sum += value.into());
            }
            sums
        };
        let mut usage = Factor::zeros(self.names.len(), k);
        let sums =
            h.sum_blocks(usage_block_rows(self.of_cell.len(), self.names.len()), self.names.len() * k, &part);
        usage.values_mut().copy_from_slice(&sums);
        usage
    }
}
