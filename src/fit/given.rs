//! Starting points, fixed topics and priors read from the user's files.

use std::collections::{BTreeSet, VecDeque};
use std::path::Path;

use topicstream_formats::labels::Feature;
use topicstream_formats::store::Store;
use topicstream_formats::table::TableReader;
use topicstream_formats::text::listing;
use topicstream_formats::text_table::TextTable;
use topicstream_formats::{Error, Result, factors};

use super::route::{Method, Task};
use super::settings::{Request, Settings, Shape};
use super::start;
use super::state::State;
use crate::kernels::Real;
use crate::names::{self, Matcher};
use crate::random::Purpose;
use crate::solver::engine::Engine;
use crate::solver::passes::Passes;
use crate::solver::{Factor, Model, Pair, Prior};

/// Reads a table with a row for each of `matcher`'s names: by name if it has names, else in order.
/// With `partial`, rows that it lacks are zero.
fn read<T: Real>(
    path: &Path,
    k: Option<usize>,
    mut matcher: Matcher,
    what: &str,
    partial: bool,
) -> Result<Factor<T>> {
    let (rows, mut factor, mut listed, mut found) = (matcher.len(), None, 0, 0);
    let mut is_named = false;
    factors::read(path, |batch| {
        if k.is_some_and(|k| k != batch.k) {
            let cause = format!("has {} topics, but K is {}", batch.k, k.unwrap_or_default());
            return Err(Error::input(path, cause, "give a table with one column per topic"));
        }
        let factor = factor.get_or_insert_with(|| Factor::<T>::zeros(rows, batch.k));
        for (i, values) in batch.values.chunks(batch.k).enumerate() {
            if values.iter().any(|&value| value > 1e18) {
                return Err(Error::input(
                    path,
                    format!("row {} has a value above 1e18", listed + 1),
                    "rescale the table",
                ));
            }
            is_named = !batch.names.is_empty();
            let place =
                if is_named { matcher.take(&batch.names[i]) } else { (listed < rows).then_some(listed) };
            if let Some(place) = place {
                factor.values_mut()[place * batch.k..]
                    .iter_mut()
                    .zip(values)
                    .for_each(|(slot, &value)| *slot = T::from_f64(value));
                found += 1;
            }
            listed += 1;
        }
        Ok(())
    })?;
    let is_enough = if is_named { found == rows || (partial && found > 0) } else { listed == rows };
    let Some(factor) = factor.filter(|_| is_enough) else {
        let cause = match is_named {
            true => format!("names only {found} of the {rows} {what} in the data"),
            false => format!("has {listed} rows, but the data has {rows} {what}"),
        };
        return Err(Error::input(path, cause, format!("give a row for each of the {what}")));
    };
    if found < rows {
        log::warn!("{}: names {found} of the {rows} {what} in the data", path.display());
    }
    Ok(factor)
}

/// The files of a request, read against a store.
pub struct Given<'a> {
    pub request: &'a Request,
    pub settings: &'a Settings,
    pub store: &'a Store,
    pub passes: &'a Passes<'a>,
}

