//! Writes each topic's top peaks as BED, for motif tools and genome browsers.

use std::fmt::Write;

use topicstream_engine::solver::dot;
use topicstream_exchange::names::features;
use topicstream_store::output::OutputFile;
use topicstream_store::output::kinds::{F, FEATURES};
use topicstream_store::{Error, Result};

use crate::run::{Attempt, Results};

/// The peaks of a topic that are written by default.
pub const TOP: usize = 3000;
/// The memory of a peak's line, while it is held.
const BYTES_PER_PEAK: usize = 160;

/// The chromosome, the start and the end in a name such as `chr1:100-200`, `chr1-100-200` or `chr1_100_200`.
fn region(name: &str) -> Option<(&str, u64, u64)> {
    let number =
        |digits: &str| digits.bytes().all(|byte| byte.is_ascii_digit()).then(|| digits.parse().ok())?;
    let (rest, end) = name.rsplit_once(['-', '_', ':'])?;
    let (chromosome, start) = rest.rsplit_once(['-', '_', ':'])?;
    let is_one_word = !chromosome.is_empty() && chromosome.bytes().all(|byte| byte.is_ascii_graphic());
    Some((chromosome, number(start)?, number(end)?)).filter(|&(_, start, end)| is_one_word && start < end)
}

/// Writes the `top` peaks of each topic to its file. A peak's score is its part f log(f/f̄) of the divergence of the topic
/// from all the cells together. Only peaks that the topic raises are written, the best first and with a score of 1000.
pub fn write(results: &Results, files: &[OutputFile], top: usize, attempt: &Attempt) -> Result<()> {
    let (count, k) = (results.summary.header.data.features, results.summary.k());
    let _held = attempt
        .memory
        .hold(count * (8 * k + BYTES_PER_PEAK) + top.min(count) * BYTES_PER_PEAK, "the peaks")?;
    let mut peaks = Vec::new();
    features::each_of(&results.file(FEATURES)?, &mut |row, feature| {
        let found = [feature.id, feature.name].into_iter().find_map(|name| Some((region(name)?, name)));
        peaks.extend(
            found.map(|((chromosome, start, end), name)| {
                (row, format!("{chromosome}\t{start}\t{end}\t{name}"))
            }),
        );
    })?;
    if peaks.is_empty() {
        let remedy = "fit peaks with names such as chr1:100-200, chr1-100-200 or chr1_100_200";
        return Err(Error::input(
            &results.run,
            "none of its features is named as a region of the genome",
            remedy,
        ));
    }
    if peaks.len() < count {
        log::warn!(
            "{} of the {count} features are not named as regions, and are left out",
            count - peaks.len()
        );
    }
    let (topics, shares) = (results.factor::<f64>(F)?, results.summary.shares_so_far());
    results.require_current()?;
    let overall: Vec<f64> = peaks.iter().map(|peak| dot(topics.row(peak.0), &shares)).collect();
    for (topic, file) in files.iter().enumerate() {
        attempt.watch.step("writing the peaks", topic, k)?;
        let scored = peaks.iter().zip(&overall).map(|((row, line), mean)| {
            let frequency = topics.row(*row)[topic];
            (frequency * libm::log(frequency / mean), line)
        });
        let mut raised: Vec<_> = scored.filter(|peak| peak.0 > 0.0 && peak.0.is_finite()).collect();
        raised.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut text = String::new();
        for (score, line) in raised.iter().take(top) {
            writeln!(text, "{line}\t{:.0}", 1000.0 * score / raised[0].0).expect("a string takes any text");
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
