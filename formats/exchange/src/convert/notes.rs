//! What the user should know about a conversion: said now, and kept in the store.

use std::path::Path;

#[derive(Default)]
pub(super) struct Notes {
    pub all: Vec<String>,
    is_unspoken: bool,
}

impl Notes {
    /// For a reading that the user has not asked for.
    pub fn unspoken() -> Self {
        Self { all: Vec::new(), is_unspoken: true }
    }

    pub fn add(&mut self, note: String) {
        if !self.is_unspoken {
            log::info!("{note}");
        }
        self.all.push(note);
    }

    /// Adds notes on inputs. One that several inputs share is said once.
    pub fn about_each<'a>(&mut self, notes: impl IntoIterator<Item = (&'a Path, &'a str)>) {
        let mut inputs = indexmap::IndexMap::<&str, (&Path, usize)>::new();
        notes.into_iter().for_each(|(input, note)| inputs.entry(note).or_insert((input, 0)).1 += 1);
        for (note, (first, count)) in inputs {
            let others = if count > 1 { format!(" (and {} more inputs)", count - 1) } else { String::new() };
            self.about(first, &format!("{note}{others}"));
        }
    }

    pub fn about(&mut self, input: &Path, note: &str) {
        self.add(format!("{}: {note}", input.file_name().unwrap_or(input.as_os_str()).display()));
    }
}
