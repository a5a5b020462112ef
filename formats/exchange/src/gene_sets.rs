//! Gene sets in the GMT format: on each line a name, a description, and then the genes.

use std::path::Path;

use topicstream_store::memory::Held;
use topicstream_store::{Error, Memory, Result};

use crate::names::{NameIndex, standard};
use crate::text::Records;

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

/// Calls `visit` with the name and the genes of each set. A line of one field is a title.
fn each_set(path: &Path, mut visit: impl FnMut(&str, &[&str])) -> Result<()> {
    let mut records = Records::open_names(path)?;
    while let Some(record) = records.advance()? {
        if let [name, _description, genes @ ..] = &record.fields().collect::<Vec<_>>()[..] {
            // Enrichr may add a weight after a comma.
            visit(
                name,
                &genes
                    .iter()
                    .filter_map(|gene| gene.split(',').next())
                    .filter(|gene| !gene.is_empty())
                    .collect::<Vec<_>>(),
            );
        }
    }
    Ok(())
}

impl GeneSets {
    /// Reads a file, which may be compressed.
    pub fn read(path: &Path, memory: &Memory) -> Result<Self> {
        let mut members = 0;
        let mut name_bytes = 0;
        each_set(path, |name, genes| {
            members += genes.len();
            name_bytes += name.len() + 2 * size_of::<String>();
        })?;
        if members == 0 {
            return Err(Error::input(
                path,
                "holds no gene sets",
                "give a GMT file: on each line a name, a description and the genes, separated by tabs",
            ));
        }
        let _held = memory.hold(members * NameIndex::BYTES_PER_NAME + name_bytes, "the gene sets")?;
        let mut names = Vec::new();
        let mut examples = Vec::new();
        let index = NameIndex::build(members, |add| {
            each_set(path, |name, genes| {
                genes.iter().for_each(|gene| add(&folded(gene), 0, names.len()));
                examples.extend(genes.iter().take(3 - examples.len()).map(|&gene| gene.to_owned()));
                names.push(name.to_owned());
            })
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
