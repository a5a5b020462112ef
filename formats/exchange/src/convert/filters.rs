//! Drops cells and features, in the order in which [`Filters`] lists its fields.

use std::path::{Path, PathBuf};

use regex::Regex;
use topicstream_store::memory::Held;
use topicstream_store::{Error, Memory, Message, Result, Watch, listing, message, option};

use super::notes::Notes;
use super::recipe::Filters;
use super::selection::{DROPPED, Member, Selection};
use crate::names::{NameIndex, full_name};
use crate::table::TableReader;
use crate::text::Records;

/// What becomes of the cells or features that a list names.
#[derive(Clone, Copy, PartialEq)]
enum Listed {
    Stay,
    Go,
}

/// Calls `visit` with the number and the first field of each line of a list. Returns how many there are.
fn each_name(path: &Path, mut visit: impl FnMut(usize, &str)) -> Result<usize> {
    let mut records = Records::open_names(path)?;
    let mut count = 0;
    while let Some(record) = records.advance()? {
        visit(count, record.fields().next().unwrap_or_default());
        count += 1;
    }
    Ok(count)
}

/// Reads a mask over the `items` of a single input, of which `count` gives the number.
fn read_mask(
    path: &Path,
    selection: &Selection,
    items: &str,
    count: fn(&Member) -> usize,
) -> Result<Vec<bool>> {
    let mut mask = Vec::new();
    each_name(path, |_, line| mask.push(line == "1"))?;
    let cause = match &selection.members[..] {
        [member] if count(member) == mask.len() => return Ok(mask),
        [member] => format!("has {} values, but there are {} {items}", mask.len(), count(member)),
        _ => "is a mask, which cannot apply to several inputs".to_owned(),
    };
    Err(Error::input(path, cause, format!("give a value for each of the {items}, or their names")))
}

/// A list of names that is being applied.
struct List<'a> {
    path: &'a Path,
    listed: Listed,
    index: NameIndex,
    /// Which of its lines have matched.
    is_found: Vec<bool>,
    /// Which of the items so far stay.
    keep: Vec<bool>,
    _held: Held,
}

impl<'a> List<'a> {
    fn read(path: &'a Path, listed: Listed, memory: &Memory) -> Result<Self> {
        let count = each_name(path, |_, _| ())?;
        let _held = memory.hold(count * (NameIndex::BYTES_PER_NAME + 1), "a filter's list of names")?;
        let index =
            NameIndex::build(count, |add| each_name(path, |line, name| add(name, 0, line)).map(drop))?;
        Ok(Self { path, listed, index, is_found: vec![false; count], keep: Vec::new(), _held })
    }

    /// Judges the next item, which goes by `names`.
    fn judge(&mut self, names: &[&str]) {
        let mut is_listed = false;
        for line in names.iter().flat_map(|name| self.index.rows(name)) {
            self.is_found[line] = true;
            is_listed = true;
        }
        self.keep.push(is_listed == (self.listed == Listed::Stay));
    }

    /// Says which names matched nothing, and returns which items stay.
    fn finish(self, notes: &mut Notes) -> Result<Vec<bool>> {
        const SHOWN: usize = 12;
        let unknown = self.is_found.iter().filter(|&&found| !found).count();
        if unknown > 0 {
            let mut examples = Vec::new();
            each_name(self.path, |line, name| {
                if examples.len() < SHOWN && self.is_found.get(line) == Some(&false) {
                    examples.push(name.to_owned());
                }
            })?;
            let more = if unknown > SHOWN { " and more" } else { "" };
            notes.about(self.path, &format!("{unknown} names match nothing: {}{more}", listing(examples)));
        }
        Ok(self.keep)
    }
}

fn lists<'a>(
    keep: &'a Option<PathBuf>,
    drop: &'a Option<PathBuf>,
) -> impl Iterator<Item = (&'a Path, Listed)> {
    [(keep, Listed::Stay), (drop, Listed::Go)]
        .into_iter()
        .filter_map(|(path, listed)| Some((path.as_deref()?, listed)))
}

