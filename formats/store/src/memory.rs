//! The memory budget of one command. Whatever grows with the data is held here before it is allocated.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::error::{describe_parts, human_bytes};
use crate::{Error, Result};

/// The program's code and stacks, and the fixed buffers of the table readers and writers.
const PROGRAM: u64 = 40_000_000;
/// The program, and the smallest buffers that a conversion works with.
const WORKABLE: u64 = 64_000_000;
/// Buffers beyond this size make nothing faster, so they stay below it under any budget.
const MOST_SPARE: u64 = 2_000_000_000;

/// A limit, and what is held of it. Clones share the account.
#[derive(Clone)]
pub struct Memory {
    limit: u64,
    host: u64,
    /// The bytes held for each purpose.
    account: Arc<Mutex<Vec<(u64, String)>>>,
}

/// A share of the budget, which is given back when this is dropped.
#[must_use]
pub struct Held {
    memory: Memory,
    /// Places in the account, and the bytes held at each.
    shares: Vec<(usize, u64)>,
}

fn total(account: &[(u64, String)]) -> u64 {
    account.iter().fold(0, |sum, part| sum.saturating_add(part.0))
}

impl Memory {
    /// A budget of `limit` bytes, of which the program itself holds a part.
    pub fn new(limit: u64) -> Self {
        Self::beside_host(limit, 0)
    }

    /// The same, where the program runs within another that holds `host` bytes.
    pub fn beside_host(limit: u64, host: u64) -> Self {
        Self { limit, host, account: Arc::new(Mutex::new(vec![(PROGRAM + host, "the program".to_owned())])) }
    }

    /// A budget that refuses nothing, for tests and benchmarks.
    pub fn unlimited() -> Self {
        Self::new(u64::MAX)
    }

    /// For commands that only stream: a limit that not even the program fits in is raised, with a
    /// warning, instead of being refused.
    #[must_use]
    pub fn at_least_workable(&self) -> Self {
        let workable = WORKABLE + self.host;
        if self.limit < workable {
            let least = human_bytes(workable);
            log::warn!("the memory limit is below the {least} that any command needs; keeping to {least}");
        }
        Self { limit: self.limit.max(workable), ..self.clone() }
    }

    /// A separate budget with the same limit, in which what is held now stays held. It serves to try
    /// out the needs of a later step.
    #[must_use]
    pub fn snapshot(&self) -> Self {
        Self { account: Arc::new(Mutex::new(self.account().clone())), ..*self }
    }

    fn account(&self) -> MutexGuard<'_, Vec<(u64, String)>> {
        self.account.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The bytes that buffers may take now.
    pub fn spare(&self) -> usize {
        self.unheld().min(MOST_SPARE) as usize
    }

    fn unheld(&self) -> u64 {
        self.limit.saturating_sub(total(&self.account()))
    }

    /// Holds `bytes` for `purpose`, or refuses.
    pub fn hold(&self, bytes: usize, purpose: &str) -> Result<Held> {
        self.hold_all(&[(bytes, purpose)])
    }

    /// Holds all of `parts` or none, so that a refusal states the whole need.
    pub fn hold_all(&self, parts: &[(usize, &str)]) -> Result<Held> {
        let mut account = self.account();
        let mut planned = account.clone();
        let mut shares = Vec::new();
        for &(bytes, purpose) in parts {
            let place = planned.iter().position(|part| part.1 == purpose).unwrap_or_else(|| {
                planned.push((0, purpose.to_owned()));
                planned.len() - 1
            });
            planned[place].0 = planned[place].0.saturating_add(bytes as u64);
            shares.push((place, bytes as u64));
        }
        let needed = total(&planned);
        if needed > self.limit {
            return Err(Error::NotEnoughMemory { needed, allowed: self.limit, parts: large_parts(planned) });
        }
        *account = planned;
        Ok(Held { memory: self.clone(), shares })
    }

    /// Logs what is held, at the debug level.
    pub fn log_plan(&self) {
        let account = self.account().clone();
        let needed = human_bytes(total(&account));
        let parts = describe_parts(&large_parts(account));
        log::debug!("memory plan: {parts}; {needed} of {} allowed", human_bytes(self.limit));
    }

    /// Holds `parts`, and runs `work` on as many of the threads as can have `per_thread` bytes each.
    /// The threads take at most half of what is left, unless there is only one.
    pub fn run_within<T: Send>(
        &self,
        parts: &[(usize, &str)],
        per_thread: usize,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        erasing(work, |work| self.run_erased(parts, per_thread, work))
    }

    /// Runs `work`, which has this many `pieces` that take `bytes` each, with as many at a time as memory allows. The
    /// memory for one must be held already. So a step with large pieces does not take threads from the rest of a command.
    pub fn run_pieces<T: Send>(
        &self,
        pieces: usize,
        bytes: usize,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        let wanted = pieces.clamp(1, rayon::current_num_threads());
        let (threads, _others) = self.hold_further_threads(wanted, bytes)?;
        erasing(work, |work| on_fewer_threads(threads, wanted, work))
    }

