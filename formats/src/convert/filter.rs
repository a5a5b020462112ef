//! Drops cells and features, in the order in which [`Filters`] lists its fields.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use regex::Regex;
use serde::Serialize;

use super::Notes;
use super::align::Selection;
use super::cells::full_name;
use crate::table::TableReader;
use crate::{Error, Result, Watch, text};

/// Which cells and features to keep.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Filters {
    /// A list of the only cells to keep.
    pub keep_cells: Option<PathBuf>,
    /// A list of cells to drop.
    pub drop_cells: Option<PathBuf>,
    /// The least total count of a cell.
    pub min_counts: Option<u64>,
    /// The fewest features detected in a cell.
    pub min_features: Option<u64>,
    /// A list of the only features to keep, by id or symbol.
    pub keep_features: Option<PathBuf>,
    /// A list of features to drop.
    pub drop_features: Option<PathBuf>,
    /// Regular expressions; a feature whose id or symbol starts with a match is dropped.
    pub drop_patterns: Vec<String>,
    /// The fewest cells in which a feature is detected.
    pub min_cells: Option<u64>,
    /// How many of the most variable features to keep.
    pub top_features: Option<usize>,
}

/// A list of names, to keep or to drop.
struct List<'a> {
    path: &'a Path,
    names: HashSet<String>,
    keeps: bool,
}

/// [`Filters`] with their lists read and their patterns compiled.
pub(super) struct Rules<'a> {
    filters: &'a Filters,
    cell_lists: Vec<List<'a>>,
    feature_lists: Vec<List<'a>>,
    patterns: Vec<Regex>,
}

impl Filters {
    pub(super) fn lists(&self) -> impl Iterator<Item = &Path> {
        [&self.keep_cells, &self.drop_cells, &self.keep_features, &self.drop_features]
            .into_iter()
            .filter_map(Option::as_deref)
    }

    pub(super) fn load<'a>(&'a self) -> Result<Rules<'a>> {
        let lists = |keep: &'a Option<PathBuf>, drop: &'a Option<PathBuf>| {
            let given = [(keep, true), (drop, false)]
                .into_iter()
                .filter_map(|(path, keeps)| Some((path.as_deref()?, keeps)));
            given
                .map(|(path, keeps)| {
                    Ok(List { path, names: text::read_list(path)?.into_iter().collect(), keeps })
                })
                .collect::<Result<_>>()
        };
        let compile = |pattern: &String| {
            Regex::new(pattern).map_err(|e| {
                Error::setting(format!("--drop-pattern: {e}"), "give a regular expression such as MT-")
            })
        };
        Ok(Rules {
            filters: self,
            cell_lists: lists(&self.keep_cells, &self.drop_cells)?,
            feature_lists: lists(&self.keep_features, &self.drop_features)?,
            patterns: self.drop_patterns.iter().map(compile).collect::<Result<_>>()?,
        })
    }
}

impl List<'_> {
    /// Which items stay, given the names that each goes by.
    fn judge<const N: usize>(
        &self,
        items: impl Iterator<Item = [String; N]>,
        notes: &mut Notes,
    ) -> Vec<bool> {
        let mut found = HashSet::new();
        let stays = |names: [String; N]| {
            let listed =
                names.iter().filter_map(|name| self.names.get(name)).map(|name| found.insert(name)).count();
            (listed > 0) == self.keeps
        };
        let keep = items.map(stays).collect();
        let mut unknown: Vec<&String> = self.names.iter().filter(|name| !found.contains(name)).collect();
        unknown.sort();
        if !unknown.is_empty() {
            notes.about(
                self.path,
                &format!("{} names match nothing: {}", unknown.len(), text::listing(&unknown)),
            );
        }
        keep
    }
}

/// Says what a filter drops, and refuses one that drops everything.
fn report(keep: &[bool], what: &str, filter: &str, notes: &mut Notes) -> Result<()> {
    let dropped = keep.iter().filter(|&&keep| !keep).count();
    if dropped == keep.len() {
        return Err(Error::setting(format!("{filter} leaves no {what}"), "loosen the filter"));
    }
    notes.add(format!("{filter} dropped {dropped} of {} {what}", keep.len()));
    Ok(())
}

