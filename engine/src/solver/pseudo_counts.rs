//! Pseudo-cells, and the table of their counts.

use std::borrow::Cow;
use std::ops::Range;

use topicstream_kernels::Real;

use super::factor::Factor;

/// One imaginary cell for each topic, which uses that topic alone. They add
/// Σ (usage_k w_jk − count_jk log w_jk) to the loss.
#[derive(Clone, Copy)]
pub struct PseudoCells<'a, T> {
    /// A row for each feature, and a column for each of these cells.
    pub counts: PseudoCounts<'a, T>,
    /// 0 for a topic that has no such cell.
    pub usages: &'a [f64],
}

/// An entry of their table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PseudoCount {
    pub feature: usize,
    pub topic: usize,
    pub count: f64,
}

#[derive(Clone, Copy)]
pub enum PseudoCounts<'a, T> {
    Dense(&'a Factor<T>),
    /// The entries that are not zero, in the order of their features, of a table with `k` columns.
    Sparse {
        entries: &'a [PseudoCount],
        k: usize,
    },
}

impl<'a, T: Real> PseudoCounts<'a, T> {
    /// The rows of some `features`, one after another.
    pub fn span(self, features: Range<usize>) -> Cow<'a, [T]> {
        match self {
            Self::Dense(table) => table.span(features).into(),
            Self::Sparse { entries, k } => {
                let mut rows = vec![T::default(); features.len() * k];
                let first = entries.partition_point(|entry| entry.feature < features.start);
                for entry in entries[first..].iter().take_while(|entry| entry.feature < features.end) {
                    rows[(entry.feature - features.start) * k + entry.topic] = T::from_f64(entry.count);
                }
                rows.into()
            }
        }
    }

    pub fn column_sums(self) -> Vec<f64> {
        match self {
            Self::Dense(table) => table.column_sums(),
            Self::Sparse { entries, k } => {
                let mut sums = vec![0.0; k];
                entries.iter().for_each(|entry| sums[entry.topic] += entry.count);
                sums
            }
        }
    }
}
