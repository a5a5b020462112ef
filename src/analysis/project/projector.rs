//! Matches the new cells' features with the topics', and solves each chunk of cells.

use std::sync::Arc;

use arrow_array::ArrayRef;
use topicstream_engine::solver::groups::CellGroups;
use topicstream_engine::solver::term::Counts;
use topicstream_engine::solver::{Factor, dot, log_poisson, normalise, weights};
use topicstream_engine::terms::batches::{Batches, Strength};
use topicstream_exchange::names::{FeatureMatch, FeatureMatcher, features};
use topicstream_exchange::{factors, table};
use topicstream_kernels::{FLOOR, Isa, LineValues, Problem, Solve, Steps};
use topicstream_store::chunks::Chunk;
use topicstream_store::codec::{self, Decoder};
use topicstream_store::matrix::saturated_loglik;
use topicstream_store::store::Store;
use topicstream_store::{Error, Result, Rows, Watch, message, option};

use super::new_batches::{self, NewBatches};
use super::novelty::{self, UsualDistances};
use super::options::{NewCells, ProjectOptions, Projection};
use super::proportions::Cell;
use super::sorted_cells::FittedMultipliers;
use super::transfer::Voters;
use crate::analysis::posterior::{self, CellPrior};
use crate::analysis::reference::{Reference, Topics};
use crate::analysis::scaled_programs::{LeastSquares, ProgramScale, have_own_names};
use crate::run::Attempt;
use crate::run::batch_tables::Multipliers;
use crate::run::layout::Layout;
use crate::run::state::Data;

/// The kernels' steps, after which most cells pass the check of convergence at once.
const STEPS: Steps = Steps { em: 3, sweeps: 4, skip_settled: true, newton: 6 };
pub const SCORES: [&str; 3] = ["loglik", "loglik_multinom", "counts"];

/// The topics, at the features that the new cells share with the run.
pub struct Projector<'a> {
    pub voters: Option<Voters>,
    pub usual_distances: Option<UsualDistances>,
    reports_novelty: bool,
    /// The level of any intervals.
    intervals: Option<f64>,
    isa: Isa,
    /// Those that were fitted.
    topics: &'a Factor<f64>,
    /// How the table is to give them.
    layout: &'a Layout,
    /// For each feature of the new cells, its row of `topics`.
    places: Vec<Option<u32>>,
    /// The weight of each row of `topics`, if the fit had weights.
    weights: Option<&'a [f32]>,
    /// The share of each topic that the new cells' features cover, without and with those weights.
    covered: Vec<f64>,
    weighted_covered: Vec<f64>,
    batches: Option<NewBatches>,
    /// Takes the place of the likelihood for scaled programs.
    least_squares: Option<LeastSquares>,
    /// Takes its place for a variational fit.
    posterior: Option<posterior::Subproblems>,
}

fn weight_of(weights: Option<&[f32]>, row: u32) -> f64 {
    weights.map_or(1.0, |weights| weights[row as usize].into())
}

