//! What `summary.json` says of a fit.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use topicstream_engine::solver::normalise;
use topicstream_store::digest::Digest;
use topicstream_store::output::kinds::{F, FEATURES, L};

use super::history;
use super::names::TopicNames;
use super::state::{Data, Header};

/// A topic with a smaller share of the counts than this is at the floor throughout.
const UNUSED_SHARE: f64 = 1e-9;
/// A topic of an update is still the same if it has this likeness to its former self.
const SAME_TOPIC: f64 = 0.8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Likelihood {
    pub loglik: f64,
    pub loglik_multinom: f64,
    pub deviance: f64,
}

/// What a variational fit has learned. The lists have a number for each topic that was fitted.
#[derive(Clone, Debug, PartialEq)]
pub struct Priors {
    /// The shapes of a cell's usages, which are the parameters of the Dirichlet prior on its proportions.
    pub alpha: Vec<f64>,
    /// The proportions that are expected before a cell's counts are seen.
    pub means: Vec<f64>,
    /// The shape of the prior on a feature of average frequency.
    pub beta: f64,
}

/// It is written last, and so marks the results as whole.
#[derive(Clone, Debug)]
pub struct Summary {
    /// The release that wrote it.
    pub version: String,
    /// `None` in results that were restored from an object without a record of its fit.
    pub likelihood: Option<Likelihood>,
    /// What a fit with weights, or a variational one, has minimised.
    pub objective: Option<f64>,
    pub kkt: Option<f64>,
    pub converged: bool,
    /// False in results taken from the checkpoint of a run that has not ended.
    pub finished: bool,
    /// The gain in log-likelihood (with a prior or weights, in what is optimised) over the last five iterations.
    pub recent_gain: Option<f64>,
    pub seconds: f64,
    pub empty_cells: usize,
    pub empty_features: usize,
    /// Each topic's share of all counts.
    pub topic_shares: Vec<f64>,
    pub priors: Option<Priors>,
    /// In an update, how like its former self each earlier topic is, as a cosine.
    pub likeness_to_earlier: Vec<f64>,
    pub header: Header,
    /// Set if the tables were taken from a fitted object. The figures above are then those of the whole fit, as far
    /// as the object has a record of them, and `header.data` has the shape of the tables.
    pub restored: Option<Restoration>,
    pub files: BTreeMap<String, Digest>,
}

/// How results that were taken from a fitted object relate to the fit.
#[derive(Clone, Debug)]
pub struct Restoration {
    /// The counts that were fitted.
    pub fitted: Data,
    /// Each topic's share of the counts of the cells that the object has.
    pub shares: Vec<f64>,
    /// What [`Summary::fit_id`] gives. It is that of the fit's own run while the object has all of it unchanged.
    pub id: String,
    /// The fit's own run, if that still exists.
    pub run: Option<PathBuf>,
    /// Where markers and findings are kept, if not beside the tables.
    pub cache: Option<PathBuf>,
}

impl Summary {
    pub fn k(&self) -> usize {
        self.header.settings.k
    }

    pub fn names(&self) -> &TopicNames {
        &self.header.names
    }

    /// The name of the gene set that guides a topic, if one does.
    pub fn gene_set_of(&self, topic: usize) -> Option<&str> {
        let settings = &self.header.settings;
        Some(settings.set_names().get(topic.checked_sub(settings.free_topics())?)?)
    }

    /// Whether a topic is that of a gene set which the counts do not support, so that no cell uses it.
    pub fn is_unsupported(&self, topic: usize) -> bool {
        topic
            .checked_sub(self.header.settings.free_topics())
            .is_some_and(|set| self.header.guided.get(set).is_none_or(Option::is_none))
    }

    /// All the other topics.
    pub fn used_topics(&self) -> Vec<usize> {
        (0..self.k()).filter(|&topic| !self.is_unsupported(topic)).collect()
    }

    /// Changes whenever the counts, the fit or the features' names do.
    pub fn fit_id(&self) -> String {
        if let Some(restored) = &self.restored {
            return restored.id.clone();
        }
        let checksum = |name: &str| format!("-{:08x}", self.files.get(name).map_or(0, |digest| digest.crc32));
        self.header.data.fingerprint.clone() + &[L, F, FEATURES].map(checksum).concat()
    }

    /// The counts that were fitted, of which the tables may have only a part.
    pub fn fitted(&self) -> &Data {
        self.restored.as_ref().map_or(&self.header.data, |restored| &restored.fitted)
    }

    /// The cells that the topics have learned from, with those before any update.
    pub fn cells_so_far(&self) -> usize {
        self.fitted().cells.saturating_add(self.header.settings.lineage.as_ref().map_or(0, |own| own.cells))
    }

