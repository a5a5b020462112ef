//! The posterior means of new cells' usages, by the steps of a variational fit.

use topicstream_engine::solver::{Factor, normalise};
use topicstream_kernels::Isa;
use topicstream_kernels::overlaps::Overlaps;
use topicstream_kernels::variational::{self, DescendUncertain, UncertainRows, relative_variance};
use topicstream_store::Rows;
use topicstream_store::codec::{self, Decoder};

use super::CellPrior;

/// Every cell takes these steps, and then a few more, which show whether it has converged. If not, it begins again with the most.
const STEPS: u8 = 40;
const MOST_STEPS: u8 = 255;
const LAST_STEPS: u8 = 4;
/// It has if those move none of its proportions by more than this.
const STILL: f64 = 0.01;

/// What the subproblems of all new cells share.
pub struct Subproblems {
    pub prior: CellPrior,
    overlaps: Overlaps<f64>,
    /// Zeros. In a fit, the variances of the topics take each count's own pull on them out of its cell's estimate. A
    /// new cell has had none.
    variances: Factor<f64>,
}

impl Subproblems {
    pub fn new(prior: CellPrior, topics: &Factor<f64>, isa: Isa) -> Self {
        Self {
            prior,
            overlaps: topics.as_stored().overlaps(isa),
            variances: Factor::zeros(topics.rows(), topics.k()),
        }
    }

    /// The rows of H of some `cells`, whose counts are at the rows of `topics`, and how many did not converge. `sizes` has a
    /// row for each, as [`super::Cell`] has.
    pub fn solve(&self, topics: &Factor<f64>, cells: &Rows, sizes: &[f64], isa: Isa) -> (Vec<f64>, usize) {
        let k = topics.k();
        let (mut means, moving) = self.take_steps(STEPS, topics, cells, sizes, isa);
        let mut unconverged = 0;
        for cell in moving {
            let (mut alone, own) = (Rows::default(), cell * k..(cell + 1) * k);
            alone.extend(cells.line(cell).0, cells.line(cell).1);
            alone.end_line();
            let (found, moving) = self.take_steps(MOST_STEPS, topics, &alone, &sizes[own.clone()], isa);
            means[own].copy_from_slice(&found);
            unconverged += moving.len();
        }
        (means, unconverged)
    }

    /// The rows of H after this many `steps`, and the cells that still move.
    fn take_steps(
        &self,
        steps: u8,
        topics: &Factor<f64>,
        cells: &Rows,
        sizes: &[f64],
        isa: Isa,
    ) -> (Vec<f64>, Vec<usize>) {
        let (k, lines, width) = (topics.k(), cells.ends.len(), topics.rows() as u32);
        let shapes = &self.prior.alpha.repeat(lines);
        let totals: Vec<f64> = cells.lines().map(|line| line.1.iter().sum::<f64>().max(1e-3)).collect();
        let sums: &Vec<f64> = &sizes
            .chunks(k)
            .zip(&totals)
            .flat_map(|(sizes, &total)| self.prior.linear_terms(sizes, total))
            .collect();
        // Each cell starts with its counts shared equally.
        let counts = || shapes.iter().enumerate().map(|(at, shape)| shape + totals[at / k] / k as f64);
        let mut means: Vec<f64> = counts().zip(sums).map(|(count, sum)| count / sum).collect();
        let mut variances: Vec<f64> = counts().map(relative_variance).collect();
        let bytes = codec::encode(&cells.ends, &cells.indices, &cells.values);
        let other = UncertainRows::new(topics.as_stored().all_rows(), self.variances.as_stored().all_rows());
        let problems =
            variational::Subproblems { overlaps: Some(&self.overlaps), first_free: 0, shapes, sums };
        let [before, after] = [steps, LAST_STEPS].map(|steps| {
            let (means, variances) = (&mut means[..], &mut variances[..]);
            Decoder::new(&bytes, lines, width, width)
                .and_then(|decoder| {
                    isa.descend_uncertain(DescendUncertain {
                        other,
                        problems,
                        steps,
                        decoder,
                        means,
                        variances,
                    })
                })
                .expect("just encoded");
            let mut proportions = means.to_vec();
            proportions.chunks_mut(k).for_each(|row| normalise(row, 1.0));
            proportions
        });
        let has_moved =
            |&cell: &usize| (cell * k..(cell + 1) * k).any(|at| (before[at] - after[at]).abs() > STILL);
        (means, (0..lines).filter(has_moved).collect())
    }
}
