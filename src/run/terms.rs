//! Which terms a run's model has, and how they are read from the user's files.

use std::path::Path;
use std::time::Instant;

use topicstream_engine::solver::groups::CellGroups;
use topicstream_engine::solver::sharing::Sharing;
use topicstream_engine::solver::term::{Counts, Dimensions, Outline, Saved};
use topicstream_engine::solver::{Factor, Model, weights};
use topicstream_engine::terms::batches::Batches;
use topicstream_engine::terms::{earlier, fixed, gene_sets, model_of, prior, variational};
use topicstream_exchange::{factors, table};
use topicstream_kernels::Real;
use topicstream_store::matrix::Matrix;
use topicstream_store::store::Store;
use topicstream_store::{Error, Result, Watch, message, option};

use super::batch_options::BatchSettings;
use super::factor_table::{Coverage, FactorTable};
use super::options::{FitOptions, PriorShape};
use super::settings::Settings;

/// Fixed topics that lack features with more than this share of the counts get a warning.
const NOTABLE_SHARE: f64 = 0.05;

/// The outlines of the terms that `settings` ask for.
pub fn outlines(settings: &Settings, cells: usize, features: usize) -> Vec<Outline> {
    let dimensions = Dimensions { cells, features, k: settings.k };
    let size = settings.precision.bytes();
    let batches = |&BatchSettings { count, strength, .. }: &BatchSettings| {
        let mut outline = Batches::outline(count, strength, dimensions);
        // The multipliers are written with a column for each batch.
        outline.memory.shared += count * table::BYTES_PER_COLUMN;
        outline
    };
    let terms = [
        settings.batches.as_ref().map(batches),
        settings
            .prior_shape
            .as_ref()
            .map(|shape| prior::outline(shape.0.parse::<f64>().is_ok(), dimensions, size)),
        settings
            .fixed_topics
            .as_ref()
            .map(|_| fixed::outline(settings.fixed_count.unwrap_or(settings.k), dimensions, size)),
        settings.gene_sets.as_ref().map(|sets| gene_sets::outline(sets.names.len(), sets.members)),
        settings.variational.then(|| variational::outline(dimensions)),
        settings.lineage.as_ref().map(|own| earlier::outline(own.counts.len(), dimensions, size)),
    ];
    terms.into_iter().flatten().collect()
}

/// Makes the model of `terms` for all the cells. Every attempt at a fit has to do this again.
pub fn model<T: Real>(
    terms: &[Saved<T>],
    matrix: &Matrix,
    sharing: &Sharing,
    watch: &Watch,
) -> Result<Model<T>> {
    let began = Instant::now();
    model_of(terms, Counts { matrix, slab: sharing.slab.as_deref(), watch })
        .inspect(|_| watch.allow_for_preparation(began))
}

/// Reads the terms that `options` ask for. The batch of each cell and the gene sets have been read before. `fitted`
/// has the counts with any weights.
pub fn read<T: Real>(
    options: &FitOptions,
    store: &Store,
    fitted: &Matrix,
    batches: Option<CellGroups>,
    sets: Option<gene_sets::GeneSets>,
    of_update: Option<Vec<Saved<T>>>,
) -> Result<Vec<Saved<T>>> {
    let terms = [
        batches.map(|assignment| {
            Batches::saved(assignment, options.batches.beside_weights(options.weights.is_some()).strength())
        }),
        options.prior_shape.as_ref().map(|shape| read_prior(shape, options, store, fitted)).transpose()?,
        options
            .fixed_topics
            .as_ref()
            .map(|path| read_fixed_topics(path, options, store, fitted))
            .transpose()?,
        sets.map(|sets| sets.saved()),
    ];
    let further =
        of_update.unwrap_or_else(|| options.variational.then(variational::saved).into_iter().collect());
    Ok(terms.into_iter().flatten().chain(further).collect())
}

fn read_prior<T: Real>(
    shape: &PriorShape,
    options: &FitOptions,
    store: &Store,
    fitted: &Matrix,
) -> Result<Saved<T>> {
    let k = options.k;
    let mut pseudo = match shape {
        PriorShape::Constant(shape) => {
            Factor::from_rows(store.matrix.features(), k, |_, row| row.fill(T::from_f64(shape - 1.0)))
        }
        PriorShape::Table(path) => {
            let mut shapes = FactorTable::by_feature(path, store, Coverage::Complete)?.read_all::<f64>(k)?;
            if let Some(at) = shapes.values().iter().position(|&shape| shape <= 1.0) {
                let cause = format!(
                    "the shape of feature {} in topic {} is not above 1",
                    at / k + 1,
                    factors::topic_id(at % k)
                );
                return Err(Error::input(
                    path,
                    cause,
                    "give every feature and topic a shape above 1; 1.001 says almost nothing",
                ));
            }
            shapes.values_mut().iter_mut().for_each(|shape| *shape -= 1.0);
            shapes.cast()
        }
    };
    weights::weigh(&mut pseudo, fitted);
    let given = &options.prior_rate;
    Ok(prior::saved(
        pseudo,
        (0..k).map(|topic| given.get(topic).or(given.first()).copied().unwrap_or(1.0)).collect(),
    ))
}

fn read_fixed_topics<T: Real>(
    path: &Path,
    options: &FitOptions,
    store: &Store,
    fitted: &Matrix,
) -> Result<Saved<T>> {
    let k = options.k;
    let mut topics = FactorTable::by_feature(path, store, Coverage::Partial)?.read(|found| {
        let columns = if options.fix.is_empty() { (0..found).collect() } else { options.fix.clone() };
        let cause = match columns.iter().find(|&&column| column >= found) {
            Some(&absent) => format!("has topics k1 to k{found}, and no {}", factors::topic_id(absent)),
            None if columns.len() > k => {
                format!("{} of its topics are to be fixed, but K is {k}", columns.len())
            }
            None => return Ok(columns),
        };
        Err(Error::input(path, cause, message!["choose at most K of its topics with ", option("fix")]))
    })?;
    warn_of_doubtful_topics(&topics, path, store);
    weights::weigh(&mut topics, fitted);
    Ok(fixed::saved(topics))
}

/// Says where fixed topics cannot mean what the user had in mind.
fn warn_of_doubtful_topics<T: Real>(topics: &Factor<T>, path: &Path, store: &Store) {
    let zero = T::default();
    let column = |topic: usize| topics.values()[topic..].iter().step_by(topics.k());
    for topic in 0..topics.k() {
        let name = factors::topic_id(topic);
        if column(topic).all(|&value| value == zero) {
            log::warn!(
                "{}: fixed topic {name} is zero at every feature of the data, so it is taken as flat",
                path.display()
            );
        } else if let Some(twin) = (0..topic).find(|&earlier| column(earlier).eq(column(topic))) {
            log::warn!("{}: fixed topic {name} repeats {}", path.display(), factors::topic_id(twin));
        }
    }
    let totals = &store.matrix.totals;
    let unexplained = topics
        .sum_rows(|j, row| if row.iter().all(|&value| value == zero) { totals.features[j] } else { 0.0 });
    if unexplained > NOTABLE_SHARE * totals.total {
        log::warn!(
            "{}: the fixed topics lack features that hold {:.0}% of the counts, which only free topics can explain; consider keeping only the shared features",
            path.display(),
            100.0 * unexplained / totals.total
        );
    }
}