/// Says what a filter drops, and refuses one that drops everything. `items` is "cells" or "features",
/// and `why` completes "dropped 3 of 20 cells".
fn report(
    keep: &[bool],
    items: &str,
    why: &str,
    filter: impl Into<Message>,
    notes: &mut Notes,
) -> Result<()> {
    let dropped = keep.iter().filter(|&&keep| !keep).count();
    if dropped == keep.len() {
        return Err(Error::setting(message![filter, format!(" leaves no {items}")], "loosen the filter"));
    }
    notes.add(format!("dropped {dropped} of {} {items} {why}", keep.len()));
    Ok(())
}

/// [`Filters`] with their patterns compiled.
pub(super) struct Rules<'a> {
    filters: &'a Filters,
    patterns: Vec<Regex>,
}

impl<'a> Rules<'a> {
    pub fn new(filters: &'a Filters) -> Result<Self> {
        // A list that cannot be read should not come to light only after all the inputs have been.
        filters.lists().try_for_each(|list| each_name(list, |_, _| ()).map(drop))?;
        let compile = |pattern: &String| {
            let unusable = |e| message![option("drop_patterns"), format!(": {e}")];
            Regex::new(pattern)
                .map_err(|e| Error::setting(unusable(e), "give a regular expression such as MT-"))
        };
        Ok(Self { filters, patterns: filters.drop_patterns.iter().map(compile).collect::<Result<_>>()? })
    }

    /// `samples` names each input, or is empty if there is only one.
    pub fn apply(
        &self,
        selection: &mut Selection,
        samples: &[String],
        memory: &Memory,
        watch: &Watch,
        notes: &mut Notes,
    ) -> Result<()> {
        if selection.features == 0 {
            let remedy = message!["use ", option("join").set_to("Union")];
            return Err(Error::setting("the inputs have no feature in common", remedy));
        }
        if let Some(path) = &self.filters.cell_mask {
            let keep = read_mask(path, selection, "cells", |member| member.keep.len())?;
            report(&keep, "cells", "by a mask", path.display().to_string(), notes)?;
            selection.retain_cells(&keep);
        }
        for (path, listed) in lists(&self.filters.keep_cells, &self.filters.drop_cells) {
            let mut list = List::read(path, listed, memory)?;
            for (number, member) in selection.members.iter().enumerate() {
                watch.check()?;
                TableReader::open(&member.part.cell_table())?.each_text("cell", |cell, barcode| {
                    match samples.get(number) {
                        _ if !member.keep[cell] => {}
                        Some(sample) => list.judge(&[&full_name(sample, barcode), barcode]),
                        None => list.judge(&[barcode]),
                    }
                    Ok(())
                })?;
            }
            let keep = list.finish(notes)?;
            report(
                &keep,
                "cells",
                &format!("by the list {}", path.display()),
                path.display().to_string(),
                notes,
            )?;
            selection.retain_cells(&keep);
        }
        self.drop_small_cells(selection, watch, notes)?;
        self.filter_features(selection, memory, watch, notes)
    }

    fn drop_small_cells(&self, selection: &mut Selection, watch: &Watch, notes: &mut Notes) -> Result<()> {
        let Filters { min_counts, min_features, .. } = *self.filters;
        if min_counts.or(min_features).is_none() {
            return Ok(());
        }
        let passes = |(_, values): (&[u32], &[f64])| {
            values.len() as u64 >= min_features.unwrap_or(0)
                && values.iter().sum::<f64>() >= min_counts.unwrap_or(0) as f64
        };
        let mut keep = Vec::new();
        selection.scan("counting per cell", watch, |rows| keep.extend(rows.lines().map(passes)))?;
        let filter = message![option("min_counts"), " or ", option("min_features")];
        report(&keep, "cells", "with too few counts or features", filter, notes)?;
        selection.retain_cells(&keep);
        Ok(())
    }

