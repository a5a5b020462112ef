//! What one call of a command has to work with.

use topicstream_store::{Memory, Watch};

/// The memory budget, and the means to show progress and to learn when to stop.
#[derive(Clone)]
pub struct Attempt {
    pub memory: Memory,
    pub watch: Watch,
}

impl Attempt {
    /// For work of which nothing can be kept halfway. Stopping it at the time limit would leave the
    /// next attempt no further on.
    #[must_use]
    pub fn without_deadline(&self) -> Self {
        Self { memory: self.memory.clone(), watch: self.watch.without_deadline() }
    }

    /// For work that only streams, and so needs no more than the least workable budget.
    #[must_use]
    pub fn streaming(&self) -> Self {
        Self { memory: self.memory.at_least_workable(), watch: self.watch.clone() }
    }
}
