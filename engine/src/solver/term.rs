//! The contract between a term of the model and the rest of the engine.
//!
//! The loss is the Poisson likelihood's, Σ λ − Σ x log λ with λ = H Wᵀ, as changed by any number of *terms*.
//! The solver and the search know a term only by what is written here. A term has three forms:
//!
//! | Form | Exists | Serves |
//! |---|---|---|
//! | [`Outline`] | before any table is read | the plan of the fit, and its memory |
//! | [`Saved`] | from the start of a run, in every checkpoint | making the term again |
//! | [`Term`] | for one matrix: all the cells, or a subsample | the passes and the search |
//!
//! If the counts are [weighted](super::weights), a term is given them and W on that scale. It must multiply whatever
//! it adds for a feature by that feature's weight, and its saved tables have been multiplied already.
//!
//! A term never changes during a fit, but for the [`Guidance`] that ends a search. Any unknowns of its own are taken at their best for the H and W in hand,
//! so extrapolation and checkpoints need not know of them. What it computes must be the same bits on any
//! number of threads and ranks, and all ranks call each method together.

use std::any::Any;
use std::path::Path;
use std::sync::Arc;

use topicstream_kernels::multipliers::Level;
use topicstream_kernels::{Isa, Real};
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Watch};

use super::factor::Factor;
use super::group_counts::GroupCounts;
use super::groups::CellGroups;
use super::pair::Pair;
pub use super::pseudo_counts::PseudoCells;
use super::sharing::Slab;
use super::variational::Gammas;

/// The sizes of a fit.
#[derive(Clone, Copy)]
pub struct Dimensions {
    pub cells: usize,
    pub features: usize,
    pub k: usize,
}

/// What the plan of a fit must know of a term. The default asks for nothing.
#[derive(Clone, Default)]
pub struct Outline {
    /// What messages call it, such as "the batches".
    pub name: &'static str,
    /// The number of [`Term::held_topics`].
    pub held_topics: usize,
    /// The number of gene sets that it has, each of which may get a topic when the search ends.
    pub gene_sets: usize,
    /// Whether its [`Term::pseudo_cells`] differ, so that the order of the topics matters.
    pub tells_topics_apart: bool,
    /// Whether it has [`Term::multipliers`], which a first fit must estimate for the stand-ins.
    pub corrects_stand_ins: bool,
    /// Whether part of its penalty acts only while [`Point::is_guided`].
    pub has_guiding_penalty: bool,
    /// The number of rows in the blocks in which it sums H, which a rank must hold whole.
    pub block_rows: Option<usize>,
    pub memory: Footprint,
}

/// The memory of a term, in bytes.
#[derive(Clone, Copy, Default)]
pub struct Footprint {
    pub shared: usize,
    /// What a subsample's copy of it takes besides.
    pub for_subsample: usize,
    /// For each cell whose row of H the process holds.
    pub per_cell: usize,
    pub per_thread: usize,
    /// The groups of cells whose [`GroupCounts`] it holds besides, as does a subsample's copy.
    pub counted_groups: usize,
}

impl Footprint {
    /// All that the threads share, on this `matrix`.
    pub fn shared_for(&self, matrix: &Matrix) -> usize {
        self.shared + GroupCounts::bytes(self.counted_groups, matrix)
    }

    /// All that the copy for a subsample of `matrix` takes.
    pub fn for_subsample_of(&self, matrix: &Matrix) -> usize {
        self.for_subsample + GroupCounts::bytes(self.counted_groups, matrix)
    }
}

/// All that a term is made from, so that a run goes on without the user's files. A checkpoint holds it as
/// it is, so a released kind must keep the meaning of its parts.
#[derive(Clone, Default)]
pub struct Saved<T> {
    /// Says which term it is.
    pub kind: String,
    pub numbers: Vec<f64>,
    pub groups: Option<CellGroups>,
    /// A table with a row for each feature.
    pub table: Option<Arc<Factor<T>>>,
}

/// The counts that a term is made for.
#[derive(Clone, Copy)]
pub struct Counts<'a> {
    pub matrix: &'a Matrix,
    /// This rank's cells, if the ranks divide them.
    pub slab: Option<&'a Slab>,
    pub watch: &'a Watch,
}

/// Some of the cells that a term was made for.
#[derive(Clone, Copy)]
pub struct Subset<'a> {
    pub counts: Counts<'a>,
    /// Their numbers among all the cells.
    pub cells: &'a [usize],
    /// Their share of all the counts.
    pub share: f64,
}

/// The fit at which a term is evaluated.
#[derive(Clone, Copy)]
pub struct Point<'a, T> {
    pub pair: &'a Pair<T>,
    pub isa: Isa,
    /// How many leading topics are held, by any term.
    pub held: usize,
    /// Whether pseudo-cells or Gamma distributions pull on W, but are not to [set its levels](Term::sets_levels).
    pub must_keep_levels: bool,
    /// A penalty may serve only to find the topics, and bias the proportions. This is false in the last stage
    /// of a fit that has one, when all the topics are held and only H is fitted.
    pub is_guided: bool,
}

