//! Version 4 of a checkpoint: the header, whether the slab files of version 3 follow, the model's terms, and then the
//! rest of version 2 or 3, whose own places for terms stay empty.
//!
//! The terms are a list of [`Term`], and then for each the group of every cell and its table, as far as it has those.
//! A further kind of term needs no new version. The order of the fields is the format.

use std::io::{Read, Seek};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use topicstream_engine::solver::groups::CellGroups;
use topicstream_engine::solver::term::Saved;
use topicstream_engine::terms;
use topicstream_kernels::Real;
use topicstream_store::envelope::{Reader, Writer};
use topicstream_store::{Error, Result};

use super::factors::{read_factor, write_factor};

#[derive(Serialize, Deserialize)]
struct Term {
    kind: String,
    numbers: Vec<f64>,
    /// The names of its groups of cells, and the bits of the features that each did not measure.
    groups: Option<(Vec<String>, Vec<Vec<u8>>)>,
    has_table: bool,
}

pub fn write_terms<T: Real>(terms: &[Saved<T>], writer: &mut Writer) -> Result<()> {
    let listed = |Saved { kind, numbers, groups, table }: &Saved<T>| Term {
        kind: kind.clone(),
        numbers: numbers.clone(),
        groups: groups.as_ref().map(|groups| (groups.names.clone(), groups.unmeasured.clone())),
        has_table: table.is_some(),
    };
    writer.value(&terms.iter().map(listed).collect::<Vec<_>>())?;
    terms.iter().try_for_each(|term| {
        term.groups.iter().try_for_each(|groups| writer.array(&groups.of_cell))?;
        term.table.iter().try_for_each(|table| write_factor(table, writer))
    })
}

pub fn read_terms<T: Real>(reader: &mut Reader<impl Read + Seek>) -> Result<Vec<Saved<T>>> {
    let listed: Vec<Term> = reader.value()?;
    let read = |Term { kind, numbers, groups, has_table }| {
        if !terms::is_known(&kind) {
            let cause =
                format!("was written by a later release, with a model term that this one lacks ({kind:?})");
            return Err(Error::input(reader.path(), cause, "upgrade topicstream"));
        }
        let groups = groups
            .map(|(names, unmeasured)| {
                reader.array(0).map(|of_cell| CellGroups { names, of_cell, unmeasured })
            })
            .transpose()?;
        let table = has_table.then(|| read_factor(reader).map(Arc::new)).transpose()?;
        Ok(Saved { kind, numbers, groups, table })
    };
    listed.into_iter().map(read).collect()
}
