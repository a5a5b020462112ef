//! How each gene rises with the score of a gene set, beyond what a baseline model expects.
//!
//! With r = x − λ the residuals, a cell's score is t = Σ a r / √(Σ a² λ + c) over the set's genes. A gene's statistic is
//! z = Σ t r / √(Σ t² v) over the cells. The variance v is the mean of λ and of r² where there is a count, so that neither a
//! burst in one cell nor a gene's zeros alone can give a large z.

use topicstream_kernels::FLOOR;
use topicstream_store::chunks::Chunk;
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Rows, Watch};

use crate::solver::{Factor, Pair, dot};

/// A gene of a set is tested against a score that leaves out its own fold of the set. Other genes meet those scores too:
/// a cell's residuals sum to zero, so they would fall more with the whole score than the set's genes do with a part.
const FOLDS: usize = 4;
/// A gene's weight a is 1/√(its variance + this), so abundant genes do not dominate a score.
const VARIANCE_FLOOR: f64 = 0.1;
/// c is this share of the mean of Σ a² λ, which keeps the scores of the smallest cells in bounds.
const SCORE_FLOOR: f64 = 0.5;

/// The genes of a score, in the order of the features, each with the chance that it belongs.
pub type Signature = Vec<(usize, f64)>;

/// A matrix, read on the scale of the counts themselves.
#[derive(Clone, Copy)]
pub struct RawCounts<'a> {
    pub matrix: &'a Matrix,
    /// What each feature's counts have been multiplied by.
    pub scales: &'a [f64],
    pub watch: &'a Watch,
}

impl RawCounts<'_> {
    pub fn total(&self, feature: usize) -> f64 {
        self.matrix.totals.features[feature] / self.scales[feature]
    }

    /// A row of `width` sums for each feature. `add` is given a feature, some of its cells and their counts.
    fn sum_by_feature(
        &self,
        width: usize,
        add: impl Fn(usize, &mut dyn Iterator<Item = (usize, f32)>, &mut [f64]) + Sync,
    ) -> Result<Factor<f64>> {
        let mut all = Factor::zeros(self.matrix.features(), width);
        let of_chunk = |chunk: &Chunk, rows: Rows| {
            let mut sums = vec![0.0; chunk.span().len() * width];
            for ((feature, (cells, counts)), sums) in
                chunk.span().zip(rows.lines()).zip(sums.chunks_mut(width))
            {
                let entry = |(&cell, count): (&u32, &f64)| {
                    (chunk.across().start + cell as usize, (count / self.scales[feature]) as f32)
                };
                add(feature, &mut cells.iter().zip(counts).map(entry), sums);
            }
            sums
        };
        self.matrix.columns.scan(of_chunk, |chunk, sums| {
            all.span_mut(chunk.span()).iter_mut().zip(sums).for_each(|(sum, term)| *sum += term);
            self.watch.step("testing the gene sets", chunk.span().end, self.matrix.features())
        })?;
        Ok(all)
    }
}

/// The scores of each cell for some signatures: first each one's whole score, and then each one's without every fold in turn.
pub struct Scores {
    signatures: Vec<Signature>,
    values: Factor<f32>,
}

/// For each feature in a signature: the feature, the signature, and the column of the score without its fold.
fn memberships(signatures: &[Signature]) -> Vec<(usize, usize, usize)> {
    let mut all = Vec::new();
    for (set, signature) in signatures.iter().enumerate() {
        let first = signatures.len() + set * FOLDS;
        all.extend(signature.iter().enumerate().map(|(at, gene)| (gene.0, set, first + at % FOLDS)));
    }
    all.sort_unstable();
    all
}

impl Scores {
    /// The memory for the scores of this many `signatures`, and for the tests against them.
    pub fn bytes(cells: usize, features: usize, signatures: usize) -> usize {
        signatures * (4 * (FOLDS + 1) * cells + 32 * features)
    }

