//! The finished fit that an update builds on, and how its topics become a prior on the new cells' features.

use std::path::PathBuf;
use std::sync::Arc;

use topicstream_engine::solver::term::Saved;
use topicstream_engine::solver::variational::Gammas;
use topicstream_engine::solver::{Factor, weights};
use topicstream_engine::terms::{earlier, variational};
use topicstream_exchange::factors::topic_id;
use topicstream_exchange::names::{FeatureMatcher, FeatureMatching, Matcher, features};
use topicstream_kernels::Real;
use topicstream_store::matrix::Matrix;
use topicstream_store::output::kinds::{F, FEATURES};
use topicstream_store::store::Store;
use topicstream_store::{Error, Result, listing};

use super::results::Results;

/// Features that only one side has get a warning if they hold more than this share of the new counts, or of a topic.
const NOTABLE_SHARE: f64 = 0.02;

/// What an earlier count is worth beside a new one. Most cells mix topics, so it is not certain which topic a count came from,
/// and taking each as seen in its topic would hold the topics too firmly. `docs/update.md` has the evidence.
const WORTH: f64 = 0.4;

pub struct Earlier {
    pub results: Results,
    /// What messages call the new cells.
    pub input: PathBuf,
    pub matching: FeatureMatching,
}

/// The earlier fit, with its row for each feature of the new cells that it has.
pub struct Matched<'a> {
    results: &'a Results,
    places: Vec<Option<u32>>,
}

impl Earlier {
    /// The memory that reading it for the counts of `matrix` takes.
    pub fn bytes(&self, matrix: &Matrix) -> usize {
        let (features, k) = (self.results.summary.header.data.features, self.results.summary.k());
        Matcher::bytes_for_features(features) + 8 * (k + 4) * (features + matrix.features())
    }

    pub fn matched(&self, store: &Store) -> Result<Matched<'_>> {
        let Self { results, input, matching } = self;
        let (known, new) = (&results.file(FEATURES)?, &store.name_tables()?.features);
        let mut matcher = FeatureMatcher::default();
        let count = results.summary.header.data.features;
        matcher.learn(count, &|visit| features::each_of(known, visit), |row| Some(row as u32))?;
        let name = results.run.display().to_string();
        let found = matcher.find(
            store.matrix.features(),
            &|visit| features::each_of(new, visit),
            *matching,
            input,
            &name,
        )?;
        let totals = &store.matrix.totals;
        let unknown = found.places.iter().zip(&totals.features).filter(|own| own.0.is_none());
        let share = unknown.map(|own| own.1).sum::<f64>() / totals.total;
        if share >= 1.0 {
            let remedy = "check the species and the kind of feature ids";
            return Err(Error::input(input, format!("has no counts in the features of {name}"), remedy));
        }
        if share > NOTABLE_SHARE {
            log::warn!(
                "{:.0}% of the new counts are in features that {name} lacks, so all its topics get those alike, even markers; if it was fitted to chosen features, choose the same with --keep-features, and if rare ones were filtered out, fit it without that filter",
                100.0 * share
            );
        }
        Ok(Matched { results, places: found.places })
    }
}

impl Matched<'_> {
    /// The earlier fit's weights, if it has any. A feature that it lacks gets the median.
    pub fn weights(&self) -> Result<Option<Arc<[f32]>>> {
        let Some(known) = self.results.weights()? else { return Ok(None) };
        let mut sorted = known.clone();
        let median = *sorted.select_nth_unstable_by(known.len() / 2, f32::total_cmp).1;
        Ok(Some(
            self.places.iter().map(|place| place.map_or(median, |place| known[place as usize])).collect(),
        ))
    }

    /// Each topic is judged by itself, since the markers of a rare kind of cell are few of all the counts.
    fn warn_of_lost_features(&self, topics: &Factor<f64>) {
        let lost = |(topic, whole): (usize, f64)| {
            let kept: f64 =
                self.places.iter().flatten().map(|&place| topics.row(place as usize)[topic]).sum();
            let share = 1.0 - kept / whole;
            (share > NOTABLE_SHARE).then(|| format!("{:.0}% of {}", 100.0 * share, topic_id(topic)))
        };
        let losses: Vec<String> = topics.column_sums().into_iter().enumerate().filter_map(lost).collect();
        if !losses.is_empty() {
            log::warn!(
                "the new cells lack features of {}, which the new run's topics lose for good: {}; give the new cells with all their features",
                self.results.run.display(),
                listing(losses)
            );
        }
    }

    /// The counts that each earlier topic is taken to have had of each feature of `matrix`, in a table with `k` columns.
    /// A feature that the earlier fit lacks has its present frequency in all its topics.
    fn expected_counts(&self, matrix: &Matrix, k: usize) -> Result<Factor<f64>> {
        let Self { results, places } = self;
        let (topics, sizes) = (results.factor::<f64>(F)?, results.summary.counts_so_far());
        self.warn_of_lost_features(&topics);
        Ok(Factor::from_rows(places.len(), k, |feature, row| {
            let present = matrix.totals.features[feature] / matrix.totals.total;
            for (topic, (slot, size)) in row.iter_mut().zip(&sizes).enumerate() {
                *slot =
                    WORTH * size * places[feature].map_or(present, |place| topics.row(place as usize)[topic]);
            }
        }))
    }

    /// The terms of an update with `k` topics, of which the first is that of the earlier cells. `fitted` has the counts with any weights.
    pub fn terms<T: Real>(&self, fitted: &Matrix, k: usize) -> Result<Vec<Saved<T>>> {
        let (summary, matrix) = (&self.results.summary, fitted.unweighted());
        let mut counts = self.expected_counts(matrix, k)?;
        let priors = summary.priors.as_ref().map(|priors| {
            let before: Vec<f64> =
                counts.values().chunks(k).map(|row| row.iter().sum::<f64>() / WORTH).collect();
            Gammas::new(&before, matrix, None).take_out_of(&mut counts, priors.beta);
            variational::carried_on(
                priors.beta,
                before.iter().zip(&matrix.totals.features).map(|(old, new)| old + new),
            )
        });
        weights::weigh(&mut counts, fitted);
        self.results.require_current()?;
        Ok([earlier::saved(counts.cast(), summary.k())].into_iter().chain(priors).collect())
    }
}
