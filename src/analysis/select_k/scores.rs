//! Scores the trials of each K, and recommends one.

use topicstream_engine::search::similarity::similarity;
use topicstream_engine::solver::Factor;

use super::splits::Level;

/// The counts have structure if the best gain is this many standard errors above zero.
const SURE: f64 = 3.0;

/// A trial's fit to half of the cells.
pub struct HalfFit {
    /// What it gains in each cell of the other half.
    pub gains: Vec<f32>,
    pub topics: Factor<f32>,
}

/// A finished trial: that fit, carried over to all the cells.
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
    /// The log-likelihood that a held-out cell gains over one topic, when half of its features predict the others.
    pub cell_gain: f64,
    /// The standard error of that mean over the cells.
    pub cell_gain_se: f64,
    /// The standard error of its difference from the best K's, cell by cell.
    pub difference_se: f64,
    /// How many of the topics recur in independent halves of the cells. `None` with one restart.
    pub recurring: Option<usize>,
}

/// The mean, and its standard error.
fn mean_and_error(values: impl Iterator<Item = f64> + Clone) -> [f64; 2] {
    let count = values.clone().count() as f64;
    let mean = values.clone().sum::<f64>() / count;
    let squares: f64 = values.map(|value| (value - mean).powi(2)).sum();
    [mean, (squares / (count - 1.0).max(1.0) / count).sqrt()]
}

impl KScore {
    /// `shares` holds each feature's share of all counts. `gains` has each held-out cell's under this K, and under the best.
    pub(super) fn of(
        trials: &[Trial],
        shares: &[f64],
        [gains, best]: [&[f64]; 2],
        recurring: Option<usize>,
    ) -> Self {
        let [heldout_loglik, heldout_se] = mean_and_error(trials.iter().map(|trial| trial.heldout_loglik));
        let [cell_gain, cell_gain_se] = mean_and_error(gains.iter().copied());
        let pairs = trials
            .iter()
            .enumerate()
            .flat_map(|(i, a)| trials[..i].iter().map(move |b| (&a.topics, &b.topics)));
        let similarities: Vec<f64> = pairs.map(|(a, b)| similarity(a, b, shares)).collect();
        Self {
            k: trials[0].topics.k(),
            heldout_loglik,
            heldout_se,
            train_loglik: mean_and_error(trials.iter().map(|trial| trial.train_loglik))[0],
            stability: (trials.len() > 1).then(|| mean_and_error(similarities.iter().copied())[0]),
            cell_gain,
            cell_gain_se,
            difference_se: mean_and_error(gains.iter().zip(best).map(|(own, best)| own - best))[1],
            recurring,
        }
    }
}

/// The outcome of a choice of K.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Selection {
    /// The smallest K that is as good as the one with the best [`KScore::cell_gain`]: within the standard error of their
    /// difference, or within that of the gain unless fewer of its topics recur. Without structure, the smallest that was tried.
    pub recommended_k: usize,
    /// The score of each K.
    pub scores: Vec<KScore>,
    pub(crate) levels: Vec<Level>,
}

impl Selection {
    pub(super) fn new(scores: Vec<KScore>, levels: Vec<Level>) -> Self {
        let mut selection = Self { recommended_k: scores[0].k, scores, levels };
        let best = selection.best();
        // A surplus topic can gain a little by pooling what the others share, but it does not recur.
        let is_as_good = |score: &&KScore| {
            let margin = if score.recurring >= best.recurring { best.cell_gain_se } else { 0.0 };
            score.cell_gain >= best.cell_gain - margin.max(score.difference_se)
        };
        let close = selection.scores.iter().find(is_as_good);
        if let Some(close) = close.filter(|_| !selection.lacks_structure()) {
            selection.recommended_k = close.k;
        }
        selection
    }

    fn best(&self) -> &KScore {
        self.scores.iter().max_by(|a, b| a.cell_gain.total_cmp(&b.cell_gain)).expect("some K")
    }

    /// Whether several topics were tried, and none of those K surely predicts held-out cells better than one topic does.
    pub fn lacks_structure(&self) -> bool {
        let several = || self.scores.iter().filter(|score| score.k > 1);
        several().count() > 0 && several().all(|score| score.cell_gain <= SURE * score.cell_gain_se)
    }

    /// What a reader of the recommendation must know, if anything.
    pub(crate) fn caution(&self) -> Option<&'static str> {
        if self.lacks_structure() {
            return Some(
                "no structure was found: none of these K predicts held-out cells surely better than one topic does",
            );
        }
        let [smallest, .., largest] = &self.scores[..] else { return None };
        if self.recommended_k == largest.k {
            Some(
                "the best K is the largest tried, as is common in real data; see how many topics recur, or widen the range in the same folder",
            )
        } else {
            (self.recommended_k == smallest.k && smallest.k > 2)
                .then_some("the best K is the smallest tried; widen the range in the same folder")
        }
    }

    /// The scores as tab-separated text with a header.
    pub fn table(&self) -> String {
        let line = |score: &KScore| {
            let KScore {
                k,
                heldout_loglik,
                heldout_se,
                train_loglik,
                cell_gain,
                cell_gain_se,
                difference_se,
                ..
            } = score;
            let stability = score.stability.map_or("NA".to_owned(), |stability| format!("{stability:.4}"));
            let recurring = score.recurring.map_or("NA".to_owned(), |count| count.to_string());
            format!(
                "\n{k}\t{heldout_loglik:.2}\t{heldout_se:.2}\t{train_loglik:.2}\t{stability}\t{cell_gain:.4}\t{cell_gain_se:.4}\t{difference_se:.4}\t{recurring}"
            )
        };
        "k\theldout_loglik\theldout_se\ttrain_loglik\tstability\tcell_gain\tcell_gain_se\tdifference_se\trecurring".to_owned()
            + &self.scores.iter().map(line).collect::<String>()
    }
}
