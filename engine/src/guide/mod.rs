//! Judges gene sets against a fit of the free topics, and adds a topic for each program that they stand for.
//!
//! `docs/gene-sets.md` has the evidence for the choices.

mod baseline;
mod finding;
mod judge;
mod program;
mod screen;

use topicstream_kernels::Real;
use topicstream_store::Result;
use topicstream_store::chunks::ChunkFile;
use topicstream_store::matrix::Matrix;

use self::baseline::{RawCounts, Scores};
pub use self::finding::{Finding, GeneEvidence};
pub use self::judge::{LEAST_GENES, Verdict};
use self::program::Program;
pub use self::program::chance;
use self::screen::{Learnt, SETS_AT_ONCE, Screen};
use crate::solver::pseudo_counts::PseudoCount;
use crate::solver::term::FreeFit;
use crate::solver::{Factor, Pair};

/// The memory that the findings and the prior take, with their saved forms.
pub fn bytes_of_findings(sets: usize, members: usize) -> usize {
    256 * (2 * members + 64 * sets)
}

/// The memory that judging takes on this many `cells`, beside the fit of `k` free topics and the wider one.
pub fn bytes(cells: usize, features: usize, k: usize, sets: usize) -> usize {
    let at_once = sets.min(SETS_AT_ONCE);
    2 * Scores::bytes(cells, features, at_once)
        + (cells + features) * (4 * k + 128)
        + 2000 * at_once * k
        + 2 * features * sets
}

/// What each thread takes for that, on `matrix` or some of its cells.
pub fn bytes_per_thread(matrix: &Matrix) -> usize {
    let of_file = |file: &ChunkFile| file.scan_bytes_per_thread() + 48 * SETS_AT_ONCE * file.most_lines();
    of_file(&matrix.rows).max(of_file(&matrix.columns))
}

/// Gives each distinct program a topic after the `free` ones. Returns the findings, and the program of each such topic.
fn assign_topics(found: Vec<(Finding, Option<Learnt>)>, free: usize) -> (Vec<Finding>, Vec<Program>) {
    let (mut findings, mut groups) = (Vec::new(), Vec::<Vec<Learnt>>::new());
    for (mut finding, learnt) in found {
        if let Some(mut learnt) = learnt {
            let place = groups.iter().position(|group| group[0].is_same_as(&learnt)).unwrap_or(groups.len());
            (finding.topic, finding.genes) = (Some(free + place), std::mem::take(&mut learnt.genes));
            groups.resize_with(groups.len().max(place + 1), Vec::new);
            groups[place].push(learnt);
        }
        findings.push(finding);
    }
    let mean =
        |group: &Vec<Learnt>| Program::mean_of(&group.iter().map(|own| &own.program).collect::<Vec<_>>());
    (findings, groups.iter().map(mean).collect())
}

/// `fit` with a topic for each of `programs`. The free topics give up what they have of a program above its resting level,
/// since the likelihood would move that over only slowly. The first `held` are left as they are.
fn widen<T: Real>(
    fit: &Pair<T>,
    free: &Pair<f32>,
    programs: &[Program],
    scales: &[f64],
    held: usize,
) -> Pair<T> {
    let (k, wider) = (fit.w.k(), fit.w.k() + programs.len());
    let mut w = Factor::from_rows(fit.w.rows(), wider, |gene, row| row[..k].copy_from_slice(fit.w.row(gene)));
    for (topic, program) in (k..).zip(programs) {
        let levels = program.levels_in(free);
        for &(gene, counts) in &program.0 {
            let row = w.span_mut(gene..gene + 1);
            for (free, value) in row[..k].iter_mut().enumerate().skip(held) {
                *value = *value * T::from_f64(levels.resting_part(free));
            }
            row[topic] = T::from_f64(counts * scales[gene]);
        }
    }
    let h = Factor::from_rows(fit.h.rows(), wider, |cell, row| {
        row[..k].copy_from_slice(fit.h.row(cell));
        row[k..].fill(T::from_f64((fit.h.rows() as f64).recip()));
    });
    Pair { h, w }
}

/// What judging the sets gives.
pub struct Judged<T> {
    /// The fit with the guided topics.
    pub pair: Pair<T>,
    pub findings: Vec<Finding>,
    /// The counts of each topic's program in all the cells, with any weights.
    pub programs: Vec<PseudoCount>,
}

/// Judges the sets that have these `members`.
pub fn judge_sets<T: Real>(free: FreeFit<T>, members: &[Vec<usize>]) -> Result<Judged<T>> {
    let FreeFit { pair: fit, held, matrix, corrected, growth, watch } = free;
    let scales: &Vec<f64> = &(0..matrix.features()).map(|gene| matrix.weight(gene)).collect();
    let counts = RawCounts { matrix: corrected.map_or(matrix, |own| &own.matrix), scales, watch };
    let is_usable = |gene: usize| corrected.is_none_or(|own| own.feature_weights[gene] == 1.0);
    let screen = Screen::new(counts, fit, members, is_usable)?;
    let (findings, programs) = assign_topics(screen.run(held)?, fit.w.k());
    let mut entries = Vec::new();
    for (topic, program) in (fit.w.k()..).zip(&programs) {
        let entry = |&(feature, counts): &(usize, f64)| PseudoCount {
            feature,
            topic,
            count: growth * counts * scales[feature],
        };
        entries.extend(program.0.iter().map(entry));
    }
    Ok(Judged { pair: widen(fit, &screen.free.rates, &programs, scales, held), findings, programs: entries })
}
