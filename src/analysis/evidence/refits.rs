//! Fits the topics again to each half of the cells, and applies them to the other half.

use std::path::Path;

use topicstream_engine::search::refit::refit;
use topicstream_engine::search::{Workspace, start, subsample};
use topicstream_engine::solver::buffers::PassBuffers;
use topicstream_engine::solver::groups::CellGroups;
use topicstream_engine::solver::pseudo_counts::PseudoCount;
use topicstream_engine::solver::sharing::ALONE;
use topicstream_engine::solver::term::{Counts, Scratch};
use topicstream_engine::solver::{Factor, Model, Pair, normalise, weights};
use topicstream_engine::terms::corrected::corrected;
use topicstream_engine::terms::{fixed, guided, model_of};
use topicstream_kernels::Isa;
use topicstream_store::Result;
use topicstream_store::matrix::Matrix;
use topicstream_store::matrix_writer::BuildMemory;
use topicstream_store::output::kinds::{F, WEIGHTS};

use super::agreement::{Agreement, Division};
use super::usages;
use crate::analysis::halves;
use crate::run::batch_tables::Multipliers;
use crate::run::{Attempt, Results};

/// A half starts from the topics of all cells, and so with some of the other half's noise. After ten iterations
/// little of that is left, and after these many none could be measured.
const ITERATIONS: usize = 20;
/// A small program can fall within one half of the features, so they are divided this often.
const DIVISIONS: usize = 4;
/// The counts that are added to each feature's total, so that a rare one does not get a huge weight in the least squares.
const PSEUDOCOUNT: f64 = 1.0;
/// A guided topic is held to the features that have at least this frequency in it.
const LEAST_GUIDED: f32 = 1e-4;

/// Some cells with any weights, and with any batch effects divided out.
struct Half {
    matrix: Matrix,
    /// What each feature's counts have been multiplied by, in all the cells alike.
    scales: Vec<f64>,
    batches: Option<CellGroups>,
}

impl Half {
    fn draw(space: &Workspace<f32>, cells: &[usize], multipliers: Option<&Multipliers>) -> Result<Self> {
        let matrix = subsample::copy(space, cells)?;
        let weights = (0..matrix.features()).map(|feature| matrix.weight(feature));
        let Some(all) = multipliers else {
            return Ok(Self { scales: weights.collect(), matrix, batches: None });
        };
        let batches = all.batches_of(cells);
        let scratch = Scratch { folder: space.scratch, bytes: space.memory.spare(), watch: space.watch };
        let net =
            corrected(&matrix, &batches, |batch, feature| all.values.row(feature)[batch].into(), scratch)?;
        Ok(Self {
            scales: weights.zip(net.feature_weights).map(|(a, b)| a * b).collect(),
            matrix: net.matrix,
            batches: Some(batches),
        })
    }

    /// The topics of `results`, fitted again to these cells alone. Fixed topics stay as they are, and guided ones have a prior.
    fn refit(&self, results: &Results, space: &Workspace<f32>, task: &str) -> Result<Factor<f32>> {
        let Self { matrix, scales, .. } = self;
        let (header, layout) = (&results.summary.header, results.summary.header.layout());
        let mut w = layout.select(results.factor::<f32>(F)?);
        w.update_rows(|feature, row| {
            row.iter_mut().for_each(|value| *value = (*value * scales[feature] as f32).max(1e-20))
        });
        w.normalise_columns();
        let held = header.settings.fixed_count.filter(|&count| count > 0).map(|count| {
            fixed::saved(Factor::from_rows(w.rows(), count, |j, row| row.copy_from_slice(&w.row(j)[..count])))
        });
        let shares = layout.pool(results.summary.present_shares());
        let sizes: Vec<f64> = shares.map(|share| (share * matrix.totals.total).max(1.0)).collect();
        let prior = header.settings.gene_sets.as_ref().map(|sets| {
            let entries = (header.settings.free_topics()..w.k()).flat_map(|topic| {
                let (w, counts) = (&w, sets.strength * sizes[topic]);
                let genes = (0..w.rows()).filter(move |&feature| w.row(feature)[topic] > LEAST_GUIDED);
                genes.map(move |feature| PseudoCount {
                    feature,
                    topic,
                    count: counts * f64::from(w.row(feature)[topic]),
                })
            });
            guided::saved(entries.collect(), w.k())
        });
        let terms: Vec<_> = held.into_iter().chain(prior).collect();
        let model = &model_of(&terms, Counts { matrix, slab: None, watch: space.watch })?;
        let mut h = Factor::zeros(1, w.k());
        h.values_mut().iter_mut().zip(sizes).for_each(|(slot, size)| *slot = size as f32);
        let start = start::grown(matrix, &ALONE, Pair { h, w }, None);
        let mut topics = refit(&Workspace { matrix, model, ..*space }, start, ITERATIONS, task)?.w;
        topics.normalise_columns();
        Ok(topics)
    }

