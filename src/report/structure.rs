//! The ways to group the cells, with each group's mean proportions and a sample of its cells.

use std::collections::HashSet;
use std::path::Path;

use topicstream_exchange::table::{self, TableReader};
use topicstream_exchange::{factors, headers};
use topicstream_store::Result;
use topicstream_store::output::kinds::{CELLS, L};

use crate::analysis::groups::{Groups, MOST_GROUPS};
use crate::analysis::statistics::largest;
use crate::run::{Attempt, Labels, Results};

/// Bars in a plot: one to a pixel, and fewer for very many topics, which keeps the page small.
const BARS: usize = 1000;
/// The segments of the bars of all plots together.
const MOST_SEGMENTS: usize = 60_000;
/// A page has at most this many groupings, and fewer if they would have more than this many topics in all.
const MOST_GROUPINGS: usize = 5;
const MOST_TOPICS: usize = 200;

pub struct Group {
    pub name: String,
    /// All its cells, of which `cells` is a sample.
    pub size: usize,
    pub cells: Vec<Vec<f64>>,
    pub means: Vec<f64>,
}

pub struct Structure {
    /// The topics that are in use.
    pub topics: Vec<usize>,
    /// The labels that the cells are grouped by; `None` for their largest topic.
    pub by: Option<String>,
    pub groups: Vec<Group>,
}

/// Calls `visit` with the number of each cell, empty or not, and its row of L.
fn each_cell(results: &Results, mut visit: impl FnMut(usize, &[f64]), attempt: &Attempt) -> Result<()> {
    let mut done = 0;
    factors::read(&results.file(L)?, |batch| {
        batch.values.chunks(batch.k).zip(done..).for_each(|(row, cell)| visit(cell, row));
        done += batch.values.len() / batch.k;
        attempt.watch.step("sampling cells", done, results.summary.header.data.cells)
    })
}

/// Whether an annotation has several values, and few enough to be groups.
fn has_groups(cells: &TableReader, name: &str) -> Result<bool> {
    let mut seen = HashSet::new();
    for batch in cells.batches(&[name], table::BATCH)? {
        seen.extend(
            table::as_texts(&batch?[0], &cells.path)?.iter().flatten().map(topicstream_exchange::names::key),
        );
        if seen.len() > MOST_GROUPS {
            return Ok(false);
        }
    }
    Ok(seen.len() > 1 && 2 * seen.len() <= cells.rows())
}

/// The labels to group by: those that were asked for or the sample, then cell types, then other annotations.
fn choose(cells: &Path, asked: Option<&Labels>, most: usize) -> Result<Vec<Labels>> {
    let cells = TableReader::open(cells)?;
    let mut names = cells.names().split_off(1);
    let sample = names.iter().find(|name| *name == "sample").cloned().map(Labels::Annotation);
    let mut chosen: Vec<Labels> = asked.cloned().or(sample).into_iter().collect();
    names.sort_by_key(|name| (!headers::CELL_TYPE.fits(name), !headers::SAMPLE.fits(name)));
    for name in names {
        let is_new = !chosen
            .iter()
            .any(|labels| labels.column().is_some_and(|column| column.eq_ignore_ascii_case(&name)));
        if chosen.len() < most && is_new && has_groups(&cells, &name)? {
            chosen.push(Labels::Annotation(name));
        }
    }
    Ok(chosen)
}

fn group(results: &Results, labels: Option<&Labels>, attempt: &Attempt) -> Result<Groups> {
    let cells = results.summary.header.data.cells;
    let _held = attempt
        .memory
        .hold(Groups::bytes(cells) + labels.map_or(0, |labels| labels.bytes(cells)), "grouping the cells")?;
    let Some(labels) = labels else {
        let topics: Vec<String> = (0..results.summary.k()).map(factors::topic_name).collect();
        return Groups::read(cells, &|visit| {
            each_cell(results, |cell, row| visit(cell, &topics[largest(row)]), attempt)
        });
    };
    let opened = match labels {
        Labels::Annotation(column) => results.labels(None, column),
        Labels::Table { .. } => labels.open(&results.file(CELLS)?),
    }?;
    Groups::read(cells, &|visit| {
        opened.each(|cell, label| {
            visit(cell, label);
            Ok(())
        })
    })
}

impl Structure {
    /// The groupings of a page. Without any labels, the cells are grouped by their largest topic.
    pub fn all(results: &Results, asked: Option<&Labels>, attempt: &Attempt) -> Result<Vec<Self>> {
        let k = results.summary.used_topics().len();
        let chosen = choose(&results.file(CELLS)?, asked, (MOST_TOPICS / k).clamp(1, MOST_GROUPINGS))?;
        let bars = BARS.min(MOST_SEGMENTS / k / chosen.len().max(1));
        let mut all: Vec<Self> = Vec::new();
        for labels in chosen.iter().map(Some).chain(chosen.is_empty().then_some(None)) {
            let new = Self::read(results, labels, bars, attempt)?;
            // Two annotations may say the same, as "sample" and "batch" often do.
            if !all.iter().any(|earlier| {
                earlier.groups.iter().map(|g| &g.means).eq(new.groups.iter().map(|g| &g.means))
            }) {
                all.push(new);
            }
        }
        Ok(all)
    }

    fn read(results: &Results, labels: Option<&Labels>, bars: usize, attempt: &Attempt) -> Result<Self> {
        let k = results.summary.k();
        let Groups { groups, of_cell } = group(results, labels, attempt)?;
        let mut groups: Vec<Group> = groups
            .into_iter()
            .map(|(name, size)| Group { name, size, cells: Vec::new(), means: vec![0.0; k] })
            .collect();
        let bars = (bars / groups.len()).max(1);
        let mut seen = vec![0; groups.len()];
        let sample = |cell: usize, row: &[f64]| {
            let place = usize::from(of_cell[cell]);
            let group = &mut groups[place];
            group.means.iter_mut().zip(row).for_each(|(mean, share)| *mean += share / group.size as f64);
            seen[place] += 1;
            if seen[place] * bars.min(group.size) / group.size > group.cells.len() {
                group.cells.push(row.to_vec());
            }
        };
        each_cell(results, sample, attempt)?;
        for group in &mut groups {
            group
                .cells
                .sort_by(|a, b| largest(a).cmp(&largest(b)).then(b[largest(b)].total_cmp(&a[largest(a)])));
        }
        Ok(Self {
            topics: results.summary.used_topics(),
            by: labels.map(|labels| labels.column().unwrap_or("the supplied labels").to_owned()),
            groups,
        })
    }
}
