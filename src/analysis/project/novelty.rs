//! Tells the new cells that the topics explain badly.
//!
//! A kind of cell that the fit lacked shows in one of two ways. It has markers of which no topic has enough, or it is
//! fitted by a blend of topics that no fitted cell has.

use std::sync::Arc;

use arrow_array::{ArrayRef, BooleanArray, Float64Array};
use topicstream_store::Result;

use super::neighbours::FittedCells;
use crate::analysis::statistics;
use crate::run::{Attempt, Results};

pub const COLUMNS: [&str; 3] = ["unexplained", "novelty", "is_novel"];
/// A cell is marked beyond either of these.
const MOST_UNEXPLAINED: f64 = 0.2;
const MOST_NOVELTY: f64 = 0.99;
/// The fitted cells to compare with, and how many of them a cell's distance is taken to.
const SAMPLE: usize = 5000;
const NEIGHBOURS: usize = 10;
/// Every cell within this distance counts as usual, even if all the fitted cells are nearer still to their neighbours.
const NEAR: f64 = 0.15;

/// Beyond this many times its mean in a cell, a new batch's multiplier is more likely to have taken up a marker of a new kind than a batch effect.
const LARGEST_MULTIPLIER: f64 = 4.0;

/// The part of a `count` that even overdispersion cannot explain, if the topics make this much `expected`.
pub fn excess(count: f64, expected: f64, multiplier: f64) -> f64 {
    (count - 1.0 - 4.0 * expected * multiplier.min(LARGEST_MULTIPLIER)).max(0.0)
}

/// How far the fitted cells are from each other.
pub struct UsualDistances {
    cells: FittedCells,
    /// Distances in rising order, each with the share of the fitted cells that have at most that.
    shares: Vec<(f64, f64)>,
}

fn mean_distance<T>(nearest: &[(f32, T)]) -> f64 {
    let distance = |near: &(f32, T)| (2.0 - 2.0 * f64::from(near.0)).max(0.0).sqrt();
    nearest.iter().map(distance).sum::<f64>() / nearest.len() as f64
}

impl UsualDistances {
    /// `None` if the run has too few cells to tell, or is an update, which has only those of its last step.
    pub fn read(results: &Results, attempt: &Attempt) -> Result<Option<Self>> {
        if results.summary.is_update() {
            return Ok(None);
        }
        let largest = |_, row: &[f64]| Some(statistics::largest(row));
        let cells = FittedCells::sample(results, [SAMPLE, results.summary.k()], largest, attempt)?;
        if cells.members.len() < NEIGHBOURS * NEIGHBOURS {
            return Ok(None);
        }
        // A member is its own nearest.
        let distance =
            |place: usize| mean_distance(&cells.nearest(&cells.shares(place), NEIGHBOURS + 1)[1..]);
        let mut shares: Vec<(f64, f64)> = cells
            .members
            .iter()
            .enumerate()
            .map(|(place, member)| (distance(place), member.weight))
            .collect();
        shares.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (total, mut so_far) = (shares.iter().map(|own| own.1).sum::<f64>(), 0.0);
        for (_, share) in &mut shares {
            so_far += *share;
            *share = so_far / total;
        }
        Ok(Some(Self { cells, shares }))
    }

    /// The share of the fitted cells that are nearer to their neighbours than a cell with these proportions is, and
    /// whether that marks it.
    fn novelty(&self, proportions: &[f64]) -> (f64, bool) {
        let distance = mean_distance(&self.cells.nearest(proportions, NEIGHBOURS));
        let nearer = &self.shares[..self.shares.partition_point(|own| own.0 < distance)];
        let novelty = nearer.last().map_or(0.0, |own| own.1);
        (novelty, novelty > MOST_NOVELTY && distance > NEAR)
    }

    /// Whether [`Self::novelty`] marks the cell. For most cells this is far quicker.
    fn is_far(&self, proportions: &[f64]) -> bool {
        let usual = self.shares[self.shares.partition_point(|own| own.1 <= MOST_NOVELTY)].0.max(NEAR);
        let least_cosine = 1.0 - (0.999 * usual).powi(2) / 2.0;
        !self.cells.has_near(proportions, NEIGHBOURS, least_cosine as f32) && self.novelty(proportions).1
    }
}

/// The proportions and the unexplained share of a cell, if it has counts.
pub type Judged<'a> = Option<(&'a [f64], f64)>;

/// Whether each cell is marked.
pub fn marks(usual: Option<&UsualDistances>, cells: &[Judged]) -> BooleanArray {
    let is_novel = |(proportions, unexplained)| {
        unexplained > MOST_UNEXPLAINED || usual.is_some_and(|usual| usual.is_far(proportions))
    };
    cells.iter().map(|cell| Some(cell.is_some_and(is_novel))).collect()
}

/// The [`COLUMNS`].
pub fn columns(usual: Option<&UsualDistances>, cells: &[Judged], marks: BooleanArray) -> [ArrayRef; 3] {
    let unexplained: Float64Array = cells.iter().map(|cell| cell.map(|own| own.1)).collect();
    let novelty: Float64Array = cells.iter().map(|&cell| Some(usual?.novelty(cell?.0).0)).collect();
    [Arc::new(unexplained), Arc::new(novelty), Arc::new(marks)]
}
