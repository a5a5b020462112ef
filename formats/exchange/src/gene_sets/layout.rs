//! Tells how a file lists its gene sets, and reads it that way.

use std::collections::HashSet;
use std::path::Path;

use indexmap::IndexSet;
use topicstream_store::digest::starts_with;
use topicstream_store::{Error, Result, listing};

use crate::headers;
use crate::table::{is_missing, parse_number};
use crate::text::{Records, TextRows, TextTable};

pub const REMEDY: &str = "give a GMT file, with a name, a description and the genes on each line, separated by \
    tabs; or a table with the columns gene_set and gene";
/// The layout is judged by about this many of the first fields.
const JUDGED_FIELDS: usize = 20_000;

/// Where the sets are. Sets in lines or columns start with their names, and have their genes from `first_gene` on.
pub enum Layout {
    Lines {
        first_gene: usize,
    },
    Columns {
        titles: usize,
        first_gene: usize,
    },
    /// A row for each gene of a set, after `skipped` rows.
    Long {
        skipped: usize,
        set: usize,
        gene: usize,
    },
}

/// All the rows of a file, with any header.
fn rows(path: &Path) -> Result<TextRows> {
    if starts_with(path, b"PAR1")? {
        let table = TextTable::open(path)?;
        let body = table.rows((0..table.header.len()).collect())?;
        return Ok(Box::new([Ok(table.header)].into_iter().chain(body)));
    }
    // A spreadsheet puts quotes around a whole field.
    let unquoted = |field: String| {
        field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map_or(field.clone(), str::to_owned)
    };
    let rows = Records::open_unquoted(path)?.into_rows();
    Ok(Box::new(rows.map(move |row| Ok(row?.into_iter().map(unquoted).collect()))))
}

/// Enrichr may add a weight after a comma.
fn without_weight(field: &str) -> &str {
    field.split(',').next().unwrap_or_default()
}

fn field(row: &[String], at: usize) -> &str {
    row.get(at).map_or("", String::as_str)
}

/// The share of the `fields` that are genes, of those that are not empty.
fn share_of_genes<'a>(fields: impl Iterator<Item = &'a str>, is_gene: &dyn Fn(&str) -> bool) -> f64 {
    let verdicts: Vec<bool> =
        fields.filter(|field| !field.is_empty()).map(|field| is_gene(without_weight(field))).collect();
    verdicts.iter().filter(|&&is_gene| is_gene).count() as f64 / verdicts.len().max(1) as f64
}

/// Where the genes start, given the first three entries of each set. The second is a description, unless it is a
/// gene about as often as the third is.
fn first_gene(openings: &[[&str; 3]], is_gene: &dyn Fn(&str) -> bool) -> usize {
    let seconds =
        openings.iter().filter(|[name, second, _]| second != name && !second.eq_ignore_ascii_case("na"));
    let second = share_of_genes(seconds.map(|opening| opening[1]), is_gene);
    let third = share_of_genes(openings.iter().map(|opening| opening[2]), is_gene);
    if second > third / 2.0 { 1 } else { 2 }
}

