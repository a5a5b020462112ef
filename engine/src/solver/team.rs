//! The processes that work on one fit, and the sums and exchanges between them.
//!
//! Apart from sending and receiving, every operation here is collective: all ranks must call it, in the
//! same order. A process that works alone makes the same calls, which then cost nothing.

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use bytemuck::Pod;
use topicstream_store::{Error, Result};

/// MPI counts the bytes of a message in 32 bits.
const MOST_BYTES: usize = 1 << 30;
/// Long lists are added up in pieces of this many numbers, so that the copy in hand is small.
const PIECE: usize = 1 << 17;

/// The ranks of a parallel job, such as those of an MPI communicator, as one of them sees the others.
///
/// Each call blocks until it is complete. Calls come from any thread, but never two at a time. Messages
/// between two ranks must arrive in order, and both sides know their length. If a call fails, or a
/// command returns any error but [`Error::Stopped`], the caller must end the whole job, since the other
/// ranks may be waiting for this one.
pub trait Ranks: Send + Sync {
    /// This process's number, from 0.
    fn rank(&self) -> usize;
    /// The number of ranks.
    fn count(&self) -> usize;
    /// How many of them run on this machine.
    fn count_on_this_node(&self) -> usize;
    /// Sends `bytes` to the rank `to`.
    fn send(&self, to: usize, bytes: &[u8]);
    /// Fills `bytes` with the next message of the rank `from`.
    fn receive(&self, from: usize, bytes: &mut [u8]);
    /// Gives every rank the `bytes` of the rank `root`.
    fn broadcast(&self, root: usize, bytes: &mut [u8]);
}

/// What one rank has exchanged.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub messages: u64,
    /// Sent, received and broadcast.
    pub bytes: u64,
    /// This includes waiting for the others.
    pub seconds: f64,
}

struct Link {
    ranks: Arc<dyn Ranks>,
    rank: usize,
    size: usize,
    traffic: Mutex<Traffic>,
}

impl Link {
    fn exchange(&self, bytes: usize, call: impl FnOnce(&dyn Ranks)) {
        let mut traffic = self.traffic.lock().unwrap_or_else(PoisonError::into_inner);
        let began = Instant::now();
        call(&*self.ranks);
        traffic.messages += 1;
        traffic.bytes += bytes as u64;
        traffic.seconds += began.elapsed().as_secs_f64();
    }
}

/// This process, and any others that it works with.
#[derive(Clone)]
pub struct Team(Option<Arc<Link>>);

impl Team {
    pub const ALONE: Self = Self(None);

    pub fn of(ranks: Arc<dyn Ranks>) -> Self {
        let link = Link { rank: ranks.rank(), size: ranks.count(), ranks, traffic: Mutex::default() };
        Self((link.size > 1).then(|| Arc::new(link)))
    }

    pub fn is_alone(&self) -> bool {
        self.0.is_none()
    }

    pub fn rank(&self) -> usize {
        self.0.as_ref().map_or(0, |link| link.rank)
    }

    pub fn size(&self) -> usize {
        self.0.as_ref().map_or(1, |link| link.size)
    }

    /// The traffic since the last call.
    pub fn take_traffic(&self) -> Traffic {
        let take = |link: &Arc<Link>| {
            std::mem::take(&mut *link.traffic.lock().unwrap_or_else(PoisonError::into_inner))
        };
        self.0.as_ref().map(take).unwrap_or_default()
    }

    pub fn send<T: Pod>(&self, to: usize, values: &[T]) {
        let link = self.0.as_ref().expect("there is another rank");
        for piece in bytemuck::cast_slice::<T, u8>(values).chunks(MOST_BYTES) {
            link.exchange(piece.len(), |ranks| ranks.send(to, piece));
        }
    }

    pub fn receive<T: Pod>(&self, from: usize, values: &mut [T]) {
        let link = self.0.as_ref().expect("there is another rank");
        for piece in bytemuck::cast_slice_mut::<T, u8>(values).chunks_mut(MOST_BYTES) {
            link.exchange(piece.len(), |ranks| ranks.receive(from, piece));
        }
    }

    /// Gives every rank the `values` of the rank `root`.
    pub fn broadcast<T: Pod>(&self, root: usize, values: &mut [T]) {
        let Some(link) = &self.0 else { return };
        for piece in bytemuck::cast_slice_mut::<T, u8>(values).chunks_mut(MOST_BYTES) {
            link.exchange(piece.len(), |ranks| ranks.broadcast(root, piece));
        }
    }

