//! The whole state of a run.

use std::borrow::Cow;
use std::path::PathBuf;
use std::sync::Arc;

use topicstream_engine::search::{Search, Workspace, start};
use topicstream_engine::solver::engine::{Engine, Stage};
use topicstream_engine::solver::sharing::Sharing;
use topicstream_engine::solver::term::{Counts, Guidance, Saved};
use topicstream_engine::solver::{Model, Pair};
use topicstream_engine::terms::with_guidance;
use topicstream_exchange::read::SourceFile;
use topicstream_kernels::{Isa, Real};
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Watch};

use super::history::Record;
use super::layout::Layout;
use super::names::TopicNames;
use super::settings::Settings;
use super::{plan, terms, weights};

/// The counts that a run belongs to.
#[derive(Clone, Debug, PartialEq)]
pub struct Data {
    pub cells: usize,
    pub features: usize,
    pub nonzeros: u64,
    pub total: f64,
    pub fingerprint: String,
}

impl Data {
    pub fn of(matrix: &Matrix) -> Self {
        Self {
            cells: matrix.cells(),
            features: matrix.features(),
            nonzeros: matrix.totals.nonzeros,
            total: matrix.totals.total,
            fingerprint: format!("{:016x}", matrix.fingerprint()),
        }
    }
}

/// What describes a run. It can be read from a checkpoint without the factors.
#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    pub settings: Settings,
    pub data: Data,
    /// Where the store was last seen.
    pub store: PathBuf,
    /// Some of the files that the store was made from, which no output may replace.
    pub sources: Vec<SourceFile>,
    /// The instruction set of the kernels; each rounds in its own way.
    pub kernel: String,
    /// Iterations on all cells that have been recorded.
    pub iterations: u64,
    /// The iterations that the latest extension added.
    pub extension: Option<u32>,
    /// For each free topic, how closely it recurs in the best optima that the search saw. Empty without a search.
    pub topic_stability: Vec<f64>,
    /// In a fit with a last stage, the iterations after which the topics had converged and were held.
    pub topics_held_after: Option<u64>,
    /// In a fit that may settle early, how far the last iteration that gained has moved the proportions.
    pub movement: Option<f64>,
    /// Once any gene sets have been judged, the topic of the fit that each has got.
    pub guided: Vec<Option<usize>>,
    /// What the user calls the topics. An update begins with those of the earlier fit.
    pub names: TopicNames,
}

impl Header {
    /// `None` if its parts contradict each other, which a header that has been read never does.
    pub fn checked_layout(&self) -> Option<Layout> {
        let (free, sets) = (self.settings.free_topics(), self.settings.set_names().len());
        let mut guided = self.guided.clone();
        guided.resize(sets, None);
        Layout::new(free, &guided).filter(|_| free > 0 && [0, sets].contains(&self.guided.len()))
    }

    pub fn layout(&self) -> Layout {
        self.checked_layout().expect("a header is checked when it is read")
    }
}

/// What a run is doing.
#[expect(clippy::large_enum_variant, reason = "a run has only one")]
pub enum Phase<T> {
    Searching(Search<T>),
    /// Fitting H to topics that were given or found.
    FittingProportions(Engine<T>),
    /// The iterations on all cells.
    Iterating(Engine<T>),
}

impl<T: Real> Phase<T> {
    /// That of a run which makes its own start.
    pub fn unstarted(matrix: &Matrix, sharing: &Sharing, settings: &Settings, model: &Model<T>) -> Self {
        match settings.schedule {
            Some(_) => {
                Self::Iterating(Engine::new(start::random(matrix, sharing, settings.k, settings.seed), model))
            }
            None => Self::Searching(Search::default()),
        }
    }
}

pub struct State<T> {
    pub header: Header,
    /// Time spent fitting, over all attempts.
    pub seconds: f64,
    pub history: Vec<Record>,
    /// The weight of each feature, if they have any. The factors and the terms are then on that scale.
    pub weights: Option<Arc<[f32]>>,
    /// The terms of the model. They are saved, so that the tables that they came from need not be kept.
    pub terms: Vec<Saved<T>>,
    pub phase: Phase<T>,
}

impl<T: Real> State<T> {
    /// `matrix` has the counts as they are fitted, with any weights.
    pub fn new(matrix: &Matrix, settings: Settings, terms: Vec<Saved<T>>, phase: Phase<T>) -> Result<Self> {
        let header = Header {
            settings,
            data: Data::of(matrix.unweighted()),
            store: PathBuf::new(),
            sources: Vec::new(),
            kernel: Isa::choose()?.name().to_owned(),
            iterations: 0,
            extension: None,
            topic_stability: Vec::new(),
            topics_held_after: None,
            movement: None,
            guided: Vec::new(),
            names: TopicNames::default(),
        };
        Ok(Self {
            header,
            seconds: 0.0,
            history: Vec::new(),
            weights: matrix.weights().cloned(),
            terms,
            phase,
        })
    }