    /// The whole score of each cell for one signature.
    pub fn of(&self, signature: usize) -> impl Iterator<Item = f64> {
        self.values.values().chunks(self.values.k()).map(move |row| row[signature].into())
    }

    /// Sets negative scores to zero. They are noise if few cells use the program.
    #[must_use]
    pub fn positive_part(mut self) -> Self {
        self.values.update_rows(|_, row| row.iter_mut().for_each(|score| *score = score.max(0.0)));
        self
    }
}

/// How the features go with one signature's score.
pub struct Covariation {
    pub z: Vec<f32>,
    /// The counts that a cell has beyond the baseline for each unit of its score.
    pub slopes: Vec<f32>,
}

/// The rates λ = H Wᵀ that the counts are compared with.
pub struct Baseline<'a> {
    counts: RawCounts<'a>,
    pub rates: Pair<f32>,
    /// For each feature, the cells that have a count of it, and its sum of r² there.
    spread: Factor<f64>,
}

fn rate(Pair { h, w }: &Pair<f32>, cell: usize, feature: usize) -> f32 {
    h.row(cell).iter().zip(w.row(feature)).map(|(h, w)| h * w).sum()
}

impl<'a> Baseline<'a> {
    pub fn new(counts: RawCounts<'a>, rates: Pair<f32>) -> Result<Self> {
        let spread = counts.sum_by_feature(2, |feature, entries, sums| {
            for (cell, count) in entries {
                sums[0] += 1.0;
                sums[1] += f64::from(count - rate(&rates, cell, feature)).powi(2);
            }
        })?;
        Ok(Self { counts, rates, spread })
    }

    pub fn cells_with(&self, feature: usize) -> usize {
        self.spread.row(feature)[0] as usize
    }

    /// A gene's weight a in a score.
    fn weight(&self, (feature, chance): (usize, f64)) -> f64 {
        let squares = self.spread.row(feature)[1].max(self.counts.total(feature));
        chance / (squares / self.rates.h.rows() as f64 + VARIANCE_FLOOR).sqrt()
    }

    /// Takes a pass over the cells. There must be some `signatures`.
    pub fn scores(&self, signatures: Vec<Signature>) -> Result<Scores> {
        let Pair { h, w } = &self.rates;
        let RawCounts { matrix, scales, watch } = self.counts;
        let (sets, k) = (signatures.len(), h.k());
        let width = sets * (FOLDS + 1);
        // For each feature, the scores that it is part of and its weight there. For each score, Σ a w and Σ a² w.
        let mut parts: Vec<Vec<(u32, f32)>> = vec![Vec::new(); w.rows()];
        let [mut means, mut variances] = [(); 2].map(|()| Factor::<f64>::zeros(width, k));
        for (set, signature) in signatures.iter().enumerate() {
            for (at, &gene) in signature.iter().enumerate() {
                let weight = self.weight(gene);
                let others = (0..FOLDS).filter(|fold| *fold != at % FOLDS);
                for column in others.map(|fold| sets + set * FOLDS + fold).chain([set]) {
                    parts[gene.0].push((column as u32, (weight / scales[gene.0]) as f32));
                    for (sums, weight) in [(&mut means, weight), (&mut variances, weight * weight)] {
                        let sums = sums.span_mut(column..column + 1).iter_mut();
                        sums.zip(w.row(gene.0)).for_each(|(sum, &w)| *sum += weight * f64::from(w));
                    }
                }
            }
        }
        let usages = h.column_sums();
        let floor = |column| SCORE_FLOOR * dot(variances.row(column), &usages) / h.rows() as f64 + FLOOR;
        let floors: Vec<f64> = (0..width).map(floor).collect();
        let of_chunk = |chunk: &Chunk, rows: Rows| {
            let mut scores = vec![0.0_f32; chunk.span().len() * width];
            for ((cell, (features, counts)), scores) in
                chunk.span().zip(rows.lines()).zip(scores.chunks_mut(width))
            {
                for (&feature, &count) in features.iter().zip(counts) {
                    let own = parts[feature as usize].iter();
                    own.for_each(|&(column, weight)| scores[column as usize] += weight * count as f32);
                }
                for (column, score) in scores.iter_mut().enumerate() {
                    let [mean, variance] =
                        [&means, &variances].map(|sums| dot(h.row(cell), sums.row(column)));
                    *score = ((f64::from(*score) - mean) / (variance + floors[column]).sqrt()) as f32;
                }
            }
            scores
        };
        let mut values = Factor::zeros(h.rows(), width);
        matrix.rows.scan(of_chunk, |chunk, scores| {
            values.span_mut(chunk.span()).copy_from_slice(&scores);
            watch.check()
        })?;
        Ok(Scores { signatures, values })
    }

