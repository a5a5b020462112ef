//! Decides, once for a fit, the route that leads to its iterations on all cells.
//!
//! Optima are found on small dense stand-ins for a pilot subsample. The best race on real cells, where the winner's
//! topics are divided and pruned. It is then polished on growing subsamples.
//!
//! Most iterations from a single start crawl along plateaus that a small problem has too, and which optimum is reached
//! matters more than the last digits. Real cells have the last word, since the stand-in can misjudge two optima by 1 per
//! cell, and the pilot by up to 0.45.

use topicstream_kernels::Steps;
use topicstream_store::matrix::Matrix;

use super::size::{OPTIMA, Size};
use crate::solver::method::{Method, Rule};
use crate::solver::momentum::Momentum;
use crate::solver::term::Outline;

/// The default tolerance of the stopping rule, for each nonzero. Single precision cannot resolve much less.
pub const TOLERANCE: f64 = 1e-6;

/// An iteration of the default route.
pub const TUNED: Method = Method { rule: Rule::QuasiNewton, momentum: Some(Momentum::Tuned) };
/// An iteration that fits only H.
pub const TOPICS_HELD: Method = Method { rule: Rule::ProportionsOnly, ..TUNED };
pub(super) const EM: Method = Method { rule: Rule::Published(Steps::EM), momentum: None };
/// A random start takes this many EM iterations first. Faster steps would zero entries too early.
pub(super) const EM_ITERATIONS: u64 = 5;

/// The pilot has this many cells per topic, and at least about this many nonzeros. It then shows a kind
/// of cell that is rare among the topics some dozens of times.
const PILOT_CELLS_PER_TOPIC: usize = 500;
const PILOT_NONZEROS: f64 = 4e6;
/// Where features are few, it is enough to have this many nonzeros for each entry of W. Fewer than the least would save
/// no time to speak of, and an entry that a small pilot sets to zero by chance can stay there.
const PILOT_NONZEROS_PER_UNKNOWN: f64 = 150.0;
const LEAST_PILOT_NONZEROS: f64 = 2e5;
/// Dividing topics on the pilot adds this share of K. With 20%, seeds share only 38 to 47 of 50 topics on the AML data.
const SURPLUS: f64 = 0.4;
/// Beyond this many topics, whole optima do not race, but are pooled: seeds then share more topics than when one is divided.
/// Up to here a race is better, by up to 33 per cell.
const MOST_RACED_TOPICS: usize = 32;
/// Below this many nonzeros times topics, a wider search costs a few seconds at most.
const CHEAP_FIT: f64 = 5e7;
/// Each subsample is at least this many times smaller than the next, so all of them cost a quarter of the last.
/// They leave 3 or 4 iterations on all of 200,000 cells at K = 20.
const GROWTH: usize = 5;
/// Once it holds this many pilots, a larger subsample saves no iteration on all cells. So it may then be that many
/// times smaller than all of them.
const PILOTS_IN_SUBSAMPLE: usize = 4;
const LAST_GROWTH: usize = 25;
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
}

impl Extent {
    pub fn of(matrix: &Matrix) -> Self {
        Self {
            cells: matrix.cells(),
            filled_cells: (matrix.cells() - matrix.totals.empty_cells()).max(1),
            filled_features: matrix.features() - matrix.totals.empty_features(),
            nonzeros: matrix.totals.nonzeros,
        }
    }
}

/// How long each part of the search goes on.
#[derive(Clone, Copy)]
pub struct Effort {
    /// The independent trials in a round, and the moves that each makes.
    pub trials: usize,
    pub moves: usize,
    /// The most optima that are carried over to real cells.
    pub finalists: usize,
    /// Whether those race. If not, each trial gives one, and all of them are divided and crossed.
    pub has_race: bool,
    /// The most copies of them that have their topics divided.
    pub copies: usize,
}

impl Effort {
    /// A few topics have a few optima, which differ by much, so it pays to find and compare whole ones. Many topics
    /// have countless optima, which differ by many small choices, so it pays to improve some in many places at once.
    fn of(k: usize, nonzeros: f64, restarts: usize) -> Self {
        let width = if nonzeros * (k as f64) < CHEAP_FIT { 4 } else { 2 };
        let has_race = k <= MOST_RACED_TOPICS;
        let copies = width * restarts;
        let finalists = if has_race { (64 / k).clamp(width, 6) + restarts - 1 } else { copies };
        Self {
            trials: (100 / k).clamp(width, if has_race { 8 } else { width }),
            // With a handful of topics, further trials find more than further moves do.
            moves: (60 / k).min(k / 6).clamp(1, 3),
            finalists: finalists.min(OPTIMA),
            has_race,
            copies,
        }
    }
}

/// The most topics that a search for `k` of them gives a fit of real cells.
pub fn most_topics(k: usize) -> usize {
    k + (SURPLUS * k as f64).ceil() as usize
}

