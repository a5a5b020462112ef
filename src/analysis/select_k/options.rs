//! What a choice of K is asked for.

use topicstream_store::Result;

use crate::run::{BatchOptions, MAX_K, Weights, require};

/// One of several processes' shares of some work: every `of`th item, from item number `index` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Share {
    /// This process's number, below `of`.
    pub index: usize,
    /// The number of processes.
    pub of: usize,
}

impl Share {
    /// All of the work.
    pub const WHOLE: Self = Self { index: 0, of: 1 };

    pub(crate) fn validate(self) -> Result<()> {
        require(self.index < self.of, "share", "an index below the number of processes")
    }
}

/// How to choose the number of topics.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SelectKOptions {
    /// The numbers of topics to try.
    pub ks: Vec<usize>,
    /// Fits of each, from different seeds. The default is 3.
    pub restarts: u64,
    /// The share of the counts to hold out. The default is 0.2.
    pub holdout: f64,
    /// The seed of the split and of the first restart. The default is 1.
    pub seed: u64,
    /// The restarts that this process runs. By default all.
    pub share: Share,
    /// The batches whose effects are kept out of the topics.
    pub batches: BatchOptions,
    /// How much each feature counts, in the fits and in their held-out scores.
    pub weights: Option<Weights>,
}

impl SelectKOptions {
    /// Tries each of `ks`.
    pub fn new(ks: impl IntoIterator<Item = usize>) -> Self {
        Self {
            ks: ks.into_iter().collect(),
            restarts: 3,
            holdout: 0.2,
            seed: 1,
            share: Share::WHOLE,
            batches: BatchOptions::default(),
            weights: None,
        }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        require(!self.ks.is_empty(), "k", "at least one number of topics")?;
        let are_in_range = self.ks.iter().all(|k| (1..=MAX_K).contains(k));
        require(are_in_range, "k", &format!("whole numbers from 1 to {MAX_K}"))?;
        self.share.validate()?;
        self.batches.validate()
    }
}
