//! What a contrast gives, and its tables.

use serde::{Deserialize, Serialize};
use topicstream_exchange::factors::topic_id;
use topicstream_exchange::table::{self, Columns};

/// The report draws at most this many replicates, which have at most this many shares in all.
const MOST_DRAWN: usize = 2000;
const MOST_KEPT_SHARES: usize = 60_000;

/// One topic in one condition, against the reference.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Effect {
    /// The topic, counted from 0.
    pub topic: usize,
    /// The condition, or "per unit" of a continuous one.
    pub level: String,
    /// The change in the log2 odds of the topic's mean share in a sample.
    pub effect: f64,
    /// Its standard error.
    pub se: f64,
    /// The two-sided p-value.
    pub p: f64,
    /// The false discovery rate among all topics, conditions and groups.
    pub fdr: f64,
    /// The lower end of the effect's 95% confidence interval.
    #[serde(default)]
    pub low: f64,
    /// Its upper end.
    #[serde(default)]
    pub high: f64,
    /// The degrees of freedom of the test, with those that it borrows from other topics.
    #[serde(default)]
    pub freedom: f64,
    /// The topic's mean share in the replicates that were tested.
    #[serde(default)]
    pub share: f64,
    /// The number of those replicates.
    #[serde(default)]
    pub samples: usize,
    /// The group of cells that was tested, with [`super::ContrastOptions::within`].
    #[serde(default)]
    pub group: Option<String>,
}

impl Effect {
    /// The effect and the ends of its interval as text, with decimals enough for a small unit.
    #[cfg(any(feature = "cli", feature = "report"))]
    pub(crate) fn in_words(&self) -> [String; 3] {
        let decimals = (1.0 - self.effect.abs().max(self.se).log10().floor()).clamp(2.0, 14.0) as usize;
        [self.effect, self.low, self.high].map(|number| format!("{number:+.decimals$}"))
    }
}

/// What comparing conditions gave.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Contrast {
    /// The column of conditions.
    pub by: String,
    /// The condition that the others were compared with. It is empty for a continuous one.
    pub reference: String,
    /// The number of replicates: samples, counted once for each condition and group that they have.
    pub samples: usize,
    /// The cells that have a sample and a condition. It is 0 in what an earlier release has kept.
    #[serde(default)]
    pub cells: usize,
    /// The columns that were allowed for.
    pub covariates: Vec<String>,
    /// The residual degrees of freedom; of several groups, the most.
    pub freedom: usize,
    /// Topic after topic, within group after group.
    pub effects: Vec<Effect>,
    /// The column of groups that were each tested by themselves.
    #[serde(default)]
    pub within: Option<String>,
    /// The warnings that were given about the design.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// The replicates that were tested.
    #[serde(default)]
    pub replicates: Vec<ReplicateShares>,
}

impl Contrast {
    /// What a run keeps. Very many replicates could not be drawn, and are left out.
    pub(crate) fn for_report(&self) -> Self {
        let shares: usize = self.replicates.iter().map(|own| own.shares.len()).sum();
        let is_drawn = self.replicates.len() <= MOST_DRAWN && shares <= MOST_KEPT_SHARES;
        Self { replicates: if is_drawn { self.replicates.clone() } else { Vec::new() }, ..self.clone() }
    }
}

/// The cells of one sample in one condition.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReplicateShares {
    /// The sample.
    pub sample: String,
    /// The condition.
    pub level: String,
    /// The group of cells, with [`super::ContrastOptions::within`].
    pub group: Option<String>,
    /// The number of cells.
    pub cells: usize,
    /// Each topic's mean share in them.
    pub shares: Vec<f64>,
}

pub fn replicate_columns(replicates: &[ReplicateShares]) -> Columns {
    let mut columns = table::named([
        ("sample", table::texts(replicates.iter().map(|own| &own.sample))),
        ("level", table::texts(replicates.iter().map(|own| &own.level))),
        ("cells", table::integers(replicates.iter().map(|own| own.cells))),
    ]);
    let groups: Option<Vec<&String>> = replicates.iter().map(|own| own.group.as_ref()).collect();
    columns.extend(groups.map(|groups| ("group".to_owned(), table::texts(groups))));
    let shares = |topic| (topic_id(topic), table::floats(replicates.iter().map(|own| own.shares[topic])));
    columns.extend((0..replicates.first().map_or(0, |own| own.shares.len())).map(shares));
    columns
}

pub fn columns(effects: &[Effect]) -> Columns {
    let numbers = |value: fn(&Effect) -> f64| table::floats(effects.iter().map(value));
    let mut columns = table::named([
        ("topic", table::texts(effects.iter().map(|effect| topic_id(effect.topic)))),
        ("level", table::texts(effects.iter().map(|effect| &effect.level))),
        ("effect", numbers(|effect| effect.effect)),
        ("se", numbers(|effect| effect.se)),
        ("p", numbers(|effect| effect.p)),
        ("fdr", numbers(|effect| effect.fdr)),
        ("low", numbers(|effect| effect.low)),
        ("high", numbers(|effect| effect.high)),
        ("freedom", numbers(|effect| effect.freedom)),
        ("share", numbers(|effect| effect.share)),
        ("samples", table::integers(effects.iter().map(|effect| effect.samples))),
    ]);
    let groups: Option<Vec<&String>> = effects.iter().map(|effect| effect.group.as_ref()).collect();
    columns.extend(groups.map(|groups| ("group".to_owned(), table::texts(groups))));
    columns
}
