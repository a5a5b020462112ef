//! Decides, once for a fit, the route that leads to its iterations on all cells.
//!
//! Many optima are found on a small dense stand-in for a pilot subsample. The search goes on from the
//! best on a finer stand-in, and the finalists race on real cells. The winner is polished on growing subsamples.
//! `docs/performance.md` gives the evidence.

use topicstream_kernels::{Steps, takes_newton_steps};
use topicstream_store::matrix::Matrix;

use super::size::Size;
use crate::solver::method::{Method, TiledUpdate};
use crate::solver::momentum::Momentum;
use crate::solver::remix::MOST_REMIXED;
use crate::solver::term::Outline;

/// The default tolerance of the stopping rule, for each nonzero. Single precision cannot resolve much less.
pub const TOLERANCE: f64 = 1e-6;

/// An iteration of the default route.
pub const TUNED: Method = Method {
    steps: Steps { em: 1, sweeps: 2, skip_settled: true, spare_needed: true, newton: 1 },
    momentum: Some(Momentum::Tuned),
    tiled: TiledUpdate::OnePass { bent_iterations: 0 },
    remixes: 0,
};
/// The same, for topics that come from a subsample and only need polishing. From a rough start bent
/// steps lead to worse optima, and more than two in a row tend to undo each other.
const POLISHING: Method = Method { tiled: TiledUpdate::OnePass { bent_iterations: 2 }, ..TUNED };
/// The remixes in polishing. Further ones gain no more than momentum does.
const REMIXES: u64 = 3;
/// An iteration that fits only H.
pub const TOPICS_HELD: Method = Method { tiled: TiledUpdate::Never, ..TUNED };
pub(super) const EM: Method =
    Method { steps: Steps::EM, momentum: None, tiled: TiledUpdate::PassPerStep, remixes: 0 };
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

/// What the default route is asked for.
#[derive(Clone, Copy)]
pub struct Request {
    pub k: usize,
    pub seed: u64,
    pub restarts: u32,
    /// `None` if the start is the user's, or a schedule's.
    pub opening: Option<Opening>,
}

/// Where the optima come from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Opening {
    /// From stand-ins, which are made in spectral coordinates.
    Spectral,
    Random,
}

/// The sizes of a matrix that its route depends on.
#[derive(Clone, Copy)]
pub struct Extent {
    pub cells: usize,
    /// The cells with counts. Subsamples are drawn from these alone.
    pub filled_cells: usize,
    pub filled_features: usize,
    pub nonzeros: u64,
    /// Whether its columns are cut into tiles.
    pub is_tiled: bool,
}

impl Extent {
    pub fn of(matrix: &Matrix) -> Self {
        Self {
            cells: matrix.cells(),
            filled_cells: (matrix.cells() - matrix.totals.empty_cells()).max(1),
            filled_features: matrix.features() - matrix.totals.empty_features(),
            nonzeros: matrix.totals.nonzeros,
            is_tiled: matrix.columns.tiles() > 1,
        }
    }
}

/// The route through one matrix.
pub struct Route {
    pub k: usize,
    pub seed: u64,
    pub restarts: u32,
    pub extent: Extent,
    /// Whether there is a search at all.
    pub has_search: bool,
    /// The number of cells that the search works on.
    pub pilot: usize,
    /// The sizes of the subsamples after the pilot, the smallest first.
    pub subsamples: Vec<usize>,
    /// `None` if the search starts at random.
    pub stand_in: Option<Size>,
    pub(super) are_stand_ins_corrected: bool,
    pub(super) are_topics_told_apart: bool,
    /// Whether the average cell takes Newton steps, which solve it almost exactly.
    has_long_rows: bool,
    /// The method on more cells than the pilot has.
    polishing: Method,
}

