//! The default route to the iterations on all cells, as a queue of tasks that a checkpoint can hold.
//!
//! Many optima are found on a small dense stand-in for a pilot subsample. The search goes on from the
//! best on a finer stand-in, and the finalists race on real cells. The winner is polished on growing subsamples.
//! `docs/performance.md` gives the evidence.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use topicstream_kernels::{Steps, takes_newton_steps};
use topicstream_store::matrix::Matrix;

use super::stand_in::{Shape, Size};
use super::workspace::Workspace;
use crate::solver::momentum::Momentum;
use crate::solver::plan::{Plan, TiledUpdate};
use crate::solver::remix::MOST_REMIXED;

/// To be raised whenever a saved search or iteration would come to mean something else. A run that
/// another edition saved goes on from its best factors.
pub const EDITION: u32 = 3;

/// The default tolerance of the stopping rule, for each nonzero. Single precision cannot resolve much less.
pub const TOLERANCE: f64 = 1e-6;

/// An iteration of the default route.
pub const TUNED: Plan = Plan {
    steps: Steps { em: 1, sweeps: 2, skip_settled: true, spare_needed: true, newton: 1 },
    momentum: Some(Momentum::Tuned),
    tiled: TiledUpdate::OnePass { bent_iterations: 0 },
    remixes: 0,
};
/// The same, for topics that come from a subsample and only need polishing. From a rough start bent
/// steps lead to worse optima, and more than two in a row tend to undo each other.
const POLISHING: Plan = Plan { tiled: TiledUpdate::OnePass { bent_iterations: 2 }, ..TUNED };
/// The remixes in polishing. Further ones gain no more than momentum does.
const REMIXES: u64 = 3;
/// An iteration that fits only the proportions and the batches' multipliers.
pub const TOPICS_HELD: Plan = Plan { tiled: TiledUpdate::Never, ..TUNED };
pub(super) const EM: Plan =
    Plan { steps: Steps::EM, momentum: None, tiled: TiledUpdate::PassPerStep, remixes: 0 };
/// A random start takes this many EM iterations first. Faster steps would zero entries too early.
pub(super) const EM_ITERATIONS: u64 = 5;

/// The pilot has this many cells per topic, and at least about this many nonzeros. It then shows a kind
/// of cell that is rare among the topics some dozens of times.
const PILOT_CELLS_PER_TOPIC: usize = 500;
const PILOT_NONZEROS: f64 = 4e6;
/// Where features are few, it is enough to have this many nonzeros for each entry of W.
const PILOT_NONZEROS_PER_UNKNOWN: f64 = 150.0;
/// Each subsample is this many times smaller than the next, so all of them cost a quarter of the last.
const GROWTH: usize = 5;
/// Every rank holds a whole subsample, so none but the pilot has more cells than this.
const MOST_SUBSAMPLED: usize = 500_000;
/// The iterations of one heat. A start from a stand-in needs this many before its loss says much.
const HEAT: u64 = 3;
/// The pilot has misjudged the difference between two optima by up to this share of the loss.
const PILOT_ERROR: f64 = 2e-4;

/// What the default route is asked for.
#[derive(Clone, Copy)]
pub struct Route {
    pub k: usize,
    pub seed: u64,
    pub restarts: u32,
    /// `None` if the start is the user's.
    pub opening: Option<Opening>,
}

/// Where the optima come from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Opening {
    /// From stand-ins, which are made in spectral coordinates.
    Spectral,
    Random,
}

/// A step of the route. Those that name no fit work on the one in hand.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Task {
    /// Finds more optima of the coarse stand-in, from nothing or from those found so far.
    Explore {
        round: u32,
        is_fresh: bool,
    },
    /// Refits the best of them on the fine stand-in.
    Screen,
    /// Finds more optima of the fine stand-in, from those found so far.
    Refine {
        round: u32,
    },
    /// Keeps the best of those as finalists.
    Nominate,
    /// Frees the stand-ins and their optima. Later tasks on stand-ins make new ones.
    DropStandIns,
    /// Takes a random start on the pilot in hand.
    RandomStart {
        attempt: u32,
    },
    /// If several fits are kept, gives each these iterations on this many cells.
    Heat {
        cells: usize,
        iterations: u64,
    },
    /// Keeps at most this many distinct fits, and only those that could yet come within this share of the
    /// best loss.
    Cut {
        most: usize,
        margin: f64,
    },
    /// Takes the first kept fit in hand.
    Take,
    /// Keeps the fit in hand, after the others.
    Keep,
    Em,
    /// Iterates until one iteration gains less than `least_gain`, or there have been `most`. A fit that
    /// has been carried beyond this many cells is left as it is.
    Iterate {
        cells: usize,
        most: u64,
        least_gain: Option<f64>,
    },
    /// Merges the topics beyond K away.
    Merge,
    /// Carries the topics over to this many cells, if they are not there yet.
    Grow {
        cells: usize,
    },
    /// Fits H alone, if the topics have just been carried over.
    FitH,
}

/// The sizes of the problems on the route through one matrix.
pub struct Scale {
    /// The cells with counts. Subsamples are drawn from these alone.
    filled: usize,
    pub pilot: usize,
    /// Whether the average cell takes Newton steps, which solve it almost exactly.
    has_long_rows: bool,
    /// `None` if the route starts at random.
    pub stand_in: Option<Size>,
}

