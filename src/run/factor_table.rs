//! Reads a user's table of factors against the names of a store.

use std::path::Path;
use std::sync::Arc;

use topicstream_engine::solver::Factor;
use topicstream_engine::solver::sharing::Slab;
use topicstream_exchange::factors;
use topicstream_exchange::names::Matcher;
use topicstream_kernels::Real;
use topicstream_store::store::Store;
use topicstream_store::{Error, Result};

/// The square of a larger value would overflow single precision.
const LARGEST_VALUE: f64 = 1e18;

/// Whether a table with names may lack some rows, which are then zero.
#[derive(Clone, Copy, PartialEq)]
pub enum Coverage {
    Complete,
    Partial,
}

/// A table with a row for each cell, or each feature, of the data.
pub struct FactorTable<'a> {
    path: &'a Path,
    matcher: Matcher,
    /// "cells" or "features".
    items: &'static str,
    coverage: Coverage,
    /// If there is one, only its rows are kept.
    slab: Option<&'a Arc<Slab>>,
}

impl<'a> FactorTable<'a> {
    pub fn by_feature(path: &'a Path, store: &Store, coverage: Coverage) -> Result<Self> {
        let matcher = Matcher::of_features(&store.name_tables()?.features)?;
        Ok(Self { path, matcher, items: "features", coverage, slab: None })
    }

    pub fn by_cell(path: &'a Path, store: &Store, slab: Option<&'a Arc<Slab>>) -> Result<Self> {
        let matcher = Matcher::of_cells(&store.name_tables()?.cells)?;
        Ok(Self { path, matcher, items: "cells", coverage: Coverage::Complete, slab })
    }

    /// Reads `k` topics, by name if the table has names and else in order. `columns` is given the
    /// number of topics in the table, and says which of them to take.
    pub fn read<T: Real>(self, columns: impl Fn(usize) -> Result<Vec<usize>>) -> Result<Factor<T>> {
        let Self { path, mut matcher, items, coverage, slab } = self;
        let rows = matcher.rows();
        let mut table: Option<(Vec<usize>, Factor<T>)> = None;
        let mut listed = 0;
        let mut found = 0;
        let mut is_named = false;
        factors::read(path, |batch| {
            let (columns, factor) = match &mut table {
                Some(table) => table,
                none => none.insert(
                    columns(batch.k)
                        .map(|columns| (columns.clone(), Factor::zeros_in(slab, rows, columns.len())))?,
                ),
            };
            is_named = !batch.names.is_empty();
            for (i, values) in batch.values.chunks(batch.k).enumerate() {
                if values.iter().any(|&value| value > LARGEST_VALUE) {
                    return Err(Error::input(
                        path,
                        format!("row {} has a value above 1e18", listed + 1),
                        "rescale the table",
                    ));
                }
                let place =
                    if is_named { matcher.take(&batch.names[i]) } else { (listed < rows).then_some(listed) };
                found += usize::from(place.is_some());
                if let Some(place) = place.filter(|place| factor.held().contains(place)) {
                    let slots = factor.span_mut(place..place + 1).iter_mut();
                    slots.zip(&*columns).for_each(|(slot, &column)| *slot = T::from_f64(values[column]));
                }
                listed += 1;
            }
            Ok(())
        })?;
        let is_enough = if is_named {
            found == rows || (coverage == Coverage::Partial && found > 0)
        } else {
            listed == rows
        };
        let Some((_, factor)) = table.filter(|_| is_enough) else {
            let cause = match is_named {
                true => format!("names only {found} of the {rows} {items} in the data"),
                false => format!("has {listed} rows, but the data has {rows} {items}"),
            };
            return Err(Error::input(
                path,
                cause,
                format!("give a row for each of the {items}, under the same kind of names as the data has"),
            ));
        };
        if found < rows {
            log::warn!("{}: names {found} of the {rows} {items} in the data", path.display());
        }
        Ok(factor)
    }

    /// Reads a table that must have exactly `k` topics.
    pub fn read_all<T: Real>(self, k: usize) -> Result<Factor<T>> {
        let path = self.path;
        self.read(|found| match found == k {
            true => Ok((0..k).collect()),
            false => Err(Error::input(
                path,
                format!("has {found} topics, but K is {k}"),
                "give a table with one column per topic",
            )),
        })
    }
}
