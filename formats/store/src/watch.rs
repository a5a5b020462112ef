//! How long work is told to save and to stop, and how it reports progress.
//!
//! A stop flag is obeyed everywhere. A deadline is obeyed only where that leaves the next attempt
//! further on than this one began, so that repeating a command always ends.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::{Error, Result};

/// A kill loses at most about this much work by default.
const DEFAULT_SAVE_INTERVAL: Duration = Duration::from_secs(60);
/// By default, saves are at least this many times their own cost apart, so they take 2% of the time.
const COST_RATIO: u32 = 50;

/// A pass is paused for a save only once that is this much overdue, since pausing idles threads.
pub const PATIENCE: Duration = Duration::from_secs(10);

/// Where a task stands.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// What is being done, in words for people.
    pub task: &'a str,
    /// Units finished.
    pub done: u64,
    /// Units expected, or 0 if unknown.
    pub total: u64,
    /// Figures to show beside a bar.
    pub detail: &'a str,
}

/// Is told of progress, from any thread.
pub type Observer = dyn Fn(&Progress) + Send + Sync;

/// When an attempt is to stop by itself.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Deadline {
    /// It runs to the end.
    #[default]
    Never,
    /// At this time, or a little later if preparing has taken nearly all of it.
    At(Instant),
    /// At the first point that keeps some work, however slow the machine is.
    FirstAdvance,
}

impl Deadline {
    /// The deadline of an attempt that may take `limit` from now.
    pub fn after(limit: Duration) -> Self {
        if limit.is_zero() {
            Self::FirstAdvance
        } else {
            Instant::now().checked_add(limit).map_or(Self::Never, Self::At)
        }
    }

    fn has_passed(self) -> bool {
        match self {
            Self::Never => false,
            Self::At(end) => Instant::now() >= end,
            Self::FirstAdvance => true,
        }
    }
}

#[derive(Clone, Default)]
struct Clock {
    deadline: Deadline,
    next_save: Option<Instant>,
    /// Whether a stop now would keep some work of this attempt.
    has_advanced: bool,
}

/// The stop flag, deadline and progress observer of one attempt at a command.
#[derive(Clone, Default)]
pub struct Watch {
    stop: Arc<AtomicBool>,
    observer: Option<Arc<Observer>>,
    save_interval: Option<Duration>,
    clock: Arc<Mutex<Clock>>,
}

impl Watch {
    /// Starts an attempt.
    pub fn new(
        stop: Arc<AtomicBool>,
        deadline: Deadline,
        save_interval: Option<Duration>,
        observer: Option<Arc<Observer>>,
    ) -> Self {
        let next_save = Instant::now().checked_add(save_interval.unwrap_or(DEFAULT_SAVE_INTERVAL));
        let clock = Arc::new(Mutex::new(Clock { deadline, next_save, ..Clock::default() }));
        Self { stop, observer, save_interval, clock }
    }

    /// For work of which nothing can be kept halfway: it obeys only the stop flag, and never saves.
    #[must_use]
    pub fn without_deadline(&self) -> Self {
        Self { clock: Arc::default(), ..self.clone() }
    }

    /// For work that may not end by itself, since other processes depend on it: it only shows progress.
    #[must_use]
    pub fn never_stopping(&self) -> Self {
        Self { stop: Arc::default(), ..self.without_deadline() }
    }

    fn clock(&self) -> MutexGuard<'_, Clock> {
        self.clock.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether work that can be saved where it stands should end now.
    pub fn should_pause(&self) -> bool {
        self.stop.load(Ordering::Relaxed) || self.clock().deadline.has_passed()
    }

    /// Whether work that would have to be done again should end now.
    pub fn should_abandon(&self) -> bool {
        let has_advanced = self.clock().has_advanced;
        self.stop.load(Ordering::Relaxed) || (has_advanced && self.should_pause())
    }

    /// Fails with [`Error::Stopped`] if [`Self::should_abandon`].
    pub fn check(&self) -> Result<()> {
        if self.should_abandon() { Err(Error::Stopped) } else { Ok(()) }
    }

    /// Notes that some work of this attempt will be kept, whenever it stops.
    pub fn note_advance(&self) {
        self.clock().has_advanced = true;
    }

    /// Notes that this attempt has spent the time since `began` on what every attempt must repeat.
    /// If that left little time, it gets half as long again for work that can be kept.
    pub fn allow_for_preparation(&self, began: Instant) {
        let mut clock = self.clock();
        if let Clock { deadline: Deadline::At(end), has_advanced: false, .. } = &mut *clock {
            *end = (Instant::now() + began.elapsed() / 2).max(*end);
        }
    }

    /// Whether a save has been due for at least `margin`.
    pub fn is_save_overdue(&self, margin: Duration) -> bool {
        self.clock().next_save.and_then(|due| Instant::now().checked_duration_since(due)) >= Some(margin)
    }

    /// Saves, and plans the next save.
    pub fn save(&self, save: impl FnOnce() -> Result<()>) -> Result<()> {
        let began = Instant::now();
        save()?;
        log::debug!("checkpoint saved in {:.3} s", began.elapsed().as_secs_f64());
        let interval = self.save_interval.unwrap_or(DEFAULT_SAVE_INTERVAL.max(began.elapsed() * COST_RATIO));
        self.clock().next_save = Instant::now().checked_add(interval);
        Ok(())
    }

    /// To be called after each unit of work. Saves if that is due or the work should end, and in the
    /// second case fails with [`Error::Stopped`].
    pub fn save_point(&self, save: impl FnOnce() -> Result<()>) -> Result<()> {
        let should_pause = self.should_pause();
        if should_pause || self.is_save_overdue(Duration::ZERO) {
            self.save(save)?;
            self.note_advance();
        }
        if should_pause { Err(Error::Stopped) } else { Ok(()) }
    }

    /// Reports progress, with figures to show beside it.
    pub fn show_detail(&self, task: &str, done: u64, total: u64, detail: &str) {
        if let Some(observer) = &self.observer {
            observer(&Progress { task, done, total, detail });
        }
    }

    /// Reports progress.
    pub fn show(&self, task: &str, done: usize, total: usize) {
        self.show_detail(task, done as u64, total as u64, "");
    }

    /// Reports progress as a share of the task.
    pub fn show_share(&self, task: &str, share: f64) {
        self.show(task, (share * 1e3) as usize, 1000);
    }

    /// Reports the progress of work that cannot be saved, then does [`Self::check`].
    pub fn step(&self, task: &str, done: usize, total: usize) -> Result<()> {
        self.show(task, done, total);
        self.check()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_abandons_nothing_until_something_is_kept() {
        let watch = Watch::new(Arc::default(), Deadline::At(Instant::now()), None, None);
        assert!(watch.should_pause() && watch.check().is_ok());
        let mut saves = 0;
        assert!(watch.save_point(|| Ok(()).inspect(|()| saves += 1)).is_err());
        assert!(saves == 1 && watch.check().is_err() && watch.without_deadline().check().is_ok());
    }

    #[test]
    fn preparing_earns_more_time_unless_there_was_none_at_all() {
        let long_ago = Instant::now().checked_sub(Duration::from_secs(20)).unwrap();
        let [short, none] = [Deadline::At(long_ago), Deadline::after(Duration::ZERO)]
            .map(|deadline| Watch::new(Arc::default(), deadline, None, None));
        short.allow_for_preparation(long_ago);
        none.allow_for_preparation(long_ago);
        assert!(
            matches!(short.clock().deadline, Deadline::At(end) if end >= long_ago + Duration::from_secs(30))
        );
        assert!(none.should_pause());
    }
}
