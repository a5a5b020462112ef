//! Streams a chunk file through bounded stages: read ahead, decode and solve, reduce in order.
//!
//! A reader thread maps windows of chunks and queues jobs. Every thread of the current rayon pool
//! takes jobs, and decodes each line just before it solves it. Results are reduced in job order, so
//! sums do not depend on the number of threads. A window is unmapped once its last job is reduced.
//! No maths happens here.

use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use crossbeam::channel::{Receiver, Sender, bounded};
use topicstream_store::chunks::{ChunkFile, Window};
use topicstream_store::{Error, Result};

/// A window holds one job, and further chunks while it stays within both of these. That makes mapping
/// rare for small chunks, and keeps the work between two chances to pause below a second.
const WINDOW_BYTES: u64 = 2 << 20;
const WINDOW_NONZEROS: u64 = 1 << 20;
/// Windows mapped at once, beyond one per thread: one being read, and one ready.
pub const READ_AHEAD: usize = 2;
/// Small matrices have many jobs in a window. This many keep any number of threads supplied.
const QUEUED_JOBS: usize = 256;

/// The most bytes in a window, given the bytes of the largest job.
pub fn window_bytes(largest_job: u64) -> u64 {
    largest_job.max(WINDOW_BYTES)
}

/// Adjacent chunks, and what the worker needs for them.
pub struct Job<P> {
    pub chunks: Range<usize>,
    /// Whether the pass may pause before this job.
    pub may_pause: bool,
    /// The chunks from this job's up to this one are all wanted, so its window may take them in.
    pub wanted_until: usize,
    pub payload: P,
}

/// A mapped window. It holds one of the limited slots until it is dropped.
struct Lease<'a> {
    window: Window<'a>,
    end: usize,
    slots: &'a Receiver<()>,
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let _ = self.slots.try_recv();
    }
}

enum Failure {
    Error(Error),
    Panic(Box<dyn std::any::Any + Send>),
}

/// The last stage: results that are waiting for their turn.
struct Reducer<'a, R, F> {
    reduce: F,
    next: usize,
    waiting: BTreeMap<usize, (R, Arc<Lease<'a>>)>,
    failure: Option<Failure>,
}

type Queued<'a, P> = (usize, Job<P>, Arc<Lease<'a>>);

/// The first stage. Returns the chunk before which it paused, if it did.
fn read_ahead<'a, P>(
    file: &'a ChunkFile,
    jobs: impl Iterator<Item = Job<P>>,
    pause: impl Fn(usize) -> bool,
    failed: &AtomicBool,
    slots: &'a (Sender<()>, Receiver<()>),
    queue: Sender<Queued<'a, P>>,
) -> Result<Option<usize>> {
    let mut current: Option<Arc<Lease>> = None;
    for (number, job) in jobs.enumerate() {
        // The first job always runs, so that a pass which keeps pausing still ends.
        if failed.load(Ordering::Relaxed) || (number > 0 && job.may_pause && pause(job.chunks.start)) {
            return Ok(Some(job.chunks.start));
        }
        let lease = match current.take().filter(|lease| job.chunks.end <= lease.end) {
            Some(lease) => lease,
            None => {
                let mut bytes = 0;
                let mut nonzeros = 0;
                let fitting = file.chunks[job.chunks.start..job.wanted_until].iter().take_while(|chunk| {
                    (bytes, nonzeros) = (bytes + chunk.bytes, nonzeros + chunk.nonzeros);
                    bytes <= WINDOW_BYTES && nonzeros <= WINDOW_NONZEROS
                });
                let end = job.chunks.end.max(job.chunks.start + fitting.count());
                slots.0.send(()).expect("the receiver outlives the pass");
                Arc::new(Lease { window: file.map(job.chunks.start..end)?, end, slots: &slots.1 })
            }
        };
        current = Some(Arc::clone(&lease));
        queue.send((number, job, lease)).unwrap_or_else(|_| unreachable!("the receiver outlives the pass"));
    }
    Ok(None)
}

