//! The default route as a queue of tasks, which a checkpoint can hold.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::route::{Effort, Route, TOLERANCE};
use super::size::OPTIMA;

/// To be raised whenever a saved search or iteration would come to mean something else. A run that
/// another edition saved goes on from its best factors.
pub const EDITION: u32 = 6;

/// The iterations of one heat. A start from a stand-in needs this many before its loss says much.
const HEAT: u64 = 3;
/// The iterations after which a random start has formed its topics.
const FORMING: u64 = 20;
/// The pilot has misjudged the difference between two optima by up to this share of the loss.
const PILOT_ERROR: f64 = 2e-4;
/// A topic with less stability than this is unsettled.
const SETTLED: f64 = 0.9;
/// So many of those earn a copy whose topics are divided. The halves get these iterations to part.
const UNSETTLED_PER_COPY: usize = 4;
const PARTING: u64 = 6;
/// Without a race, nothing checks the last pruning. It chooses better, and more alike between seeds, after these iterations.
const BEFORE_LAST_PRUNING: u64 = 8;
/// The most iterations on a subsample after the pilot. Further ones would cost more than they save.
const POLISHING: u64 = 4;
pub const ONLY_BEST: Task = Task::Cut { most: 1, margin: 0.0 };

/// A step of the route. Those that name no fit work on the one in hand.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Task {
    /// Adds the optima of `count` trials on the stand-ins, of which the first has this number.
    Explore {
        first: usize,
        count: usize,
    },
    /// Keeps up to this many of the best as starts on the pilot, and frees the stand-ins. Later trials make new ones.
    Nominate {
        most: usize,
    },
    /// Compares the topics of the fit in hand with the optima, and frees those.
    Rate,
    /// Frees the optima.
    Forget,
    /// Takes a random start on the pilot in hand.
    RandomStart {
        attempt: u32,
    },
    /// Unless only one fit is kept and its loss is known, gives each these iterations on this many cells.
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
    /// Unless the first kept fit is settled, makes a challenger from copies of the kept ones.
    Challenge,
    /// Divides the topics of as many copies of the kept fits as the effort allows, and crosses those.
    DivideAll,
    /// Takes a copy of the kept fit at this place in hand.
    Copy {
        place: usize,
    },
    /// Adds the topics of the fit in hand to the optima, by which others are rated.
    Note,
    /// Pools the topics of the fit in hand with those of the last kept one, and prunes them to as many as a division gives.
    Cross,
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
    /// Divides topics until there are this many. Each `round` chooses others.
    Divide {
        topics: usize,
        round: usize,
    },
    /// Prunes any topics beyond this many.
    Prune {
        topics: usize,
    },
    /// Carries the topics over to this many cells, if they are not there yet.
    Grow {
        cells: usize,
    },
    /// Fits H alone, if the topics have just been carried over.
    FitH,
    /// Judges the gene sets, adds their topics, and carries all over to all the cells. It is the last task.
    Guide,
}

/// The tasks that lead from nothing to a start on all cells.
pub fn of(route: &Route) -> VecDeque<Task> {
    let mut tasks = match route.stand_in {
        Some(_) if route.effort.has_race => [search_stand_ins(route), race(route)].concat(),
        Some(_) => [search_stand_ins(route), vec![Task::Forget, Task::DivideAll]].concat(),
        None => random_starts(route),
    };
    tasks.extend([ONLY_BEST, Task::Take, Task::Rate]);
    // The optimum of a subsample is itself a few K² from the best fit of all cells. So iterations there end
    // once one gains K²/2, or less than would end the whole fit.
    let least_gain = Some(((route.k * route.k) as f64 / 2.0).max(TOLERANCE * route.extent.nonzeros as f64));
    if route.are_topics_told_apart {
        // Only topics that have been fitted to single features can be numbered for good.
        tasks.extend([Task::Iterate { cells: route.pilot, most: FORMING, least_gain }, Task::Renumber]);
    }
    if route.pilot < route.extent.cells || route.gene_sets > 0 {
        tasks.push(Task::Iterate { cells: route.pilot, most: 30, least_gain });
    }
    for &cells in &route.subsamples {
        tasks.extend([
            Task::Grow { cells },
            Task::FitH,
            Task::Iterate { cells, most: POLISHING, least_gain },
        ]);
    }
    tasks.extend(ending(route.extent.cells, route.gene_sets));
    tasks.into()
}