    fn filter_features(
        &self,
        selection: &mut Selection,
        memory: &Memory,
        watch: &Watch,
        notes: &mut Notes,
    ) -> Result<()> {
        let _held = memory.hold(BYTES_PER_FEATURE * selection.features, "filtering the features")?;
        if let Some(path) = &self.filters.feature_mask {
            let mask = read_mask(path, selection, "features", |member| member.places.len())?;
            let verdicts = mask.into_iter().zip(&selection.members[0].places);
            let keep: Vec<bool> =
                verdicts.filter(|verdict| *verdict.1 != DROPPED).map(|verdict| verdict.0).collect();
            report(&keep, "features", "by a mask", path.display().to_string(), notes)?;
            selection.retain_features(&keep);
        }
        for (path, listed) in lists(&self.filters.keep_features, &self.filters.drop_features) {
            let mut list = List::read(path, listed, memory)?;
            selection.each_feature(|feature| {
                list.judge(&[feature.id, feature.name, feature.key()]);
                Ok(())
            })?;
            let keep = list.finish(notes)?;
            report(
                &keep,
                "features",
                &format!("by the list {}", path.display()),
                path.display().to_string(),
                notes,
            )?;
            selection.retain_features(&keep);
        }
        for pattern in &self.patterns {
            let starts = |name: &str| pattern.find(name).is_some_and(|found| found.start() == 0);
            let mut keep = Vec::new();
            selection.each_feature(|feature| {
                keep.push(!starts(feature.id) && !starts(feature.name));
                Ok(())
            })?;
            report(
                &keep,
                "features",
                &format!("that start with {pattern}"),
                option("drop_patterns").set_to(pattern),
                notes,
            )?;
            selection.retain_features(&keep);
        }
        if let Some(least) = self.filters.min_cells {
            let mut cells = vec![0u64; selection.features];
            selection.scan("counting cells per feature", watch, |rows| {
                rows.indices.iter().for_each(|&j| cells[j as usize] += 1);
            })?;
            let keep: Vec<bool> = cells.into_iter().map(|cells| cells >= least).collect();
            report(
                &keep,
                "features",
                &format!("found in fewer than {least} cells"),
                option("min_cells"),
                notes,
            )?;
            selection.retain_features(&keep);
        }
        if let Some(count) = self.filters.top_features {
            let keep = most_variable(selection, count, watch)?;
            report(&keep, "features", "as the least variable", option("top_features"), notes)?;
            selection.retain_features(&keep);
        }
        Ok(())
    }
}

/// The most that a filter holds for each feature: two sums, a rank, and room to sort.
const BYTES_PER_FEATURE: usize = 32;

/// Marks the `count` features with the largest Poisson deviance from a constant share of each cell.
fn most_variable(selection: &Selection, count: usize, watch: &Watch) -> Result<Vec<bool>> {
    let features = selection.features;
    let mut totals = vec![0.0; features];
    let mut deviance = vec![0.0; features];
    selection.scan("ranking features", watch, |rows| {
        for (indices, values) in rows.lines() {
            let size: f64 = values.iter().sum();
            for (&j, &x) in indices.iter().zip(values) {
                totals[j as usize] += x;
                deviance[j as usize] += x * (x / size).ln();
            }
        }
    })?;
    let all: f64 = totals.iter().sum();
    deviance
        .iter_mut()
        .zip(&totals)
        .filter(|f| *f.1 > 0.0)
        .for_each(|(d, total)| *d -= total * (total / all).ln());
    let mut order: Vec<usize> = (0..features).collect();
    order.sort_by(|&a, &b| deviance[b].total_cmp(&deviance[a]));
    let mut keep = vec![false; features];
    order.into_iter().take(count).for_each(|j| keep[j] = true);
    Ok(keep)
}
