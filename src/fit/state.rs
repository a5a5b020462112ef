//! The whole state of a run, and its form in a checkpoint.

use std::collections::VecDeque;
use std::io::{Read, Seek};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use topicstream_formats::Result;
use topicstream_formats::envelope::{Reader, Writer};
use topicstream_formats::matrix::{MAX_SIDE, Matrix};

use super::history::Record;
use super::route::Task;
use super::settings::{MAX_K, Settings};
use crate::kernels::Real;
use crate::solver::engine::{Engine, Scalars};
use crate::solver::{Factor, Model, Pair, Prior};

/// The counts that a run belongs to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Data {
    pub cells: usize,
    pub features: usize,
    pub nonzeros: u64,
    pub total: f64,
    pub fingerprint: String,
}

impl Data {
    pub fn of(matrix: &Matrix) -> Self {
        let (nonzeros, total) = (matrix.totals.nonzeros, matrix.totals.total);
        let fingerprint = format!("{:016x}", matrix.fingerprint());
        Self { cells: matrix.cells(), features: matrix.features(), nonzeros, total, fingerprint }
    }
}

/// The first part of a checkpoint. It is JSON, so that later releases can add fields.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    pub settings: Settings,
    pub data: Data,
    /// Where the store was last seen.
    pub store: PathBuf,
    /// The instruction set of the kernels; each rounds in its own way.
    pub kernel: String,
    /// Full-data iterations recorded.
    pub iterations: u64,
}

impl Header {
    pub fn read<R: Read + Seek>(reader: &mut Reader<R>) -> Result<Self> {
        let header: Option<Self> = serde_json::from_str(&reader.value::<String>()?).ok();
        let is_sound = |Self { settings, data, .. }: &Self| {
            (1..=MAX_K).contains(&settings.k)
                && [data.cells, data.features].iter().all(|side| (1..=MAX_SIDE).contains(side))
        };
        header.filter(is_sound).ok_or_else(|| reader.damaged("its settings are not valid"))
    }
}

pub struct State<T> {
    pub header: Header,
    pub seconds: f64,
    pub history: Vec<Record>,
    /// What remains to be done before the full-data iterations.
    pub tasks: VecDeque<Task>,
    pub model: Model<T>,
    /// Fits the subsample, or all cells, that it has rows of H for.
    pub engine: Option<Engine<T>>,
    /// The best of the finished starts, and its loss.
    pub champion: Option<(f64, Pair<T>)>,
}

/// What lies between the header and the factors.
#[derive(Serialize, Deserialize)]
struct Body {
    seconds: f64,
    history: Vec<Record>,
    tasks: VecDeque<Task>,
    fixed: usize,
    prior_rates: Option<Vec<f64>>,
    /// The engine's scalars, and whether it has an accepted pair.
    engine: Option<(Scalars, bool)>,
    champion: Option<f64>,
}

fn read_factor<T: Real, R: Read + Seek>(reader: &mut Reader<R>) -> Result<Factor<T>> {
    let k: usize = reader.value()?;
    Factor::from_values(reader.array(crate::kernels::SPARE)?, k)
        .ok_or_else(|| reader.damaged("a factor is not valid"))
}

fn read_pair<T: Real, R: Read + Seek>(reader: &mut Reader<R>) -> Result<Pair<T>> {
    Ok(Pair { h: read_factor(reader)?, w: read_factor(reader)? })
}

impl<T: Real> State<T> {
    fn pairs(&self) -> impl Iterator<Item = &Pair<T>> {
        let engine =
            self.engine.iter().flat_map(|e| [Some(&e.best), Some(&e.current), e.accepted.as_ref()]).flatten();
        engine.chain(self.champion.iter().map(|champion| &champion.1))
    }

    /// Streams the state out; the factors are written from where they lie.
    pub fn write(&self, writer: &mut Writer) -> Result<()> {
        writer.value(&serde_json::json!(self.header).to_string())?;
        writer.value(&Body {
            seconds: self.seconds,
            history: self.history.clone(),
            tasks: self.tasks.clone(),
            fixed: self.model.fixed,
            prior_rates: self.model.prior.as_ref().map(|prior| prior.rates.clone()),
            engine: self.engine.as_ref().map(|engine| (engine.scalars, engine.accepted.is_some())),
            champion: self.champion.as_ref().map(|champion| champion.0),
        })?;
        let pseudo = self.model.prior.iter().map(|prior| &prior.pseudo);
        for factor in pseudo.chain(self.pairs().flat_map(|pair| [&pair.h, &pair.w])) {
            writer.value(&factor.k())?;
            writer.array(factor.values())?;
        }
        Ok(())
    }

    pub fn read<R: Read + Seek>(reader: &mut Reader<R>) -> Result<Self> {
        Self::read_after(Header::read(reader)?, reader)
    }

    /// Reads what follows the header.
    pub fn read_after<R: Read + Seek>(header: Header, reader: &mut Reader<R>) -> Result<Self> {
        let Body { seconds, history, tasks, fixed, prior_rates, engine, champion } = reader.value()?;
        let prior =
            prior_rates.map(|rates| read_factor(reader).map(|pseudo| Prior { pseudo, rates })).transpose()?;
        let engine = engine.map(|(scalars, extrapolating)| {
            let (best, current) = (read_pair(reader)?, read_pair(reader)?);
            let accepted = extrapolating.then(|| read_pair(reader)).transpose()?;
            Result::Ok(Engine { scalars, best, current, accepted })
        });
        let engine = engine.transpose()?;
        let champion = champion.map(|loss| read_pair(reader).map(|pair| (loss, pair))).transpose()?;
        let state = Self { header, seconds, history, tasks, model: Model { prior, fixed }, engine, champion };
        if state.is_consistent() { Ok(state) } else { Err(reader.damaged("its parts do not fit together")) }
    }

    fn is_consistent(&self) -> bool {
        let (k, data) = (self.header.settings.k, &self.header.data);
        let shape = |pair: &Pair<T>| (pair.h.rows(), pair.h.k());
        let fits = |p: &Pair<T>| {
            p.h.rows() <= data.cells && p.w.rows() == data.features && p.h.k() == p.w.k() && p.h.k() >= k
        };
        let agrees =
            |e: &Engine<T>| e.accepted.iter().chain([&e.current]).all(|pair| shape(pair) == shape(&e.best));
        let is_whole = |e: &Engine<T>| shape(&e.best) == (data.cells, k);
        self.pairs().all(fits)
            && self.engine.iter().all(agrees)
            && (!self.tasks.is_empty() || self.engine.as_ref().is_some_and(is_whole))
            && self.model.fixed <= k
            && self.history.len() as u64 == self.header.iterations
            && self
                .model
                .prior
                .iter()
                .all(|p| (p.pseudo.rows(), p.pseudo.k(), p.rates.len()) == (data.features, k, k))
    }
}