    /// Like [`Self::broadcast`], where only the root knows how many values there are.
    pub fn broadcast_list<T: Pod>(&self, root: usize, mut values: Vec<T>) -> Vec<T> {
        let mut length = [values.len()];
        self.broadcast(root, &mut length);
        values.resize(length[0], T::zeroed());
        self.broadcast(root, &mut values);
        values
    }

    /// The `text` of the first rank.
    pub fn text_of_first(&self, text: String) -> String {
        String::from_utf8_lossy(&self.broadcast_list(0, text.into_bytes())).into_owned()
    }

    /// Passes the first rank's `totals` from rank to rank, each of which adds its terms, and gives all
    /// the outcome. The terms are thus added one by one in the order in which a lone process would add
    /// them, and the outcome has the same bits however they are shared out.
    pub fn fold<T: Pod>(&self, totals: &mut [T], add: impl FnOnce(&mut [T])) {
        if self.rank() > 0 {
            self.receive(self.rank() - 1, totals);
        }
        add(totals);
        if self.rank() + 1 < self.size() {
            self.send(self.rank() + 1, totals);
        }
        self.broadcast(self.size() - 1, totals);
    }

    /// Replaces each value by its sum over the ranks. Only sums that are exact do not depend on the ranks.
    pub fn add_up(&self, values: &mut [f64]) {
        for piece in values.chunks_mut(PIECE) {
            let own = piece.to_vec();
            piece.fill(0.0);
            self.fold(piece, |sums| sums.iter_mut().zip(own).for_each(|(sum, term)| *sum += term));
        }
    }

    pub fn max(&self, value: f64) -> f64 {
        let mut most = [value];
        self.fold(&mut most, |most| most[0] = most[0].max(value));
        most[0]
    }

    pub fn any(&self, is_true: bool) -> bool {
        self.max(f64::from(is_true)) > 0.0
    }

    /// Returns once all the ranks have come here.
    pub fn wait(&self) {
        self.max(0.0);
    }

    /// Waits for all the ranks, and stops all of them if the work of any has stopped.
    pub fn stop_together<T>(&self, outcome: Result<T>) -> Result<T> {
        match outcome {
            Err(error) if !matches!(error, Error::Stopped { .. }) => Err(error),
            _ if self.any(outcome.is_err()) => Err(Error::stopped()),
            _ => outcome,
        }
    }

    /// Cuts `items` into a stretch for each rank, of about equal weight. The first ranks get at least one
    /// item each, as far as the items go.
    pub fn portions(&self, items: Range<usize>, weight: impl Fn(usize) -> u64) -> Vec<Range<usize>> {
        let total: u128 = items.clone().map(|item| u128::from(weight(item))).sum();
        let takers = self.size().min(items.len());
        let mut end = items.start;
        let mut before = 0;
        let portion = |rank: usize| {
            let start = end;
            let target = total * (rank as u128 + 1) / takers.max(1) as u128;
            while rank < takers && end < items.end - (takers - rank - 1) {
                let next = u128::from(weight(end));
                if end > start && before + next / 2 > target {
                    break;
                }
                before += next;
                end += 1;
            }
            start..end
        };
        (0..self.size()).map(portion).collect()
    }

    /// Gives every rank the part of `values` that each rank has worked on.
    pub fn gather<T: Pod>(&self, values: &mut [T], parts: impl IntoIterator<Item = Range<usize>>) {
        parts.into_iter().enumerate().for_each(|(rank, part)| self.broadcast(rank, &mut values[part]));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// A rank that exchanges nothing.
    struct FirstOf(usize);

    impl Ranks for FirstOf {
        fn rank(&self) -> usize {
            0
        }
        fn count(&self) -> usize {
            self.0
        }
        fn count_on_this_node(&self) -> usize {
            1
        }
        fn send(&self, _: usize, _: &[u8]) {}
        fn receive(&self, _: usize, _: &mut [u8]) {}
        fn broadcast(&self, _: usize, _: &mut [u8]) {}
    }

    proptest! {
        #[test]
        fn portions_cover_the_items_and_leave_only_the_last_ranks_idle(
            weights in prop::collection::vec(0..1000u64, 0..20),
            ranks in 1..8usize,
        ) {
            let items = 3..3 + weights.len();
            let portions = Team::of(Arc::new(FirstOf(ranks))).portions(items.clone(), |item| weights[item - 3]);
            prop_assert!(portions.iter().cloned().flatten().eq(items));
            prop_assert!((0..ranks).all(|rank| portions[rank].is_empty() == (rank >= weights.len())));
        }
    }

    #[test]
    fn portions_follow_the_weights() {
        let weights = [6, 1, 1, 1, 1, 1, 1];
        assert_eq!(Team::of(Arc::new(FirstOf(2))).portions(0..7, |item| weights[item]), [0..2, 2..7]);
    }
}
