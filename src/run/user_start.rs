//! The phase that a run begins in, from any start that the user or an earlier fit gives.

use std::path::Path;

use topicstream_engine::random::Purpose;
use topicstream_engine::search::start;
use topicstream_engine::solver::engine::Engine;
use topicstream_engine::solver::passes::Passes;
use topicstream_engine::solver::term::Saved;
use topicstream_engine::solver::{Factor, Model, Pair, topic_model, weights};
use topicstream_engine::terms::earlier;
use topicstream_exchange::factors;
use topicstream_exchange::names::{Levels, Matcher};
use topicstream_kernels::Real;
use topicstream_store::matrix::Matrix;
use topicstream_store::store::Store;
use topicstream_store::{Error, Memory, Result, listing, message, option};

use super::factor_table::{Coverage, FactorTable};
use super::options::{FitOptions, Labels, PriorShape, Start};
use super::settings::Settings;
use super::state::Phase;

/// The memory for matching the user's tables to the data. The tables themselves take the place of
/// copies of the factors that do not exist yet.
pub fn matching_bytes(options: &FitOptions, matrix: &Matrix) -> usize {
    let by_cell = match &options.start {
        Some(Start::Factors { h: Some(_), .. }) => Matcher::bytes_for_cells(matrix.cells()),
        Some(Start::Labels(labels)) => labels.bytes(matrix.cells()),
        _ => 0,
    };
    let has_feature_table = options.fixed_topics.is_some()
        || matches!(options.start, Some(Start::Factors { w: Some(_), .. }))
        || matches!(options.prior_shape, Some(PriorShape::Table(_)));
    let by_weights = options.weights.as_ref().map_or(0, |own| own.reading_bytes(matrix.features()));
    by_cell.max(by_weights).max(if has_feature_table {
        Matcher::bytes_for_features(matrix.features())
    } else {
        0
    })
}

/// Reads the files that the options name, against a store.
pub struct StartReader<'a> {
    pub options: &'a FitOptions,
    pub settings: &'a Settings,
    pub store: &'a Store,
    /// Over the counts as they are fitted, with any weights.
    pub passes: &'a Passes<'a>,
    pub memory: &'a Memory,
}

impl StartReader<'_> {
    fn read_h<T: Real>(&self, path: &Path) -> Result<Factor<T>> {
        FactorTable::by_cell(path, self.store, self.passes.sharing.slab.as_ref())?.read_all(self.settings.k)
    }

    /// A feature without a row starts at its overall share in every topic.
    fn read_w<T: Real>(&self, path: &Path) -> Result<Factor<T>> {
        let totals = &self.store.matrix.totals;
        let mut w =
            FactorTable::by_feature(path, self.store, Coverage::Partial)?.read_all::<T>(self.settings.k)?;
        let sums = w.column_sums();
        w.update_rows(|j, row| {
            if row.iter().all(|&value| value == T::default()) {
                let share = totals.features[j] / totals.total.max(1.0);
                row.iter_mut().zip(&sums).for_each(|(slot, sum)| *slot = T::from_f64(share * sum));
            }
        });
        Ok(w)
    }

    fn labelled<T: Real>(&self, labels: &Labels) -> Result<Pair<T>> {
        let k = self.settings.k;
        let labels = labels.open(&self.store.name_tables()?.cells)?;
        let levels = Levels::read(&labels, self.store.matrix.cells(), self.memory)?;
        if !(1..=k).contains(&levels.names.len()) {
            let cause =
                format!("has {} labels ({}), but K is {k}", levels.names.len(), listing(&levels.names));
            return Err(Error::input(
                labels.path(),
                cause,
                message!["raise ", option("k"), ", or choose another column"],
            ));
        }
        let topics: Vec<String> = levels
            .names
            .iter()
            .enumerate()
            .map(|(topic, label)| format!("{} = {label}", factors::topic_id(topic)))
            .collect();
        log::info!("starting from labels: {}", topics.join(", "));
        start::from_labels(self.passes, k, levels.names.len(), self.settings.seed, |cell| levels.of(cell))
    }

    /// Random topics around the features' overall frequencies.
    fn random_topics<T: Real>(&self) -> Factor<T> {
        let matrix = self.passes.matrix;
        let mut w = start::random_factor::<T>(
            matrix.features(),
            self.settings.k,
            self.settings.seed,
            Purpose::StartW,
        );
        w.update_rows(|j, row| {
            row.iter_mut().for_each(|value| *value = *value * T::from_f64(matrix.totals.features[j]))
        });
        w
    }

    /// The phase that the run begins in.
    pub fn first_phase<T: Real>(&self, terms: &[Saved<T>], model: &Model<T>) -> Result<Phase<T>> {
        let matrix = self.passes.matrix;
        let sharing = self.passes.sharing;
        type FirstPhase<T> = fn(Engine<T>) -> Phase<T>;
        let earlier = terms.iter().find(|term| term.kind == earlier::KIND).map(earlier::topics_of);
        if let Some(topics) = earlier.filter(|topics| topics.k() == self.settings.k) {
            return Ok(Phase::FittingProportions(Engine::new(
                start::from_topics(matrix, sharing, topics),
                model,
            )));
        }
        let (pair, phase): (Pair<T>, FirstPhase<T>) = match &self.options.start {
            Some(Start::Factors { h: Some(h), w: Some(w) }) => {
                let (h, mut w) = (self.read_h(h)?, self.read_w(w)?);
                let h = topic_model::h_from_proportions(h, &w, &self.store.matrix.totals.cells);
                weights::weigh(&mut w, matrix);
                (Pair { h, w }, Phase::Iterating)
            }
            Some(Start::Factors { h: Some(h), .. }) => {
                (start::from_shares(self.passes, self.read_h(h)?)?, Phase::Iterating)
            }
            Some(Start::Factors { w: Some(w), .. }) => {
                let mut w = self.read_w(w)?;
                weights::weigh(&mut w, matrix);
                (start::from_topics(matrix, sharing, w), Phase::FittingProportions)
            }
            Some(Start::Labels(labels)) => (self.labelled(labels)?, Phase::Iterating),
            _ if self.settings.schedule.is_some() && self.settings.fixed_topics.is_some() => {
                (start::from_topics(matrix, sharing, self.random_topics()), Phase::Iterating)
            }
            _ => return Ok(Phase::unstarted(matrix, sharing, self.settings, model)),
        };
        Ok(phase(Engine::new(pair, model)))
    }
}
