//! Starting points, fixed topics and priors read from the user's files.

use std::path::Path;
use std::sync::Arc;

use topicstream_engine::random::Purpose;
use topicstream_engine::search::{Search, start};
use topicstream_engine::solver::engine::Engine;
use topicstream_engine::solver::passes::Passes;
use topicstream_engine::solver::sharing::Slab;
use topicstream_engine::solver::{Factor, Model, Pair, Prior, topic_model};
use topicstream_exchange::factors;
use topicstream_exchange::names::{Levels, Matcher};
use topicstream_kernels::Real;
use topicstream_store::matrix::Matrix;
use topicstream_store::store::Store;
use topicstream_store::{Error, Memory, Result, listing, message, option};

use super::options::{FitOptions, Labels, PriorShape, Start};
use super::settings::Settings;
use super::state::{Phase, State};

/// The square of a larger value would overflow single precision.
const LARGEST_VALUE: f64 = 1e18;

/// Whether a table with names may lack some rows, which are then zero.
#[derive(Clone, Copy, PartialEq)]
enum Coverage {
    Complete,
    Partial,
}

/// A table with a row for each cell, or each feature, of the data.
struct FactorTable<'a> {
    path: &'a Path,
    matcher: Matcher,
    /// "cells" or "features".
    items: &'static str,
    coverage: Coverage,
    /// If there is one, only its rows are kept.
    slab: Option<&'a Arc<Slab>>,
}

impl FactorTable<'_> {
    /// Reads `k` topics, by name if the table has names and else in order. `columns` is given the
    /// number of topics in the table, and says which of them to take.
    fn read<T: Real>(self, columns: impl Fn(usize) -> Result<Vec<usize>>) -> Result<Factor<T>> {
        let Self { path, mut matcher, items, coverage, slab } = self;
        let rows = matcher.rows();
        let mut table: Option<(Vec<usize>, Factor<T>)> = None;
        let mut listed = 0;
        let mut found = 0;
        let mut is_named = false;
        factors::read(path, |batch| {
            let (columns, factor) = match &mut table {
                Some(table) => table,
                none => none.insert(
                    columns(batch.k)
                        .map(|columns| (columns.clone(), Factor::zeros_in(slab, rows, columns.len())))?,
                ),
            };
            is_named = !batch.names.is_empty();
            for (i, values) in batch.values.chunks(batch.k).enumerate() {
                if values.iter().any(|&value| value > LARGEST_VALUE) {
                    return Err(Error::input(
                        path,
                        format!("row {} has a value above 1e18", listed + 1),
                        "rescale the table",
                    ));
                }
                let place =
                    if is_named { matcher.take(&batch.names[i]) } else { (listed < rows).then_some(listed) };
                found += usize::from(place.is_some());
                if let Some(place) = place.filter(|place| factor.held().contains(place)) {
                    let slots = factor.span_mut(place..place + 1).iter_mut();
                    slots.zip(&*columns).for_each(|(slot, &column)| *slot = T::from_f64(values[column]));
                }
                listed += 1;
            }
            Ok(())
        })?;
        let is_enough = if is_named {
            found == rows || (coverage == Coverage::Partial && found > 0)
        } else {
            listed == rows
        };
        let Some((_, factor)) = table.filter(|_| is_enough) else {
            let cause = match is_named {
                true => format!("names only {found} of the {rows} {items} in the data"),
                false => format!("has {listed} rows, but the data has {rows} {items}"),
            };
            return Err(Error::input(path, cause, format!("give a row for each of the {items}")));
        };
        if found < rows {
            log::warn!("{}: names {found} of the {rows} {items} in the data", path.display());
        }
        Ok(factor)
    }

    /// Reads a table that must have exactly `k` topics.
    fn read_all<T: Real>(self, k: usize) -> Result<Factor<T>> {
        let path = self.path;
        self.read(|found| match found == k {
            true => Ok((0..k).collect()),
            false => Err(Error::input(
                path,
                format!("has {found} topics, but K is {k}"),
                "give a table with one column per topic",
            )),
        })
    }
}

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
    by_cell.max(if has_feature_table { Matcher::bytes_for_features(matrix.features()) } else { 0 })
}

/// Reads the files that the options name, against a store.
pub struct StartReader<'a> {
    pub options: &'a FitOptions,
    pub settings: &'a Settings,
    pub store: &'a Store,
    pub passes: &'a Passes<'a>,
    pub memory: &'a Memory,
}