    fn frequencies(&self) -> Vec<f64> {
        let totals = self.matrix.totals.features.iter().zip(&self.scales);
        let mut frequencies: Vec<f64> = totals.map(|(total, scale)| total + PSEUDOCOUNT * scale).collect();
        normalise(&mut frequencies, 1.0);
        frequencies
    }
}

/// The memory for this many `cells` of `matrix`, and for each thread.
fn bytes(results: &Results, matrix: &Matrix, cells: usize) -> ([(usize, &'static str); 4], usize) {
    let (k, features) = (results.summary.header.layout().fitted(), matrix.features());
    let passes = PassBuffers::for_quasi_newton(matrix, k, 4);
    let build = BuildMemory::of(cells, features);
    let usages = 8 * DIVISIONS * (cells + 8 * k) * (k + 3);
    let parts = [
        (
            usages + 4 * k * (2 * cells + 5 * features) + 4 * results.summary.k() * features,
            "the evidence for the topics",
        ),
        (Multipliers::bytes(results), "the batches"),
        (passes.shared, "reading ahead"),
        (3 * (build.shared + weights::view_bytes(matrix)), "scratch matrices"),
    ];
    let lines = matrix.rows.most_lines();
    let scanning = matrix.rows.scan_bytes_per_thread() + 16 * lines * (k + 16);
    (parts, (passes.per_thread + passes.for_weights).max(build.per_thread).max(scanning))
}

/// Hands `judge` the usages of `cells`, each under topics that were fitted to the other half of them. Similar cells should be
/// neighbours in that list. The halves are copied to the folder `scratch`.
pub fn with_agreement<Verdict: Send>(
    results: &Results,
    matrix: &Matrix,
    cells: &[usize],
    scratch: &Path,
    Attempt { memory, watch, .. }: &Attempt,
    judge: impl FnOnce(&Agreement) -> Result<Verdict> + Send,
) -> Result<Verdict> {
    let seed = results.summary.header.settings.seed;
    let (parts, per_thread) = bytes(results, matrix, cells.len());
    memory.run_within(&parts, per_thread, || {
        let weights = if results.has(WEIGHTS) { results.weights()?.map(Into::into) } else { None };
        let matrix = &crate::run::weights::view(matrix, weights.as_ref(), &ALONE, watch)?;
        let model = &Model::default();
        let space =
            &Workspace { matrix, model, isa: Isa::choose()?, sharing: &ALONE, scratch, memory, watch };
        let multipliers = Multipliers::read(results)?;
        let [first, second] = halves::of_cells(cells, seed, 0);
        let draw = |cells: &[usize]| Half::draw(space, cells, multipliers.as_ref());
        let (first, second) = (draw(&first)?, draw(&second)?);
        let apply = |fitted: &Half, tested: &Half, half: usize| {
            let task = format!("weighing the evidence for the topics, half {} of 2", half + 1);
            let (topics, frequencies) = (fitted.refit(results, space, &task)?, fitted.frequencies());
            let division = |number: usize| {
                let sides = halves::of_features(&frequencies, seed, half * DIVISIONS + number);
                let mut usages = usages::estimate(&tested.matrix, &topics, &frequencies, &sides, watch)?;
                tested.batches.iter().for_each(|batches| usages::align_batches(&mut usages, batches));
                Ok(Division::new(usages))
            };
            (0..DIVISIONS).map(division).collect::<Result<Vec<_>>>()
        };
        judge(&Agreement([apply(&first, &second, 0)?, apply(&second, &first, 1)?]))
    })
}