/// The barcode and the full name of each selected cell.
fn cell_names(selection: &Selection) -> Result<Vec<[String; 2]>> {
    let (samples, mut names) = (selection.samples(), Vec::new());
    for (number, member) in selection.members.iter().enumerate() {
        let barcodes = TableReader::open(&member.part.cell_table())?.strings("cell")?;
        let both = |barcode: String| {
            [samples.as_ref().map_or(barcode.clone(), |s| full_name(&s[number], &barcode)), barcode]
        };
        names.extend(barcodes.into_iter().zip(&member.keep).filter(|cell| *cell.1).map(|cell| both(cell.0)));
    }
    Ok(names)
}

impl Rules<'_> {
    pub fn apply(&self, selection: &mut Selection, watch: &Watch, notes: &mut Notes) -> Result<()> {
        if selection.features.is_empty() {
            return Err(Error::setting("the inputs have no feature in common", "use --join union"));
        }
        self.filter_cells(selection, watch, notes)?;
        let mut retain =
            |selection: &mut Selection,
             filter: &str,
             judge: &dyn Fn(&Selection, &mut Notes) -> Result<Vec<bool>>| {
                let keep = judge(selection, notes)?;
                report(&keep, "features", filter, notes).map(|()| selection.retain_features(&keep))
            };
        for list in &self.feature_lists {
            retain(selection, &list.path.display().to_string(), &|selection, notes| {
                Ok(list.judge(
                    selection.features.iter().map(|f| [f.id.clone(), f.name.clone(), f.key().to_owned()]),
                    notes,
                ))
            })?;
        }
        for pattern in &self.patterns {
            let starts = |name: &str| pattern.find(name).is_some_and(|found| found.start() == 0);
            retain(selection, &format!("--drop-pattern {pattern}"), &|selection, _| {
                Ok(selection.features.iter().map(|f| !starts(&f.id) && !starts(&f.name)).collect())
            })?;
        }
        if let Some(least) = self.filters.min_cells {
            retain(selection, "--min-cells", &|selection, _| {
                let mut cells = vec![0; selection.features.len()];
                selection.scan("counting cells per feature", watch, |rows| {
                    rows.indices.iter().for_each(|&j| cells[j as usize] += 1);
                    Ok(())
                })?;
                Ok(cells.into_iter().map(|cells: u64| cells >= least).collect())
            })?;
        }
        if let Some(count) = self.filters.top_features {
            retain(selection, "--top-features", &|selection, _| most_variable(selection, count, watch))?;
        }
        Ok(())
    }

    fn filter_cells(&self, selection: &mut Selection, watch: &Watch, notes: &mut Notes) -> Result<()> {
        for list in &self.cell_lists {
            let keep = list.judge(cell_names(selection)?.into_iter(), notes);
            report(&keep, "cells", &list.path.display().to_string(), notes)?;
            selection.retain_cells(&keep);
        }
        let Filters { min_counts, min_features, .. } = *self.filters;
        if min_counts.or(min_features).is_some() {
            let passes = |(_, values): (&[u32], &[f64])| {
                values.len() as u64 >= min_features.unwrap_or(0)
                    && values.iter().sum::<f64>() >= min_counts.unwrap_or(0) as f64
            };
            let mut keep = Vec::new();
            selection.scan("counting per cell", watch, |rows| {
                keep.extend(rows.lines().map(passes));
                Ok(())
            })?;
            report(&keep, "cells", "--min-counts/--min-features", notes)?;
            selection.retain_cells(&keep);
        }
        Ok(())
    }
}

/// Marks the `count` features with the largest Poisson deviance from a constant share of each cell.
fn most_variable(selection: &Selection, count: usize, watch: &Watch) -> Result<Vec<bool>> {
    let features = selection.features.len();
    let (mut totals, mut deviance) = (vec![0.0; features], vec![0.0; features]);
    selection.scan("ranking features", watch, |rows| {
        for (indices, values) in rows.lines() {
            let size: f64 = values.iter().sum();
            for (&j, &x) in indices.iter().zip(values) {
                totals[j as usize] += x;
                deviance[j as usize] += x * (x / size).ln();
            }
        }
        Ok(())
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