impl StartReader<'_> {
    fn by_feature<'p>(&self, path: &'p Path, coverage: Coverage) -> Result<FactorTable<'p>> {
        Ok(FactorTable {
            path,
            matcher: Matcher::of_features(&self.store.name_tables()?.features)?,
            items: "features",
            coverage,
            slab: None,
        })
    }

    fn read_h<T: Real>(&self, path: &Path) -> Result<Factor<T>> {
        let matcher = Matcher::of_cells(&self.store.name_tables()?.cells)?;
        let slab = self.passes.sharing.slab.as_ref();
        FactorTable { path, matcher, items: "cells", coverage: Coverage::Complete, slab }
            .read_all(self.settings.k)
    }

    /// A feature without a row starts at its overall share in every topic.
    fn read_w<T: Real>(&self, path: &Path) -> Result<Factor<T>> {
        let totals = &self.store.matrix.totals;
        let mut w = self.by_feature(path, Coverage::Partial)?.read_all::<T>(self.settings.k)?;
        let sums = w.column_sums();
        w.update_rows(|j, row| {
            if row.iter().all(|&value| value == T::default()) {
                let share = totals.features[j] / totals.total.max(1.0);
                row.iter_mut().zip(&sums).for_each(|(slot, sum)| *slot = T::from_f64(share * sum));
            }
        });
        Ok(w)
    }

    fn prior<T: Real>(&self) -> Result<Option<Prior<T>>> {
        let k = self.settings.k;
        let pseudo = match &self.options.prior_shape {
            None => return Ok(None),
            Some(PriorShape::Constant(shape)) => {
                Factor::from_rows(self.store.matrix.features(), k, |_, row| {
                    row.fill(T::from_f64(shape - 1.0))
                })
            }
            Some(PriorShape::Table(path)) => {
                let mut shapes = self.by_feature(path, Coverage::Complete)?.read_all::<f64>(k)?;
                if shapes.values().iter().any(|&shape| shape <= 1.0) {
                    return Err(Error::input(
                        path,
                        "a shape is not above 1",
                        "give every feature and topic a shape above 1",
                    ));
                }
                shapes.values_mut().iter_mut().for_each(|shape| *shape -= 1.0);
                shapes.cast()
            }
        };
        let given = &self.settings.prior_rate;
        let rates = (0..k).map(|topic| given.get(topic).or(given.first()).copied().unwrap_or(1.0)).collect();
        Ok(Some(Prior { pseudo, rates }))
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
            .map(|(topic, label)| format!("{} = {label}", factors::topic_name(topic)))
            .collect();
        log::info!("starting from labels: {}", topics.join(", "));
        start::from_labels(self.passes, k, levels.names.len(), self.settings.seed, |cell| levels.of(cell))
    }

    /// Copies the topics to hold fixed into the first columns of `w`, and returns how many there are.
    fn fix<T: Real>(&self, path: &Path, w: &mut Factor<T>) -> Result<usize> {
        let k = w.k();
        let mut topics = self.by_feature(path, Coverage::Partial)?.read::<T>(|found| {
            let columns =
                if self.options.fix.is_empty() { (0..found).collect() } else { self.options.fix.clone() };
            if columns.len() > k || columns.iter().any(|&column| column >= found) {
                let cause =
                    format!("has topics k1 to k{found}; {} are to be fixed, and K is {k}", columns.len());
                return Err(Error::input(
                    path,
                    cause,
                    message!["choose at most K of its topics with ", option("fix")],
                ));
            }
            Ok(columns)
        })?;
        topics.normalise_columns();
        w.normalise_columns();
        w.update_rows(|j, row| row[..topics.k()].copy_from_slice(topics.row(j)));
        Ok(topics.k())
    }

    /// Random topics around the features' overall frequencies.
    fn random_topics<T: Real>(&self) -> Factor<T> {
        let matrix = &self.store.matrix;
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

    /// The state that the run begins in.
    pub fn state<T: Real>(&self) -> Result<State<T>> {
        let matrix = &self.store.matrix;
        let sharing = self.passes.sharing;
        let mut model = Model { prior: self.prior()?, fixed: 0 };
        if !self.options.has_user_start() {
            return State::unstarted(matrix, sharing, self.settings.clone(), model);
        }
        type FirstPhase<T> = fn(Engine<T>) -> Phase<T>;
        let (mut pair, phase): (Pair<T>, FirstPhase<T>) = match &self.options.start {
            Some(Start::Factors { h: Some(h), w: Some(w) }) => {
                let h = self.read_h(h)?;
                let w = self.read_w(w)?;
                (
                    Pair { h: topic_model::h_from_proportions(h, &w, &matrix.totals.cells), w },
                    Phase::Iterating,
                )
            }
            Some(Start::Factors { h: Some(h), .. }) => {
                (start::from_shares(self.passes, self.read_h(h)?)?, Phase::Iterating)
            }
            Some(Start::Factors { w: Some(w), .. }) => {
                (start::from_topics(matrix, sharing, self.read_w(w)?), Phase::FittingProportions)
            }
            Some(Start::Labels(labels)) => (self.labelled(labels)?, Phase::Iterating),
            _ if self.settings.schedule.is_some() => {
                (start::from_topics(matrix, sharing, self.random_topics()), Phase::Iterating)
            }
            _ => (start::from_topics(matrix, sharing, self.random_topics()), |engine| {
                Phase::Searching(Search::settling(engine))
            }),
        };
        if let Some(path) = &self.options.fixed_topics {
            pair.h.scale(&pair.w.column_sums());
            model.fixed = self.fix(path, &mut pair.w)?;
        }
        let phase = phase(Engine::new(pair, &model));
        State::new(matrix, self.settings.clone(), model, phase)
    }
}
