//! What one call of a command has to work with.

use topicstream_engine::solver::team::Team;
use topicstream_store::{Memory, Watch};

/// The memory budget, and the means to show progress and to learn when to stop.
#[derive(Clone)]
pub struct Attempt {
    pub memory: Memory,
    pub watch: Watch,
    /// The processes that make this attempt together.
    pub team: Team,
}

impl Attempt {
    /// For work of which nothing can be kept halfway. Stopping it at the time limit would leave the
    /// next attempt no further on.
    #[must_use]
    pub fn without_deadline(&self) -> Self {
        Self { watch: self.watch.without_deadline(), ..self.clone() }
    }

    /// The watch for work that all the ranks do in step. No rank may stop by itself in the middle of that.
    pub fn watch_in_step(&self) -> Watch {
        if self.team.is_alone() { self.watch.clone() } else { self.watch.never_stopping() }
    }

    /// For work that only streams, and so needs no more than the least workable budget.
    #[must_use]
    pub fn streaming(&self) -> Self {
        Self { memory: self.memory.at_least_workable(), ..self.clone() }
    }
}