/// The tasks that lead from the fit in hand to all the `cells`.
pub fn ending(cells: usize, gene_sets: usize) -> Vec<Task> {
    if gene_sets > 0 { vec![Task::FitH, Task::Guide] } else { vec![Task::Grow { cells }] }
}

fn search_stand_ins(route: &Route) -> Vec<Task> {
    let Effort { trials, finalists, .. } = route.effort;
    let mut tasks = Vec::new();
    if route.are_stand_ins_corrected {
        // The first stand-ins put all differences between groups of cells down to their multipliers. A short
        // fit from them tells those from differences in composition, and corrects the next ones.
        let first_fit = Task::Iterate { cells: route.pilot, most: 10, least_gain: None };
        let explore = Task::Explore { first: 0, count: trials.div_ceil(2) };
        tasks.extend([explore, Task::Nominate { most: 1 }, Task::Forget, Task::Take, first_fit]);
    }
    tasks.extend(
        (0..route.restarts as usize).map(|round| Task::Explore { first: round * trials, count: trials }),
    );
    tasks.push(Task::Nominate { most: finalists });
    tasks
}

/// Makes a challenger from the `kept` fits, if the leader's `stability` asks for one.
pub fn challenge(route: &Route, stability: &[f64], kept: usize) -> Vec<Task> {
    let unsettled = stability.iter().filter(|&&own| own < SETTLED).count();
    log::debug!("{unsettled} topics are unsettled");
    let restarts = route.restarts as usize;
    let copies = (unsettled * restarts / UNSETTLED_PER_COPY).clamp(restarts - 1, route.effort.copies);
    if copies == 0 { Vec::new() } else { divide_and_cross(route, copies, kept) }
}

/// Single cells and features show topics that their sums hide. So `copies` of the `kept` fits have their topics divided there.
/// Each copy finds others, so they are crossed. The result is pruned in stages, and kept.
pub fn divide_and_cross(route: &Route, copies: usize, kept: usize) -> Vec<Task> {
    let iterate = |most| Task::Iterate { cells: route.pilot, most, least_gain: None };
    let topics = route.most_topics();
    let prune = |part: usize| Task::Prune { topics: route.k + (topics - route.k).div_ceil(part) };
    let mut tasks = Vec::new();
    for copy in 0..copies {
        tasks.extend((copy > 0).then_some(Task::Keep));
        let divide = Task::Divide { topics, round: copy };
        tasks.extend([Task::Copy { place: copy % kept }, divide, iterate(PARTING), prune(2), iterate(2)]);
        // The optima of the stand-ins lack the topics that form only here, and would rate them near 0.
        tasks.extend((!route.effort.has_race && copy < OPTIMA).then_some(Task::Note));
        if copy > 0 {
            tasks.extend([Task::Cross, iterate(HEAT), prune(2), iterate(2)]);
        }
    }
    let last = if route.effort.has_race { 1 } else { BEFORE_LAST_PRUNING };
    let end = [Task::Prune { topics: route.k }, Task::Renumber, iterate(HEAT), Task::Keep];
    [&tasks[..], &[prune(4), iterate(last)], &end].concat()
}

fn race(route: &Route) -> Vec<Task> {
    let margin = if route.subsamples.is_empty() { 0.0 } else { PILOT_ERROR };
    let heat = Task::Heat { cells: route.pilot, iterations: HEAT };
    let cut = |most: usize| Task::Cut { most, margin };
    let half = route.effort.finalists.div_ceil(2);
    let mut tasks = vec![heat, cut(half), heat, cut(2), Task::Challenge, cut(2), heat];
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