/// Runs `work` on each job, in parallel, and `reduce` on each result, in order. Jobs must ascend.
///
/// Returns `None` at the end, or the chunk to continue from if `pause` was true of it; all before
/// that chunk is then reduced, and nothing after it touched. The first error ends every stage.
pub fn run<P: Send, R: Send>(
    file: &ChunkFile,
    jobs: impl Iterator<Item = Job<P>> + Send,
    pause: impl Fn(usize) -> bool + Send,
    work: impl Fn(&Window, Range<usize>, P) -> Result<R> + Sync,
    reduce: impl FnMut(R) -> Result<()> + Send,
) -> Result<Option<usize>> {
    let slots = bounded(rayon::current_num_threads() + READ_AHEAD);
    let (queue, queued) = bounded(QUEUED_JOBS);
    let failed = AtomicBool::new(false);
    let reducer = Mutex::new(Reducer { reduce, next: 0, waiting: BTreeMap::new(), failure: None });
    let lock = || reducer.lock().unwrap_or_else(PoisonError::into_inner);
    let paused = std::thread::scope(|scope| {
        let reader = scope.spawn(|| read_ahead(file, jobs, pause, &failed, &slots, queue));
        rayon::broadcast(|_| {
            // After a failure the queue is still emptied, which frees the slots the reader waits for.
            for (number, job, lease) in queued.iter().filter(|_| !failed.load(Ordering::Relaxed)) {
                let outcome = catch_unwind(AssertUnwindSafe(|| {
                    let result = work(&lease.window, job.chunks, job.payload)?;
                    // Declared first, so that windows are unmapped after the lock is released.
                    let mut spent = Vec::new();
                    let reducer = &mut *lock();
                    if reducer.failure.is_none() {
                        reducer.waiting.insert(number, (result, lease));
                    }
                    while let Some((result, lease)) = reducer.waiting.remove(&reducer.next) {
                        spent.push(lease);
                        (reducer.reduce)(result)?;
                        reducer.next += 1;
                    }
                    Ok(())
                }));
                if let Some(failure) =
                    outcome.map_or_else(|p| Some(Failure::Panic(p)), |r| r.err().map(Failure::Error))
                {
                    let mut reducer = lock();
                    failed.store(true, Ordering::Relaxed);
                    reducer.failure.get_or_insert(failure);
                    reducer.waiting.clear();
                }
            }
        });
        reader.join().unwrap_or_else(|panic| resume_unwind(panic))
    });
    let failure = lock().failure.take();
    match failure {
        Some(Failure::Panic(panic)) => resume_unwind(panic),
        Some(Failure::Error(error)) => Err(error),
        None => paused,
    }
}

#[cfg(test)]
mod tests {
    use topicstream_store::Rows;
    use topicstream_store::chunks::{ChunkWriter, Encoded};
    use topicstream_store::output::Draft;

    use super::*;

    /// Runs 600 jobs of a window each; returns the outcome and the jobs reduced.
    fn pass(
        pause: bool,
        fail: impl Fn(&str, usize) -> Result<()> + Sync,
    ) -> (Result<Option<usize>>, Vec<usize>) {
        let mut writer = ChunkWriter::new(Draft::scratch(&std::env::temp_dir()).unwrap());
        let mut encoded = Encoded::of(&Rows { ends: vec![1], indices: vec![0], values: vec![1.0] }, 1);
        encoded.chunk.nonzeros = WINDOW_NONZEROS;
        (0..600).for_each(|_| writer.push_next(&encoded).unwrap());
        let (file, _draft) = writer.finish().unwrap();
        let jobs =
            (0..600).map(|i| Job { chunks: i..i + 1, may_pause: i % 7 == 0, wanted_until: 600, payload: i });
        let mut seen = Vec::new();
        let pool = rayon::ThreadPoolBuilder::new().num_threads(5).build().unwrap();
        let work = |_: &Window, _, i| fail("work", i).map(|()| i);
        let outcome =
            pool.install(|| run(&file, jobs, |_| pause, work, |i| fail("reduce", i).map(|()| seen.push(i))));
        (outcome, seen)
    }

    #[test]
    fn results_are_reduced_in_order() {
        let (outcome, seen) = pass(false, |_, _| Ok(()));
        assert_eq!((outcome.unwrap(), seen), (None, (0..600).collect()));
    }

    #[test]
    fn a_pause_leaves_a_whole_prefix() {
        let (outcome, seen) = pass(true, |_, _| Ok(()));
        assert_eq!((outcome.unwrap(), seen), (Some(7), (0..7).collect()));
    }

    #[test]
    fn an_error_in_any_stage_ends_the_pass() {
        for stage in ["work", "reduce"] {
            let fail =
                |s: &str, i| if (s, i) == (stage, 40) { Err(Error::setting("broken", "")) } else { Ok(()) };
            let (outcome, seen) = pass(false, fail);
            assert!(outcome.unwrap_err().to_string().starts_with("broken"));
            assert!(seen.len() <= 40);
        }
    }

    #[test]
    #[should_panic(expected = "bug")]
    fn a_panic_does_not_hang_the_pass() {
        let _ = pass(false, |_, i| if i == 40 { panic!("bug") } else { Ok(()) });
    }
}
