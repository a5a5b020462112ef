//! The terms that a model can have. [`crate::solver::term`] has their contract.

pub mod batches;
pub mod corrected;
pub mod earlier;
pub mod fixed;
pub mod gene_sets;
pub mod guided;
mod imbalance;
mod levels;
pub mod prior;
pub mod variational;

use std::sync::Arc;

use topicstream_kernels::Real;
use topicstream_store::Result;

use crate::solver::Model;
use crate::solver::term::{Counts, Dimensions, Saved, Term};

/// How one kind of term is made from what a checkpoint holds of it.
struct Maker<T> {
    accepts: fn(&Saved<T>, Dimensions) -> bool,
    make: fn(&Saved<T>, Counts) -> Result<Shared<T>>,
}

type Shared<T> = Arc<dyn Term<T>>;

impl<T: Real> Maker<T> {
    fn of<Kind: Term<T>>() -> Self {
        Self { accepts: Kind::accepts, make: |saved, counts| Ok(Arc::new(Kind::from_saved(saved, counts)?)) }
    }

    fn named(kind: &str) -> Option<Self> {
        match kind {
            batches::KIND => Some(Self::of::<batches::Batches>()),
            earlier::KIND => Some(Self::of::<earlier::EarlierCells<T>>()),
            fixed::KIND => Some(Self::of::<fixed::FixedTopics<T>>()),
            gene_sets::KIND => Some(Self::of::<gene_sets::GeneSets>()),
            guided::KIND => Some(Self::of::<guided::GuidedTopics>()),
            prior::KIND => Some(Self::of::<prior::Prior<T>>()),
            variational::KIND => Some(Self::of::<variational::Priors>()),
            _ => None,
        }
    }
}

/// Whether this release has a term of that kind.
pub fn is_known(kind: &str) -> bool {
    Maker::<f32>::named(kind).is_some()
}

/// Whether the terms are of distinct kinds, and each is whole.
pub fn are_sound<T: Real>(terms: &[Saved<T>], dimensions: Dimensions) -> bool {
    terms.iter().enumerate().all(|(place, saved)| {
        terms[..place].iter().all(|earlier| earlier.kind != saved.kind)
            && Maker::named(&saved.kind).is_some_and(|maker| (maker.accepts)(saved, dimensions))
    })
}

/// The model of `terms`, which must be [sound](are_sound) for the counts.
pub fn model_of<T: Real>(terms: &[Saved<T>], counts: Counts) -> Result<Model<T>> {
    let make = |saved: &Saved<T>| (Maker::named(&saved.kind).expect("a known kind").make)(saved, counts);
    terms.iter().map(make).collect::<Result<_>>().map(Model::new)
}

/// `model`, with the terms of `terms` that come of judging gene sets, which may have happened since it was made.
pub fn with_guidance<T: Real>(model: &Model<T>, terms: &[Saved<T>], counts: Counts) -> Result<Model<T>> {
    let is_of_sets = |saved: &&Saved<T>| [gene_sets::KIND, guided::KIND].contains(&saved.kind.as_str());
    Ok(model.updated(model_of(&terms.iter().filter(is_of_sets).cloned().collect::<Vec<_>>(), counts)?))
}

#[cfg(test)]
mod tests;
