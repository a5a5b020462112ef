//! Turns the finished trials into scores, a table of topics for each K, and an account of how they split.

use std::collections::HashMap;
use std::path::Path;

use topicstream_engine::search::similarity::Departures;
use topicstream_engine::solver::Factor;
use topicstream_exchange::names::features;
use topicstream_store::Result;
use topicstream_store::matrix::Matrix;
use topicstream_store::store::Store;

use super::files::{self, TrialFolders};
use super::heldout::feature_shares;
use super::options::SelectKOptions;
use super::restart;
use super::scores::{KScore, Selection, Trial};
use super::splits::{self, Level, Topic};
use crate::run::Attempt;

/// A topic recurs if it has a partner with this cosine in the other half of the cells.
const RECURS: f64 = 0.6;
/// This many features, or a tenth of a small panel, cannot make a topic recur by themselves.
const FEW_FEATURES: usize = 10;

pub fn bytes(matrix: &Matrix, ks: &[usize], restarts: u64) -> usize {
    let of_topics = matrix.features() * ks[ks.len() - 1] * (4 * restarts as usize + 40);
    of_topics
        + matrix.cells().min(restart::MOST_CELLS) * 8 * (ks.len() + restarts as usize + 3)
        + 500 * ks.iter().sum::<usize>()
}

/// For each K, each predicted cell's mean gain over the restarts that predicted it.
fn gains_by_cell(matrix: &Matrix, folders: &TrialFolders, options: &SelectKOptions) -> Result<Vec<Vec<f64>>> {
    let tested = |restart| std::mem::take(&mut restart::cells(matrix, options.seed, restart)[1]);
    let tested: Vec<Vec<usize>> = (0..options.restarts).map(tested).collect();
    let mut cells = tested.concat();
    cells.sort_unstable();
    cells.dedup();
    let of_k = |&k: &usize| {
        let mut sums = vec![[0.0; 2]; cells.len()];
        for (restart, tested) in (0..).zip(&tested) {
            for (cell, gain) in tested.iter().zip(folders.half(k, restart)?.gains) {
                let [sum, count] = &mut sums[cells.partition_point(|other| other < cell)];
                (*sum, *count) = (*sum + f64::from(gain), *count + 1.0);
            }
        }
        Ok(sums.into_iter().map(|[sum, count]| sum / count).collect())
    };
    folders.ks.iter().map(of_k).collect()
}

/// For each of the `topics`, whether the first two restarts agree on it, which fitted opposite halves of the cells.
fn recurrence(topics: &Factor<f32>, folders: &TrialFolders, shares: &[f64]) -> Result<Vec<bool>> {
    let departures =
        |topics: &Factor<f32>| Departures::spread(topics, shares, FEW_FEATURES.min(shares.len() / 10));
    let half = |restart| Result::Ok(departures(&folders.half(topics.k(), restart)?.topics));
    let first = half(0)?;
    let cosines = first.cosines(&half(1)?);
    let recurs =
        |partner: Option<(usize, f64)>| partner.is_some_and(|(partner, _)| cosines[partner] >= RECURS);
    Ok(departures(topics).partners(&first).into_iter().map(recurs).collect())
}

/// The frequencies of a trial's topics in the counts themselves and their shares, with the largest topic first, and their order.
fn in_order(trial: &Trial, weights: Option<&[f32]>, overall: &[f64]) -> (Factor<f64>, Vec<(usize, f64)>) {
    let mut topics = trial.topics.cast::<f64>();
    weights.inspect(|weights| {
        topics.update_rows(|j, row| row.iter_mut().for_each(|value| *value /= f64::from(weights[j])))
    });
    topics.normalise_columns();
    let whole = Factor::from_rows(overall.len(), 1, |feature, row| row[0] = overall[feature]);
    let mut order: Vec<(usize, f64)> =
        splits::mixtures(&topics, &whole, overall).concat().into_iter().enumerate().collect();
    order.sort_by(|a, b| b.1.total_cmp(&a.1));
    topics.update_rows(|_, row| {
        let sorted: Vec<f64> = order.iter().map(|own| row[own.0]).collect();
        row.copy_from_slice(&sorted);
    });
    (topics, order)
}

/// Writes the outcome of the trials in `folders`, which must all be finished.
pub fn draw(
    store: &Store,
    folders: &TrialFolders,
    weights: Option<&[f32]>,
    options: &SelectKOptions,
    attempt: &Attempt,
) -> Result<Selection> {
    let matrix = &store.matrix;
    let names = &store.name_tables()?.features;
    let (shares, overall) = (feature_shares(matrix, weights), feature_shares(matrix, None));
    let gains = gains_by_cell(matrix, folders, options)?;
    let best = gains.iter().max_by(|a, b| a.iter().sum::<f64>().total_cmp(&b.iter().sum())).expect("some K");
    let (mut scores, mut levels) = (Vec::new(), Vec::<Level>::new());
    let mut below: Option<Factor<f64>> = None;
    for (&k, gains) in folders.ks.iter().zip(&gains) {
        attempt.watch.step("comparing the trials", scores.len(), folders.ks.len())?;
        let trials =
            (0..options.restarts).map(|restart| folders.trial(k, restart)).collect::<Result<Vec<_>>>()?;
        let chosen =
            trials.iter().max_by(|a, b| a.heldout_loglik.total_cmp(&b.heldout_loglik)).expect("some restart");
        let recurs = (trials.len() > 1).then(|| recurrence(&chosen.topics, folders, &shares)).transpose()?;
        let recurring = recurs.as_ref().map(|all| all.iter().filter(|&&recurs| recurs).count());
        scores.push(KScore::of(&trials, &shares, [gains, best], recurring));
        let (topics, order) = in_order(chosen, weights, &overall);
        files::write_topics(folders.folder, &topics, names, &attempt.watch)?;
        let parts = below.map(|below| splits::mixtures(&topics, &below, &overall)).unwrap_or_default();
        let top: Vec<Vec<usize>> =
            (0..k).map(|topic| splits::top_features(&topics, topic, &overall, weights)).collect();
        let symbols = symbols_of(names, top.concat())?;
        let topic = |(at, (place, share)): (usize, (usize, f64))| Topic {
            share,
            recurs: recurs.as_ref().map(|all| all[place]),
            top_features: top[at].iter().map(|feature| symbols[feature].clone()).collect(),
            sources: levels.last().map(|below| splits::sources(at, below, &parts)).unwrap_or_default(),
        };
        levels.push(order.into_iter().enumerate().map(topic).collect());
        below = Some(topics);
    }
    let selection = Selection::new(scores, levels);
    files::write_selection(folders.folder, &selection)?;
    selection.caution().inspect(|caution| log::warn!("{caution}"));
    Ok(selection)
}

/// The symbols of the `wanted` features in the table `names`.
fn symbols_of(names: &Path, wanted: Vec<usize>) -> Result<HashMap<usize, String>> {
    let mut symbols: HashMap<usize, String> =
        wanted.into_iter().map(|feature| (feature, String::new())).collect();
    features::each(names, |at, feature| {
        symbols.entry(at).and_modify(|symbol| feature.name.clone_into(symbol));
        Ok(())
    })?;
    Ok(symbols)
}