    /// The counts that each topic has explained in those cells.
    pub fn counts_so_far(&self) -> Vec<f64> {
        let mut counts: Vec<f64> =
            self.topic_shares.iter().map(|share| share * self.fitted().total).collect();
        let earlier = self.header.settings.lineage.iter().flat_map(|own| &own.counts);
        counts.iter_mut().zip(earlier).for_each(|(count, earlier)| *count += earlier);
        counts
    }

    /// Each topic's share of those counts.
    pub fn shares_so_far(&self) -> Vec<f64> {
        if !self.is_update() {
            return self.topic_shares.clone();
        }
        let mut shares = self.counts_so_far();
        normalise(&mut shares, 1.0);
        shares
    }

    /// The sum of the shapes α that a variational fit has learned. Over the steps of an update it is a geometric mean, in
    /// which each step counts by its cells.
    pub fn prior_strength_so_far(&self) -> Option<f64> {
        let own: f64 = self.priors.as_ref()?.alpha.iter().sum();
        let earlier = self.header.settings.lineage.as_ref().and_then(|lineage| lineage.prior_strength);
        let share = self.fitted().cells as f64 / self.cells_so_far() as f64;
        Some(earlier.map_or(own, |earlier| earlier * (own / earlier).powf(share)))
    }

    pub fn is_update(&self) -> bool {
        self.header.settings.lineage.is_some()
    }

    /// What a reader must know if an update has made earlier topics into something else.
    pub fn caution_of_changed_topics(&self) -> Option<String> {
        let changed = self.likeness_to_earlier.iter().enumerate().filter(|own| *own.1 < SAME_TOPIC);
        let changed: Vec<String> = changed
            .map(|(topic, likeness)| format!("{} ({likeness:.2})", self.names().heading(topic)))
            .collect();
        (!changed.is_empty()).then(|| {
            format!(
                "the new cells have changed these topics so much that their meaning and any names may no longer hold, \
                 as a likeness to their former selves below {SAME_TOPIC} shows: {}; update again with more --new-topics",
                changed.join(", ")
            )
        })
    }

    /// Whether features have been left out of the tables since the fit.
    pub fn lacks_features(&self) -> bool {
        self.header.data.features < self.fitted().features
    }

    /// Whether the tables were restored from an object that has no counts.
    pub fn lacks_counts(&self) -> bool {
        self.restored.is_some() && self.header.store.as_os_str().is_empty()
    }

    /// Each topic's share of the counts of the cells in the tables.
    pub fn present_shares(&self) -> &[f64] {
        self.restored.as_ref().map_or(&self.topic_shares, |restored| &restored.shares)
    }

    /// Such as "80 of the 240 fitted cells", if the tables have only a part of the fit.
    pub fn subset(&self) -> Option<String> {
        let (now, fitted) = (&self.header.data, self.fitted());
        let sides = [(now.cells, fitted.cells, "cells"), (now.features, fitted.features, "features")];
        let parts = sides.into_iter().filter(|(now, fitted, _)| now < fitted);
        let phrases = parts.map(|(now, fitted, items)| format!("{now} of the {fitted} fitted {items}"));
        phrases.reduce(|cells, features| format!("{cells} and {features}"))
    }

    /// Warns if a result that is made from the tables speaks of only a part of the fit.
    pub fn warn_of_subset(&self) {
        self.subset().inspect(|subset| log::warn!("this result is for a subset: {subset}"));
    }

    /// Logs how the fit ended.
    pub fn log(&self, folder: &Path) {
        let Self { likelihood, seconds, header: Header { iterations, settings, .. }, .. } = self;
        let loglik = likelihood.map_or(String::new(), |own| format!(": log-likelihood {:.2}", own.loglik));
        let objective =
            self.objective.map_or(String::new(), |objective| format!(", objective {objective:.2}"));
        let gain = self
            .recent_gain
            .map_or(String::new(), |gain| format!(", gain {gain:.3} over the last {}", history::WINDOW));
        let kkt = self.kkt.map_or(String::new(), |kkt| format!(", KKT residual {kkt:.3e}"));
        let verdict = if self.converged { "converged" } else { "not converged" };
        log::info!("{verdict} after {iterations} iterations ({seconds:.1} s){loglik}{objective}{gain}{kkt}");
        if !self.converged && settings.fixed_end().is_none() {
            log::warn!("the iteration limit came first; resume the run with a higher limit to go on");
        }
        let shares = self.shares_so_far();
        let unused = self.used_topics().iter().filter(|&&topic| shares[topic] < UNUSED_SHARE).count();
        if unused > 0 {
            log::warn!("{unused} topics explain no counts; try fewer topics or another seed");
        }
        self.caution_of_changed_topics().inspect(|caution| log::warn!("{caution}"));
        log::info!("results are in {}", folder.display());
    }
}
