//! Writes each topic's top peaks as BED, for motif tools and genome browsers.

use std::collections::BTreeMap;
use std::fmt::Write;

use topicstream_engine::solver::dot;
use topicstream_exchange::factors::topic_id;
use topicstream_exchange::names::features;
use topicstream_store::output::OutputFile;
use topicstream_store::output::kinds::{F, FEATURES};
use topicstream_store::{Error, Result, Watch, listing};

use crate::run::{Attempt, Results};

/// The peaks of a topic that are written by default.
pub const TOP: usize = 3000;
/// A topic with less than this part of an equal share of the counts is mostly its prior.
const FAINT: f64 = 0.1;
/// The memory that holding a peak's line takes besides its text.
const BYTES_BESIDE_LINE: usize = 96;

/// The chromosome, the start and the end in a name such as `chr1:100-200`, `chr1-100-200` or `chr1_100_200`.
fn region(name: &str) -> Option<(&str, u64, u64)> {
    let number =
        |digits: &str| digits.bytes().all(|byte| byte.is_ascii_digit()).then(|| digits.parse().ok())?;
    let (rest, end) = name.rsplit_once(['-', '_', ':'])?;
    let (chromosome, start) = rest.rsplit_once(['-', '_', ':'])?;
    let is_one_word = !chromosome.is_empty() && chromosome.bytes().all(|byte| byte.is_ascii_graphic());
    Some((chromosome, number(start)?, number(end)?)).filter(|&(_, start, end)| is_one_word && start < end)
}

/// The first four columns of a feature's line, if its id or its symbol names a region.
fn line_of(id: &str, symbol: &str) -> Option<String> {
    let ((chromosome, start, end), name) =
        [id, symbol].into_iter().find_map(|name| Some((region(name)?, name)))?;
    Some(format!("{chromosome}\t{start}\t{end}\t{name}"))
}

/// The rows of the features that are regions, and the length of the longest line.
fn regions_of(results: &Results) -> Result<(Vec<usize>, usize)> {
    let count = results.summary.header.data.features;
    let (mut rows, mut longest) = (Vec::with_capacity(count), 0);
    features::each_of(&results.file(FEATURES)?, &mut |row, feature| {
        if let Some(line) = line_of(feature.id, feature.name) {
            rows.push(row);
            longest = longest.max(line.len());
        }
    })?;
    if rows.is_empty() {
        let remedy = "fit peaks with names such as chr1:100-200, chr1-100-200 or chr1_100_200";
        return Err(Error::input(
            &results.run,
            "none of its features is named as a region of the genome",
            remedy,
        ));
    }
    if rows.len() < count {
        log::warn!(
            "{} of the {count} features are not named as regions, and are left out",
            count - rows.len()
        );
    }
    Ok((rows, longest))
}

/// Each topic's `top` peaks among the `rows`, the best first, with their scores. A score is the peak's part f log(f/f̄) of
/// the divergence of the topic from all the cells together.
fn top_peaks(results: &Results, rows: &[usize], top: usize, watch: &Watch) -> Result<Vec<Vec<(usize, f64)>>> {
    let (topics, shares, k) =
        (results.factor::<f64>(F)?, results.summary.shares_so_far(), results.summary.k());
    let faint: Vec<_> = (0..k).filter(|&topic| shares[topic] * (k as f64) < FAINT).map(topic_id).collect();
    if !faint.is_empty() {
        log::warn!(
            "hardly any counts are in the topics {}, so their peaks may be noise; describe tells which topics have evidence",
            listing(faint)
        );
    }
    let overall: Vec<f64> = rows.iter().map(|&row| dot(topics.row(row), &shares)).collect();
    let mut raised = Vec::with_capacity(rows.len());
    let of_topic = |topic| {
        watch.step("ranking the peaks", topic, k)?;
        raised.clear();
        raised.extend(rows.iter().zip(&overall).filter_map(|(&row, mean)| {
            let frequency = topics.row(row)[topic];
            let fold = frequency / mean;
            (fold > 1.0 && fold.is_finite()).then(|| (row, frequency * libm::log(fold)))
        }));
        raised.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        Ok(raised[..top.min(raised.len())].to_vec())
    };
    (0..k).map(of_topic).collect()
}

/// Writes the `top` peaks of each topic to its file. The best comes first, with a score of 1000.
pub fn write(results: &Results, files: &[OutputFile], top: usize, attempt: &Attempt) -> Result<()> {
    let (count, k) = (results.summary.header.data.features, results.summary.k());
    let top = top.min(count);
    let _ranks = attempt.memory.hold(count * (8 * k + 32) + 16 * k * top, "ranking the peaks")?;
    let (rows, longest) = regions_of(results)?;
    let lines_held = (k * top).min(rows.len()) + top;
    let _lines = attempt.memory.hold(lines_held * (2 * longest + BYTES_BESIDE_LINE), "the peaks' names")?;
    let chosen = top_peaks(results, &rows, top, &attempt.watch)?;
    let mut lines = BTreeMap::new();
    for &(row, _) in chosen.iter().flatten() {
        lines.insert(row, String::new());
    }
    features::each_of(&results.file(FEATURES)?, &mut |row, feature| {
        lines.entry(row).and_modify(|line| *line = line_of(feature.id, feature.name).unwrap_or_default());
    })?;
    results.require_current()?;
    for (peaks, file) in chosen.iter().zip(files) {
        let mut text = String::new();
        for (row, score) in peaks {
            writeln!(text, "{}\t{:.0}", lines[row], 1000.0 * score / peaks[0].1)
                .expect("a string takes any text");
        }
        file.write(text.as_bytes())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn regions_are_told_from_genes() {
        for name in ["chr1:100-200", "chr1-100-200", "chr1_100_200"] {
            assert_eq!(region(name), Some(("chr1", 100, 200)));
        }
        assert_eq!(region("chrUn_GL000195v1:5-9"), Some(("chrUn_GL000195v1", 5, 9)));
        for name in ["HLA-A", "KRTAP5-1", "chr1:200-100", "chr 1:1-2", ":1-2", "chr1:+1-2", "MIR1-1-1"] {
            assert_eq!(region(name), None, "{name}");
        }
    }
}
