//! Published tables of gene programs, such as cNMF's spectra, with the programs in rows or in columns.

use std::path::Path;

use topicstream_store::memory::Held;
use topicstream_store::{Error, Memory, Result, listing};

use crate::factors::parse_topic;
use crate::headers;
use crate::read::evidence;
use crate::table::{is_missing, parse_number};
use crate::text::TextTable;

/// A string takes about this much besides its text.
const BYTES_PER_NAME: usize = 40;
/// Names are judged by this many of the first.
const JUDGED_NAMES: usize = 200;

/// Some programs, in memory.
pub struct Programs {
    /// The name of each.
    pub names: Vec<String>,
    /// The id and the symbol of each feature.
    pub features: Vec<[String; 2]>,
    /// A weight for each program, feature after feature. All are finite and not negative.
    pub weights: Vec<f64>,
    /// Their share of the budget.
    pub held: Held,
}

/// What a column holds.
#[derive(Clone, Default)]
struct Contents {
    has_numbers: bool,
    has_text: bool,
    has_fractions: bool,
    /// Whether a value is missing, or after the first is 0 or the same as the one before. No id or coordinate is.
    has_zeros_or_ties: bool,
    largest: f64,
    last: f64,
    first_texts: Vec<String>,
    text_bytes: usize,
}

impl Contents {
    /// Those of each column, and the number of rows.
    fn of_all(table: &TextTable) -> Result<(Vec<Self>, usize)> {
        let mut all = vec![Self::default(); table.header.len()];
        let mut rows = 0;
        for row in table.rows((0..all.len()).collect())? {
            all.iter_mut().zip(row?).for_each(|(column, field)| column.add(field, rows));
            rows += 1;
        }
        Ok((all, rows))
    }

    fn add(&mut self, field: String, row: usize) {
        self.text_bytes += field.len();
        if let Some(number) = parse_number(&field).filter(|number| number.is_finite()) {
            self.has_numbers = true;
            self.has_fractions |= number.fract() != 0.0;
            self.has_zeros_or_ties |= row > 0 && (number == 0.0 || number == self.last);
            self.largest = self.largest.max(number);
            self.last = number;
        } else if is_missing(&field) {
            self.has_zeros_or_ties = true;
        } else {
            self.has_text = true;
            if self.first_texts.len() < JUDGED_NAMES {
                self.first_texts.push(field);
            }
        }
    }

    fn is_text(&self) -> bool {
        self.has_text && !self.has_numbers
    }
}

/// Whether a column of numbers describes the features. Its header is not enough, since "GC" may be a program too.
fn describes_features(header: &str, contents: &Contents) -> bool {
    let last_word = header.rsplit(|c: char| !c.is_alphanumeric()).next().unwrap_or_default().to_lowercase();
    let is_named_so = header.is_empty()
        || ["id", "ids", "rank", "position", "pos", "start", "end"].contains(&last_word.as_str())
        || evidence::describes_features(header)
        || headers::FEATURE_ID.fits(header);
    is_named_so && !contents.has_fractions && contents.largest > 1.0
}

/// The parts that the columns of a table play.
struct Roles {
    /// The columns of the rows' ids and of their symbols, which may be the same.
    names: [usize; 2],
    weights: Vec<usize>,
    are_rows_features: bool,
}

