//! Quick fits of a rising number of topics, each built on the one below.

use rayon::prelude::*;
use topicstream_store::Result;

use super::moves::Mover;
use super::refit::refit;
use super::route::Extent;
use super::size::Size;
use super::stand_in::StandIns;
use super::start;
use super::workspace::Workspace;
use crate::random::{Purpose, stream};
use crate::solver::dense::DenseFit;
use crate::solver::{Factor, Pair};

/// The attempts at each step, on the coarse stand-in.
const ATTEMPTS: usize = 4;
/// The iterations on the cells themselves: after a start from the stand-ins, and after a random one.
const ITERATIONS: usize = 10;
const FROM_RANDOM: usize = 40;
const TASK: &str = "fitting half of the cells";

pub struct Ladder {
    stand_ins: Option<StandIns>,
    /// The most topics that the stand-ins serve. Topics that are about as many as the cells or features share no structure.
    most: usize,
    bytes_per_attempt: usize,
    seed: u64,
}

fn size_for(extent: Extent, largest: usize) -> (Option<Size>, usize) {
    let Extent { filled_cells, filled_features, nonzeros, .. } = extent;
    let most = largest.min(filled_cells.min(filled_features) / 2);
    ((most > 1).then(|| Size::of(filled_cells, filled_features, most, nonzeros as f64)), most)
}

impl Ladder {
    /// The memory for up to `largest` topics of a matrix with this many `features`, with one attempt at a time.
    pub fn bytes(extent: Extent, features: usize, largest: usize) -> usize {
        let lines = extent.cells + features;
        let (size, most) = size_for(extent, largest);
        size.map_or(0, |size| size.shared_bytes(lines, most, 0) + size.bytes_per_trial(lines, most))
            + 5 * 4 * lines * largest
    }

    /// Prepares for up to `largest` topics. The model must hold no topics.
    pub fn new(space: &Workspace<f32>, largest: usize, seed: u64) -> Result<Self> {
        let (size, most) = size_for(Extent::of(space.matrix), largest);
        // An attempt stays on the coarse stand-in, and so holds no row for each cell.
        let bytes_per_attempt = size.map_or(0, |size| size.bytes_per_trial(0, most));
        let under = |fit: Option<&Pair<f32>>| {
            let stand_ins = size.map(|size| StandIns::of(space, size, seed, fit)).transpose()?;
            Result::Ok(Self { stand_ins, most, bytes_per_attempt, seed })
        };
        if space.model.multipliers().is_none() || size.is_none() {
            return under(None);
        }
        // The first stand-ins put all differences between groups of cells down to their multipliers.
        let first_fit = under(None)?.climb(space, None, most)?;
        under(Some(&first_fit))
    }

    /// A fit of `k` topics, from the fewer topics `below` if there are any.
    pub fn climb(&self, space: &Workspace<f32>, below: Option<&Factor<f32>>, k: usize) -> Result<Pair<f32>> {
        let Some(StandIns { coarse, fine }) =
            self.stand_ins.as_ref().filter(|_| (2..=self.most).contains(&k))
        else {
            let start = start::random(space.matrix, space.sharing, k, self.seed);
            return refit(space, start, FROM_RANDOM, TASK);
        };
        let totals = &space.matrix.totals;
        let [on_coarse, on_fine] =
            [coarse, fine].map(|own| Mover::new(own, space.isa, totals.nonzeros, space.watch));
        let parent = below.map(|topics| on_coarse.adopt(topics));
        let attempt = |number: usize| {
            let rng = &mut stream(self.seed, Purpose::Move, k * ATTEMPTS + number);
            match &parent {
                Some(pair) => on_coarse.extend(pair.clone(), k, rng),
                None => on_coarse.fresh(k, rng),
            }
        };
        let all = || (0..ATTEMPTS).into_par_iter().map(attempt).collect();
        let fits: Vec<DenseFit> = space.memory.run_pieces(ATTEMPTS, self.bytes_per_attempt, all)?;
        let best = fits.iter().min_by(|a, b| a.loss.total_cmp(&b.loss)).expect("some attempts");
        let refined = on_fine.converge(&fine.sum(&coarse.lift(&best.pair, totals)))?;
        refit(space, fine.lift(&refined.pair, totals), ITERATIONS, TASK)
    }
}
