//! Samples and orders the cells of each group for a Structure plot.

use topicstream_exchange::factors;
use topicstream_exchange::table::TableReader;
use topicstream_store::Result;
use topicstream_store::output::kinds::{CELLS, L};

use crate::analysis::groups::Groups;
use crate::run::{Attempt, Labels, Results};

/// Bars in the plot: one to a pixel, and fewer for very many topics, which keeps the page small.
const BARS: usize = 1000;
const MOST_SEGMENTS: usize = 100_000;

pub struct Group {
    pub name: String,
    /// All its cells, of which `cells` is a sample.
    pub size: usize,
    pub cells: Vec<Vec<f64>>,
}

pub struct Structure {
    pub k: usize,
    /// What the cells are grouped by.
    pub by: String,
    pub groups: Vec<Group>,
}

fn largest(values: &[f64]) -> usize {
    (0..values.len()).max_by(|&a, &b| values[a].total_cmp(&values[b])).unwrap_or(0)
}

/// Calls `visit` with the number of each cell and its row of L.
fn each_cell(results: &Results, mut visit: impl FnMut(usize, &[f64]), attempt: &Attempt) -> Result<()> {
    let mut done = 0;
    factors::read(&results.file(L)?, |batch| {
        batch.values.chunks(batch.k).zip(done..).for_each(|(row, cell)| visit(cell, row));
        done += batch.values.len() / batch.k;
        attempt.watch.step("sampling cells", done, results.summary.header.data.cells)
    })
}

/// What the cells are grouped by, and the groups.
fn group(results: &Results, labels: Option<&Labels>, attempt: &Attempt) -> Result<(String, Groups)> {
    let cells = results.summary.header.data.cells;
    let table = results.file(CELLS)?;
    let sample =
        TableReader::open(&table)?.names().into_iter().find(|name| name == "sample").map(Labels::Annotation);
    let labels = labels.or(sample.as_ref());
    let _held = attempt
        .memory
        .hold(Groups::bytes(cells) + labels.map_or(0, |labels| labels.bytes(cells)), "grouping the cells")?;
    let Some(labels) = labels else {
        let topics: Vec<String> = (0..results.summary.k()).map(factors::topic_name).collect();
        let groups = Groups::read(cells, &|visit| {
            each_cell(results, |cell, row| visit(cell, &topics[largest(row)]), attempt)
        })?;
        return Ok(("their largest topic".to_owned(), groups));
    };
    let opened = labels.open(&table)?;
    let groups = Groups::read(cells, &|visit| {
        opened.each(|cell, label| {
            visit(cell, label);
            Ok(())
        })
    })?;
    Ok((labels.column().unwrap_or("the supplied labels").to_owned(), groups))
}

impl Structure {
    /// Groups by `labels`; by default by sample, or else by the largest topic.
    pub fn read(results: &Results, labels: Option<&Labels>, attempt: &Attempt) -> Result<Self> {
        let k = results.summary.k();
        let (by, Groups { groups, of_cell }) = group(results, labels, attempt)?;
        let mut groups: Vec<Group> =
            groups.into_iter().map(|(name, size)| Group { name, size, cells: Vec::new() }).collect();
        let bars = (BARS.min(MOST_SEGMENTS / k) / groups.len()).max(1);
        let mut seen = vec![0; groups.len()];
        let sample = |cell: usize, row: &[f64]| {
            let place = usize::from(of_cell[cell]);
            let group = &mut groups[place];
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
        Ok(Self { k, by, groups })
    }
}
