//! What a command may use, and how it is watched and stopped.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use topicstream_engine::solver::team::{Ranks, Team};
use topicstream_store::{Deadline, Memory, Observer, Progress, Result, Watch, memory};

use super::available_memory::default_budget;
use crate::run::Attempt;

/// Limits on a command, and the handles that follow and interrupt it. None of them changes its results.
#[derive(Clone)]
pub struct Resources {
    threads: usize,
    memory: u64,
    /// The memory of an interpreter that has started the program, and counts towards its limit.
    pub(crate) host_bytes: u64,
    checkpoint_every: Option<Duration>,
    deadline: Deadline,
    stop: Arc<AtomicBool>,
    observer: Option<Arc<Observer>>,
    team: Team,
    /// A warning that the ranks cannot use their node, unless so few threads have been asked for.
    idle_note: Option<String>,
}

/// The processors of this node, whether or not this process may use them.
fn node_processors() -> usize {
    // SAFETY: sysconf only reads a system setting.
    usize::try_from(unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) }).unwrap_or(usize::MAX)
}

/// The processors that this process is bound to.
fn bound_processors() -> usize {
    #[cfg(target_os = "linux")]
    // SAFETY: an all-zero set is valid, and the call writes no more than its size.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        if libc::sched_getaffinity(0, size_of_val(&set), &mut set) == 0 {
            return libc::CPU_COUNT(&set) as usize;
        }
    }
    node_processors()
}

/// What to tell the user if `ranks` on a node, which may each run on `allowed` of its processors, leave half or
/// more of those `granted` to the job idle.
fn idle_warning(ranks: usize, allowed: usize, granted: usize) -> Option<String> {
    let used = ranks * allowed;
    (2 * used <= granted).then(|| {
        format!(
            "the ranks on this node are bound to {used} of its {granted} processors, and the rest stay idle; \
            start them with mpiexec --bind-to none, or with srun --cpus-per-task"
        )
    })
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
            deadline: Deadline::Never,
            stop: Arc::default(),
            observer: None,
            team: Team::ALONE,
            idle_note: None,
        }
    }
}

impl Resources {
    /// Uses at most this many threads, and at least one.
    #[must_use]
    pub fn threads(self, threads: usize) -> Self {
        Self {
            threads: threads.max(1),
            idle_note: self.idle_note.filter(|_| threads > bound_processors()),
            ..self
        }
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
        Self { deadline: Deadline::after(limit), ..self }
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
        let granted = std::env::var("SLURM_CPUS_ON_NODE").ok().and_then(|count| count.parse().ok());
        let idle_note = idle_warning(neighbours, bound_processors(), granted.unwrap_or_else(node_processors));
        // A rank that is bound to some processors has its share already.
        let threads = self.threads.min(node_processors() / neighbours).max(1);
        Self { threads, memory: self.memory / neighbours as u64, team: Team::of(ranks), idle_note, ..self }
    }

    /// Runs one attempt at a command, on threads of its own.
    pub(crate) fn attempt<T: Send>(&self, work: impl FnOnce(&Attempt) -> Result<T> + Send) -> Result<T> {
        self.idle_note.iter().for_each(|note| log::warn!("{note}"));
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ranks_that_leave_half_of_a_node_idle_are_warned() {
        assert!(idle_warning(1, 1, 64).is_some_and(|note| note.contains("1 of its 64")));
        assert!(idle_warning(1, 32, 64).is_some());
        assert_eq!(
            [idle_warning(1, 64, 64), idle_warning(2, 32, 64), idle_warning(3, 16, 64)],
            [None, None, None]
        );
    }
}
