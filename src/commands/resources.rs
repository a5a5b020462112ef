//! What a command may use, and how it is watched and stopped.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use topicstream_store::{Memory, Observer, Progress, Result, Watch, memory};

use super::available_memory::default_budget;
use crate::run::Attempt;
use crate::solver::team::{Ranks, Team};

/// Limits on a command, and the handles that follow and interrupt it. None of them changes its results.
#[derive(Clone)]
pub struct Resources {
    threads: usize,
    memory: u64,
    /// The memory of an interpreter that has started the program, and counts towards its limit.
    pub(crate) host_bytes: u64,
    checkpoint_every: Option<Duration>,
    deadline: Option<Instant>,
    stop: Arc<AtomicBool>,
    observer: Option<Arc<Observer>>,
    team: Team,
}

impl Default for Resources {
    /// All available threads, three quarters of the memory that the job's control group, Slurm or the
    /// machine allows, and no time limit.
    fn default() -> Self {
        Self {
            threads: std::thread::available_parallelism().map_or(1, usize::from),
            memory: default_budget(),
            host_bytes: 0,
            checkpoint_every: None,
            deadline: None,
            stop: Arc::default(),
            observer: None,
            team: Team::ALONE,
        }
    }
}

impl Resources {
    /// Uses at most this many threads, and at least one.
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
    pub fn max_time(self, limit: Duration) -> Self {
        Self { deadline: Instant::now().checked_add(limit), ..self }
    }

    /// Stops, with the work saved, once `flag` is raised.
    #[must_use]
    pub fn stop_flag(self, flag: Arc<AtomicBool>) -> Self {
        Self { stop: flag, ..self }
    }

    /// Tells `observer` of progress. It is called often, from any thread, and should return quickly.
    #[must_use]
    pub fn progress(self, observer: impl Fn(&Progress) + Send + Sync + 'static) -> Self {
        Self { observer: Some(Arc::new(observer)), ..self }
    }

    /// Shares a `fit`, a `resume` or a `convert` among `ranks`, all of which must make the same call. Other
    /// commands are not shared. The threads and the memory are lowered to this rank's share of its node, so
    /// set any limits of your own after this.
    #[must_use]
    pub fn ranks(self, ranks: Arc<dyn Ranks>) -> Self {
        let neighbours = ranks.count_on_this_node().max(1);
        // SAFETY: sysconf only reads a system setting.
        let processors =
            usize::try_from(unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) }).unwrap_or(usize::MAX);
        // A rank that is bound to some processors has its share already.
        let threads = self.threads.min(processors / neighbours).max(1);
        Self { threads, memory: self.memory / neighbours as u64, team: Team::of(ranks), ..self }
    }

    /// Runs one attempt at a command, on threads of its own.
    pub(crate) fn attempt<T: Send>(&self, work: impl FnOnce(&Attempt) -> Result<T> + Send) -> Result<T> {
        let watch =
            Watch::new(Arc::clone(&self.stop), self.deadline, self.checkpoint_every, self.observer.clone());
        memory::on_threads(self.threads, || {
            work(&Attempt {
                memory: Memory::beside_host(self.memory, self.host_bytes),
                watch,
                team: self.team.clone(),
            })
        })
    }
}