    /// For each score t, after its mean is taken off: the K sums Σ h t, the K sums Σ h t², and Σ t².
    fn moments(&self, scores: &Factor<f32>, centres: &[f32]) -> Vec<f64> {
        let h = &self.rates.h;
        let size = 2 * h.k() + 1;
        scores.sum_blocks(scores.rows().div_ceil(16), scores.k() * size, &|first, rows| {
            let mut all = vec![0.0; scores.k() * size];
            for (row, cell) in rows.chunks(scores.k()).zip(first..) {
                for ((score, centre), sums) in row.iter().zip(centres).zip(all.chunks_mut(size)) {
                    let t = f64::from(score - centre);
                    for (sums, factor) in sums.chunks_exact_mut(h.k()).zip([t, t * t]) {
                        sums.iter_mut().zip(h.row(cell)).for_each(|(sum, &h)| *sum += factor * f64::from(h));
                    }
                    sums[size - 1] += t * t;
                }
            }
            all
        })
    }

    /// Takes a pass over the features, and gives each signature's result.
    pub fn covariation(&self, Scores { signatures, values }: &Scores) -> Result<Vec<Covariation>> {
        let (sets, k) = (signatures.len(), self.rates.h.k());
        let centres: Vec<f32> =
            values.column_sums().iter().map(|sum| (sum / values.rows() as f64) as f32).collect();
        let memberships = memberships(signatures);
        // The score that a feature is tested against, for each signature.
        let columns_of = |feature: usize| {
            let mut columns: Vec<usize> = (0..sets).map(|set| sets + set * FOLDS + feature % FOLDS).collect();
            let rest = &memberships[memberships.partition_point(|own| own.0 < feature)..];
            rest.iter()
                .take_while(|own| own.0 == feature)
                .for_each(|&(_, set, column)| columns[set] = column);
            columns
        };
        let observed = self.counts.sum_by_feature(2 * sets, |feature, entries, sums| {
            let columns = columns_of(feature);
            for (cell, count) in entries {
                let (scores, square) = (values.row(cell), (count - rate(&self.rates, cell, feature)).powi(2));
                for (&column, sums) in columns.iter().zip(sums.chunks_exact_mut(2)) {
                    let t = scores[column] - centres[column];
                    sums[0] += f64::from(t * count);
                    sums[1] += f64::from(t * t * square);
                }
            }
        })?;
        let moments = self.moments(values, &centres);
        let mut found: Vec<_> =
            (0..sets).map(|_| Covariation { z: Vec::new(), slopes: Vec::new() }).collect();
        for feature in 0..observed.rows() {
            let row = self.rates.w.row(feature);
            for ((column, sums), found) in
                columns_of(feature).into_iter().zip(observed.row(feature).chunks(2)).zip(&mut found)
            {
                let moments = &moments[column * (2 * k + 1)..];
                let covariance = sums[0] - dot(row, moments);
                let variance = (sums[1] + dot(row, &moments[k..])) / 2.0;
                found.z.push((covariance / (variance + FLOOR).sqrt()) as f32);
                found.slopes.push((covariance / (moments[2 * k] + FLOOR)) as f32);
            }
        }
        Ok(found)
    }
}
