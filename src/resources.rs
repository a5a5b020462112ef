//! What a task may use: threads, memory and time.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use topicstream_formats::{Error, Result, Watch};

/// Limits on a task. None of them changes its results.
#[derive(Clone)]
pub struct Resources {
    pub(crate) threads: usize,
    pub(crate) memory: u64,
    pub(crate) checkpoint_every: Option<Duration>,
    pub(crate) watch: Watch,
}

impl Default for Resources {
    /// All available threads, 2 GB, and no time limit.
    fn default() -> Self {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        Self { threads, memory: 2_000_000_000, checkpoint_every: None, watch: Watch::default() }
    }
}

impl Resources {
    /// Uses this many threads, and at least one.
    #[must_use]
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: threads.max(1), ..self }
    }

    /// Keeps resident memory within this many bytes.
    #[must_use]
    pub fn memory(self, bytes: u64) -> Self {
        Self { memory: bytes, ..self }
    }

    /// Saves a checkpoint this often. The default is a minute, or longer if saving would otherwise
    /// take over 2% of the time.
    #[must_use]
    pub fn checkpoint_every(self, interval: Duration) -> Self {
        Self { checkpoint_every: Some(interval), ..self }
    }

    /// Stops, with the work saved, this long from now.
    #[must_use]
    pub fn max_time(mut self, limit: Duration) -> Self {
        self.watch.deadline = Instant::now().checked_add(limit);
        self
    }

    /// Stops, with the work saved, once `flag` is raised.
    #[must_use]
    pub fn stop_flag(mut self, flag: Arc<AtomicBool>) -> Self {
        self.watch.stop = flag;
        self
    }

    /// Runs `task` on a pool of its own.
    pub(crate) fn install<T: Send>(&self, task: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(self.threads).build();
        pool.map_err(|e| {
            Error::setting(format!("cannot start {} threads: {e}", self.threads), "lower --threads")
        })?
        .install(task)
    }
}

/// A size for people, in powers of 1000.
pub(crate) fn human_bytes(bytes: u64) -> String {
    indicatif::DecimalBytes(bytes).to_string()
}