impl Layout {
    /// Judges the file at `path` by its headers, and by where it has names that pass `is_gene`.
    pub fn of(path: &Path, is_gene: &dyn Fn(&str) -> bool) -> Result<Self> {
        let mut fields = 0;
        let is_wanted = |row: &Result<Vec<String>>| {
            // No row counts for so much that fewer than ten are seen.
            fields += row.as_ref().map_or(0, |row| row.len().min(JUDGED_FIELDS / 10));
            fields <= JUDGED_FIELDS
        };
        let first_rows: Vec<Vec<String>> = rows(path)?.take_while(is_wanted).collect::<Result<_>>()?;
        let titles = first_rows.iter().position(|row| row.len() > 1).unwrap_or(0);
        let rows = &first_rows[titles..];
        let Some((top, body)) = rows.split_first() else { return Ok(Self::Lines { first_gene: 2 }) };
        let width = rows.iter().map(Vec::len).max().unwrap_or(0);
        let column = |at: usize| body.iter().map(move |row| field(row, at));

        // R leaves out the header of its row names.
        let shift = usize::from(body.iter().all(|row| row.len() == top.len() + 1));
        if let [Some(set), Some(gene)] = headers::MEMBERSHIP.map(|role| role.find(top))
            && width <= top.len() + shift
        {
            let is_negative = |weight| parse_number(weight).is_some_and(|weight| weight < 0.0);
            if headers::named(top, "weight").is_some_and(|at| column(at + shift).any(is_negative)) {
                log::warn!(
                    "{}: weights are not used, so genes with negative ones count as up too",
                    path.display()
                );
            }
            return Ok(Self::Long { skipped: titles + 1, set: set + shift, gene: gene + shift });
        }
        let openings: Vec<_> = rows.iter().map(|row| [0, 1, 2].map(|at| field(row, at))).collect();
        let lines = Self::Lines { first_gene: first_gene(&openings, is_gene) };
        if path.file_name().is_some_and(|name| {
            name.to_string_lossy().to_lowercase().split('.').skip(1).any(|end| end == "gmt")
        }) {
            if matches!(lines, Self::Lines { first_gene: 1 }) {
                log::warn!(
                    "{}: the second field of each set is taken for a gene, not a description",
                    path.display()
                );
            }
            return Ok(lines);
        }
        let distinct = |at: usize| column(at).collect::<HashSet<_>>().len();
        let repeats = |at: usize| {
            body.len() > 1 && column(at).all(|name| !name.is_empty()) && 2 * distinct(at) <= body.len()
        };
        if width == 2 && (repeats(0) || repeats(1)) {
            let set = usize::from(distinct(1) < distinct(0));
            return Ok(Self::Long { skipped: titles, set, gene: 1 - set });
        }
        if repeats(0) {
            let cause = format!("seems to have a row for each gene, but its first row is {}", listing(top));
            return Err(Error::input(path, cause, REMEDY));
        }
        let across = share_of_genes(top.iter().map(String::as_str), is_gene);
        let down = (0..top.len().min(2)).map(|at| share_of_genes(column(at), is_gene)).fold(1.0, f64::min);
        if across < down / 2.0 && width == top.len() {
            let opening = |at: usize| [0, 1, 2].map(|row| rows.get(row).map_or("", |row| field(row, at)));
            let openings: Vec<_> = (0..width).map(opening).collect();
            return Ok(Self::Columns { titles, first_gene: first_gene(&openings, is_gene) });
        }
        Ok(lines)
    }

    /// Calls `visit` with the number of a set and each of its genes. Returns the names of the sets.
    pub fn each_member(&self, path: &Path, mut visit: impl FnMut(usize, &str)) -> Result<Vec<String>> {
        let mut visit = |set: usize, field: &str| {
            if !is_missing(field) {
                visit(set, without_weight(field));
            }
        };
        let mut rows = rows(path)?;
        match *self {
            Self::Lines { first_gene } => {
                let mut names = Vec::new();
                for row in rows {
                    let mut row = row?;
                    // A line of one field is a title.
                    if row.len() > 1 {
                        row[first_gene..].iter().for_each(|gene| visit(names.len(), gene));
                        names.push(row.swap_remove(0));
                    }
                }
                Ok(names)
            }
            Self::Columns { titles, first_gene } => {
                let names = rows.nth(titles).transpose()?.unwrap_or_default();
                for row in rows.skip(first_gene - 1) {
                    row?.iter().take(names.len()).enumerate().for_each(|(set, gene)| visit(set, gene));
                }
                Ok(names)
            }
            Self::Long { skipped, set, gene } => {
                let mut names = IndexSet::new();
                for row in rows.skip(skipped) {
                    let row = row?;
                    let set = names.insert_full(field(&row, set).to_owned()).0;
                    field(&row, gene).split([';', ',']).for_each(|gene| visit(set, gene.trim()));
                }
                Ok(names.into_iter().collect())
            }
        }
    }
}
