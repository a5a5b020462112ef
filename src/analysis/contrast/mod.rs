//! Tests each topic's share between conditions, with samples as the replicates.

mod cautions;
mod design;
mod found;
mod linear;
mod options;
mod replicates;
mod study;
mod variances;

use std::collections::BTreeMap;
use std::f64::consts::LN_2;

use topicstream_store::{Error, Result, Watch, listing};

use self::design::Test;
pub use self::found::{Contrast, Effect, ReplicateShares, columns, replicate_columns};
use self::linear::{LinearFit, LinearModel};
pub use self::options::ContrastOptions;
use self::replicates::Replicates;
use self::study::Study;
use super::statistics::{false_discovery_rates, student_p, student_quantile};
use crate::run::layout::Layout;
use crate::run::{Attempt, Results};

/// What the names of the contrasts that a run keeps for its report start with.
pub const FINDING: &str = "contrast-";
/// A share is kept this far from 0 and 1, or a sample without the topic would decide the test.
const MARGIN: f64 = 0.001;
/// No standard error is taken to be below this, so that a constant topic has a p of 1.
const LEAST_ERROR: f64 = 1e-9;

fn log_odds(share: f64) -> f64 {
    ((share + MARGIN) / (1.0 - share + MARGIN)).log2()
}

/// The variance of a topic's log odds in a replicate of one cell, by the delta method from the spread of its cells.
fn variance_per_cell(replicates: &Replicates, rows: &[usize], topic: usize) -> f64 {
    let (mut squares, mut freedom) = (0.0, 0.0);
    for &at in rows {
        let cells = replicates.cells[at] as f64;
        let share = replicates.sums.row(at)[topic] / cells;
        let slope = ((share + MARGIN).recip() + (1.0 - share + MARGIN).recip()) / LN_2;
        squares += (replicates.squares.row(at)[topic] - cells * share * share).max(0.0) * slope * slope;
        freedom += cells - 1.0;
    }
    squares / f64::max(freedom, 1.0)
}

/// The effects in one group without their false discovery rates, and the residual degrees of freedom.
fn effects(study: &Study, test: &Test, topics: &[usize], watch: &Watch) -> Result<(Vec<Effect>, usize)> {
    let replicates = study.replicates;
    let Test { rows, design, levels, clusters, .. } = test;
    let cells: Vec<f64> = rows.iter().map(|&at| replicates.cells[at] as f64).collect();
    let shares = |topic: usize| {
        rows.iter().zip(&cells).map(move |(&at, cells)| replicates.sums.row(at)[topic] / cells)
    };
    let model = |weights: &[f64]| LinearModel::new(design, weights).map_err(|flaw| study.explain(flaw));
    let by_cells = model(&cells)?;
    let fit = |topic: usize| {
        watch.check()?;
        let values: Vec<f64> = shares(topic).map(log_odds).collect();
        let weights =
            variances::weights(&values, &cells, variance_per_cell(replicates, rows, topic), &by_cells);
        let model = model(&weights)?;
        Ok(clusters.as_ref().map_or_else(|| model.fit(&values), |own| model.fit_by_cluster(&values, own)))
    };
    let fits: Vec<LinearFit> = topics.iter().copied().map(fit).collect::<Result<_>>()?;
    let mut variances: Vec<f64> = fits.iter().map(|fit| fit.variance).collect();
    let own_freedom = clusters.iter().flatten().copied().max().unwrap_or(by_cells.freedom);
    let freedom = variances::moderate(&mut variances, own_freedom as f64);
    let reach = student_quantile(0.05, freedom);
    let mut effects = Vec::new();
    for (&topic, (fit, variance)) in topics.iter().zip(fits.into_iter().zip(variances)) {
        for (level, (effect, scale)) in levels.iter().zip(fit.coefficients) {
            let se = (variance * scale).sqrt();
            effects.push(Effect {
                topic,
                level: level.clone(),
                effect,
                se,
                p: student_p(effect / (variance.sqrt().max(LEAST_ERROR) * scale.sqrt()), freedom),
                fdr: 1.0,
                low: effect - reach * se,
                high: effect + reach * se,
                freedom,
                share: shares(topic).sum::<f64>() / rows.len() as f64,
                samples: rows.len(),
                group: replicates.group_of(rows[0]).map(str::to_owned),
            });
        }
    }
    Ok((effects, own_freedom))
}

