//! The default route as a queue of tasks, which a checkpoint can hold.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::route::{Route, TOLERANCE};
use super::size::Size;

/// To be raised whenever a saved search or iteration would come to mean something else. A run that
/// another edition saved goes on from its best factors.
pub const EDITION: u32 = 4;

/// The iterations of one heat. A start from a stand-in needs this many before its loss says much.
const HEAT: u64 = 3;
/// The iterations after which a random start has formed its topics.
const FORMING: u64 = 20;
/// The pilot has misjudged the difference between two optima by up to this share of the loss.
const PILOT_ERROR: f64 = 2e-4;
pub const ONLY_BEST: Task = Task::Cut { most: 1, margin: 0.0 };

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
    /// Takes the first kept fit in hand, and numbers its topics.
    Take,
    /// Numbers the topics of the fit in hand again.
    Renumber,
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

/// The tasks that lead from nothing to a start on all cells.
pub fn of(route: &Route) -> VecDeque<Task> {
    let mut tasks = match route.stand_in {
        Some(size) => [search_stand_ins(route, size), race(route)].concat(),
        None => random_starts(route),
    };
    tasks.extend([ONLY_BEST, Task::Take]);
    // The optimum of a subsample is itself a few K² from the best fit of all cells. So iterations there end
    // once one gains K²/2, or less than would end the whole fit.
    let least_gain = Some(((route.k * route.k) as f64 / 2.0).max(TOLERANCE * route.extent.nonzeros as f64));
    if route.are_topics_told_apart {
        // Only topics that have been fitted to single features can be numbered for good.
        tasks.extend([Task::Iterate { cells: route.pilot, most: FORMING, least_gain }, Task::Renumber]);
    }
    if route.pilot < route.extent.cells {
        tasks.push(Task::Iterate { cells: route.pilot, most: 30, least_gain });
    }
    for &cells in &route.subsamples {
        tasks.extend([
            Task::Grow { cells },
            Task::FitH,
            Task::Iterate { cells, most: route.most_polishing(), least_gain },
        ]);
    }
    tasks.push(Task::Grow { cells: route.extent.cells });
    tasks.into()
}

fn search_stand_ins(route: &Route, size: Size) -> Vec<Task> {
    let mut tasks = Vec::new();
    if route.are_stand_ins_corrected {
        // The first stand-ins put all differences between groups of cells down to their multipliers. A short
        // fit from them tells those from differences in composition, and corrects the next ones.
        let first_fit = Task::Iterate { cells: route.pilot, most: 10, least_gain: None };
        tasks.extend([Task::Explore { round: 0, is_fresh: true }, Task::DropStandIns, Task::Take, first_fit]);
    }
    // Each restart has a round of fresh starts, and then as many rounds of moves as are cheap beside
    // the whole fit. Those on the fine stand-in come last.
    let [coarse_saving, fine_saving] =
        [size.coarse, size.fine].map(|shape| route.extent.nonzeros / shape.entries() as u64);
    let rounds = 1 + (coarse_saving / 15).clamp(1, 3) as u32;
    let explored = rounds * route.restarts;
    let refined = ((fine_saving / 300).min(3) as u32 + 1) * route.restarts - 1;
    tasks.extend((0..explored).map(|round| Task::Explore { round, is_fresh: round % rounds == 0 }));
    tasks.push(Task::Screen);
    tasks.extend((explored..explored + refined).map(|round| Task::Refine { round }));
    tasks.extend([Task::Nominate, Task::DropStandIns]);
    tasks
}

fn race(route: &Route) -> Vec<Task> {
    let margin = if route.subsamples.is_empty() { 0.0 } else { PILOT_ERROR };
    let heat = Task::Heat { cells: route.pilot, iterations: HEAT };
    let cut = |most: usize| Task::Cut { most, margin };
    let half = route.finalists().div_ceil(2);
    let mut tasks = vec![heat, cut(half), heat, cut(half.div_ceil(2)), heat];
    if let Some(&cells) = route.subsamples.first() {
        // Two fits that the pilot cannot tell apart meet on more cells.
        tasks.extend([cut(2), Task::Heat { cells, iterations: 1 }]);
    }
    tasks
}

fn random_starts(route: &Route) -> Vec<Task> {
    let form = Task::Iterate { cells: route.pilot, most: FORMING, least_gain: None };
    let trial = match (route.restarts, route.are_topics_told_apart) {
        (1, _) => vec![],
        (_, false) => vec![form],
        // Starts can be compared only once each has its topics in their best places.
        (_, true) => vec![form, Task::Renumber, form],
    };
    let start =
        |attempt| [&[Task::RandomStart { attempt }, Task::Em], &trial[..], &[Task::Keep, ONLY_BEST]].concat();
    (0..route.restarts).flat_map(start).collect()
}

#[cfg(test)]
mod tests;
