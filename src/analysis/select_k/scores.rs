//! Scores the trials of each K, and recommends one.

use topicstream_engine::search::similarity::similarity;
use topicstream_engine::solver::Factor;

/// A finished trial.
pub struct Trial {
    pub train_loglik: f64,
    pub heldout_loglik: f64,
    pub topics: Factor<f32>,
}

/// The trials of one K.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct KScore {
    /// The number of topics.
    pub k: usize,
    /// The mean log-likelihood of the held-out counts.
    pub heldout_loglik: f64,
    /// The standard error of that mean over the restarts.
    pub heldout_se: f64,
    /// The mean log-likelihood of the fitted counts.
    pub train_loglik: f64,
    /// The mean similarity of the restarts' topics; 1 is identical. `None` with one restart.
    pub stability: Option<f64>,
}

impl KScore {
    /// `shares` holds each feature's share of all counts.
    pub(super) fn of(k: usize, trials: &[Trial], shares: &[f64]) -> Self {
        let count = trials.len() as f64;
        let heldout_loglik = trials.iter().map(|trial| trial.heldout_loglik).sum::<f64>() / count;
        let squares: f64 = trials.iter().map(|trial| (trial.heldout_loglik - heldout_loglik).powi(2)).sum();
        let pairs = trials
            .iter()
            .enumerate()
            .flat_map(|(i, a)| trials[..i].iter().map(move |b| (&a.topics, &b.topics)));
        let similarities: Vec<f64> = pairs.map(|(a, b)| similarity(a, b, shares)).collect();
        Self {
            k,
            heldout_loglik,
            heldout_se: (squares / (count - 1.0).max(1.0) / count).sqrt(),
            train_loglik: trials.iter().map(|trial| trial.train_loglik).sum::<f64>() / count,
            stability: (trials.len() > 1)
                .then(|| similarities.iter().sum::<f64>() / similarities.len() as f64),
        }
    }
}

/// The outcome of a choice of K.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Selection {
    /// The most stable K among those within a standard error of the best held-out score, and of
    /// equally stable ones the smallest.
    pub recommended_k: usize,
    /// The score of each K.
    pub scores: Vec<KScore>,
}

impl Selection {
    pub(super) fn new(scores: Vec<KScore>) -> Self {
        let best =
            scores.iter().max_by(|a, b| a.heldout_loglik.total_cmp(&b.heldout_loglik)).expect("some K");
        let close =
            scores.iter().filter(|score| score.heldout_loglik >= best.heldout_loglik - best.heldout_se);
        let chosen =
            close.min_by_key(|score| (-(100.0 * score.stability.unwrap_or(0.0)).round() as i64, score.k));
        Self { recommended_k: chosen.unwrap_or(best).k, scores }
    }

    /// The scores as tab-separated text with a header.
    pub fn table(&self) -> String {
        let line = |KScore { k, heldout_loglik, heldout_se, train_loglik, stability }: &KScore| {
            let stability = stability.map_or("NA".to_owned(), |stability| format!("{stability:.4}"));
            format!("\n{k}\t{heldout_loglik:.2}\t{heldout_se:.2}\t{train_loglik:.2}\t{stability}")
        };
        "k\theldout_loglik\theldout_se\ttrain_loglik\tstability".to_owned()
            + &self.scores.iter().map(line).collect::<String>()
    }
}
