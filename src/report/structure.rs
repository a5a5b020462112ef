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

/// The bars in a plot, and the cells that each is the mean of. Single cells would make a speckle.
const BARS: usize = 400;
const CELLS_IN_BAR: usize = 25;
/// A group's main topics have this share of its Σ l², and are at most this many. A fit of fewer topics has only main ones.
const MAIN_SHARE: f64 = 0.95;
const MOST_MAIN: usize = 8;
/// A narrow group has room for one topic in each hundredth of the plot's width, and always for this many.
const FEWEST_MAIN: usize = 4;
/// A group also shows a topic if it has this much of the share that made it a main one elsewhere. In grey it would seem absent.
const LIKE_SHARE: f64 = 0.5;
/// A page has at most this many groupings, and fewer if they would have more than this many topics in all.
const MOST_GROUPINGS: usize = 5;
const MOST_TOPICS: usize = 200;

pub struct Group {
    pub name: String,
    pub size: usize,
    pub means: Vec<f64>,
    /// The topics that it shows, the largest first.
    pub main_topics: Vec<usize>,
    /// Their shares, in an even sample of the cells.
    pub bars: Vec<Vec<f64>>,
}

/// Those of the `topics` that a group of so many `bars` uses most. Their sums of `squares` leave out traces.
fn main_topics(mut topics: Vec<usize>, squares: &[f64], bars: usize) -> Vec<usize> {
    if topics.len() > MOST_MAIN {
        topics.sort_by(|&a, &b| squares[b].total_cmp(&squares[a]));
        let mut missing = MAIN_SHARE * squares.iter().sum::<f64>();
        topics.truncate((100 * bars / BARS).clamp(FEWEST_MAIN, MOST_MAIN));
        topics.retain(|&topic| {
            let is_needed = missing > 0.0;
            missing -= squares[topic];
            is_needed
        });
    }
    topics
}

impl Group {
    /// Averages a sample of `cells` into `bars`, for the topics whose mean share reaches their `thresholds`.
    fn set_bars(&mut self, thresholds: &[f64], cells: &[Vec<f64>], bars: usize) {
        let mut topics: Vec<usize> =
            (0..thresholds.len()).filter(|&at| self.means[at] >= thresholds[at]).collect();
        topics.sort_by(|&a, &b| self.means[b].total_cmp(&self.means[a]));
        let mut cells: Vec<Vec<f64>> =
            cells.iter().map(|cell| topics.iter().map(|&topic| cell[topic]).collect()).collect();
        cells.sort_by(|a, b| largest(a).cmp(&largest(b)).then(b[largest(b)].total_cmp(&a[largest(a)])));
        let bars = bars.min(cells.len());
        let mean = |bar: usize| {
            let own = &cells[bar * cells.len() / bars..(bar + 1) * cells.len() / bars];
            (0..topics.len())
                .map(|place| own.iter().map(|cell| cell[place]).sum::<f64>() / own.len() as f64)
                .collect()
        };
        self.bars = (0..bars).map(mean).collect();
        self.main_topics = topics;
    }
}

pub struct Structure {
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
    // A fitted object has each cell's largest topic among its annotations.
    names.retain(|name| name != "topics_main");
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
        let topics: Vec<String> = (0..results.summary.k()).map(factors::topic_id).collect();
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
        let mut all: Vec<Self> = Vec::new();
        for labels in chosen.iter().map(Some).chain(chosen.is_empty().then_some(None)) {
            let new = Self::read(results, labels, attempt)?;
            // Two annotations may say the same, as "sample" and "batch" often do.
            if !all.iter().any(|earlier| {
                earlier.groups.iter().map(|g| &g.means).eq(new.groups.iter().map(|g| &g.means))
            }) {
                all.push(new);
            }
        }
        Ok(all)
    }

    fn read(results: &Results, labels: Option<&Labels>, attempt: &Attempt) -> Result<Self> {
        let k = results.summary.k();
        let Groups { groups, of_cell } = group(results, labels, attempt)?;
        let mut groups: Vec<Group> = groups
            .into_iter()
            .map(|(name, size)| Group {
                name,
                size,
                means: vec![0.0; k],
                main_topics: Vec::new(),
                bars: Vec::new(),
            })
            .collect();
        let bars = BARS / groups.len();
        let _held = attempt.memory.hold(BARS * CELLS_IN_BAR * (8 * k + 48), "a sample of the cells")?;
        let mut samples = vec![(0, Vec::new(), vec![0.0; k]); groups.len()];
        let sample = |cell: usize, row: &[f64]| {
            let place = usize::from(of_cell[cell]);
            let (group, (seen, cells, squares)) = (&mut groups[place], &mut samples[place]);
            group.means.iter_mut().zip(row).for_each(|(mean, share)| *mean += share / group.size as f64);
            squares.iter_mut().zip(row).for_each(|(sum, share)| *sum += share * share);
            *seen += 1;
            if *seen * (bars * CELLS_IN_BAR).min(group.size) / group.size > cells.len() {
                cells.push(row.to_vec());
            }
        };
        each_cell(results, sample, attempt)?;
        let mut thresholds = vec![f64::INFINITY; k];
        for (group, (_, _, squares)) in groups.iter().zip(&samples) {
            for topic in main_topics(results.summary.used_topics(), squares, bars) {
                thresholds[topic] = thresholds[topic].min(LIKE_SHARE * group.means[topic]);
            }
        }
        for (group, (_, cells, _)) in groups.iter_mut().zip(samples) {
            group.set_bars(&thresholds, &cells, bars);
        }
        Ok(Self {
            by: labels.map(|labels| labels.column().unwrap_or("the supplied labels").to_owned()),
            groups,
        })
    }
}
