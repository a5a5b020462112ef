//! The terms of a fit taken together. [`super::term`] says what each may do.

use std::any::Any;
use std::sync::Arc;

use topicstream_kernels::multipliers::Level;
use topicstream_kernels::{Isa, Real};
use topicstream_store::Result;

use super::factor::{Factor, dot};
use super::method::Rule;
use super::pair::{Pair, log_poisson};
use super::passes::Passes;
use super::pseudo_counts::PseudoCounts;
use super::term::{Guide, Loss, Multipliers, Point, PseudoCells, Subset, Term};
use super::variational::Gammas;
use super::weights;

/// What is minimised on one matrix. The default is the likelihood alone.
#[derive(Clone, Default)]
pub struct Model<T> {
    terms: Vec<Arc<dyn Term<T>>>,
    /// The number of topics, once all of them are held for the last stage of a fit.
    all_held: Option<usize>,
}

impl<T: Real> Model<T> {
    pub fn new(terms: Vec<Arc<dyn Term<T>>>) -> Self {
        Self { terms, all_held: None }
    }

    /// The model of the last stage: all `k` topics are held, and guiding penalties are lifted.
    #[must_use]
    pub fn with_topics_held(&self, k: usize) -> Self {
        Self { all_held: Some(k), ..self.clone() }
    }

    /// The model of the search, if that is another.
    pub fn for_search(&self) -> Option<Self> {
        let terms = self.terms.iter().map(|term| term.in_search().unwrap_or_else(|| Arc::clone(term)));
        self.terms.iter().any(|term| term.in_search().is_some()).then(|| Self::new(terms.collect()))
    }

    /// The model for a fit with surplus topics. It lacks any pseudo-cells, which need one topic each.
    #[must_use]
    pub fn for_surplus_topics(&self) -> Self {
        let terms = self.terms.iter().filter(|term| term.pseudo_cells().is_none());
        Self { terms: terms.cloned().collect(), all_held: self.all_held }
    }

    /// The model with the terms of `newer`, which take the place of any of their types.
    #[must_use]
    pub fn updated(&self, newer: Self) -> Self {
        let type_of = |term: &Arc<dyn Term<T>>| (&**term as &dyn Any).type_id();
        let kept =
            self.terms.iter().filter(|term| newer.terms.iter().all(|new| type_of(new) != type_of(term)));
        Self { terms: kept.chain(&newer.terms).cloned().collect(), all_held: self.all_held }
    }

    pub fn on_subsample(&self, subset: Subset) -> Result<Self> {
        let terms = self.terms.iter().map(|term| Arc::clone(term).on_subsample(subset));
        Ok(Self { terms: terms.collect::<Result<_>>()?, all_held: self.all_held })
    }

    /// The term of this type, for code that writes its results.
    pub fn term<Wanted: Term<T>>(&self) -> Option<&Wanted> {
        self.terms.iter().find_map(|term| (&**term as &dyn Any).downcast_ref())
    }

    /// The answer of the one term that has one.
    fn sole<'a, Answer>(&'a self, ask: impl Fn(&'a dyn Term<T>) -> Option<Answer>) -> Option<Answer> {
        let mut answers = self.terms.iter().filter_map(|term| ask(&**term));
        answers.next().inspect(|_| assert!(answers.next().is_none(), "two terms change the same thing"))
    }

    pub fn held_topics(&self) -> Option<&Factor<T>> {
        self.sole(Term::held_topics)
    }

