//! How long work is told to stop, and how it reports progress.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use crate::{Error, Result};

/// Where a task stands.
pub struct Progress<'a> {
    /// What is being done.
    pub task: &'a str,
    /// Units finished.
    pub done: u64,
    /// Units expected, or 0 if unknown.
    pub total: u64,
    /// Figures to show beside the bar.
    pub detail: &'a str,
}

type Observer = dyn Fn(&Progress) + Send + Sync;

/// A stop flag, a deadline and a progress observer, handed to all long work.
#[derive(Clone, Default)]
pub struct Watch {
    /// Raised to ask for a stop.
    pub stop: Arc<AtomicBool>,
    /// When to stop without being asked.
    pub deadline: Option<Instant>,
    /// Told of progress.
    pub observer: Option<Arc<Observer>>,
}

impl Watch {
    /// Whether work should end now.
    pub fn stopping(&self) -> bool {
        self.stop.load(Ordering::Relaxed) || self.deadline.is_some_and(|d| Instant::now() >= d)
    }

    /// Fails with [`crate::ErrorKind::Stopped`] if work should end now.
    pub fn check(&self) -> Result<()> {
        if self.stopping() { Err(Error::stopped()) } else { Ok(()) }
    }

    /// Reports progress.
    pub fn show(&self, task: &str, done: u64, total: u64, detail: &str) {
        if let Some(observer) = &self.observer {
            observer(&Progress { task, done, total, detail });
        }
    }

    /// Reports progress, then does [`Self::check`].
    pub fn step(&self, task: &str, done: usize, total: usize) -> Result<()> {
        self.show(task, done as u64, total as u64, "");
        self.check()
    }
}
