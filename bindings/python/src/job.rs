//! What Python sees of a command while it runs on another thread: its progress, its messages and its stop flag.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use log::{Level, LevelFilter, Log, Metadata, Record};
use pyo3::prelude::*;
use topicstream::commands::options::Limits;
use topicstream::{Progress, Resources};

use crate::arguments::Arguments;
use crate::errors::raised;

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Keeps the library's messages until Python takes them, so that no worker waits for the interpreter.
struct Mailbox(Mutex<Vec<(u8, String)>>);

static MAILBOX: Mailbox = Mailbox(Mutex::new(Vec::new()));

impl Log for Mailbox {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with("topicstream")
    }

    fn log(&self, record: &Record) {
        let python_level = match record.level() {
            Level::Error | Level::Warn => 30,
            Level::Info => 20,
            Level::Debug | Level::Trace => 10,
        };
        if self.enabled(record.metadata()) {
            lock(&self.0).push((python_level, record.args().to_string()));
        }
    }

    fn flush(&self) {}
}

/// The messages since the last call, each with its level in Python's `logging`.
#[pyfunction]
pub fn take_messages() -> Vec<(u8, String)> {
    std::mem::take(&mut lock(&MAILBOX.0))
}

/// The task, the units done and expected, and figures to show.
type Standing = (String, u64, u64, String);

/// One call of a command.
#[pyclass(frozen)]
#[derive(Default)]
pub struct Job {
    stop: Arc<AtomicBool>,
    standing: Arc<Mutex<Option<Standing>>>,
}

#[pymethods]
impl Job {
    #[new]
    fn new() -> Self {
        if log::set_logger(&MAILBOX).is_ok() {
            log::set_max_level(LevelFilter::Debug);
        }
        Self::default()
    }

    /// Asks the command to save its work and end.
    fn stop(&self) {
        self.stop.store(true, Ordering::Relaxed);
    }

    fn standing(&self) -> Option<Standing> {
        lock(&self.standing).clone()
    }
}

impl Job {
    pub fn stop_flag(&self) -> Arc<AtomicBool> {
        Arc::clone(&self.stop)
    }

    fn resources(&self, arguments: &Arguments) -> PyResult<Resources> {
        let standing = Arc::clone(&self.standing);
        let resources = Resources::default().stop_flag(self.stop_flag()).progress(move |now: &Progress| {
            *lock(&standing) = Some((now.task.to_owned(), now.done, now.total, now.detail.to_owned()));
        });
        Ok(arguments.options::<Limits>()?.apply(resources))
    }

    /// Runs `command` without the GIL. The arguments that are left must all be limits on its resources.
    pub fn run<T: Send>(
        &self,
        arguments: Arguments,
        command: impl FnOnce(&Resources) -> topicstream::Result<T> + Send,
    ) -> PyResult<T> {
        let py = arguments.py();
        let resources = self.resources(&arguments)?;
        arguments.finish()?;
        py.detach(|| command(&resources)).map_err(|error| raised(py, &error))
    }
}
