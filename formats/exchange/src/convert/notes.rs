//! What the user should know about a conversion: said now, and kept in the store.

use std::path::Path;

#[derive(Default)]
pub(super) struct Notes(pub Vec<String>);

impl Notes {
    pub fn add(&mut self, note: String) {
        log::info!("{note}");
        self.0.push(note);
    }

    pub fn about(&mut self, input: &Path, note: &str) {
        self.add(format!("{}: {note}", input.file_name().unwrap_or(input.as_os_str()).display()));
    }
}
