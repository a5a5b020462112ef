//! Which cells of two lists are the same.

use std::path::Path;

use topicstream_store::{Error, Result, listing};

use super::{NAMELESS, Pairs, Places, Sorted, key_of, require_names, require_some};
use crate::headers;
use crate::names::{NameKey, full_name};
use crate::table::TableReader;
use crate::text::TextTable;

/// The columns of a table that name its cells.
#[derive(Clone, Copy)]
pub struct Naming {
    pub names: usize,
    /// The column of samples, if the names are only barcodes.
    pub samples: Option<usize>,
}

impl Naming {
    const FIRST_COLUMN: Self = Self { names: 0, samples: None };

    /// The name of the cell in each row of `table`, and its values in the columns `more`.
    fn rows(
        self,
        table: &TextTable,
        more: &[usize],
    ) -> Result<impl Iterator<Item = Result<(String, Vec<String>)>> + use<>> {
        let rows = table.rows([more, self.samples.as_slice(), &[self.names]].concat())?;
        Ok(rows.map(move |row| {
            let mut row = row?;
            let name = row.pop().unwrap_or_default();
            let sample = row.pop_if(|_| self.samples.is_some());
            Ok((sample.map_or_else(|| name.clone(), |sample| full_name(&sample, &name)), row))
        }))
    }
}

/// The key of a name together with its samples. One tool's sample 1 is another's 1.0.
fn key_with(name: String, samples: &[String]) -> NameKey {
    let plain = |sample: &str| sample.parse::<f64>().map_or(sample.to_owned(), |number| number.to_string());
    if name.is_empty() {
        NAMELESS
    } else {
        key_of(&samples.iter().fold(name, |text, sample| text + "\0" + &plain(sample)))
    }
}

/// The cells of a fit or a store, and the rows of another table that have one of their names. Its other rows are
/// never held, so that a table of a whole atlas can label a few cells.
struct Lists<'a> {
    known: TextTable,
    given: &'a TextTable,
    naming: Naming,
    /// The numbers of those rows.
    rows: Vec<u32>,
    /// The keys of the names alone, in each list.
    names: [Vec<NameKey>; 2],
}

/// The places of a column in the known table and in the given one.
type SharedColumn = (usize, usize);

impl<'a> Lists<'a> {
    fn read(known: &Path, given: &'a TextTable, naming: Naming) -> Result<Self> {
        let known = TextTable::open(known)?;
        let known_names = Naming::FIRST_COLUMN.rows(&known, &[])?.map(|row| Ok(key_of(&row?.0)));
        let mut names = [known_names.collect::<Result<Vec<_>>>()?, Vec::new()];
        let sorted = Sorted::of(&names[0], |_| true);
        let mut rows = Vec::new();
        for (row, number) in naming.rows(given, &[])?.zip(0..) {
            let name = key_of(&row?.0);
            if !sorted.with(name).is_empty() {
                rows.push(number);
                names[1].push(name);
            }
        }
        Ok(Self { known, given, naming, rows, names })
    }

    /// The columns of samples that both tables have, apart from any that is `skipped` in the given one.
    fn shared_samples(&self, skipped: Option<usize>) -> Vec<SharedColumn> {
        let is_sample = |&(at, name): &(usize, &String)| headers::SAMPLE.fits(name) && Some(at) != skipped;
        let samples = self.given.header.iter().enumerate().filter(is_sample);
        samples.filter_map(|(at, name)| Some((self.known.named(name)?, at))).collect()
    }

    /// The keys of the names together with these samples, in each list.
    fn keys(&self, samples: &[SharedColumn]) -> Result<[Vec<NameKey>; 2]> {
        let (known_samples, given_samples): (Vec<usize>, Vec<usize>) = samples.iter().copied().unzip();
        let key = |row: Result<(String, Vec<String>)>| row.map(|(name, samples)| key_with(name, &samples));
        let given = self.naming.rows(self.given, &given_samples)?.zip(0..);
        Ok([
            Naming::FIRST_COLUMN.rows(&self.known, &known_samples)?.map(key).collect::<Result<_>>()?,
            given
                .filter(|row| self.rows.binary_search(&row.1).is_ok())
                .map(|row| key(row.0))
                .collect::<Result<_>>()?,
        ])
    }

    fn paired_by([known, given]: &[Vec<NameKey>; 2]) -> Pairs {
        let mut pairs = Pairs::new(known.len(), given.len());
        pairs.add(known, given, |_, _| true);
        pairs
    }

    fn doubtful(&self, pairs: &Pairs) -> Option<usize> {
        pairs.doubtful(&self.names[0], &self.names[1], |_, _| true)
    }