    pub fn pseudo_cells(&self) -> Option<PseudoCells<'_, T>> {
        self.sole(Term::pseudo_cells)
    }

    /// The pseudo-counts that the search allows for. Sparse ones belong to topics that are added after it.
    pub fn dense_pseudo_counts(&self) -> Option<&Factor<T>> {
        if let PseudoCounts::Dense(table) = self.pseudo_cells()?.counts { Some(table) } else { None }
    }

    pub fn multipliers(&self) -> Option<&dyn Multipliers<T>> {
        self.sole(Term::multipliers)
    }

    pub fn guide(&self) -> Option<&dyn Guide<T>> {
        self.sole(Term::guide)
    }

    pub fn gammas(&self) -> Option<&Gammas> {
        self.sole(Term::gammas)
    }

    /// The rule that takes the place of `rule` under this model.
    pub fn rule_for(&self, rule: Rule) -> Rule {
        if self.gammas().is_some() && rule != Rule::ProportionsOnly { Rule::Variational } else { rule }
    }

    /// How many leading topics are given, and never fitted.
    pub fn known_topics(&self) -> usize {
        self.held_topics().map_or(0, Factor::k)
    }

    /// How many leading topics are held.
    pub fn held(&self) -> usize {
        self.all_held.unwrap_or_else(|| self.known_topics())
    }

    fn has_pull_on_topics(&self) -> bool {
        self.pseudo_cells().is_some() || self.gammas().is_some()
    }

    pub fn at<'a>(&self, pair: &'a Pair<T>, isa: Isa) -> Point<'a, T> {
        Point {
            pair,
            isa,
            held: self.held(),
            must_keep_levels: self.has_pull_on_topics() && !self.terms.iter().any(|term| term.sets_levels()),
            is_guided: self.all_held.is_none(),
        }
    }

    /// The level at which a step on W should take the multipliers. A feature's level cannot move freely if
    /// anything but its counts bears on its row.
    pub fn level_for_step(&self) -> Level {
        if self.held() > 0 || self.has_pull_on_topics() { Level::AsItIs } else { Level::Best }
    }

    /// Adds the pseudo-cells to the linear term of a feature's subproblem.
    pub fn add_pseudo_usages(&self, sums: &mut [f64]) {
        let usages = self.pseudo_cells().map_or(&[][..], |cells| cells.usages);
        sums.iter_mut().zip(usages).for_each(|(sum, usage)| *sum += usage);
    }

    /// Rescales each free topic, leaving H Wᵀ as it is: so that its pseudo-cell expects as many counts as it
    /// has, or without one to equal column means of H and W. The loss of a variational fit depends on the scale, so its engine sees to that.
    pub fn rescale(&self, Pair { h, w }: &mut Pair<T>) {
        if self.gammas().is_some() {
            return;
        }
        let w_sums = w.column_sums();
        let (counts, usages) =
            self.pseudo_cells().map(|cells| (cells.counts.column_sums(), cells.usages)).unwrap_or_default();
        let has_cell = |topic: usize| usages.get(topic).is_some_and(|&usage| usage > 0.0);
        let h_sums = if (0..w.k()).all(has_cell) { Vec::new() } else { h.column_sums() };
        let shape = w.rows() as f64 / h.rows() as f64;
        let scale = |topic: usize| match has_cell(topic) {
            true => counts[topic] / usages[topic] / w_sums[topic],
            false => (h_sums[topic] / w_sums[topic] * shape).sqrt(),
        };
        let mut scales: Vec<f64> = (0..w.k()).map(scale).collect();
        scales[..self.held()].fill(1.0);
        w.scale(&scales);
        h.scale(&scales.iter().map(|scale| scale.recip()).collect::<Vec<_>>());
    }

    /// The deviance, and the loss, which is half of it plus the penalties. `divergence` is Σ x log(x/μ), with μ
    /// the entries of H Wᵀ.
    pub fn deviance_and_loss(&self, pair: &Pair<T>, divergence: f64, passes: &Passes) -> (f64, f64) {
        let mut loss = Loss::default();
        let own = self.terms.iter().filter(|term| term.pseudo_cells().is_none() || self.gammas().is_none());
        own.for_each(|term| term.add_to_loss(self.at(pair, passes.isa), &mut loss));
        let expected =
            loss.expected_counts.unwrap_or_else(|| dot(&pair.h.column_sums(), &pair.w.column_sums()));
        let deviance = 2.0 * (divergence + expected - passes.matrix.totals.total);
        (deviance, deviance / 2.0 + loss.penalty)
    }

    /// Σ λ, or what takes its place in the likelihood, on the scale of the counts themselves.
    pub fn unweighted_expected_counts(&self, pair: &Pair<T>, passes: &Passes) -> f64 {
        match self.multipliers() {
            Some(own) => own.unweighted_expected_counts(self.at(pair, passes.isa)),
            None => dot(&pair.h.column_sums(), &weights::unweighted_sums(&pair.w, passes.matrix)),
        }
    }

    /// Σ log Poisson(t_i; s_i), for the cells' unweighted totals t and their expected totals s. The Poisson
    /// log-likelihood exceeds the multinomial one by this.
    pub fn size_loglik(&self, pair: &Pair<T>, passes: &Passes) -> f64 {
        let shared = weights::unweighted_sums(&pair.w, passes.matrix);
        let totals = &passes.matrix.unweighted().totals.cells;
        let by_group = self
            .multipliers()
            .map(|own| (own.unweighted_topic_sizes(self.at(pair, passes.isa)), &own.groups().of_cell));
        let sizes = |cell: usize| {
            by_group.as_ref().map_or(&shared[..], |(sizes, groups)| sizes.row(groups[cell] as usize))
        };
        pair.h.sum_rows(|cell, row| log_poisson(totals[cell], dot(row, sizes(cell))))
    }
}