impl Route {
    pub fn decide(
        extent: Extent,
        Request { k, seed, restarts, opening }: Request,
        terms: &[Outline],
    ) -> Self {
        let Extent { filled_cells: filled, filled_features: features, .. } = extent;
        let nonzeros = extent.nonzeros.max(1) as f64;
        let enough = PILOT_NONZEROS.min(PILOT_NONZEROS_PER_UNKNOWN * (features * k) as f64);
        let wanted = (PILOT_CELLS_PER_TOPIC * k).max((enough / nonzeros * filled as f64) as usize);
        let pilot = if wanted > filled / 2 { filled } else { wanted };
        let mut subsamples: Vec<usize> =
            std::iter::successors(Some(filled / GROWTH), |cells| Some(cells / GROWTH))
                .take_while(|&cells| cells >= 2 * pilot)
                .filter(|&cells| cells <= MOST_SUBSAMPLED)
                .collect();
        subsamples.reverse();
        // There is one optimum if there is one topic, or if all are held. Topics that are about as many as the
        // cells or features share no structure.
        let held: usize = terms.iter().map(|term| term.held_topics).sum();
        let has_structure = k > held.max(1) && pilot.min(features) >= 2 * k;
        let stand_in = (opening == Some(Opening::Spectral) && has_structure)
            .then(|| Size::of(pilot, features, k, nonzeros));
        let has_long_rows = takes_newton_steps((nonzeros / filled as f64) as usize, k);
        // A remix counts on the loss depending on H Wᵀ alone, and no term's does.
        let remixes = if terms.is_empty() && k <= MOST_REMIXED && extent.is_tiled { REMIXES } else { 0 };
        let polishing = match (opening, has_long_rows) {
            (None, _) => TUNED,
            (Some(_), true) => Method { momentum: Some(Momentum::Nesterov), remixes, ..POLISHING },
            (Some(_), false) => POLISHING,
        };
        Self {
            k,
            seed,
            restarts: if held == k { 1 } else { restarts },
            extent,
            has_search: opening.is_some(),
            pilot,
            subsamples,
            stand_in,
            are_stand_ins_corrected: stand_in.is_some() && terms.iter().any(|term| term.corrects_stand_ins),
            are_topics_told_apart: k > held + 1 && terms.iter().any(|term| term.tells_topics_apart),
            has_long_rows,
            polishing,
        }
    }

    /// The most cells in a subsample.
    pub fn largest_subsample(&self) -> usize {
        self.subsamples.last().copied().unwrap_or(self.pilot)
    }

    /// Whether the search copies some of the cells.
    pub fn draws_subsamples(&self) -> bool {
        self.has_search && self.pilot < self.extent.cells
    }

    /// Whether it writes any matrix to scratch files.
    pub fn writes_matrices(&self) -> bool {
        self.draws_subsamples() || self.are_stand_ins_corrected
    }

    /// The memory that one trial on the stand-ins takes, for a matrix with this many `features`.
    pub fn bytes_per_trial(&self, features: usize) -> usize {
        self.stand_in.map_or(0, |size| size.bytes_per_trial(self.pilot + features, self.k))
    }

    /// The most fits that race on real cells.
    pub fn finalists(&self) -> usize {
        (4 + self.restarts as usize).min(10)
    }

    /// The most iterations on a subsample after the pilot. Further ones would cost more than they save.
    pub(super) fn most_polishing(&self) -> u64 {
        if self.has_long_rows { 5 } else { 12 }
    }

    /// The method of the iterations on `cells` cells.
    pub fn method(&self, cells: usize) -> Method {
        if cells <= self.pilot { TUNED } else { self.polishing }
    }

    /// The steps of the search, in words.
    pub fn describe_search(&self) -> Vec<String> {
        let Self { pilot, restarts, .. } = self;
        let place = if self.draws_subsamples() {
            format!("a pilot of {pilot} cells")
        } else {
            "all cells".to_owned()
        };
        let mut steps = Vec::new();
        if self.are_stand_ins_corrected {
            steps.push(format!(
                "estimate the multipliers by a short fit to {place}, and divide them out for the search"
            ));
        }
        match self.stand_in {
            Some(Size { coarse, fine, .. }) => steps.extend([
                format!(
                    "search for optima on sums of similar cells and features: {} × {} groups, then {} × {}",
                    coarse.rows, coarse.columns, fine.rows, fine.columns
                ),
                format!("race up to {} of them on {place}", self.finalists()),
            ]),
            None if *restarts > 1 => {
                steps.push(format!("take the best of {restarts} random starts on {place}"))
            }
            None => steps.push(format!("take a random start on {place}")),
        }
        if self.are_topics_told_apart {
            steps.push("match the topics with the columns of pseudocounts".to_owned());
        }
        steps.extend(self.subsamples.iter().map(|cells| format!("refine the topics on {cells} cells")));
        steps
    }
}
