//! Raises the weights of the markers of rare kinds of cell.
//!
//! A likelihood is a sum over counts, so a kind with few cells and faint markers gains less from a topic of its own than
//! a common kind gains from a second one. A marker of a share p of the cells gets a factor of about 1/√p here. Scaling
//! every gene by its standard deviation would do the same, but would also raise the many rare genes that are only noise.
//!
//! A marker is told from noise by the other features. The cells get coordinates from a correspondence analysis, with a
//! variance of 1 in each direction. The squared distance v of a feature's cells from the centre is then about 1/p if
//! they are all of one kind, and near 0 if they have nothing else in common.

use topicstream_store::chunks::Chunk;
use topicstream_store::{Result, Rows, Watch};

use crate::search::spectral::{self, Directions};
use crate::solver::groups::CellGroups;
use crate::solver::passes::Passes;

/// The most directions, and so the most kinds of cell that can be told apart.
pub const DIMENSIONS: usize = 40;
/// With fewer cells or features than this for each direction, the directions would fit their noise.
const LINES_PER_DIMENSION: usize = 4;
/// A feature's v counts only beyond this many times what random cells would give.
const NOISE_MARGIN: f64 = 2.0;
/// The square of the factor rises from 1 by these slopes: gently up to v = 1, and steeply beyond.
const GENTLE: f64 = 2.0;
const STEEP: f64 = 40.0;
const LARGEST_FACTOR: f64 = 16.0;

/// The cells' coordinates, and what is needed to take a feature's own part out of them.
struct Map {
    directions: Directions,
    /// Each cell's squared distance from the centre.
    distances: Vec<f64>,
    /// Σ of the cells' masses. Squared coordinates are multiplied by it.
    mass: f64,
}

impl Map {
    /// v, beyond the noise, for a feature with this `weight` and these unweighted `counts`.
    fn distance(&self, cells: &[u32], counts: &[f64], weight: f64) -> f64 {
        let Directions { cells: coordinates, masses, strengths } = &self.directions;
        // Cells count by log(1 + x), so that one burst cannot decide.
        let (mut centre, mut profile) = ([0.0; DIMENSIONS], [0.0; DIMENSIONS]);
        let (mut sum, mut total, mut overlap, mut noise) = (0.0, 0.0, 0.0, 0.0);
        for (&cell, &count) in cells.iter().zip(counts) {
            let (cell, presence, weighted) = (cell as usize, libm::log1p(count), weight * count);
            for ((centre, profile), &coordinate) in
                centre.iter_mut().zip(&mut profile).zip(coordinates.row(cell))
            {
                *centre += presence * f64::from(coordinate);
                *profile += weighted * f64::from(coordinate);
            }
            sum += presence;
            total += weighted;
            overlap += presence * weighted / masses[cell];
            noise += presence * presence * self.distances[cell];
        }
        // A count y has added y · profile / (the cell's mass · strength²) to its cell's coordinate.
        let without_own = |at: usize| {
            let own = overlap * profile[at] / spectral::mass(total) / strengths[at].powi(2);
            if own.is_finite() { centre[at] - own } else { 0.0 }
        };
        // The first direction only measures size.
        let squares: f64 = (1..strengths.len()).map(|at| without_own(at).powi(2)).sum();
        if sum > 0.0 { (self.mass * (squares - NOISE_MARGIN * noise) / (sum * sum)).max(0.0) } else { 0.0 }
    }
}

/// Moves the cells of each batch to the centre, so that what marks a batch is not taken to mark a kind of cell.
fn centre_batches(Directions { cells, masses, .. }: &mut Directions, batches: &CellGroups) {
    let dimensions = cells.k();
    // Each row holds a batch's sums, and then its mass.
    let mut sums = vec![vec![0.0; dimensions + 1]; batches.names.len()];
    for ((row, mass), &batch) in cells.values().chunks(dimensions).zip(&*masses).zip(&batches.of_cell) {
        let terms = row.iter().map(|&coordinate| f64::from(coordinate)).chain([1.0]);
        sums[batch as usize].iter_mut().zip(terms).for_each(|(sum, term)| *sum += mass * term);
    }
    cells.update_rows(|cell, row| {
        let sums = &sums[batches.of_cell[cell] as usize];
        row.iter_mut().zip(sums).for_each(|(coordinate, sum)| {
            *coordinate -= (sum / sums[dimensions].max(f64::MIN_POSITIVE)) as f32
        });
    });
}

/// The factor on each feature's weight. The matrix of `passes` must have whole columns, and the weights so far.
pub fn factors(passes: &Passes, batches: Option<&CellGroups>, seed: u64, watch: &Watch) -> Result<Vec<f64>> {
    let matrix = passes.matrix;
    let cells = matrix.cells() - matrix.totals.empty_cells();
    let lines = cells.min(matrix.features() - matrix.totals.empty_features());
    let dimensions = (lines / LINES_PER_DIMENSION).min(DIMENSIONS);
    if dimensions < 2 {
        return Ok(vec![1.0; matrix.features()]);
    }
    watch.show("looking for the markers of rare cells", 0, 0);
    let mut directions = spectral::directions(passes, dimensions, seed)?;
    let totals = &matrix.totals.cells;
    directions.masses.iter_mut().zip(totals).filter(|cell| *cell.1 == 0.0).for_each(|(mass, _)| *mass = 0.0);
    batches.inspect(|batches| centre_batches(&mut directions, batches));
    let distance = |row: &[f32]| row[1..].iter().map(|&coordinate| f64::from(coordinate).powi(2)).sum();
    let map = Map {
        distances: directions.cells.values().chunks(dimensions).map(distance).collect(),
        mass: directions.masses.iter().sum(),
        directions,
    };
    let stored = matrix.unweighted();
    let of_chunk = |chunk: &Chunk, columns: Rows| -> Vec<f64> {
        let factor = |((rows, counts), feature): ((&[u32], &[f64]), usize)| {
            let distance = map.distance(rows, counts, matrix.weight(feature));
            // A marker that is high in its cells, such as haemoglobin, has counts enough: v is held below 1/mean.
            let mean = stored.totals.features[feature] / cells as f64;
            let rarity = distance / (1.0 + mean * distance);
            (1.0 + GENTLE * rarity.min(1.0) + STEEP * (rarity - 1.0).max(0.0)).sqrt().min(LARGEST_FACTOR)
        };
        columns.lines().zip(chunk.span()).map(factor).collect()
    };
    let mut factors = Vec::with_capacity(matrix.features());
    stored.columns.scan(of_chunk, |_, own| watch.check().map(|()| factors.extend(own)))?;
    Ok(factors)
}