    /// Pairs by name, and if that leaves a doubt by name and sample. `labels` is a column that is being read as
    /// labels. It may have been corrected, so it serves as a sample only if the other columns are not enough.
    fn pairs(&self, labels: Option<usize>) -> Result<Pairs> {
        let by_name = Self::paired_by(&self.names);
        let mut evidence = vec![self.shared_samples(labels), self.shared_samples(None)];
        evidence.dedup();
        for samples in
            evidence.iter().filter(|samples| !samples.is_empty() && self.doubtful(&by_name).is_some())
        {
            let by_sample = Self::paired_by(&self.keys(samples)?);
            if self.doubtful(&by_sample).is_none() {
                return Ok(by_sample);
            }
        }
        Ok(by_name)
    }

    fn refuse_repeats(&self, pairs: &Pairs) -> Result<()> {
        let Some(row) = self.doubtful(pairs) else { return Ok(()) };
        let name = self
            .naming
            .rows(self.given, &[])?
            .nth(self.rows[row] as usize)
            .transpose()?
            .unwrap_or_default()
            .0;
        let cause =
            format!("the cell name {name:?} repeats, and no column of samples tells which cell is meant");
        let remedy =
            "make the names unique before fitting, or give both the same column of samples or batches";
        Err(Error::input(&self.given.path, cause, remedy))
    }

    /// Says so if some paired cells differ in every column of samples. Barcodes recur from one sample to the next.
    fn contradiction(&self, pairs: &Pairs, labels: Option<usize>) -> Result<Option<String>> {
        let samples = self.shared_samples(labels);
        let mut differs: Vec<bool> =
            pairs.places.iter().map(|place| place.is_some() && !samples.is_empty()).collect();
        for &sample in &samples {
            let [known, given] = self.keys(&[sample])?;
            for ((differs, place), key) in differs.iter_mut().zip(&pairs.places).zip(given) {
                *differs &= place.is_some_and(|place| known[place as usize] != key);
            }
        }
        let count = differs.iter().filter(|&&differs| differs).count();
        let columns = listing(samples.iter().map(|sample| &self.given.header[sample.1]));
        Ok((count > 0).then(|| format!("{count} cells have the names of fitted cells but other values in {columns}, and may be other cells")))
    }

    /// The number of each paired row of the given table, and its cell.
    fn listed(&self, pairs: Pairs) -> Vec<(u32, u32)> {
        self.rows.iter().zip(pairs.places).filter_map(|(&row, place)| Some((row, place?))).collect()
    }
}

/// The rows of a user's table that list cells of the table `known`, each with its cell. `labels` is the column that
/// is being read. Several rows may list one cell, and the caller checks that they agree.
pub fn listed_cells(
    known: &Path,
    given: &TextTable,
    naming: Naming,
    labels: usize,
) -> Result<Vec<(u32, u32)>> {
    let lists = Lists::read(known, given, naming)?;
    let mut pairs = lists.pairs(Some(labels))?;
    let unpaired = pairs.unpaired(&lists.names[0]);
    let all = Sorted::of(&lists.names[0], |_| true);
    for (place, &name) in pairs.places.iter_mut().zip(&lists.names[1]) {
        if let ([(_, only)], [_]) = (unpaired.with(name), all.with(name)) {
            *place = Some(*only);
        }
    }
    lists.refuse_repeats(&pairs)?;
    lists
        .contradiction(&pairs, Some(labels))?
        .inspect(|doubt| log::warn!("{}: {doubt}", given.path.display()));
    Ok(lists.listed(pairs))
}

/// The place of each cell of the table `given` in the table `known`. Both are tables that a conversion wrote.
pub fn cell_places(known: &Path, given: &Path) -> Result<Places> {
    require_names(known, given, "cells")?;
    let table = TextTable::open(given)?;
    let lists = Lists::read(known, &table, Naming::FIRST_COLUMN)?;
    let pairs = lists.pairs(None)?;
    lists.refuse_repeats(&pairs)?;
    if let Some(doubt) = lists.contradiction(&pairs, None)? {
        return Err(Error::input(
            given,
            doubt,
            "project the topics on other cells; for the same cells, leave out or restore those columns",
        ));
    }
    let sorted = Sorted::of(&lists.names[0], |_| true);
    let has_spare_namesake = lists.names[0]
        .iter()
        .zip(&pairs.is_taken)
        .any(|(&name, is_taken)| !is_taken && sorted.with(name).len() > 1);
    let given_table = TableReader::open(given)?;
    let mut places = vec![None; given_table.rows()];
    lists.listed(pairs).into_iter().for_each(|(row, cell)| places[row as usize] = Some(cell));
    if let Some(row) = places.iter().position(Option::is_none).filter(|_| has_spare_namesake) {
        let name = given_table.name_at(row)?;
        let cause = format!("the fit's cell names repeat, and {name:?} may be one of them under a new name");
        return Err(Error::input(given, cause, "make the names unique before fitting"));
    }
    require_some(places, known, given, "cells")
}
