//! What is said and drawn of a choice of K.

use std::path::Path;

use topicstream_store::Result;
use topicstream_store::output::Outputs;

use super::figures::line;
use super::splits;
use crate::analysis::select_k::{KScore, Selection};
use crate::run::derived;

/// Whether it has scores on held-out cells, which earlier releases lacked.
pub fn has_cells(selection: &Selection) -> bool {
    selection.scores[0].cell_gain.is_finite()
}

pub fn note(selection: &Selection) -> String {
    let k = selection.recommended_k;
    if !has_cells(selection) {
        format!(
            "Held-out counts recommend K = {k}, which may be too high. Run select-k on the folder again to add held-out cells."
        )
    } else if selection.lacks_structure() {
        "No K can be recommended.".to_owned()
    } else {
        format!(
            "Held-out cells recommend K = {k}; a bar is the standard error of the difference from the best K. Held-out counts share their noise with the fitted ones, and so favour a higher K."
        )
    }
}

/// A plot of each score that it has, by name.
pub fn figures(Selection { recommended_k, scores, .. }: &Selection) -> Vec<(&'static str, String)> {
    let best = scores.iter().map(|score| score.heldout_loglik).fold(f64::NEG_INFINITY, f64::max);
    let plot = |name, axis, errors: &[f64], value: &dyn Fn(&KScore) -> Option<f64>| {
        let points: Vec<_> =
            scores.iter().filter_map(|score| Some((score.k as f64, value(score)?))).collect();
        (!points.is_empty())
            .then(|| (name, line::draw(&points, errors, ["K", axis], Some(*recommended_k as f64))))
    };
    let errors: Vec<f64> = scores.iter().map(|score| score.difference_se).collect();
    let figures = [
        plot("select-k-cells", "gain in a held-out cell", &errors, &|score| {
            Some(score.cell_gain).filter(|gain| gain.is_finite())
        }),
        plot("select-k-recurring", "topics that recur", &[], &|score| {
            score.recurring.map(|count| count as f64)
        }),
        plot("select-k-heldout", "held-out log-likelihood, less best", &[], &|score| {
            Some(score.heldout_loglik - best)
        }),
        plot("select-k-stability", "stability", &[], &|score| score.stability),
    ];
    figures.into_iter().flatten().collect()
}

/// Writes the figure of how the topics split into a `select-k` folder.
pub fn write_splits(folder: &Path, selection: &Selection) -> Result<()> {
    let file = Outputs::default().own_file(&folder.join("splits.svg"), &derived::is_sealed)?;
    file.write(derived::seal(splits::draw(&selection.levels)).as_bytes())
}
