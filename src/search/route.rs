//! The default route to the full-data iterations, as a queue of tasks that a checkpoint can hold.
//!
//! Each start is made on a pilot subsample with more topics than asked, then merged down to K in
//! stages. The best start is refined on subsamples that grow fourfold.
//! `docs/performance.md` gives the evidence.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use topicstream_store::matrix::Matrix;

use super::merge::Criterion;
use crate::kernels::Steps;
use crate::solver::momentum::Momentum;
use crate::solver::plan::{Plan, TiledUpdate};

/// To be raised whenever a saved search or iteration would come to mean something else. A run that
/// another edition saved goes on from its best factors.
pub const EDITION: u32 = 2;

/// An iteration of the default route.
pub const TUNED: Plan = Plan {
    steps: Steps { em: 1, sweeps: 2, skip_settled: true, newton: 1 },
    momentum: Some(Momentum::Tuned),
    tiled: TiledUpdate::OnePass { bent_iterations: 0 },
};
/// A random start takes this many EM iterations first. Faster steps would zero entries too early.
pub const EM_ITERATIONS: u64 = 5;

/// What the default route is asked for.
#[derive(Clone, Copy)]
pub struct Route {
    pub k: usize,
    pub seed: u64,
    pub restarts: u32,
    /// `None` if the start is the user's.
    pub opening: Option<Opening>,
}

/// How a start begins.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Opening {
    Spectral,
    Random,
}

/// The pilot has this many cells per topic, and at least about this many nonzeros.
const PILOT_CELLS_PER_TOPIC: usize = 300;
const PILOT_NONZEROS: f64 = 4e6;
/// Nonzeros times topics times starts that take about a second.
const CHEAP_WORK: u64 = 16_000_000;
const GROWTH: usize = 4;
const MOST_EXTRA_TOPICS: usize = 16;
/// The extra topics go in this many merges, with a few iterations between them.
const MERGES: usize = 3;

/// How a [`Task::Iterate`] iterates.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Method {
    Em,
    OneSweep,
    Tuned,
}

impl Method {
    /// Its iterations on `cells` of the cells of `matrix`.
    pub fn plan(self, matrix: &Matrix, cells: usize, route: &Route) -> Plan {
        // Bent steps suit topics that come from a subsample and only need polishing. From a rough start
        // they lead to worse optima, and more than two in a row tend to undo each other.
        let is_grown = route.opening.is_some() && cells > pilot_cells(matrix, route.k);
        match self {
            Self::Em => Plan { steps: Steps::EM, momentum: None, tiled: TiledUpdate::PassPerStep },
            Self::OneSweep => Plan { steps: Steps { sweeps: 1, newton: 0, ..TUNED.steps }, ..TUNED },
            Self::Tuned => Plan {
                tiled: TiledUpdate::OnePass { bent_iterations: if is_grown { 2 } else { 0 } },
                ..TUNED
            },
        }
    }
}

/// A step of the route.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Task {
    /// Begins start number `attempt` on a subsample.
    Start { cells: usize, topics: usize, attempt: u32, opening: Opening },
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
pub fn plan(matrix: &Matrix, &Route { k, restarts, opening, .. }: &Route) -> VecDeque<Task> {
    let all = matrix.cells();
    let pilot = pilot_cells(matrix, k);
    // Clusters need cells, directions need features, and one topic needs neither.
    let spectral =
        opening == Some(Opening::Spectral) && k > 1 && pilot.min(matrix.features()) >= 2 * start_topics(k);
    let iterate = |count, method| Task::Iterate { count, method };
    let mut tasks = VecDeque::new();
    for attempt in 0..restarts {
        tasks.push_back(Task::Start {
            cells: pilot,
            topics: if spectral { start_topics(k) } else { k },
            attempt,
            opening: if spectral { Opening::Spectral } else { Opening::Random },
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
            tasks.push_back(iterate(EM_ITERATIONS, Method::Em));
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
        tasks.push_back(Task::Grow { cells: all });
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
        let merge = Task::Merge(Criterion::Features);
        let iterate = Task::Iterate { count: 3, method: Method::OneSweep };
        let left = |tasks: &[Task], topics| topics_after_merge(&tasks.iter().copied().collect(), topics, 20);
        assert_eq!(left(&[merge, iterate, merge, iterate, merge, Task::Compete, merge], 31), 28);
        assert_eq!(left(&[merge, iterate, merge], 28), 24);
        assert_eq!(left(&[merge, iterate, Task::Compete, iterate, merge], 31), 20);
    }
}