/// The route through one matrix.
pub struct Route {
    pub k: usize,
    pub seed: u64,
    pub restarts: u32,
    pub effort: Effort,
    pub extent: Extent,
    /// Whether there is a search at all.
    pub has_search: bool,
    /// The number of cells that the search works on.
    pub pilot: usize,
    /// The sizes of the subsamples after the pilot, the smallest first.
    pub subsamples: Vec<usize>,
    /// `None` if the search starts at random.
    pub stand_in: Option<Size>,
    /// The gene sets that are judged at its end, on the largest subsample.
    pub gene_sets: usize,
    /// Whether multipliers are divided out for that.
    is_judging_corrected: bool,
    pub(super) are_stand_ins_corrected: bool,
    pub(super) are_topics_told_apart: bool,
}

impl Route {
    pub fn decide(
        extent: Extent,
        Request { k, seed, restarts, opening }: Request,
        terms: &[Outline],
    ) -> Self {
        let Extent { filled_cells: filled, filled_features: features, .. } = extent;
        let nonzeros = extent.nonzeros.max(1) as f64;
        let enough =
            (PILOT_NONZEROS_PER_UNKNOWN * (features * k) as f64).clamp(LEAST_PILOT_NONZEROS, PILOT_NONZEROS);
        let wanted = (PILOT_CELLS_PER_TOPIC * k).max((enough / nonzeros * filled as f64) as usize);
        let pilot = if wanted > filled / 2 { filled } else { wanted };
        let last = (filled / GROWTH).min((filled / LAST_GROWTH).max(PILOTS_IN_SUBSAMPLE * pilot));
        let mut subsamples: Vec<usize> =
            std::iter::successors(Some(last.min(MOST_SUBSAMPLED)), |cells| Some(cells / GROWTH))
                .take_while(|&cells| cells >= 2 * pilot)
                .collect();
        subsamples.reverse();
        // There is one optimum if there is one topic, or if all are held. Topics that are about as many as the
        // cells or features share no structure.
        let held: usize = terms.iter().map(|term| term.held_topics).sum();
        let has_structure = k > held.max(1) && pilot.min(features) >= 2 * k;
        let stand_in = (opening == Some(Opening::Spectral) && has_structure)
            .then(|| Size::of(pilot, features, k, nonzeros));
        let gene_sets = terms.iter().map(|term| term.gene_sets).sum();
        let has_multipliers = terms.iter().any(|term| term.corrects_stand_ins);
        Self {
            k,
            seed,
            restarts: if held == k { 1 } else { restarts },
            effort: Effort::of(k, nonzeros, restarts as usize),
            extent,
            has_search: opening.is_some(),
            pilot,
            subsamples,
            stand_in,
            gene_sets,
            is_judging_corrected: gene_sets > 0 && has_multipliers,
            are_stand_ins_corrected: stand_in.is_some() && has_multipliers,
            are_topics_told_apart: k > held + 1 && terms.iter().any(|term| term.tells_topics_apart),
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
        self.draws_subsamples() || self.are_stand_ins_corrected || self.is_judging_corrected
    }

    /// The memory that one trial on the stand-ins takes, for a matrix with this many `features`.
    pub fn bytes_per_trial(&self, features: usize) -> usize {
        self.stand_in.map_or(0, |size| size.bytes_per_trial(self.pilot + features, self.k))
    }

    /// The most topics that a fit of the pilot has on the way.
    pub fn most_topics(&self) -> usize {
        if self.stand_in.is_some() { most_topics(self.k) } else { self.k }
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
            Some(Size { coarse, fine, .. }) => {
                steps.push(format!(
                    "search for optima on sums of similar cells and features: {} × {} groups, then {} × {}",
                    coarse.rows, coarse.columns, fine.rows, fine.columns
                ));
                let (finalists, topics) = (self.effort.finalists, self.most_topics());
                if self.effort.has_race {
                    steps.extend([
                        format!("try the best of them, at most {finalists}, on {place}"),
                        format!("unless the leader has won clearly, divide its topics into {topics} and prune them again"),
                    ]);
                } else {
                    steps.extend([
                        format!("divide the topics of the best {finalists} into {topics} each, on {place}"),
                        "pool those topics, and prune them in stages".to_owned(),
                    ]);
                }
            }
            None if *restarts > 1 => {
                steps.push(format!("take the best of {restarts} random starts on {place}"))
            }
            None => steps.push(format!("take a random start on {place}")),
        }
        if self.are_topics_told_apart {
            steps.push("match the topics with the columns of pseudocounts".to_owned());
        }
        steps.extend(self.subsamples.iter().map(|cells| format!("refine the topics on {cells} cells")));
        if self.gene_sets > 0 {
            let (sets, cells) = (self.gene_sets, self.largest_subsample());
            steps.push(format!(
                "test {sets} gene sets on {cells} cells, and add a topic for each that is supported"
            ));
        }
        steps
    }
}