pub fn test(results: &Results, options: &ContrastOptions, attempt: &Attempt) -> Result<Contrast> {
    let (layout, k) = (results.summary.header.layout(), results.summary.k());
    if layout.fitted() == 1 {
        return Err(Error::input(
            &results.run,
            "has one topic, whose share is 1 in every cell",
            "fit more topics",
        ));
    }
    let replicates = Replicates::read(results, options, attempt)?;
    // Joined objects have lost the record of which gene sets no cell uses.
    let sums = replicates.sums.column_sums();
    let topics: Vec<usize> = (0..sums.len()).filter(|&topic| sums[topic] > 0.0).collect();
    let study = Study::new(&replicates, options, &results.run)?;
    let _held = attempt.memory.hold(2 * k * study.kept.len() * size_of::<Effect>(), "the effects")?;
    let mut found = Contrast {
        by: options.by.clone(),
        reference: study.reference(),
        samples: 0,
        cells: replicates.cells.iter().sum(),
        covariates: study.allowed_for(),
        freedom: 0,
        effects: Vec::new(),
        within: options.within.clone(),
        warnings: Vec::new(),
        replicates: Vec::new(),
    };
    // Each reason why something was left untested, with the groups that it holds for.
    let mut gaps = BTreeMap::<String, Vec<&str>>::new();
    let mut first_refusal = None;
    for rows in study.kept.chunk_by(|&a, &b| replicates.all[a].group == replicates.all[b].group) {
        let group = replicates.group_of(rows[0]).unwrap_or_default();
        let test = study.test(rows.to_vec(), &attempt.memory);
        match test.and_then(|test| Ok((effects(&study, &test, &topics, &attempt.watch)?, test))) {
            Ok(((effects, freedom), test)) => {
                found.samples += test.rows.len();
                found.freedom = found.freedom.max(freedom);
                found.effects.extend(effects);
                found.replicates.extend(test.rows.iter().map(|&at| replicates.shares(at, &layout)));
                if !test.untested.is_empty() {
                    gaps.entry(format!("{} has one replicate", listing(test.untested)))
                        .or_default()
                        .push(group);
                }
            }
            Err(error) => {
                let Error::Input { cause, .. } = &error else { return Err(error) };
                gaps.entry(cause.to_string()).or_default().push(group);
                first_refusal.get_or_insert(error);
            }
        }
    }
    if let Some(refusal) = first_refusal.filter(|_| found.effects.is_empty()) {
        return Err(refusal);
    }
    for (cause, groups) in gaps {
        replicates.cautions.warn(format!("a test is left out within {}: {cause}", listing(groups)));
    }
    if found.freedom == 1 {
        let text =
            "the design leaves one degree of freedom, so the p-values rest on the variances of other topics";
        replicates.cautions.warn(text.to_owned());
    }
    found.warnings = replicates.cautions.take();
    let rates = false_discovery_rates(found.effects.iter().map(|effect| effect.p));
    found.effects.iter_mut().zip(rates).for_each(|(effect, fdr)| effect.fdr = fdr);
    found.effects =
        found.effects.chunk_by(|a, b| a.group == b.group).flat_map(|own| as_reported(own, &layout)).collect();
    Ok(found)
}

/// The `effects` on the fitted topics, under each number that those have in the results.
fn as_reported(effects: &[Effect], layout: &Layout) -> Vec<Effect> {
    let copies = |effect: &Effect| {
        layout
            .copies(effect.topic)
            .iter()
            .map(|&topic| Effect { topic, ..effect.clone() })
            .collect::<Vec<_>>()
    };
    let mut all: Vec<Effect> = effects.iter().flat_map(copies).collect();
    all.sort_by_key(|effect| effect.topic);
    all
}
