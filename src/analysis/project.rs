//! Topic proportions of new cells, with the topics held fixed.

use std::path::Path;

use topicstream_formats::chunks::Chunk;
use topicstream_formats::codec::{self, Decoder};
use topicstream_formats::labels::Feature;
use topicstream_formats::matrix::saturated_loglik;
use topicstream_formats::output::OutputFile;
use topicstream_formats::store::{FEATURES, Store};
use topicstream_formats::table::{self, Columns, TableReader, TableWriter};
use topicstream_formats::{Error, Result, Rows, factors};

use crate::fit::memory;
use crate::fit::results::{F, Results};
use crate::kernels::{Isa, Problem, Solve, Steps};
use crate::names;
use crate::resources::Resources;
use crate::solver::{Factor, dot, log_poisson, normalise};

/// A cell is solved until its KKT residual, in counts, is below this.
const TOLERANCE: f64 = 1e-3;
const ROUND: Steps = Steps { em: 2, sweeps: 8, skip_settled: true, newton: 0 };
const MOST_ROUNDS: usize = 60;

/// The topics, at the features that the new cells share with the run.
struct Projector {
    isa: Isa,
    topics: Factor<f64>,
    /// For each feature of the new cells, its row of `topics`.
    places: Vec<Option<usize>>,
    /// The share of each topic that the new cells' features cover.
    covered: Vec<f64>,
}

impl Projector {
    /// Columns `k1`…`kK`, `loglik`, `loglik_multinom` and `counts` for some cells.
    fn solve(&self, cells: &Rows) -> Columns {
        let (k, mut shared) = (self.topics.k(), Rows::default());
        for (indices, values) in cells.lines() {
            indices.iter().zip(values).for_each(|(&j, &x)| {
                self.places[j as usize].into_iter().for_each(|place| shared.push(place as u32, x))
            });
            shared.end_line();
        }
        shared.canonicalise();
        let (count, width) = (shared.ends.len(), self.topics.rows());
        let (bytes, sizes): (_, Vec<f64>) = (
            codec::encode(&shared.ends, &shared.indices, &shared.values),
            shared.lines().map(|l| l.1.iter().sum()).collect(),
        );
        let (mut h, mut divergences) = (vec![1.0; count * k], vec![0.0; count]);
        let problem = Problem {
            other: self.topics.other(0..width, 0.0),
            sums: &self.covered,
            steps: ROUND,
            first_free: 0,
            score: true,
        };
        for _ in 0..MOST_ROUNDS {
            let score = Decoder::new(&bytes, count, width as u32, width as u32).and_then(|decoder| {
                self.isa.run(Solve {
                    problem,
                    decoder,
                    unknowns: &mut h,
                    pseudo: None,
                    divergences: &mut divergences,
                })
            });
            if score.expect("just encoded").kkt < TOLERANCE {
                break;
            }
        }
        let (mut poisson, mut multinomial) = (Vec::new(), Vec::new());
        for (i, (row, (_, values))) in h.chunks_mut(k).zip(shared.lines()).enumerate() {
            let rate = dot(row, &self.covered);
            poisson.push(
                values.iter().map(|&x| saturated_loglik(x)).sum::<f64>() - divergences[i] + sizes[i] - rate,
            );
            multinomial.push(poisson[i] - log_poisson(sizes[i], rate));
            normalise(row, 1.0);
        }
        let scores = [("loglik", poisson), ("loglik_multinom", multinomial), ("counts", sizes)];
        factors::topic_columns(&h, k)
            .into_iter()
            .chain(scores.map(|(name, values)| (name.to_owned(), table::floats(values))))
            .collect()
    }
}

/// Writes a row for each cell of `store` to `file`. `input` names the new cells in messages.
pub fn project(
    results: &Results,
    store: &Store,
    input: &Path,
    file: &OutputFile,
    resources: &Resources,
) -> Result<()> {
    let (matrix, k, [cells, features]) = (&store.matrix, results.summary.settings.k, store.name_tables()?);
    let per_thread = matrix
        .rows
        .chunks
        .iter()
        .map(|c| 32 * c.nonzeros + 32 * u64::from(c.lines) * k as u64)
        .max()
        .unwrap_or(0);
    let buffers = memory::buffers(matrix, k, 8, 0, resources.threads) + resources.threads as u64 * per_thread;
    memory::require(8 * (results.summary.data.features * k) as u64, "the topics", buffers, resources)?;
    let (known, new) = (Feature::read(&results.file(FEATURES)?)?, Feature::read(&features)?);
    let mut topics = results.factor::<f64>(F)?;
    topics.raise_to_floor();
    let (mut places, by_symbol) = names::match_features(&known, &new);
    let matched = places.iter().flatten().count();
    // The topics say nothing about a feature that had no counts in the fit.
    let is_unseen =
        |j: &mut usize| topics.row(*j).iter().all(|&share| share * results.summary.data.total < 1e-6);
    let unseen = places.iter_mut().filter_map(|place| place.take_if(is_unseen)).count();
    if matched == unseen {
        let cause = format!(
            "shares no feature with the run, by id or by symbol ({:?} against {:?})",
            new[0].id, known[0].id
        );
        return Err(Error::input(input, cause, "check the species and the kind of feature ids"));
    }
    let covered: Vec<f64> =
        (0..k).map(|topic| places.iter().flatten().map(|&j| topics.row(j)[topic]).sum()).collect();
    let used: f64 = places.iter().zip(&matrix.totals.features).filter(|f| f.0.is_some()).map(|f| f.1).sum();
    let (used, least) =
        (100.0 * used / matrix.totals.total.max(1.0), 100.0 * covered.iter().copied().fold(1.0, f64::min));
    log::info!(
        "overlap: {matched} of the input's {} features match the run's {} ({by_symbol} by symbol; {unseen} had no counts in the fit \
         and are left out); they hold {used:.1}% of the new counts and at least {least:.1}% of each topic",
        new.len(),
        known.len()
    );
    if used.min(least) < 50.0 {
        log::warn!("the overlap is small, so the proportions may be poor");
    }
    let projector = Projector { isa: Isa::choose()?, topics, places, covered };
    let (names, mut writer) =
        (TableReader::open(&cells)?.column("cell")?, TableWriter::by_extension(file.draft()?)?);
    matrix.rows.scan(
        |_, rows| projector.solve(&rows),
        |chunk: &Chunk, mut columns| {
            resources.watch.step("projecting", chunk.span().end, matrix.cells())?;
            columns.insert(0, ("cell".to_owned(), names.slice(chunk.span().start, chunk.span().len())));
            writer.write(columns)
        },
    )?;
    writer.finish()?.commit().map(drop)
}