impl Scale {
    pub fn of(matrix: &Matrix, &Route { k, opening, .. }: &Route) -> Self {
        let nonzeros = matrix.totals.nonzeros.max(1) as f64;
        let filled = (matrix.cells() - matrix.totals.empty_cells()).max(1);
        let features = matrix.features() - matrix.totals.empty_features();
        let enough = PILOT_NONZEROS.min(PILOT_NONZEROS_PER_UNKNOWN * (features * k) as f64);
        let wanted = (PILOT_CELLS_PER_TOPIC * k).max((enough / nonzeros * filled as f64) as usize);
        let pilot = if wanted > filled / 2 { filled } else { wanted };
        // One topic has one optimum, and topics that are as many as the cells or features share no structure.
        let has_structure = k > 1 && pilot.min(features) >= 2 * k;
        let stand_in = (opening == Some(Opening::Spectral) && has_structure)
            .then(|| Size::of(pilot, features, k, nonzeros));
        let has_long_rows = takes_newton_steps((nonzeros / filled as f64) as usize, k);
        Self { filled, pilot, has_long_rows, stand_in }
    }

    /// The subsamples after the pilot, the smallest first.
    fn levels(&self) -> Vec<usize> {
        let mut levels: Vec<usize> =
            std::iter::successors(Some(self.filled / GROWTH), |cells| Some(cells / GROWTH))
                .take_while(|&cells| cells >= 2 * self.pilot)
                .filter(|&cells| cells <= MOST_SUBSAMPLED)
                .collect();
        levels.reverse();
        levels
    }

    /// The most cells in a subsample.
    pub fn largest_subsample(&self) -> usize {
        self.levels().last().copied().unwrap_or(self.pilot)
    }

    /// The most iterations on a subsample after the pilot. Further ones would cost more than they save.
    fn most_polishing(&self) -> u64 {
        if self.has_long_rows { 5 } else { 12 }
    }

    /// The plan of the iterations on `cells` cells.
    pub fn plan(&self, cells: usize, route: &Route) -> Plan {
        if route.opening.is_none() || cells <= self.pilot {
            TUNED
        } else if self.has_long_rows {
            let remixes = if route.k <= MOST_REMIXED { REMIXES } else { 0 };
            Plan { momentum: Some(Momentum::Nesterov), remixes, ..POLISHING }
        } else {
            POLISHING
        }
    }
}

/// The most fits that race on real cells.
pub fn finalists(route: &Route) -> usize {
    (4 + route.restarts as usize).min(10)
}

/// The tasks that lead from nothing to a start on all cells.
pub(super) fn plan(space: &Workspace, route: &Route) -> VecDeque<Task> {
    let matrix = space.matrix;
    let scale = Scale::of(matrix, route);
    let pilot = scale.pilot;
    let levels = scale.levels();
    let only_best = Task::Cut { most: 1, margin: 0.0 };
    let mut tasks = VecDeque::new();
    if let Some(size) = scale.stand_in {
        if space.batches.is_some() {
            // The first stand-ins take all differences between batches for batch effects. A short fit
            // from them tells those from differences in composition, and corrects the next ones.
            let first_fit = Task::Iterate { cells: pilot, most: 10, least_gain: None };
            tasks.extend([
                Task::Explore { round: 0, is_fresh: true },
                Task::DropStandIns,
                Task::Take,
                first_fit,
            ]);
        }
        // Each restart has a round of fresh starts, and then as many rounds of moves as are cheap beside
        // the whole fit. Those on the fine stand-in come last.
        let saving = |shape: Shape| matrix.totals.nonzeros / shape.entries() as u64;
        let rounds = 1 + (saving(size.coarse) / 15).clamp(1, 3) as u32;
        let explored = rounds * route.restarts;
        let fine_rounds = (saving(size.fine) / 300).min(3) as u32;
        let refined = (fine_rounds + 1) * route.restarts - 1;
        tasks.extend((0..explored).map(|round| Task::Explore { round, is_fresh: round % rounds == 0 }));
        tasks.push_back(Task::Screen);
        tasks.extend((explored..explored + refined).map(|round| Task::Refine { round }));
        tasks.extend([Task::Nominate, Task::DropStandIns]);
        let margin = if levels.is_empty() { 0.0 } else { PILOT_ERROR };
        let heat = Task::Heat { cells: pilot, iterations: HEAT };
        let half = finalists(route).div_ceil(2);
        tasks.extend([heat, Task::Cut { most: half, margin }, heat]);
        tasks.extend([Task::Cut { most: half.div_ceil(2), margin }, heat]);
        if let Some(&cells) = levels.first() {
            // Two fits that the pilot cannot tell apart meet on more cells.
            tasks.extend([Task::Cut { most: 2, margin }, Task::Heat { cells, iterations: 1 }]);
        }
    } else {
        for attempt in 0..route.restarts {
            let trial =
                (route.restarts > 1).then_some(Task::Iterate { cells: pilot, most: 20, least_gain: None });
            tasks.extend(
                [Task::RandomStart { attempt }, Task::Em]
                    .into_iter()
                    .chain(trial)
                    .chain([Task::Keep, only_best]),
            );
        }
    }
    tasks.extend([only_best, Task::Take]);
    // A subsample's optimum is off by a few K² in the directions that converge slowly, so it is no use
    // to go on once an iteration gains a small part of that, or less than would end the whole fit.
    let least_gain = Some(((route.k * route.k) as f64 / 2.0).max(TOLERANCE * matrix.totals.nonzeros as f64));
    if pilot < matrix.cells() {
        tasks.push_back(Task::Iterate { cells: pilot, most: 30, least_gain });
    }
    for cells in levels {
        tasks.extend([
            Task::Grow { cells },
            Task::FitH,
            Task::Iterate { cells, most: scale.most_polishing(), least_gain },
        ]);
    }
    tasks.push_back(Task::Grow { cells: matrix.cells() });
    tasks
}