/// The parts of the loss that terms may change.
#[derive(Default)]
pub struct Loss {
    /// What takes the place of Σ λ in the likelihood. It counts in the reported log-likelihood.
    pub expected_counts: Option<f64>,
    /// It counts only in what is minimised.
    pub penalty: f64,
}

/// A term of the model, for one matrix.
///
/// A line's subproblem is to minimise u·b − Σ y log(a·b) over b ≥ 0, where the *linear term* u holds the
/// other factor's column sums. The methods that return an `Option` are the ways to change that. Terms
/// combine freely, except that each of those may come from only one term of a model.
pub trait Term<T: Real>: Any + Send + Sync {
    /// Whether `saved`, which may come from a damaged file, has all the parts of this term in the right sizes.
    fn accepts(saved: &Saved<T>, dimensions: Dimensions) -> bool
    where
        Self: Sized;

    /// Makes the term from what it accepts. This may take a pass over the counts.
    fn from_saved(saved: &Saved<T>, counts: Counts) -> Result<Self>
    where
        Self: Sized;

    /// The term for a subsample. It should favour the same W there, so whatever does not shrink with the
    /// cells by itself is multiplied by [`Subset::share`].
    fn on_subsample(self: Arc<Self>, subset: Subset) -> Result<Arc<dyn Term<T>>>;

    /// A term that takes its place during the search.
    fn in_search(&self) -> Option<Arc<dyn Term<T>>> {
        None
    }

    /// Adds its part of the loss. That must agree with what it does to the subproblems.
    fn add_to_loss(&self, _at: Point<T>, _loss: &mut Loss) {}

    /// The first topics of every fit, as columns that sum to 1. No step changes them, and no move of the
    /// search takes them out. A stand-in holds their sums over its groups of features.
    fn held_topics(&self) -> Option<&Factor<T>> {
        None
    }

    /// Counts that W's subproblems meet besides the real ones. They also fix the scale of each topic. The
    /// search gives each of these cells the topic that suits it best, on stand-ins and on real cells.
    fn pseudo_cells(&self) -> Option<PseudoCells<'_, T>> {
        None
    }

    /// Whether those are real counts, which say what each feature's overall level is. Any multipliers then explain how
    /// far these cells' levels lie from that.
    fn sets_levels(&self) -> bool {
        false
    }

    /// Factors on the rates, which are divided out of the counts that stand-ins are made from.
    fn multipliers(&self) -> Option<&dyn Multipliers<T>> {
        None
    }

    /// Distributions of the entries of H and W, which make the fit [variational](super::variational). They take in any
    /// pseudo-cells, whose term then adds nothing to the loss itself.
    fn gammas(&self) -> Option<&Gammas> {
        None
    }

    /// What adds topics to the free ones when the search ends.
    fn guide(&self) -> Option<&dyn Guide<T>> {
        None
    }
}

/// The free topics, as they have been fitted to the largest subsample.
#[derive(Clone, Copy)]
pub struct FreeFit<'a, T> {
    pub pair: &'a Pair<T>,
    /// How many leading topics are held.
    pub held: usize,
    pub matrix: &'a Matrix,
    /// Those counts with any multipliers divided out.
    pub corrected: Option<&'a Corrected>,
    /// All the cells have this many times their counts.
    pub growth: f64,
    pub watch: &'a Watch,
}

/// What has come of judging gene sets.
pub struct Guidance<T> {
    /// The topic of the fit that each set has got.
    pub topics: Vec<Option<usize>>,
    /// Terms for all the cells, which are added to the model or replace those of their kinds.
    pub terms: Vec<Saved<T>>,
}

pub trait Guide<T> {
    /// Returns the fit with the further topics. Each rank does the whole of this alone.
    fn add_topics(&self, free: FreeFit<T>) -> Result<(Pair<T>, Guidance<T>)>;
}

/// Where a term may write a matrix.
#[derive(Clone, Copy)]
pub struct Scratch<'a> {
    pub folder: &'a Path,
    /// The memory that building it may take.
    pub bytes: usize,
    pub watch: &'a Watch,
}

/// Counts from which multipliers have been divided out.
pub struct Corrected {
    pub matrix: Matrix,
    /// What each feature's counts have been multiplied by besides, in all the cells alike.
    pub feature_weights: Vec<f64>,
}

/// A factor g on the rate of each feature in each group of cells. It cancels from every sum over the nonzeros,
/// so it changes only the linear terms.
pub trait Multipliers<T> {
    fn groups(&self) -> &CellGroups;

    /// Σ_j g w_jk: the counts that a unit of each topic gives, with a row for each group. Any weights are divided out.
    fn unweighted_topic_sizes(&self, at: Point<T>) -> Factor<f64>;

    /// [`Loss::expected_counts`], with any weights divided out.
    fn unweighted_expected_counts(&self, at: Point<T>) -> f64;

    /// The linear term of a cell's subproblem, with a row for each group.
    fn cell_terms(&self, at: Point<T>) -> Factor<f64>;

    /// The linear term of each feature's subproblem.
    fn feature_terms(&self, at: Point<T>, level: Level) -> Factor<f64>;

    /// Divides the multipliers under `fit`, or a first guess at them, out of the term's own `matrix`.
    fn divide_out(&self, matrix: &Matrix, fit: Option<&Pair<T>>, scratch: Scratch) -> Result<Corrected>;
}
