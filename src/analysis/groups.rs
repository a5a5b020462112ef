//! Sorts the cells into a few groups by their labels, in memory that does not depend on the labels' text.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use topicstream_exchange::names;
use topicstream_store::Result;

/// A plot cannot tell more groups apart.
pub const MOST_GROUPS: usize = 40;
/// A numeric label with more values than there are groups is cut into this many quantiles.
const BINS: usize = 5;
const UNLABELLED: &str = "(no label)";

/// Calls its argument with the number and the label of each cell that has one.
pub type EachLabel<'a> = &'a dyn Fn(&mut dyn FnMut(usize, &str)) -> Result<()>;

pub struct Groups {
    /// The name of each group, and its number of cells.
    pub groups: Vec<(String, usize)>,
    /// The group of each cell.
    pub of_cell: Vec<u8>,
}

/// Sorts names so that numbers in them count as numbers.
fn natural_order(a: &str, b: &str) -> Ordering {
    fn key(name: &str) -> (&str, f64) {
        let (stem, rest) =
            name.split_at(name.find(|c: char| c.is_ascii_digit() || c == '-').unwrap_or(name.len()));
        (stem, rest.split(' ').next().and_then(|number| number.parse().ok()).unwrap_or(f64::INFINITY))
    }
    key(a).0.cmp(key(b).0).then(key(a).1.total_cmp(&key(b).1)).then(a.cmp(b))
}

/// A hash of a label that is never 0, which stands for no label.
fn key(label: &str) -> u64 {
    let [high, low, _] = names::key(label);
    u64::from(high) << 32 | u64::from(low) | 1
}

/// The most frequent keys, and how many distinct ones there are. If not all can have a group, one
/// place is left for the rest.
fn most_frequent(keys: &[u64]) -> (Vec<u64>, usize) {
    let mut sorted = keys.to_vec();
    sorted.sort_unstable();
    let mut top = BinaryHeap::new();
    let mut distinct = 0;
    for same in sorted.chunk_by(|a, b| a == b) {
        distinct += 1;
        top.push(Reverse((same.len(), same[0])));
        if distinct > MOST_GROUPS {
            top.pop();
        }
    }
    if distinct > MOST_GROUPS {
        top.pop();
    }
    (top.into_iter().map(|entry| entry.0.1).collect(), distinct)
}

impl Groups {
    pub fn bytes(cells: usize) -> usize {
        (2 * size_of::<u64>() + 1) * cells
    }

    /// Keeps the groups that have cells.
    fn new(names: Vec<String>, mut of_cell: Vec<u8>) -> Self {
        let mut groups: Vec<(String, usize)> = names.into_iter().map(|name| (name, 0)).collect();
        of_cell.iter().for_each(|&group| groups[usize::from(group)].1 += 1);
        let places: Vec<u8> =
            (0..groups.len()).map(|group| groups[..group].iter().filter(|g| g.1 > 0).count() as u8).collect();
        of_cell.iter_mut().for_each(|group| *group = places[usize::from(*group)]);
        groups.retain(|group| group.1 > 0);
        Self { groups, of_cell }
    }

    /// Groups `cells` cells by label. The rarest labels share a group, or numbers are cut into quantiles.
    pub fn read(cells: usize, each: EachLabel) -> Result<Self> {
        let mut keys = vec![0; cells];
        let mut are_numbers = true;
        each(&mut |cell, label| {
            keys[cell] = key(label);
            are_numbers = are_numbers && label.parse::<f64>().is_ok();
        })?;
        let (top, distinct) = most_frequent(&keys);
        if are_numbers && distinct > MOST_GROUPS {
            drop(keys);
            return Self::by_quantile(cells, each);
        }
        let mut named: Vec<(String, u64)> = top.into_iter().map(|key| (String::new(), key)).collect();
        each(&mut |cell, label| {
            if let Some(group) = named.iter_mut().find(|group| group.1 == keys[cell] && group.0.is_empty()) {
                group.0 = label.to_owned();
            }
        })?;
        named.sort_by(|a, b| natural_order(&a.0, &b.0));
        let of_cell = keys
            .iter()
            .map(|key| named.iter().position(|group| group.1 == *key).unwrap_or(named.len()) as u8)
            .collect();
        let others = format!("{} others", distinct - named.len());
        let names = named.into_iter().map(|(name, key)| if key == 0 { UNLABELLED.to_owned() } else { name });
        Ok(Self::new(names.chain([others]).collect(), of_cell))
    }

    fn by_quantile(cells: usize, each: EachLabel) -> Result<Self> {
        let mut numbers = vec![f64::NAN; cells];
        each(&mut |cell, label| numbers[cell] = label.parse().unwrap_or(f64::NAN))?;
        let mut sorted: Vec<f64> = numbers.iter().copied().filter(|number| number.is_finite()).collect();
        sorted.sort_unstable_by(f64::total_cmp);
        let edge =
            |bin: usize| sorted.get(bin * sorted.len().saturating_sub(1) / BINS).copied().unwrap_or(0.0);
        let edges: Vec<f64> = (0..=BINS).map(edge).collect();
        let short = |edge: f64| format!("{edge:.3e}").parse::<f64>().unwrap_or(edge);
        let names = edges.windows(2).map(|pair| format!("{} to {}", short(pair[0]), short(pair[1])));
        let bin = |&number: &f64| if number.is_finite() { edges[1..BINS].partition_point(|&edge| edge < number) } else { BINS } as u8;
        Ok(Self::new(names.chain([UNLABELLED.to_owned()]).collect(), numbers.iter().map(bin).collect()))
    }
}