impl<'a> Projector<'a> {
    /// Matches the features, and says how well they overlap.
    pub fn new(
        known: &'a mut Topics,
        layout: &'a Layout,
        reference: &Reference,
        &NewCells { store, name, mut matching }: &NewCells,
        options: &ProjectOptions,
        watch: &Watch,
    ) -> Result<(Self, Projection)> {
        let totals = &store.matrix.totals;
        let new = &store.name_tables()?.features;
        // The numbers of the very counts that were fitted need no one to vouch for them.
        matching.by_number |=
            reference.results().is_some_and(|results| *results.summary.fitted() == Data::of(&store.matrix));
        let mut matcher = FeatureMatcher::default();
        matcher
            .learn(known.frequencies.rows(), &|visit| known.each_feature(visit), |row| Some(row as u32))?;
        let other = reference.path().display().to_string();
        let FeatureMatch { mut places, by_symbol } = matcher.find(
            totals.features.len(),
            &|visit| features::each_of(new, visit),
            matching,
            name,
            &other,
        )?;
        let matched = places.iter().flatten().count();
        let unseen = places
            .iter_mut()
            .filter_map(|place| place.take_if(|place| known.is_unseen(*place as usize)))
            .count();
        if matched == unseen {
            return Err(Error::input(
                name,
                format!("shares no feature with {other} that had counts there"),
                "check the species and the kind of feature ids",
            ));
        }
        known.frequencies.raise_to_floor();
        let sums = |topics: &Factor<f64>, weights: Option<&[f32]>| -> Vec<f64> {
            let term = |j: u32, topic: usize| weight_of(weights, j) * topics.row(j as usize)[topic];
            (0..topics.k()).map(|topic| places.iter().flatten().map(|&j| term(j, topic)).sum()).collect()
        };
        // With weights, what matters is how much of each weighted topic is there.
        let whole = |topic: usize| {
            known.weights.as_ref().map_or(1.0, |weights| {
                known.frequencies.sum_rows(|j, row| f64::from(weights[j]) * row[topic])
            })
        };
        let parts = sums(&known.frequencies, known.weights.as_deref()).into_iter().enumerate();
        let least_topic_covered = parts.map(|(topic, part)| part / whole(topic)).fold(1.0, f64::min);
        let means = places.iter().zip(&totals.features);
        let means = means.filter_map(|(place, &total)| Some([known.mean((*place)? as usize), total]));
        let may_guess = options.batches.columns.is_empty() && !have_own_names(known.names.iter());
        let mut least_squares = None;
        if reference.results().is_none()
            && ProgramScale::of(reference.path(), options.program_scale, may_guess, means)
                == ProgramScale::Variance
        {
            if !options.batches.columns.is_empty() {
                let cause = "holds scaled programs, which are projected as starCAT does, without batches";
                let remedy =
                    message!["leave out ", option("batch"), ", or give programs on the scale of counts"];
                return Err(Error::input(reference.path(), cause, remedy));
            }
            log::info!(
                "{other}: the programs are scaled by gene, so they are fitted by least squares, as starCAT does"
            );
            known.frequencies.scale(&known.sums);
            least_squares = Some(LeastSquares::new(&mut known.frequencies, &places, store, watch)?);
        }
        let (topics, weights) = (&known.frequencies, known.weights.as_deref());
        let (covered, weighted_covered) = (sums(topics, None), sums(topics, weights));
        let used: f64 = places
            .iter()
            .zip(&totals.features)
            .filter(|feature| feature.0.is_some())
            .map(|feature| feature.1)
            .sum();
        let overlap = Projection {
            cells: totals.cells.len(),
            unconverged_cells: 0,
            novel_cells: 0,
            matched_features: matched - unseen,
            counts_used: used / totals.total.max(1.0),
            least_topic_covered,
        };
        let remarks = [(by_symbol, "by symbol"), (unseen, "had no counts in the fit and are left out")];
        let remarks: String = remarks
            .iter()
            .filter(|remark| remark.0 > 0)
            .map(|(count, what)| format!(" ({count} {what})"))
            .collect();
        log::info!(
            "overlap: {matched} of the input's {} features match the topics' {}{remarks}; they hold {:.1}% of the new counts and at least {:.1}% of each topic",
            places.len(),
            topics.rows(),
            100.0 * overlap.counts_used,
            100.0 * overlap.least_topic_covered,
        );
        // Scaled programs are meant to have only some of the genes.
        if overlap.least_topic_covered < 0.5 || (overlap.counts_used < 0.5 && least_squares.is_none()) {
            log::warn!("the overlap is small, so the proportions may be poor");
        }
        Ok((
            Self {
                isa: Isa::choose()?,
                topics,
                layout,
                places,
                weights,
                covered,
                weighted_covered,
                batches: None,
                least_squares,
                voters: None,
                usual_distances: None,
                reports_novelty: options.novelty,
                intervals: options.intervals,
                posterior: None,
            },
            overlap,
        ))
    }

    /// Makes the proportions posterior means under this `prior`.
    pub fn add_prior(&mut self, prior: CellPrior) {
        self.posterior = Some(posterior::Subproblems::new(prior, self.topics, self.isa));
    }

    /// Estimates the multipliers of the new cells' batches.
    pub fn add_batches(
        &mut self,
        store: &Store,
        mut assignment: CellGroups,
        strength: Strength,
        shares: &[f64],
        fitted: Option<Multipliers>,
        attempt: &Attempt,
    ) -> Result<()> {
        // A feature that the topics say nothing of counts as not measured.
        for bits in &mut assignment.unmeasured {
            bits.resize(self.places.len().div_ceil(8), 0);
            (0..self.places.len())
                .filter(|&j| self.places[j].is_none())
                .for_each(|j| bits[j / 8] |= 1 << (j % 8));
        }
        let topics = Factor::from_rows(self.places.len(), self.topics.k(), |j, row| {
            self.places[j].into_iter().for_each(|place| row.copy_from_slice(self.topics.row(place as usize)));
        });
        let counts = Counts { matrix: &store.matrix, slab: None, watch: &attempt.watch };
        let at_new_features = |weights: &[f32]| -> Arc<[f32]> {
            self.places.iter().map(|place| place.map_or(1.0, |place| weights[place as usize])).collect()
        };
        let view = self.weights.map(|own| weights::view(counts, &at_new_features(own))).transpose()?;
        let matrix = view.as_ref().unwrap_or(&store.matrix);
        let batches = Batches::new(Counts { matrix, ..counts }, assignment, strength)?;
        let fitted = fitted.map(|own| FittedMultipliers { values: own.values, places: self.places.clone() });
        self.batches =
            Some(new_batches::estimate(matrix, batches, topics, shares, fitted, self.isa, &attempt.watch)?);
        Ok(())
    }