impl Roles {
    fn of(TextTable { path, header, .. }: &TextTable, columns: &[Contents], rows: usize) -> Result<Self> {
        let named = |places: &[usize]| places.iter().map(|&at| header[at].as_str()).collect::<Vec<_>>();
        // A column of names may hold some numbers, such as symbols that a spreadsheet has taken for dates.
        let may_name = |&at: &usize| {
            let is_headed = columns[at].has_text && evidence::heads_names(&header[at]);
            is_headed || (columns[at].is_text() && !evidence::describes_features(&header[at]))
        };
        let texts: Vec<usize> = (0..header.len()).filter(may_name).collect();
        let find = |role: headers::Role| role.find(named(&texts)).map(|at| texts[at]);
        let symbols = find(headers::SYMBOL).or(find(headers::FEATURE));
        let first = texts.first().copied();
        let headed_first = first.filter(|&at| evidence::heads_names(&header[at]) && Some(at) != symbols);
        // Numbers such as Entrez ids can be the names too, unless they only count the rows.
        let is_id =
            |header: &str| evidence::heads_names(header) || headers::plain(header).starts_with("entrez");
        let numeric_first =
            (is_id(&header[0]) && !columns[0].has_text && columns[0].largest > rows as f64).then_some(0);
        let ids = numeric_first
            .filter(|_| find(headers::FEATURE_ID).is_none())
            .or(headed_first)
            .or(find(headers::FEATURE_ID))
            .or(symbols)
            .or(first)
            .unwrap_or(0);
        let mut weights: Vec<usize> = (0..header.len())
            .filter(|at| *at != ids && !texts.contains(at) && !columns[*at].is_text())
            .collect();

        let is_fraction = |field: &String| parse_number(field).is_some_and(|number| number.fract() != 0.0);
        if rows == 0
            || weights.is_empty()
            || header.iter().any(is_fraction)
            || (texts.is_empty() && columns[0].has_fractions)
        {
            let remedy = "give a run, or a table of numbers with a header and a column of names";
            return Err(Error::input(path, "is not a table of programs", remedy));
        }
        let are_topics =
            |names: &[&str]| !names.is_empty() && names.iter().all(|name| parse_topic(name).is_some());
        let row_names: Vec<&str> = columns[ids].first_texts.iter().map(String::as_str).collect();
        let evidence = |features: &[&str], programs: &[&str]| {
            2 * u8::from(are_topics(programs)) + u8::from(evidence::are_genes(features))
        };
        let column_names = named(&weights);
        // Without evidence from the names, the longer side is that of the features.
        let are_rows_features = (evidence(&row_names, &column_names), rows)
            >= (evidence(&column_names, &row_names), weights.len());
        if are_rows_features {
            let others: Vec<usize> =
                weights.extract_if(.., |at| describes_features(&header[*at], &columns[*at])).collect();
            if others.iter().any(|&at| !header[at].is_empty()) {
                log::warn!(
                    "{}: the columns {} are taken for ids or coordinates, not programs",
                    path.display(),
                    listing(named(&others))
                );
            }
            let is_like_ids = |at: &&usize| !columns[**at].has_fractions && !columns[**at].has_zeros_or_ties;
            let odd = weights
                .iter()
                .find(is_like_ids)
                .filter(|_| weights.iter().any(|&at| columns[at].has_fractions));
            if let Some(&at) = odd.or(others.first().filter(|_| weights.is_empty())) {
                let cause =
                    format!("the column {:?} seems to hold ids or coordinates, not a program", header[at]);
                return Err(Error::input(path, cause, "leave only the features' names and the programs"));
            }
        }
        Ok(Self { names: [ids, symbols.unwrap_or(ids)], weights, are_rows_features })
    }
}

/// Calls numbered programs as topics are called, each with its own number.
fn named_as_topics(names: Vec<String>) -> Vec<String> {
    names
        .into_iter()
        .map(|name| if name.parse::<usize>().is_ok() { format!("k{name}") } else { name })
        .collect()
}

impl Programs {
    /// Reads a table with a header and a column of names.
    pub fn read(path: &Path, memory: &Memory) -> Result<Self> {
        let table = TextTable::of_labels(path)?;
        let header = &table.header;
        let (columns, rows) = Contents::of_all(&table)?;
        let Roles { names, weights, are_rows_features } = Roles::of(&table, &columns, rows)?;
        let header_bytes: usize = header.iter().map(|name| name.len() + BYTES_PER_NAME).sum();
        let name_bytes: usize = names.iter().map(|&at| columns[at].text_bytes + rows * BYTES_PER_NAME).sum();
        // The weights may be copied once.
        let held = memory.hold(
            3 * header_bytes + name_bytes + 2 * rows * weights.len() * size_of::<f64>(),
            "the table of programs",
        )?;
        let mut row_names = Vec::with_capacity(rows);
        let mut values = Vec::with_capacity(rows * weights.len());
        for row in table.rows((0..header.len()).collect())? {
            let row = row?;
            for &at in &weights {
                let cause = || {
                    format!(
                        "row {:?}, column {:?} is {:?}, which is no weight",
                        row[names[0]], header[at], row[at]
                    )
                };
                let remedy = "give weights that are not negative; of cNMF's tables, take gene_spectra_tpm";
                let weight = parse_number(&row[at]).filter(|weight| (0.0..1e100).contains(weight));
                values.push(weight.ok_or_else(|| Error::input(path, cause(), remedy))?);
            }
            row_names.push(names.map(|at| row[at].clone()));
        }
        let columns = weights.iter().map(|&at| header[at].clone());
        if are_rows_features {
            return Ok(Self {
                names: named_as_topics(columns.collect()),
                features: row_names,
                weights: values,
                held,
            });
        }
        Ok(Self {
            weights: (0..weights.len())
                .flat_map(|feature| values.iter().skip(feature).step_by(weights.len()).copied())
                .collect(),
            names: named_as_topics(row_names.into_iter().map(|[name, _]| name).collect()),
            features: columns.map(|id| [id.clone(), id]).collect(),
            held,
        })
    }
}
