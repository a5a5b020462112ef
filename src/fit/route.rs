//! The default route to the full-data iterations, as a queue of tasks that a checkpoint can hold.
//!
//! Each start is made on a pilot subsample with more topics than asked, then merged down to K in
//! stages. The best start is refined on subsamples that grow fourfold.
//! `docs/performance.md` gives the evidence.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use topicstream_formats::matrix::Matrix;

use super::merge::Criterion;
use super::settings::Settings;
use crate::kernels::Steps;
use crate::solver::engine::{Momentum, Plan};

/// An iteration of the default route.
pub const TUNED: Plan = Plan {
    steps: Steps { em: 1, sweeps: 2, skip_settled: true, newton: 1 },
    momentum: Some(Momentum::Tuned),
    streamlined: true,
    bent_turns: 0,
};
/// The steps that fit H to a given W, from a flat start.
pub const FIT_H: Steps = Steps { em: 2, newton: 2, ..TUNED.steps };

/// The pilot has this many cells per topic, and at least about this many nonzeros.
const PILOT_CELLS_PER_TOPIC: usize = 300;
const PILOT_NONZEROS: f64 = 4e6;
/// Nonzeros times topics times starts that take about a second.
const CHEAP_WORK: u64 = 16_000_000;
const GROWTH: usize = 4;
const MOST_EXTRA_TOPICS: usize = 16;
/// The extra topics go in this many merges, with a few iterations between them.
const MERGES: usize = 3;

/// How an [`Task::Iterate`] iterates. The order is part of the checkpoint format.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Method {
    Em,
    OneSweep,
    Tuned,
}

impl Method {
    /// Its iterations on `cells` of the cells of `matrix`.
    pub fn plan(self, matrix: &Matrix, cells: usize, settings: &Settings) -> Plan {
        // Bent steps are for topics carried over from a subsample, which only need polishing. From a
        // rough start they lead to worse optima, and kept up they circle.
        let is_grown = settings.is_routed() && cells > pilot_cells(matrix, settings.k);
        match self {
            Self::Em => Plan { steps: Steps::EM, momentum: None, streamlined: false, ..TUNED },
            Self::OneSweep => Plan { steps: Steps { sweeps: 1, newton: 0, ..TUNED.steps }, ..TUNED },
            Self::Tuned => Plan { bent_turns: if is_grown { 2 } else { 0 }, ..TUNED },
        }
    }
}

/// The order of the variants is part of the checkpoint format.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Task {
    /// Begins start number `attempt` on a subsample.
    Start { cells: usize, topics: usize, attempt: u32, spectral: bool },
    /// Iterates until the engine has done this many.
    Iterate { count: u64, method: Method },
    /// Merges an equal share of the extra topics away; the last of a start leaves K.
    Merge(Criterion),
    /// Ends a start, keeping it if it is the best so far.
    Compete,
    /// Carries the best start, or else the fit in hand, over to a subsample or to all cells.
    Grow { cells: usize },
    /// Fits H alone.
    FitH,
}

/// The cells in the pilot subsample.
pub fn pilot_cells(matrix: &Matrix, k: usize) -> usize {
    let by_nonzeros = PILOT_NONZEROS / matrix.totals.nonzeros.max(1) as f64 * matrix.cells() as f64;
    let wanted = (PILOT_CELLS_PER_TOPIC * k).max(by_nonzeros as usize);
    if wanted > matrix.cells() / 2 { matrix.cells() } else { wanted }
}

/// The topics that a spectral start has before it is merged.
pub fn start_topics(k: usize) -> usize {
    k + (k / 2 + 1).min(MOST_EXTRA_TOPICS)
}

/// From 1 to 4 starts: more where they cost little beside the whole fit, or little altogether.
pub fn default_restarts(matrix: &Matrix, k: usize) -> u32 {
    let beside_the_fit = matrix.cells() / pilot_cells(matrix, k) / 16 + 1;
    let altogether = CHEAP_WORK / (matrix.totals.nonzeros.max(1) * k as u64);
    (beside_the_fit as u64).max(altogether).min(4) as u32
}

/// The tasks that lead from nothing to a start on all cells.
pub fn plan(matrix: &Matrix, k: usize, restarts: u32, spectral: bool) -> VecDeque<Task> {
    let (all, pilot) = (matrix.cells(), pilot_cells(matrix, k));
    // Clusters need cells, directions need features, and one topic needs neither.
    let spectral = spectral && k > 1 && pilot.min(matrix.features()) >= 2 * start_topics(k);
    let iterate = |count, method| Task::Iterate { count, method };
    let mut tasks = VecDeque::new();
    for attempt in 0..restarts {
        tasks.push_back(Task::Start {
            cells: pilot,
            topics: if spectral { start_topics(k) } else { k },
            attempt,
            spectral,
        });
        if spectral {
            let criterion = if attempt % 4 == 3 { Criterion::Features } else { Criterion::FeaturesAndCells };
            for stage in 0..MERGES.min(start_topics(k) - k) {
                tasks.extend([
                    iterate(if stage == 0 { 6 } else { 3 }, Method::OneSweep),
                    Task::Merge(criterion),
                ]);
            }
        } else {
            tasks.push_back(iterate(5, Method::Em));
        }
        if restarts > 1 || pilot < all {
            tasks.extend([iterate(if spectral { 8 } else { 20 }, Method::Tuned), Task::Compete]);
        }
    }
    let mut cells = pilot;
    while cells * GROWTH * GROWTH <= all {
        cells *= GROWTH;
        tasks.extend([
            Task::Grow { cells },
            Task::FitH,
            iterate(if cells == pilot * GROWTH { 8 } else { 4 }, Method::Tuned),
        ]);
    }
    if restarts > 1 || pilot < all {
        tasks.extend([Task::Grow { cells: all }, Task::FitH]);
    }
    tasks
}

/// The topics that the merge at the front of `tasks` leaves of `topics`, on the way to `k`.
pub fn topics_after_merge(tasks: &VecDeque<Task>, topics: usize, k: usize) -> usize {
    let own = tasks.iter().take_while(|task| matches!(task, Task::Merge(_) | Task::Iterate { .. }));
    let merges = own.filter(|task| matches!(task, Task::Merge(_))).count();
    topics - (topics - k) / merges
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_start_s_merges_share_its_extra_topics() {
        let (merge, iterate) =
            (Task::Merge(Criterion::Features), Task::Iterate { count: 3, method: Method::OneSweep });
        let left = |tasks: &[Task], topics| topics_after_merge(&tasks.iter().copied().collect(), topics, 20);
        assert_eq!(left(&[merge, iterate, merge, iterate, merge, Task::Compete, merge], 31), 28);
        assert_eq!(left(&[merge, iterate, merge], 28), 24);
        assert_eq!(left(&[merge, iterate, Task::Compete, iterate, merge], 31), 20);
    }
}