    /// The linear term of a cell's subproblem.
    fn sums(&self, cell: usize) -> &[f64] {
        self.batches.as_ref().map_or(&self.weighted_covered, |new| new.terms(cell))
    }

    /// The Poisson log-likelihood of a cell's `shared` counts at `h` without its multipliers' logarithms, and its
    /// expected total. Neither has any weights.
    fn loglik(&self, cell: usize, (features, counts): (&[u32], &[f64]), h: &[f64]) -> (f64, f64) {
        let size = dot(h, self.batches.as_ref().map_or(&self.covered, |new| new.sizes(cell)));
        let term = |(&feature, &count): (&u32, &f64)| {
            let rate = dot(self.topics.row(feature as usize), h) + FLOOR * FLOOR;
            saturated_loglik(count) + count * (1.0 - (count / rate).ln())
        };
        (features.iter().zip(counts).map(term).sum::<f64>() - size, size)
    }

    /// Σ x log g, which the multipliers add to a cell's log-likelihood, and the share of its counts that lies far beyond
    /// what `h` expects, with any weights. One pass gives both, since a multiplier costs as much as a rate.
    fn batch_loglik_and_unexplained(
        &self,
        cell: usize,
        (features, counts): (&[u32], &[f64]),
        h: &[f64],
    ) -> (f64, f64) {
        let (mut loglik, mut excess, mut total) = (0.0, 0.0, 0.0);
        let mean_multiplier =
            self.batches.as_ref().map_or(1.0, |new| dot(h, new.sizes(cell)) / dot(h, &self.covered));
        for (&feature, &count) in features.iter().zip(counts) {
            let Some(place) = self.places[feature as usize] else { continue };
            let expected = dot(self.topics.row(place as usize), h) * mean_multiplier;
            let multiplier = self.batches.as_ref().map(|new| new.multiplier(cell, feature as usize));
            loglik += multiplier.filter(|&g| g > 0.0).map_or(0.0, |g| count * g.ln());
            let weight = weight_of(self.weights, place);
            excess += weight * novelty::excess(count, expected, multiplier.unwrap_or(1.0) / mean_multiplier);
            total += weight * count;
        }
        (loglik, if total > 0.0 { excess / total } else { 0.0 })
    }

    /// The counts of `cells` at the rows of the topics.
    fn shared_counts(&self, cells: &Rows) -> Rows {
        let mut shared = Rows::with_capacity(cells.indices.len());
        for (indices, values) in cells.lines() {
            let placed =
                indices.iter().zip(values).filter_map(|(&j, &count)| Some((self.places[j as usize]?, count)));
            placed.for_each(|(place, count)| shared.push(place, count));
            shared.end_line();
        }
        shared.canonicalise();
        shared
    }

    /// Those counts times their weights, if the fit has any.
    fn weighted(&self, shared: &Rows) -> Option<Rows> {
        let weigh = |(&row, count): (&u32, &f64)| weight_of(self.weights, row) * count;
        self.weights.map(|_| {
            let values = shared.indices.iter().zip(&shared.values).map(weigh).collect();
            Rows { values, ends: shared.ends.clone(), indices: shared.indices.clone() }
        })
    }

    /// The rows of H of a chunk's cells, given their `shared` counts with any weights, and how many did not converge.
    fn usages(&self, chunk: &Chunk, shared: &Rows) -> (Vec<f64>, usize) {
        let k = self.topics.k();
        let sums: Vec<f64> = chunk.span().flat_map(|cell| self.sums(cell)).copied().collect();
        if let Some(posterior) = &self.posterior {
            return posterior.solve(self.topics, shared, &sums, self.isa);
        }
        let width = self.topics.rows() as u32;
        let bytes = codec::encode(&shared.ends, &shared.indices, &shared.values);
        let mut h = vec![1.0; shared.ends.len() * k];
        let problem = Problem {
            other: self.topics.as_stored().all_rows(),
            steps: STEPS,
            first_free: 0,
            is_scored: false,
        };
        Decoder::new(&bytes, shared.ends.len(), width, width)
            .and_then(|decoder| {
                self.isa.solve(Solve {
                    problem,
                    decoder,
                    unknowns: &mut h,
                    sums: LineValues::PerLine(&sums),
                    pseudo: None,
                })
            })
            .expect("just encoded");
        let mut unconverged = 0;
        for ((row, (features, counts)), cell) in h.chunks_mut(k).zip(shared.lines()).zip(chunk.span()) {
            let own = Cell { topics: self.topics, sums: self.sums(cell), features, counts };
            unconverged += usize::from(!counts.is_empty() && !own.solve(row));
        }
        (h, unconverged)
    }

