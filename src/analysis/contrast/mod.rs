//! Tests each topic's share between conditions, with samples as the replicates.

mod linear;
mod options;
mod samples;

use serde::{Deserialize, Serialize};
use topicstream_exchange::factors::topic_name;
use topicstream_exchange::table::{self, Columns, parse_number};
use topicstream_store::{Error, Result, listing, message, option};

use self::linear::{Flaw, LinearModel};
pub use self::options::ContrastOptions;
use self::samples::Samples;
use super::statistics::{false_discovery_rates, student_p};
use crate::run::{Attempt, Results};

/// What the names of the contrasts that a run keeps for its report start with.
pub const FINDING: &str = "contrast-";
/// A share is kept this far from 0 and 1, or a sample without the topic would decide the test.
const MARGIN: f64 = 0.001;
/// What a reference level is usually called, the surest first.
const CONTROLS: [&str; 11] = [
    "control",
    "ctrl",
    "untreated",
    "unstimulated",
    "unstim",
    "vehicle",
    "dmso",
    "healthy",
    "normal",
    "baseline",
    "wt",
];

/// One topic in one condition, against the reference.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Effect {
    /// The topic, counted from 0.
    pub topic: usize,
    /// The condition.
    pub level: String,
    /// The change in the log2 odds of the topic's mean share in a sample.
    pub effect: f64,
    /// Its standard error.
    pub se: f64,
    /// The two-sided p-value.
    pub p: f64,
    /// The false discovery rate among all topics and conditions.
    pub fdr: f64,
}

/// What comparing conditions gave.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Contrast {
    /// The column of conditions.
    pub by: String,
    /// The condition that the others were compared with.
    pub reference: String,
    /// The number of replicates: samples, counted once for each condition that they have.
    pub samples: usize,
    /// The cells in those samples. It is 0 in what an earlier release has kept.
    #[serde(default)]
    pub cells: usize,
    /// The columns that were allowed for.
    pub covariates: Vec<String>,
    /// The residual degrees of freedom.
    pub freedom: usize,
    /// Topic after topic.
    pub effects: Vec<Effect>,
}

pub fn columns(effects: &[Effect]) -> Columns {
    table::named([
        ("topic", table::texts(effects.iter().map(|effect| topic_name(effect.topic)))),
        ("level", table::texts(effects.iter().map(|effect| &effect.level))),
        ("effect", table::floats(effects.iter().map(|effect| effect.effect))),
        ("se", table::floats(effects.iter().map(|effect| effect.se))),
        ("p", table::floats(effects.iter().map(|effect| effect.p))),
        ("fdr", table::floats(effects.iter().map(|effect| effect.fdr))),
    ])
}

/// The place of the reference among the conditions.
fn reference(samples: &Samples, results: &Results, options: &ContrastOptions) -> Result<usize> {
    let conditions = &samples.conditions;
    let Some(given) = &options.reference else {
        let lowest =
            samples.ranking.iter().find_map(|level| conditions.iter().position(|name| name == level));
        let control = |control: &&str| conditions.iter().position(|name| name.eq_ignore_ascii_case(control));
        return Ok(lowest.or_else(|| CONTROLS.iter().find_map(control)).unwrap_or(0));
    };
    // A column of floats spells 7 as "7.0".
    let by_value = || {
        parse_number(given)
            .and_then(|number| conditions.iter().position(|name| parse_number(name) == Some(number)))
    };
    let unknown = || {
        Error::input(
            &results.run,
            format!("{:?} has no level {given:?}", options.by),
            format!("choose from {}", listing(conditions)),
        )
    };
    topicstream_exchange::headers::named(conditions, given).or_else(by_value).ok_or_else(unknown)
}

pub fn test(results: &Results, options: &ContrastOptions, attempt: &Attempt) -> Result<Contrast> {
    let k = results.summary.k();
    let refuse = |cause: String, remedy| Error::input(&results.run, cause, remedy);
    if k == 1 {
        return Err(refuse(
            "has one topic, whose share is 1 in every cell".to_owned(),
            message!["fit more topics"],
        ));
    }
    let samples = Samples::read(results, options, attempt)?;
    let Samples { conditions, condition_of, .. } = &samples;
    let count = condition_of.len();
    if conditions.len() < 2 {
        return Err(refuse(
            format!("{:?} has only the level {}", options.by, listing(conditions)),
            message!["name a column with several in ", option("by")],
        ));
    }
    let lone: Vec<&String> = (0..conditions.len())
        .filter(|level| condition_of.iter().filter(|&own| own == level).count() < 2)
        .map(|level| &conditions[level])
        .collect();
    if !lone.is_empty() {
        let cause = format!(
            "there are no replicates of {} in {:?}: a condition needs at least two samples in {:?}",
            listing(lone),
            options.by,
            options.sample
        );
        return Err(refuse(
            cause,
            message![
                "add samples, or leave such a condition blank in a ",
                option("cell_table"),
                "; cells are not replicates"
            ],
        ));
    }
    let reference = reference(&samples, results, options)?;
    let levels: Vec<usize> = (0..conditions.len()).filter(|&level| level != reference).collect();
    let indicators =
        levels.iter().map(|level| condition_of.iter().map(|own| f64::from(own == level)).collect()).collect();
    let model = LinearModel::new(samples.nuisances(), indicators).map_err(|flaw| {
        let cause = match flaw {
            Flaw::Confounded => {
                format!("{:?} is confounded with {}", options.by, listing(&samples.allowed_for))
            }
            Flaw::Saturated => {
                format!("no replicates are left once {} are allowed for", listing(&samples.allowed_for))
            }
        };
        refuse(
            cause,
            message!["leave out a covariate, or give one of numbers as ", option("numeric_covariates")],
        )
    })?;
    let mut effects = Vec::new();
    for topic in 0..k {
        let log_odds = |share: f64| ((share + MARGIN) / (1.0 - share + MARGIN)).log2();
        let fitted =
            model.fit((0..count).map(|sample| log_odds(samples.shares.row(sample)[topic])).collect());
        for (&level, (effect, se)) in levels.iter().zip(fitted) {
            let p = student_p(effect / se.max(1e-9), model.freedom as f64);
            effects.push(Effect { topic, level: conditions[level].clone(), effect, se, p, fdr: 1.0 });
        }
    }
    let rates = false_discovery_rates(effects.iter().map(|effect| effect.p));
    effects.iter_mut().zip(rates).for_each(|(effect, fdr)| effect.fdr = fdr);
    Ok(Contrast {
        by: options.by.clone(),
        reference: conditions[reference].clone(),
        samples: count,
        cells: samples.cells,
        covariates: samples.allowed_for.clone(),
        freedom: model.freedom,
        effects,
    })
}
