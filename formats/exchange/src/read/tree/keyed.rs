//! Since version 0.14, anndata may number the members of a dictionary or a data frame, and list their names apart.
//! This shows such groups under their names, as all earlier layouts have them.

use std::path::{Path, PathBuf};

use topicstream_store::{Memory, Result};

use super::{Column, Grid, Group, NamedColumns};
use crate::read::compressed::{Number, NumberStream};
use crate::table;

/// What earlier layouts call the index of a data frame.
const INDEX: &str = "_index";

/// A group of an AnnData.
pub struct Keyed<G> {
    group: G,
    /// The name of each member and what it is stored as, if the members are numbered.
    numbered: Option<Vec<(String, String)>>,
}

impl<'a, G: Group<'a>> Keyed<G> {
    /// The root of a file, whose own members are never numbered.
    pub fn root(group: G) -> Self {
        Self { group, numbered: None }
    }

    /// `None` if the list of names cannot be read.
    fn new(group: G) -> Option<Self> {
        let encoding = [group.attribute("encoding-type"), group.attribute("encoding-version")].concat();
        let (attribute, array, prefix) = match encoding.join(" ").as_str() {
            "dataframe 0.3.0" => ("df:columns", "columns", "column"),
            "dict 0.2.0" => ("dict:keys", "keys", "item"),
            _ => return Some(Self::root(group)),
        };
        let mut names = group.attribute(attribute);
        if group.has(array) {
            let column = group.required_column(array).ok()?;
            if column.len > 0 {
                names = table::as_strings(&column.read(0..column.len).ok()?, group.path()).ok()?;
            }
        }
        let index = group.attribute("df:index").first().and_then(|place| place.parse::<usize>().ok());
        if let Some(name) = index.and_then(|place| names.get_mut(place)) {
            INDEX.clone_into(name);
        }
        let numbered = names.into_iter().zip(0..).map(|(name, place)| (name, format!("{prefix}_{place}")));
        Some(Self { group, numbered: Some(numbered.collect()) })
    }

    /// The path under which `name` is stored. The name of a numbered member may itself hold slashes.
    fn stored(&self, name: &str) -> String {
        if let Some(member) = self.numbered.iter().flatten().find(|member| member.0 == name) {
            return member.1.clone();
        }
        let within = |(first, rest): (&str, &str)| {
            Some(format!("{}/{}", self.stored(first), self.group(first)?.stored(rest)))
        };
        name.split_once('/').and_then(within).unwrap_or_else(|| name.to_owned())
    }
}

impl<'a, G: Group<'a>> Group<'a> for Keyed<G> {
    fn path(&self) -> &'a Path {
        self.group.path()
    }

    fn memory(&self) -> &'a Memory {
        self.group.memory()
    }

    fn has(&self, name: &str) -> bool {
        self.group.has(&self.stored(name))
    }

    fn members(&self) -> Vec<String> {
        match &self.numbered {
            Some(members) => members.iter().map(|member| member.0.clone()).collect(),
            None => self.group.members(),
        }
    }

    fn group(&self, name: &str) -> Option<Self> {
        Self::new(self.group.group(&self.stored(name))?)
    }

    fn attribute(&self, name: &str) -> Vec<String> {
        self.group.attribute(name)
    }

    fn single_text(&self, name: &str) -> Option<String> {
        self.group.single_text(&self.stored(name))
    }

    fn column(&self, name: &str) -> Result<Option<Column<'a>>> {
        self.group.column(&self.stored(name))
    }

    fn fields(&self, name: &str) -> Result<NamedColumns<'a>> {
        self.group.fields(&self.stored(name))
    }

    fn numbers<T: Number>(&self, name: &str) -> Result<Box<dyn NumberStream<T> + 'a>> {
        self.group.numbers(&self.stored(name))
    }

    fn grid(&self, name: &str) -> Result<Option<Grid<'a>>> {
        self.group.grid(&self.stored(name))
    }

    fn linked_files(&self) -> Vec<PathBuf> {
        self.group.linked_files()
    }
}