    /// The columns of any intervals, for cells with these `shared` counts, with any weights, and these `proportions`.
    fn interval_columns(&self, chunk: &Chunk, shared: &Rows, proportions: &[f64]) -> Option<Vec<ArrayRef>> {
        let (level, prior) = (self.intervals?, &self.posterior.as_ref()?.prior);
        let cells = shared.lines().zip(chunk.span()).zip(proportions.chunks(self.topics.k()));
        let intervals = cells.map(|(((features, counts), cell), own)| {
            posterior::Cell { topics: self.topics, sizes: self.sums(cell), features, counts }
                .interval(own, prior, level)
        });
        Some(posterior::columns(&intervals.collect::<Vec<_>>(), self.layout))
    }

    /// The columns that the header names after the first, and the numbers of unconverged and of novel cells.
    pub fn solve(&self, chunk: &Chunk, cells: &Rows) -> (Vec<ArrayRef>, [usize; 2]) {
        let k = self.topics.k();
        let shared = self.shared_counts(cells);
        let weighted = self.weighted(&shared);
        let weighted = weighted.as_ref().unwrap_or(&shared);
        let (mut h, unconverged) = match &self.least_squares {
            None => self.usages(chunk, weighted),
            Some(least_squares) => {
                let mut h = vec![0.0; shared.ends.len() * k];
                let filled = h.chunks_mut(k).zip(shared.lines()).filter(|(_, line)| !line.0.is_empty());
                let unsolved = filled
                    .map(|(row, line)| least_squares.solve(self.topics, line, row))
                    .filter(|own| !own)
                    .count();
                (h, unsolved)
            }
        };
        let (mut scores, mut unexplained) = (SCORES.map(|_| Vec::new()), Vec::new());
        for (((row, entries), cell), line) in
            h.chunks_mut(k).zip(shared.lines()).zip(chunk.span()).zip(cells.lines())
        {
            let total = entries.1.iter().fold(0.0, |sum, count| sum + count);
            let (mut poisson, mut size) = (0.0, 0.0);
            if total > 0.0 {
                let (of_batch, excess) = self.batch_loglik_and_unexplained(cell, line, row);
                (poisson, size) = self.loglik(cell, entries, row);
                poisson += of_batch;
                unexplained.push(excess);
            } else {
                row.fill(1.0);
                unexplained.push(0.0);
            }
            normalise(row, 1.0);
            let figures = [poisson, poisson - log_poisson(total, size), total];
            scores.iter_mut().zip(figures).for_each(|(column, value)| column.push(value));
        }
        let bounds = self.interval_columns(chunk, weighted, &h);
        let (fitted, k) = (h, self.layout.k());
        let mut h = vec![1.0 / k as f64; shared.ends.len() * k];
        let rows = fitted.chunks(self.topics.k()).zip(h.chunks_mut(k)).zip(shared.lines());
        rows.filter(|(_, line)| !line.0.is_empty()).for_each(|((from, to), _)| self.layout.spread(from, to));
        let cells = h
            .chunks(k)
            .zip(shared.lines())
            .map(|(shares, (features, _))| (!features.is_empty()).then_some(shares));
        let cells: Vec<Option<&[f64]>> = cells.collect();
        let labels = self.voters.as_ref().map(|voters| voters.label(cells.iter().copied()));
        let judged = cells.into_iter().zip(unexplained).map(|(shares, own)| Some((shares?, own)));
        let judged: Vec<_> = judged.collect();
        let marks = novelty::marks(self.usual_distances.as_ref(), &judged);
        let novel = marks.true_count();
        let marks =
            self.reports_novelty.then(|| novelty::columns(self.usual_distances.as_ref(), &judged, marks));
        let shares = factors::topic_columns(&h, k).into_iter().map(|column| column.1);
        let columns = shares
            .chain(scores.map(table::floats))
            .chain(labels.into_iter().flatten())
            .chain(marks.into_iter().flatten())
            .chain(bounds.into_iter().flatten());
        (columns.collect(), [unconverged, novel])
    }
}
