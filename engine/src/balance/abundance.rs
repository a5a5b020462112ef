//! Lowers the weights of abundant features, so that their noise does not capture topics.
//!
//! Real counts vary more than Poisson counts, with a variance of about μ + φμ², and the best Poisson fit spends topics on
//! that excess where μ is large. Quasi-likelihood would weigh a count by 1/(1 + φμ). A feature's weight here is the
//! geometric mean of 1/(1 + φx) over the cells, which the few cells that a marker is high in hardly lower.

use topicstream_store::chunks::Chunk;
use topicstream_store::codec::Decoder;
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Watch};

use crate::solver::groups::CellGroups;
use crate::solver::team::Team;

/// φ for single cells, whose median feature has a mean count below this level.
const OVERDISPERSION: f64 = 0.8;
const SINGLE_CELL_LEVEL: f64 = 1.5;
/// φ for the deepest counts, as is usual between bulk samples.
const LEAST_OVERDISPERSION: f64 = 0.02;

/// For each feature, the number of cells with counts that measured it.
fn measuring_cells(matrix: &Matrix, batches: Option<&CellGroups>) -> Vec<f64> {
    let totals = &matrix.totals;
    let Some(batches) = batches else {
        return vec![(matrix.cells() - totals.empty_cells()) as f64; matrix.features()];
    };
    let mut sizes = vec![0.0; batches.names.len()];
    for (&batch, &total) in batches.of_cell.iter().zip(&totals.cells) {
        sizes[batch as usize] += f64::from(total > 0.0);
    }
    let measuring = |feature: usize| {
        let own = sizes.iter().enumerate().filter(|(batch, _)| !batches.is_unmeasured(*batch, feature));
        own.map(|(_, size)| size).sum::<f64>().max(1.0)
    };
    (0..matrix.features()).map(measuring).collect()
}

/// φ. Spots and bulk samples are sums of many cells, whose excesses partly cancel.
fn overdispersion(matrix: &Matrix, cells: &[f64]) -> f64 {
    let means = matrix.totals.features.iter().zip(cells).map(|(total, cells)| total / cells);
    let mut means: Vec<f64> = means.filter(|&mean| mean > 0.0).collect();
    let middle = means.len() / 2;
    let median = *means.select_nth_unstable_by(middle, f64::total_cmp).1;
    (SINGLE_CELL_LEVEL / median).powi(2).clamp(LEAST_OVERDISPERSION, OVERDISPERSION)
}

/// The weight of each feature of a matrix that has some counts. This takes a pass, which the ranks share.
pub fn weights(
    matrix: &Matrix,
    batches: Option<&CellGroups>,
    team: &Team,
    watch: &Watch,
) -> Result<Vec<f64>> {
    let cells = measuring_cells(matrix, batches);
    let overdispersion = overdispersion(matrix, &cells);
    let logarithm = |count: f64| libm::log1p(overdispersion * count);
    let of_small_counts: Vec<f64> = (0..=u8::MAX).map(|count| logarithm(count.into())).collect();
    let term = |&count: &f64| match count as u8 {
        small if f64::from(small) == count => of_small_counts[usize::from(small)],
        _ => logarithm(count),
    };
    let sum_lines = |chunk: &Chunk, mut decoder: Decoder<f64>| {
        chunk.span().map(|_| decoder.line().map(|(_, counts)| counts.iter().map(term).sum())).collect()
    };
    // Each feature is summed by one rank alone, so the sums do not depend on the ranks.
    let (file, tiles) = (&matrix.columns, matrix.columns.tiles());
    let work = |range: usize| file.chunks[range * tiles..][..tiles].iter().map(Chunk::work).sum();
    let own = team.portions(0..file.chunks.len() / tiles, work).swap_remove(team.rank());
    let mut sums = vec![0.0; matrix.features()];
    file.scan_packed(own.start * tiles..own.end * tiles, sum_lines, |chunk, terms: Vec<f64>| {
        sums[chunk.span()].iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
        watch.step("balancing the features", chunk.span().end, matrix.features())
    })?;
    team.add_up(&mut sums);
    Ok(sums.iter().zip(cells).map(|(sum, cells)| libm::exp(-sum / cells)).collect())
}
