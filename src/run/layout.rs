//! How the topics of the results stand to those that were fitted.
//!
//! The results have a topic for every gene set. A set that is not supported was not fitted, and no cell uses it. Sets that
//! stand for one program were fitted as one topic, and each gets an equal part of its usage.

use topicstream_engine::solver::Factor;
use topicstream_kernels::Real;

#[derive(Clone, Debug)]
pub struct Layout {
    /// The fitted topic behind each topic of the results.
    sources: Vec<Option<usize>>,
    /// The topics of the results that each fitted one has become.
    copies: Vec<Vec<usize>>,
}

impl Layout {
    /// That of `free` topics and then the `guided` ones. `None` unless those number the further topics in order.
    pub fn new(free: usize, guided: &[Option<usize>]) -> Option<Self> {
        let sources: Vec<Option<usize>> = (0..free).map(Some).chain(guided.iter().copied()).collect();
        let mut copies: Vec<Vec<usize>> = Vec::new();
        for (topic, source) in sources.iter().enumerate() {
            match *source {
                Some(source) if source == copies.len() => copies.push(vec![topic]),
                Some(source) if source >= free => copies.get_mut(source)?.push(topic),
                Some(_) => return None,
                None => {}
            }
        }
        Some(Self { sources, copies })
    }

    /// That of topics which were all fitted as they are.
    pub fn plain(k: usize) -> Self {
        Self::new(k, &[]).expect("free topics are in order")
    }

    /// The number of topics in the results.
    pub fn k(&self) -> usize {
        self.sources.len()
    }

    /// The number that were fitted.
    pub fn fitted(&self) -> usize {
        self.copies.len()
    }

    /// The columns of the copy that [`Self::select`] or [`Self::pool_rows`] makes.
    pub fn copied(&self) -> usize {
        if self.fitted() < self.k() { self.fitted() } else { 0 }
    }

    pub fn source(&self, topic: usize) -> Option<usize> {
        self.sources[topic]
    }

    /// The first topic of the results that a fitted one has become.
    pub fn first_copy(&self, fitted: usize) -> usize {
        self.copies[fitted][0]
    }

    /// All the topics that it has become.
    pub fn copies(&self, fitted: usize) -> &[usize] {
        &self.copies[fitted]
    }

    /// The number of equal parts in which a topic's usage is reported, of which it is one.
    pub fn parts(&self, topic: usize) -> f64 {
        self.sources[topic].map_or(1, |source| self.copies[source].len()) as f64
    }

    /// Turns the `usages` of the fitted topics into those of the results.
    pub fn spread(&self, usages: &[f64], out: &mut [f64]) {
        for (slot, source) in out.iter_mut().zip(&self.sources) {
            *slot = source.map_or(0.0, |source| usages[source] / self.copies[source].len() as f64);
        }
    }

    /// Undoes [`Self::spread`].
    pub fn pool<T: Real>(&self, usages: &[T]) -> impl Iterator<Item = f64> {
        self.copies.iter().map(|copies| copies.iter().map(|&topic| usages[topic].into()).sum())
    }

    /// [`Self::pool`] for each row of L or H.
    pub fn pool_rows<T: Real>(&self, usages: Factor<T>) -> Factor<T> {
        if self.fitted() == self.k() {
            return usages;
        }
        Factor::from_rows(usages.rows(), self.fitted(), |cell, row| {
            row.iter_mut().zip(self.pool(usages.row(cell))).for_each(|(slot, sum)| *slot = T::from_f64(sum))
        })
    }

    /// The columns of F or W that were fitted.
    pub fn select<T: Real>(&self, topics: Factor<T>) -> Factor<T> {
        if self.fitted() == self.k() {
            return topics;
        }
        Factor::from_rows(topics.rows(), self.fitted(), |feature, row| {
            row.iter_mut().zip(&self.copies).for_each(|(slot, copies)| *slot = topics.row(feature)[copies[0]])
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usages_are_shared_among_twins_and_come_back_whole() {
        let layout = Layout::new(1, &[Some(1), None, Some(2), Some(1)]).unwrap();
        let mut spread = [9.0; 5];
        layout.spread(&[0.5, 0.25, 0.125], &mut spread);
        assert_eq!(spread, [0.5, 0.125, 0.0, 0.125, 0.125]);
        assert_eq!(layout.pool(&spread).collect::<Vec<_>>(), [0.5, 0.25, 0.125]);
        assert!(Layout::new(1, &[Some(2)]).is_none() && Layout::new(1, &[Some(0)]).is_none());
    }
}
