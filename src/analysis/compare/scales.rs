//! Takes tables of scaled programs to the scale of counts, so that they can be compared with other sources.

use topicstream_engine::solver::normalise;

use super::topic::Topic;
use crate::analysis::reference::Reference;
use crate::analysis::scaled_programs::{ProgramScale, have_own_names, log_spread, seems_scaled};

/// The counts and the library size that a table of programs is taken to come from.
const USUAL_TOTAL: f64 = 1e7;
const USUAL_SIZE: f64 = 3000.0;

/// Σ share · `term(frequency)` over the topics of a `source`, for each feature.
fn weighted_means(topics: &[Topic], source: usize, term: fn(f64) -> f64) -> Vec<f64> {
    let mut means = vec![0.0; topics[0].frequencies.len()];
    for topic in topics.iter().filter(|topic| topic.source == source) {
        means.iter_mut().zip(&topic.frequencies).for_each(|(sum, &own)| *sum += topic.share * term(own));
    }
    means
}

/// Multiplies the genes of each scaled table by their standard deviations. The table does not hold those, so they are
/// predicted from a source on the scale of counts: the variance between its topics, plus that of Poisson counts. If all
/// the sources are scaled, they stay as they are.
pub fn unscale(topics: &mut [Topic], references: &[Reference], given: Option<ProgramScale>) {
    let sources = 0..references.len();
    let means = |source: usize| weighted_means(topics, source, |frequency| frequency);
    let may_be_counts = |&source: &usize| {
        given.or(ProgramScale::by_name(references[source].path())) != Some(ProgramScale::Variance)
    };
    let spread =
        |&source: &usize| log_spread(means(source).into_iter().filter(|&mean| mean > 1.0 / USUAL_TOTAL));
    let widest_table =
        || sources.clone().filter(may_be_counts).max_by(|a, b| spread(a).total_cmp(&spread(b)));
    let Some(anchor) = references.iter().position(|own| own.results().is_some()).or_else(widest_table) else {
        return;
    };
    let data = references[anchor].results().map(|results| results.summary.fitted());
    let data = data.filter(|data| data.nonzeros > 0);
    let (total, size) =
        data.map_or((USUAL_TOTAL, USUAL_SIZE), |data| (data.total, data.total / data.cells as f64));
    let known = means(anchor);
    let declared = |source: usize| given.or(ProgramScale::by_name(references[source].path()));
    let is_anchor_sure = references[anchor].results().is_some() || declared(anchor).is_some();
    let is_scaled = |&source: &usize| {
        let own = means(source);
        let features = own.iter().zip(&known).map(|(&own, known)| [own, known * total]);
        let Reference::Table(path) = &references[source] else { return false };
        if !is_anchor_sure
            && declared(source) == Some(ProgramScale::Variance)
            && !seems_scaled(features.clone())
        {
            let other = references[anchor].path().display();
            log::warn!(
                "{other}: seems scaled by gene as {} is, so they are compared as they are",
                path.display()
            );
            return false;
        }
        let names = topics.iter().filter(|topic| topic.source == source).map(|topic| &topic.name);
        ProgramScale::of(path, given, !have_own_names(names), features) == ProgramScale::Variance
    };
    let scaled: Vec<usize> = sources.filter(is_scaled).collect();
    let squares = weighted_means(topics, anchor, |frequency| frequency * frequency);
    let deviation = |(square, mean): (&f64, &f64)| ((square - mean * mean).max(0.0) + mean / size).sqrt();
    for topic in topics.iter_mut().filter(|topic| scaled.contains(&topic.source)) {
        let deviations = squares.iter().zip(&known).map(deviation);
        topic.frequencies.iter_mut().zip(deviations).for_each(|(own, deviation)| *own *= deviation);
        normalise(&mut topic.frequencies, 1.0);
    }
    for path in scaled.iter().map(|&source| references[source].path()) {
        log::info!(
            "{}: the programs are scaled by gene, and are taken back to the scale of counts",
            path.display()
        );
    }
}
