//! Adds up the sums of a range of lines over its stripes, in order, wherever the stripes lie.
//!
//! Each rank that owns cells takes the total so far from the rank before it, adds its own stripes, and
//! passes the total on. That is one message in and one out, however many cells there are. A thread of its
//! own does this, so the workers go on with the next range meanwhile.

use std::thread::Scope;

use crossbeam::channel::{Sender, bounded};
use crossbeam::queue::SegQueue;
use topicstream_kernels::Sums;

use super::sharing::Slab;

/// A rank holds the sums of its stripes for this many ranges at a time: one in hand, and one being relayed.
pub const RANGES_HELD: usize = 2;

/// Takes the sums of each stripe in order, and queues each range whose sums are complete. On several
/// ranks, ranges are complete only on the last that owns cells.
pub struct Relay<'a> {
    /// The sums of the range in hand. Those of a later rank must wait apart until the total arrives.
    waiting: Vec<Sums>,
    is_first: bool,
    complete: &'a SegQueue<(usize, Sums)>,
    to_thread: Option<Sender<(usize, Vec<Sums>)>>,
}

/// Returns the total if it ends with this rank.
fn pass_along(Slab { team, owned, .. }: &Slab, mut stripes: Vec<Sums>) -> Option<Sums> {
    let mut total = stripes.remove(0);
    if team.rank() > 0 {
        let mut earlier = vec![0.0; total.values_mut().count()];
        team.receive(team.rank() - 1, &mut earlier);
        total.values_mut().zip(earlier).for_each(|(sum, term)| *sum += term);
    }
    stripes.iter().for_each(|sums| total.add(sums));
    if team.rank() + 1 == owned.len() {
        return Some(total);
    }
    team.send(team.rank() + 1, &total.values_mut().map(|sum| *sum).collect::<Vec<f64>>());
    None
}

impl<'a> Relay<'a> {
    /// Its thread, if it needs one, ends once it has been dropped and all its ranges are passed on.
    pub fn new(
        scope: &'a Scope<'a, '_>,
        slab: Option<&'a Slab>,
        complete: &'a SegQueue<(usize, Sums)>,
    ) -> Self {
        let to_thread = slab.map(|slab| {
            let (sender, ranges) = bounded(0);
            scope.spawn(move || {
                for (range, stripes) in ranges {
                    pass_along(slab, stripes).into_iter().for_each(|total| complete.push((range, total)));
                }
            });
            sender
        });
        Self {
            waiting: Vec::new(),
            is_first: slab.is_none_or(|slab| slab.team.rank() == 0),
            complete,
            to_thread,
        }
    }

    pub fn add(&mut self, stripe: Sums) {
        match self.waiting.first_mut().filter(|_| self.is_first) {
            Some(total) => total.add(&stripe),
            None => self.waiting.push(stripe),
        }
    }

    /// To be called after this rank's last stripe of a range.
    pub fn end_range(&mut self, range: usize) {
        let mut stripes = std::mem::take(&mut self.waiting);
        match &self.to_thread {
            Some(sender) => sender.send((range, stripes)).expect("the thread outlives its sender"),
            None => self.complete.push((range, stripes.remove(0))),
        }
    }
}
