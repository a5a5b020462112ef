//! A fit as the results give it: on the scale of the counts themselves, and with a topic for every gene set.

use topicstream_engine::solver::variational::Strengths;
use topicstream_engine::solver::{Pair, topic_model, weights};
use topicstream_engine::terms::gene_sets::GeneSets;
use topicstream_kernels::Real;
use topicstream_store::matrix::Matrix;

use super::layout::Layout;
use super::summary::Priors;

/// What a topic of the results is made of.
enum Source<'a> {
    Fitted(usize),
    /// A set that is not supported has its genes in proportion to their counts, of which they have this `total`.
    Listed {
        genes: &'a [usize],
        total: f64,
    },
}

pub struct Reported<'a, T> {
    fit: &'a Pair<T>,
    /// With any weights.
    matrix: &'a Matrix,
    layout: &'a Layout,
    /// The column sums of the fit's W.
    sums: Vec<f64>,
    sources: Vec<Source<'a>>,
}

impl<'a, T: Real> Reported<'a, T> {
    pub fn new(fit: &'a Pair<T>, matrix: &'a Matrix, layout: &'a Layout, sets: Option<&'a GeneSets>) -> Self {
        let totals = &matrix.unweighted().totals.features;
        let listed = |topic: usize| {
            let genes = sets.and_then(|sets| sets.members.iter().rev().nth(layout.k() - 1 - topic));
            let genes = genes.map_or(&[][..], Vec::as_slice);
            Source::Listed { genes, total: genes.iter().map(|&gene| totals[gene]).sum() }
        };
        let source = |topic: usize| layout.source(topic).map_or_else(|| listed(topic), Source::Fitted);
        let sums = weights::unweighted_sums(&fit.w, matrix);
        Self { fit, matrix, layout, sums, sources: (0..layout.k()).map(source).collect() }
    }

    pub fn h(&self, cell: usize, out: &mut [f64]) {
        self.layout.spread(&self.fit.h.row(cell).iter().map(|&usage| usage.into()).collect::<Vec<_>>(), out);
    }

    /// A row of L. A cell without counts gets equal shares.
    pub fn proportions(&self, cell: usize, out: &mut [f64]) {
        if self.matrix.unweighted().totals.cells[cell] == 0.0 {
            return out.fill(1.0 / out.len() as f64);
        }
        let mut fitted = vec![0.0; self.sums.len()];
        topic_model::proportions(self.fit.h.row(cell), &self.sums, &mut fitted);
        self.layout.spread(&fitted, out);
    }

    fn entry_of_w(&self, feature: usize, topic: usize) -> f64 {
        let totals = &self.matrix.unweighted().totals;
        match self.sources[topic] {
            Source::Fitted(topic) => self.fit.w.row(feature)[topic].into() / self.matrix.weight(feature),
            // A topic must sum to 1, also if its set has no counts at all.
            Source::Listed { total: 0.0, .. } => totals.features[feature] / totals.total,
            Source::Listed { genes, total } => {
                genes.binary_search(&feature).map_or(0.0, |_| totals.features[feature] / total)
            }
        }
    }

    pub fn w(&self, feature: usize, out: &mut [f64]) {
        out.iter_mut().enumerate().for_each(|(topic, slot)| *slot = self.entry_of_w(feature, topic));
    }

    /// An entry of F.
    pub fn frequency(&self, feature: usize, topic: usize) -> f64 {
        self.entry_of_w(feature, topic) / self.layout.source(topic).map_or(1.0, |source| self.sums[source])
    }

    pub fn priors(&self, Strengths { cells, features }: &Strengths) -> Priors {
        let mut means = vec![0.0; cells.len()];
        topic_model::proportions(cells, &self.sums, &mut means);
        Priors { alpha: cells.clone(), means, beta: *features }
    }

    /// Each topic's share of the counts. All the ranks must ask together.
    pub fn shares(&self) -> Vec<f64> {
        let mut shares = vec![0.0; self.layout.k()];
        self.layout.spread(&weights::unweighted_shares(self.fit, self.matrix), &mut shares);
        shares
    }
}
