//! Gene sets as people have them: a line for each (GMT), a column for each (GMX), or a row for each gene of a set.

mod layout;

use std::path::Path;

use topicstream_store::memory::Held;
use topicstream_store::{Error, Memory, Result};

use self::layout::Layout;
use crate::names::{NameIndex, features, standard};
use crate::table::TableReader;

/// Some sets, of whose genes only hashes are held.
pub struct GeneSets {
    /// The name of each set.
    pub names: Vec<String>,
    /// The first few genes, for a message.
    pub examples: Vec<String>,
    index: NameIndex,
    _held: Held,
}

/// The form in which the names of genes are compared.
fn folded(gene: &str) -> String {
    standard(&gene.to_uppercase()).into_owned()
}

/// The layout of the file at `path`, judged by where it has the names in the table `measured`.
fn layout_of(path: &Path, measured: &Path, memory: &Memory) -> Result<Layout> {
    let names = 3 * TableReader::open(measured)?.rows();
    let _held = memory.hold(names * NameIndex::BYTES_PER_NAME, "the features' names")?;
    let known = NameIndex::build(names, |add| {
        features::each_of(measured, &mut |row, feature| {
            [feature.id, feature.name, feature.key()].iter().for_each(|name| add(&folded(name), 0, row));
        })
    })?;
    Layout::of(path, &|name| known.has(&folded(name), 0))
}

impl GeneSets {
    /// Reads a file, which may be compressed. `measured` is the table of the features that the sets are for.
    pub fn read(path: &Path, measured: &Path, memory: &Memory) -> Result<Self> {
        let layout = layout_of(path, measured, memory)?;
        let mut members = 0;
        let names = layout.each_member(path, |_, _| members += 1)?;
        if members == 0 {
            return Err(Error::input(path, "holds no gene sets", layout::REMEDY));
        }
        let name_bytes: usize = names.iter().map(|name| name.len() + 2 * size_of::<String>()).sum();
        let _held = memory.hold(members * NameIndex::BYTES_PER_NAME + name_bytes, "the gene sets")?;
        let mut examples = Vec::new();
        let index = NameIndex::build(members, |add| {
            let visit = |set, gene: &str| {
                add(&folded(gene), 0, set);
                if examples.len() < 3 {
                    examples.push(gene.to_owned());
                }
            };
            layout.each_member(path, visit).map(drop)
        })?;
        Ok(Self { names, examples, index, _held })
    }

    /// The sets that hold a gene which goes by any of `names`, whatever their letter case.
    pub fn holding(&self, names: &[&str]) -> Vec<usize> {
        let mut sets: Vec<usize> = names.iter().flat_map(|name| self.index.rows(&folded(name))).collect();
        sets.sort_unstable();
        sets.dedup();
        sets
    }
}
