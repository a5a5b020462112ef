//! Groups the cells, and samples and orders them for a Structure plot.

use std::collections::HashMap;
use std::path::Path;

use topicstream_formats::store::CELLS;
use topicstream_formats::table::TableReader;
use topicstream_formats::text_table::TextTable;
use topicstream_formats::{Result, Watch, factors};

use crate::fit::results::{L, Results};

/// Bars in the plot: one to a pixel, and fewer for very many topics.
const BARS: usize = 1000;
const MOST_SEGMENTS: usize = 100_000;
const MOST_GROUPS: usize = 40;
/// A numeric annotation with more values than there are groups is cut into this many quantiles.
const BINS: usize = 5;
const UNLABELLED: &str = "(no label)";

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

/// What the cells are grouped by, and each cell's label.
fn labels(results: &Results, table: Option<&Path>, column: Option<&str>) -> Result<(String, Vec<String>)> {
    let cells = TableReader::open(&results.file(CELLS)?)?;
    if let Some(path) = table {
        let table = TextTable::read(path)?;
        let labels = table
            .lookup(&cells.strings("cell")?, column)?
            .into_iter()
            .map(|label| label.unwrap_or_default().to_owned());
        return Ok((column.unwrap_or("the supplied labels").to_owned(), labels.collect()));
    }
    if let Some(column) = column.or(cells.names().iter().any(|name| name == "sample").then_some("sample")) {
        return Ok((column.to_owned(), cells.strings(column)?));
    }
    let mut labels = Vec::new();
    factors::read(&results.file(L)?, |batch| {
        labels.extend(batch.values.chunks(batch.k).map(|cell| factors::topic_name(largest(cell))));
        Ok(())
    })?;
    Ok(("their largest topic".to_owned(), labels))
}

fn tally(labels: &[String]) -> HashMap<&str, usize> {
    let mut sizes = HashMap::new();
    labels.iter().for_each(|label| *sizes.entry(label.as_str()).or_default() += 1);
    sizes
}

/// Replaces many distinct numbers by the quantile that each falls in.
fn bin_numbers(labels: &mut [String]) {
    let numbers: Option<Vec<f64>> =
        labels.iter().filter(|label| !label.is_empty()).map(|label| label.parse().ok()).collect();
    let Some(mut numbers) = numbers.filter(|_| tally(labels).len() > MOST_GROUPS) else { return };
    numbers.retain(|number| number.is_finite());
    numbers.sort_by(f64::total_cmp);
    let edges: Vec<f64> = (0..=BINS).map(|bin| numbers[bin * (numbers.len() - 1) / BINS]).collect();
    let short = |edge: f64| format!("{edge:.3e}").parse::<f64>().unwrap_or(edge);
    for label in labels {
        let bin = label
            .parse()
            .ok()
            .filter(|n: &f64| n.is_finite())
            .map(|n| edges[1..BINS].partition_point(|&edge| edge < n));
        *label =
            bin.map_or(String::new(), |bin| format!("{} to {}", short(edges[bin]), short(edges[bin + 1])));
    }
}

/// Sorts names so that numbers in them count as numbers.
fn natural_order(a: &str, b: &str) -> std::cmp::Ordering {
    let key = |name: &str| {
        let (stem, rest) =
            name.split_at(name.find(|c: char| c.is_ascii_digit() || c == '-').unwrap_or(name.len()));
        (
            stem.to_owned(),
            rest.split(' ').next().and_then(|number| number.parse().ok()).unwrap_or(f64::INFINITY),
        )
    };
    let (a_key, b_key): ((String, f64), _) = (key(a), key(b));
    a_key.0.cmp(&b_key.0).then(a_key.1.total_cmp(&b_key.1)).then(a.cmp(b))
}

impl Structure {
    /// Groups by `column` of `table`, or of the cells' annotations; by default by sample or topic.
    pub fn read(
        results: &Results,
        table: Option<&Path>,
        column: Option<&str>,
        watch: &Watch,
    ) -> Result<Self> {
        let (k, (by, mut labels)) = (results.summary.settings.k, labels(results, table, column)?);
        bin_numbers(&mut labels);
        let mut sizes: Vec<(&str, usize)> = tally(&labels).into_iter().collect();
        sizes.sort_by_key(|&(name, size)| (std::cmp::Reverse(size), name));
        let rest = sizes.split_off(if sizes.len() > MOST_GROUPS { MOST_GROUPS - 1 } else { sizes.len() });
        sizes.sort_by(|a, b| natural_order(a.0, b.0));
        let places: HashMap<&str, usize> =
            sizes.iter().enumerate().map(|(place, group)| (group.0, place)).collect();
        let group = |name: &str, size| Group {
            name: if name.is_empty() { UNLABELLED } else { name }.to_owned(),
            size,
            cells: Vec::new(),
        };
        let mut groups: Vec<Group> = sizes.iter().map(|&(name, size)| group(name, size)).collect();
        groups.extend(
            (!rest.is_empty())
                .then(|| group(&format!("{} others", rest.len()), rest.iter().map(|g| g.1).sum())),
        );
        let (bars, mut seen, mut done) =
            ((BARS.min(MOST_SEGMENTS / k) / groups.len()).max(1), vec![0; groups.len()], 0);
        factors::read(&results.file(L)?, |batch| {
            for (cell, label) in batch.values.chunks(k).zip(&labels[done..]) {
                let place = places.get(label.as_str()).copied().unwrap_or(places.len());
                let group = &mut groups[place];
                seen[place] += 1;
                if seen[place] * bars.min(group.size) / group.size > group.cells.len() {
                    group.cells.push(cell.to_vec());
                }
            }
            done += batch.values.len() / k;
            watch.step("sampling cells", done, labels.len())
        })?;
        for group in &mut groups {
            group
                .cells
                .sort_by(|a, b| largest(a).cmp(&largest(b)).then(b[largest(b)].total_cmp(&a[largest(a)])));
        }
        Ok(Self { k, by, groups })
    }
}
