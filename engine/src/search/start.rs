//! Starting points computed from the counts.

use rand::RngExt;
use topicstream_kernels::Real;
use topicstream_store::Result;
use topicstream_store::matrix::Matrix;

use crate::random::{Purpose, stream};
use crate::solver::groups::CellGroups;
use crate::solver::passes::Passes;
use crate::solver::sharing::Sharing;
use crate::solver::{Factor, Pair, line_sums};

/// The share of a labelled cell that is spread over all topics, so that a wrong label can be undone.
const LABEL_DOUBT: f64 = 0.2;

/// Counts added to each feature in each topic when a fit is carried over to more cells. A feature
/// that the subsample never showed in a topic would otherwise stay near the floor there.
const UNSEEN_COUNTS: f64 = 0.3;

/// An H for `matrix`, of which this process holds its share.
fn cell_factor<T: Real>(
    matrix: &Matrix,
    sharing: &Sharing,
    k: usize,
    fill: impl Fn(usize, &mut [T]) + Sync,
) -> Factor<T> {
    let mut h = Factor::zeros_in(sharing.slab_of(matrix), matrix.cells(), k);
    h.update_rows(fill);
    h
}

fn random_rows<T: Real>(seed: u64, purpose: Purpose) -> impl Fn(usize, &mut [T]) + Sync {
    move |i, row| {
        let mut rng = stream(seed, purpose, i);
        row.fill_with(|| T::from_f64(0.1 + rng.random::<f64>()));
    }
}

/// Entries drawn uniformly between 0.1 and 1.1.
pub fn random_factor<T: Real>(rows: usize, k: usize, seed: u64, purpose: Purpose) -> Factor<T> {
    Factor::from_rows(rows, k, random_rows(seed, purpose))
}

pub fn random<T: Real>(matrix: &Matrix, sharing: &Sharing, k: usize, seed: u64) -> Pair<T> {
    Pair {
        h: cell_factor(matrix, sharing, k, random_rows(seed, Purpose::StartH)),
        w: random_factor(matrix.features(), k, seed, Purpose::StartW),
    }
}

/// Completes topics with an H that shares each cell equally among them.
pub fn from_topics<T: Real>(matrix: &Matrix, sharing: &Sharing, mut w: Factor<T>) -> Pair<T> {
    w.normalise_columns();
    let k = w.k();
    let h =
        cell_factor(matrix, sharing, k, |i, row| row.fill(T::from_f64(matrix.totals.cells[i] / k as f64)));
    Pair { h, w }
}

/// Completes rows of any scale, which say how each cell is shared, with the topics that they imply.
pub fn from_shares<T: Real>(passes: &Passes, mut h: Factor<T>) -> Result<Pair<T>> {
    h.raise_to_floor();
    h.update_rows(|_, row| crate::solver::normalise(row, 1.0));
    let mut w = line_sums::product(passes, &passes.matrix.columns, &h, |_| 1.0)?;
    w.normalise_columns();
    h.update_rows(|i, row| crate::solver::normalise(row, passes.matrix.totals.cells[i]));
    Ok(Pair { h, w })
}

/// Starts each cell mostly in the topic of its label. Topics from `labels` on get random shares.
pub fn from_labels<T: Real>(
    passes: &Passes,
    k: usize,
    labels: usize,
    seed: u64,
    label: impl Fn(usize) -> Option<usize> + Sync,
) -> Result<Pair<T>> {
    let shares = cell_factor(passes.matrix, passes.sharing, k, |cell, row: &mut [T]| {
        let mut rng = stream(seed, Purpose::StartH, cell);
        let spread = LABEL_DOUBT / k as f64;
        row[..labels].fill(T::from_f64(spread));
        row[labels..].fill_with(|| T::from_f64(5.0 * spread * rng.random::<f64>().powi(4)));
        if let Some(topic) = label(cell) {
            row[topic] = T::from_f64(1.0 - LABEL_DOUBT + spread);
        }
    });
    from_shares(passes, shares)
}

/// Carries the topics of a fit over to a larger matrix.
///
/// `groups` holds the fit's sums of H in each group of cells, and the groups of the larger matrix. Each cell
/// then starts with its group's composition, which carries the groups' multipliers over too.
pub fn grown<T: Real>(
    matrix: &Matrix,
    sharing: &Sharing,
    Pair { h, mut w }: Pair<T>,
    groups: Option<(Factor<f64>, &CellGroups)>,
) -> Pair<T> {
    let topic_sums = w.column_sums();
    w.scale(&h.column_sums());
    drop(h);
    let sizes = w.column_sums();
    let all = matrix.totals.total.max(1.0);
    w.update_rows(|j, row| {
        for (count, size) in row.iter_mut().zip(&sizes) {
            *count = *count + T::from_f64(UNSEEN_COUNTS.min(size * matrix.totals.features[j] / all));
        }
    });
    let mut pair = from_topics(matrix, sharing, w);
    if let Some((mut compositions, groups)) = groups {
        compositions.scale(&topic_sums);
        // One average cell is added, so that no topic is absent and a group that was not sampled has a composition.
        compositions.update_rows(|_, row| {
            row.iter_mut().zip(&sizes).for_each(|(count, size)| {
                *count += size / sizes.iter().sum::<f64>() * all / matrix.cells() as f64
            })
        });
        pair.h.update_rows(|cell, row| {
            row.iter_mut()
                .zip(compositions.row(groups.of_cell[cell] as usize))
                .for_each(|(slot, &count)| *slot = T::from_f64(count));
            crate::solver::normalise(row, matrix.totals.cells[cell]);
        });
    }
    pair
}