impl Given<'_> {
    fn by_feature<T: Real>(&self, path: &Path, k: Option<usize>, partial: bool) -> Result<Factor<T>> {
        let features = Feature::read(&self.store.name_tables()?[1])?;
        read(path, k, names::by_any_name(&features), "features", partial)
    }

    fn cell_names(&self) -> Result<Vec<String>> {
        TableReader::open(&self.store.name_tables()?[0])?.strings("cell")
    }

    fn prior<T: Real>(&self) -> Result<Option<Prior<T>>> {
        let (k, features) = (self.settings.k, self.store.matrix.features());
        let pseudo = match &self.request.prior_shape {
            None => return Ok(None),
            Some(Shape::Constant(shape)) => {
                Factor::from_rows(features, k, |_, row| row.fill(T::from_f64(shape - 1.0)))
            }
            Some(Shape::Table(path)) => {
                let mut shapes = self.by_feature::<f64>(path, Some(k), false)?;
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
        let rates = &self.settings.prior_rate;
        Ok(Some(Prior {
            pseudo,
            rates: (0..k).map(|topic| rates.get(topic).or(rates.first()).copied().unwrap_or(1.0)).collect(),
        }))
    }

    fn labelled<T: Real>(&self) -> Result<Pair<T>> {
        let (start, k) = (&self.request.start, self.settings.k);
        let path =
            start.labels.clone().map_or_else(|| self.store.name_tables().map(|[cells, _]| cells), Ok)?;
        let table = TextTable::read(&path)?;
        let labels = table.lookup(&self.cell_names()?, start.label_column.as_deref())?;
        let mut distinct: Vec<&str> =
            labels.iter().flatten().copied().collect::<BTreeSet<_>>().into_iter().collect();
        if !(1..=k).contains(&distinct.len()) {
            let cause = format!("has {} labels ({}), but K is {k}", distinct.len(), listing(&distinct));
            return Err(Error::input(&path, cause, "raise -k, or choose another --label-column"));
        }
        distinct.sort_by_key(|label| label.parse::<i64>().ok());
        let topics: Vec<String> =
            distinct.iter().enumerate().map(|(topic, label)| format!("k{} = {label}", topic + 1)).collect();
        log::info!("starting from labels: {}", topics.join(", "));
        let topic = |cell: usize| distinct.iter().position(|&label| Some(label) == labels[cell]);
        start::from_labels(self.passes, k, distinct.len(), self.settings.seed, topic)
    }

    /// Copies the topics to hold fixed into the first columns of `w`, and returns how many there are.
    fn fix<T: Real>(&self, path: &Path, w: &mut Factor<T>) -> Result<usize> {
        let mut topics = self.by_feature::<T>(path, None, true)?;
        let asked = &self.request.start.fixed_columns;
        let columns: Vec<usize> = if asked.is_empty() { (0..topics.k()).collect() } else { asked.clone() };
        if columns.len() > w.k() || columns.iter().any(|&column| column >= topics.k()) {
            let cause = format!(
                "has topics k1 to k{}; {} are to be fixed, and K is {}",
                topics.k(),
                columns.len(),
                w.k()
            );
            return Err(Error::input(path, cause, "choose at most K of its topics with --fix"));
        }
        topics.normalise_columns();
        w.normalise_columns();
        w.update_rows(|j, row| {
            row.iter_mut().zip(&columns).for_each(|(slot, &column)| *slot = topics.row(j)[column])
        });
        Ok(columns.len())
    }

    /// The state that the run begins in.
    pub fn state<T: Real>(&self) -> Result<State<T>> {
        let (start, matrix, &Settings { k, seed, .. }) =
            (&self.request.start, self.passes.matrix, self.settings);
        let mut model = Model { prior: self.prior()?, fixed: 0 };
        if !start.is_given() {
            return State::unstarted(matrix, self.settings.clone(), model);
        }
        let read_h = |path| {
            read::<T>(
                path,
                Some(k),
                Matcher::new(self.cell_names()?.into_iter().map(|name| [name])),
                "cells",
                false,
            )
        };
        let h = start.h.as_deref().map(read_h).transpose()?;
        let mut w = start.w.as_deref().map(|path| self.by_feature::<T>(path, Some(k), true)).transpose()?;
        if let Some(w) =
            w.as_mut().filter(|w| w.values().chunks(k).any(|row| row.iter().all(|&v| v == T::default())))
        {
            // A feature without a row starts at its overall share in every topic.
            let sums = w.column_sums(0.0);
            w.update_rows(|j, row| {
                if row.iter().all(|&value| value == T::default()) {
                    let share = matrix.totals.features[j] / matrix.totals.total.max(1.0);
                    row.iter_mut().zip(&sums).for_each(|(slot, sum)| *slot = T::from_f64(share * sum));
                }
            });
        }
        let mut tasks = VecDeque::new();
        let mut pair = match (h, w) {
            (Some(h), Some(w)) => Pair { h: crate::topic_model::sized(h, &w, &matrix.totals.cells), w },
            (Some(h), None) => start::from_shares(self.passes, h)?,
            (None, Some(w)) => {
                tasks.push_back(Task::FitH);
                start::from_topics(matrix, w)
            }
            (None, None) if start.has_labels() => self.labelled()?,
            (None, None) => {
                tasks.extend(
                    self.settings
                        .schedule
                        .is_none()
                        .then_some(Task::Iterate { count: 5, method: Method::Em }),
                );
                let mut w = start::random_factor::<T>(matrix.features(), k, seed, Purpose::StartW);
                w.update_rows(|j, row| {
                    row.iter_mut().for_each(|v| *v = *v * T::from_f64(matrix.totals.features[j]))
                });
                start::from_topics(matrix, w)
            }
        };
        if let Some(path) = &start.fixed {
            pair.h.scale(&pair.w.column_sums(0.0));
            model.fixed = self.fix(path, &mut pair.w)?;
        }
        let engine = Some(Engine::new(pair, &model));
        Ok(State { engine, tasks, ..State::empty(matrix, self.settings.clone(), model)? })
    }
}
