//! The warnings of a contrast, which its report repeats.

use std::cell::RefCell;

#[derive(Default)]
pub struct Cautions(RefCell<Vec<String>>);

impl Cautions {
    pub fn warn(&self, text: String) {
        log::warn!("{text}");
        self.0.borrow_mut().push(text);
    }

    pub fn take(&self) -> Vec<String> {
        self.0.take()
    }
}
