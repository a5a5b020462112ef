//! Tables without a header, as htseq-count and STAR write them: a row for each gene.

use std::collections::HashSet;
use std::ops::ControlFlow;

use topicstream_store::{Error, Result, message, option};

use super::head::Head;
use crate::read::options::Orientation;
use crate::read::sink::Sink;
use crate::read::{evidence, sidecars};

/// Whether what was taken for the header is the first row of counts.
pub(super) fn is_headerless(head: &Head, is_numeric: &[bool]) -> bool {
    let above_numbers = head.header.iter().zip(is_numeric).skip(1).filter(|column| *column.1);
    let Ok(numbers) =
        above_numbers.map(|column| column.0.parse()).collect::<std::result::Result<Vec<f64>, _>>()
    else {
        return false;
    };
    let corner = &head.header[0];
    // Numbers that name cells or features are distinct, and usually rise.
    let is_distinct =
        numbers.iter().map(|number| number.to_bits()).collect::<HashSet<_>>().len() == numbers.len();
    let rises = numbers.len() > 1
        && numbers.is_sorted()
        && !evidence::is_accession(corner)
        && !evidence::is_read_summary(corner);
    !numbers.is_empty() && !(is_distinct && (evidence::heads_names(corner) || rises))
}

/// Makes up a header, which names the counts after the file. Columns of numbers that are not wanted
/// cease to be numeric.
pub(super) fn add_header(head: &mut Head, is_numeric: &mut [bool], sink: &mut Sink) -> Result<()> {
    let options = sink.options;
    let is_from_star = head.header[0] == "N_unmapped";
    head.skip -= 1;
    let names = head.sample(0)?;
    let mut are_genes =
        evidence::are_genes(&names) || options.orientation == Some(Orientation::FeaturesByCells);
    if !are_genes {
        head.each_row(|_, record| {
            are_genes |= record.fields().next().is_some_and(evidence::is_read_summary);
            Ok(ControlFlow::Continue(()))
        })?;
    }
    let has_repeats = names.iter().collect::<HashSet<_>>().len() < names.len();
    if !are_genes || has_repeats || options.orientation == Some(Orientation::CellsByFeatures) {
        return Err(Error::input(
            head.path,
            "the first line holds counts, not names",
            "add a header line that names the columns",
        ));
    }
    is_numeric[0] = false;
    let mut counts: Vec<usize> = (0..is_numeric.len()).filter(|&at| is_numeric[at]).collect();
    let chosen =
        options.count_column.as_ref().and_then(|number| number.parse::<usize>().ok()?.checked_sub(1));
    if let Some(chosen) = chosen.filter(|at| counts.contains(at)) {
        counts = vec![chosen];
    } else if options.count_column.is_some() || (is_from_star && counts.len() > 1) {
        let remedy = message![
            "give its number with ",
            option("count_column"),
            "; STAR has unstranded counts in 2, forward in 3 and reverse in 4"
        ];
        return Err(Error::input(
            head.path,
            "has no header, so it is unclear which column holds the counts",
            remedy,
        ));
    }
    let file = sidecars::without_extension(head.path);
    let file = file.file_name().unwrap_or_default().display();
    let symbols = (1..is_numeric.len()).find(|&at| !is_numeric[at]);
    for (at, name) in head.header.iter_mut().enumerate() {
        is_numeric[at] = counts.contains(&at);
        *name = match counts.binary_search(&at) {
            Ok(_) if counts.len() == 1 => file.to_string(),
            Ok(number) => format!("{file}_{}", number + 1),
            _ if at == 0 => "gene".to_owned(),
            _ if Some(at) == symbols => "symbol".to_owned(),
            _ => format!("column {}", at + 1),
        };
    }
    sink.note("there is no header, so the counts are named after the file");
    Ok(())
}