    fn run_erased(&self, parts: &[(usize, &str)], per_thread: usize, work: Work) -> Result<()> {
        let _first = self.hold_all(&[parts, &[(per_thread, BUFFERS)]].concat())?;
        let wanted = rayon::current_num_threads();
        let (threads, _others) = self.hold_further_threads(wanted, per_thread)?;
        self.log_plan();
        on_fewer_threads(threads, wanted, work)
    }

    /// How many of the `wanted` threads can have `per_thread` bytes each, and the memory of all but the first.
    fn hold_further_threads(&self, wanted: usize, per_thread: usize) -> Result<(usize, Held)> {
        let more = (self.unheld() / 2 / per_thread.max(1) as u64).min(wanted as u64 - 1) as usize;
        Ok((more + 1, self.hold(more * per_thread, BUFFERS)?))
    }
}

/// Runs `work` on a pool of its own if there is memory for fewer `threads` than are `wanted`.
fn on_fewer_threads(threads: usize, wanted: usize, work: Work) -> Result<()> {
    if threads == wanted {
        return work();
    }
    log::debug!("using {threads} of {wanted} threads, to stay within the memory limit");
    on_own_pool(threads, work)
}

const BUFFERS: &str = "the threads' buffers";

type Work<'a> = Box<dyn FnOnce() -> Result<()> + Send + 'a>;

/// Has `run` call `work` without knowing its type, so that `run` and rayon's pools are compiled only once.
fn erasing<T: Send>(
    work: impl FnOnce() -> Result<T> + Send,
    run: impl FnOnce(Work) -> Result<()>,
) -> Result<T> {
    let mut outcome = None;
    run(Box::new(|| work().map(|value| outcome = Some(value))))?;
    Ok(outcome.expect("the work has succeeded"))
}

/// The parts worth naming in a message, the largest first.
fn large_parts(mut account: Vec<(u64, String)>) -> Vec<(u64, String)> {
    account.retain(|part| part.0 >= 500_000);
    account.sort_by_key(|part| std::cmp::Reverse(part.0));
    account
}

/// Runs `work` on a pool of its own.
pub fn on_threads<T: Send>(threads: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    erasing(work, |work| on_own_pool(threads, work))
}

fn on_own_pool(threads: usize, work: Work) -> Result<()> {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().map_err(|e| {
        let remedy = crate::message!["lower ", crate::option("threads")];
        Error::setting(format!("cannot start {threads} threads: {e}"), remedy)
    })?;
    pool.install(work)
}

impl Held {
    /// Raises the amount of a share that has one purpose, for something that grows as it is read.
    pub fn grow_to(&mut self, bytes: usize) -> Result<()> {
        let (place, held) = self.shares[0];
        if bytes as u64 > held {
            let purpose = self.memory.account()[place].1.clone();
            let mut more = self.memory.hold(bytes - held as usize, &purpose)?;
            more.shares.clear();
            self.shares[0].1 = bytes as u64;
        }
        Ok(())
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let mut account = self.memory.account();
        self.shares
            .iter()
            .for_each(|&(place, bytes)| account[place].0 = account[place].0.saturating_sub(bytes));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_pieces_get_fewer_threads_only_while_they_run() {
        let memory = Memory::unlimited();
        let _rest = memory.hold((memory.unheld() - 6000) as usize, "the rest").unwrap();
        let threads = |pieces, bytes| memory.run_pieces(pieces, bytes, || Ok(rayon::current_num_threads()));
        let found = on_threads(8, || {
            Ok([threads(16, 1000)?, threads(16, 9000)?, threads(4, 1000)?, threads(16, 10)?])
        });
        assert_eq!((found.unwrap(), memory.unheld()), ([4, 1, 8, 8], 6000));
    }

    #[test]
    fn a_refusal_states_an_amount_that_is_enough_and_holds_nothing() {
        let parts = [(30_000_000, "names"), (50_000_000, "factors")];
        let memory = Memory::new(100_000_000);
        let Err(Error::NotEnoughMemory { needed, .. }) = memory.hold_all(&parts) else {
            panic!("not refused")
        };
        assert_eq!((needed, memory.spare()), (120_000_000, 60_000_000));
        assert!(Memory::new(needed).hold_all(&parts).is_ok());
    }

    #[test]
    fn threads_give_way_to_the_limit() {
        let memory = Memory::new(100_000_000);
        let threads =
            on_threads(16, || memory.run_within(&[], 10_000_000, || Ok(rayon::current_num_threads())));
        assert_eq!((threads.unwrap(), memory.spare()), (3, 60_000_000));
    }
}