    /// Makes again what a checkpoint does not hold: the counts of `matrix` as they are fitted, and their model.
    pub fn counts_and_model<'a>(
        &self,
        matrix: &'a Matrix,
        sharing: &Sharing,
        watch: &Watch,
    ) -> Result<(Cow<'a, Matrix>, Model<T>)> {
        let counts = weights::view(matrix, self.weights.as_ref(), sharing, watch)?;
        terms::model(&self.terms, &counts, sharing, watch).map(|model| (counts, model))
    }

    /// Takes in what judging the gene sets has given.
    pub fn adopt(&mut self, Guidance { topics, terms }: Guidance<T>) {
        self.header.guided = topics;
        self.terms.retain(|old| terms.iter().all(|new| new.kind != old.kind));
        self.terms.extend(terms);
    }

    /// The model of `space`, brought up to date with that.
    pub fn model_now(&self, Workspace { matrix, model, watch, .. }: &Workspace<T>) -> Result<Model<T>> {
        with_guidance(model, &self.terms, Counts { matrix, slab: None, watch })
    }

    /// The kernels that the run began with if this processor has them, since results depend on them.
    pub fn kernels(&mut self) -> Result<Isa> {
        if let Some(isa) = Isa::named(&self.header.kernel) {
            return Ok(isa);
        }
        let isa = Isa::choose()?;
        let before = std::mem::replace(&mut self.header.kernel, isa.name().to_owned());
        log::warn!(
            "this processor lacks the {before} kernels that the run began with; {} rounds differently",
            isa.name()
        );
        Ok(isa)
    }

    /// The engine in hand, in any phase.
    pub fn engine(&self) -> Option<&Engine<T>> {
        match &self.phase {
            Phase::Searching(search) => search.engine.as_ref(),
            Phase::FittingProportions(engine) | Phase::Iterating(engine) => Some(engine),
        }
    }

    /// Like [`Self::engine`].
    pub fn engine_mut(&mut self) -> Option<&mut Engine<T>> {
        match &mut self.phase {
            Phase::Searching(search) => search.engine.as_mut(),
            Phase::FittingProportions(engine) | Phase::Iterating(engine) => Some(engine),
        }
    }

    /// The best fit of all cells, once the iterations on them have begun.
    pub fn fit(&self) -> Option<&Pair<T>> {
        if let Phase::Iterating(engine) = &self.phase { Some(&engine.best) } else { None }
    }

    /// Like [`Self::fit`], and frees the rest.
    pub fn into_fit(self) -> Option<Pair<T>> {
        if let Phase::Iterating(engine) = self.phase { Some(engine.into_best()) } else { None }
    }

    /// The losses since the quantity that is minimised last changed.
    pub fn losses(&self) -> Vec<f64> {
        let first = self.header.topics_held_after.unwrap_or(0) as usize;
        self.history[first..].iter().map(|record| record.loss).collect()
    }

    fn has_last_stage_to_come(&self) -> bool {
        let Header { settings, data, topics_held_after, .. } = &self.header;
        topics_held_after.is_none()
            && plan::has_last_stage(settings, &terms::outlines(settings, data.cells, data.features))
    }

    /// Once the topics have converged, begins the last stage if the fit has one.
    pub fn begin_last_stage_if_due(&mut self) {
        let is_due = self.has_last_stage_to_come() && self.meets_stopping_rules();
        let Phase::Iterating(engine) = &mut self.phase else { return };
        if is_due
            && engine.scalars.stage == Stage::Idle
            && engine.scalars.iterations == self.header.iterations
        {
            engine.start_afresh();
            self.header.topics_held_after = Some(self.header.iterations);
        }
    }

    pub fn has_converged(&self) -> bool {
        self.meets_stopping_rules() && !self.has_last_stage_to_come()
    }

    fn meets_stopping_rules(&self) -> bool {
        let settings = &self.header.settings;
        let kkt = self.history.last().and_then(|record| record.kkt);
        let is_stationary = settings.kkt_tolerance.is_none_or(|most| kkt.is_some_and(|kkt| kkt <= most));
        settings.has_settled(&self.losses(), self.header.movement, self.header.data.nonzeros) && is_stationary
    }

    /// Whether nothing is left to do.
    pub fn is_finished(&self) -> bool {
        let Phase::Iterating(Engine { scalars, .. }) = &self.phase else { return false };
        let Header { iterations, settings, .. } = &self.header;
        let is_over = match settings.fixed_end() {
            Some(end) => *iterations >= end,
            None => *iterations >= settings.max_iterations || self.has_converged(),
        };
        is_over && scalars.stage == Stage::Idle && scalars.iterations == *iterations
    }
}
