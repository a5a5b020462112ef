//! Published tables of gene programs, such as cNMF's spectra, with the programs in rows or in columns.

use std::path::Path;

use topicstream_store::memory::Held;
use topicstream_store::{Error, Memory, Result};

use crate::headers;
use crate::table::parse_number;
use crate::text::TextTable;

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

impl Programs {
    /// Reads a table with a header and a first column of names. The longer side is taken for the features.
    pub fn read(path: &Path, memory: &Memory) -> Result<Self> {
        let table = TextTable::of_labels(path)?;
        let header = &table.header;
        let mut rows = table.rows((0..header.len()).collect())?.peekable();
        let first = rows.peek().cloned().transpose()?.unwrap_or_default();
        let is_about_features = |name| {
            [headers::SYMBOL, headers::FEATURE, headers::FEATURE_ID].iter().any(|role| role.fits(name))
        };
        let (numeric, texts): (Vec<usize>, Vec<usize>) = (1..first.len())
            .partition(|&at| parse_number(&first[at]).is_some() || !is_about_features(&header[at]));
        let is_weight = |field: &String| parse_number(field).is_some_and(|number| number.fract() != 0.0);
        if numeric.is_empty() || header.iter().any(is_weight) || is_weight(&first[0]) {
            return Err(Error::input(
                path,
                "is not a table of programs",
                "give a run, or a table of numbers with a header and a first column of names",
            ));
        }
        let symbol_column = headers::SYMBOL
            .find(texts.iter().map(|&at| &header[at]))
            .or(headers::FEATURE.find(texts.iter().map(|&at| &header[at])));
        let name_columns = [0, symbol_column.map_or(0, |at| texts[at])];
        // A string takes about this much besides its text.
        let bytes_of = |names: &[String]| names.iter().map(|name| name.len() + 40).sum::<usize>();
        let (count, name_bytes) =
            table.rows(name_columns.to_vec())?.try_fold((0, 0), |(count, bytes), names| {
                names.map(|names| (count + 1, bytes + bytes_of(&names)))
            })?;
        // The weights may be copied once.
        let held = memory.hold(
            3 * bytes_of(header) + name_bytes + 2 * count * numeric.len() * size_of::<f64>(),
            "the table of programs",
        )?;
        let mut row_names = Vec::with_capacity(count);
        let mut values = Vec::with_capacity(count * numeric.len());
        for row in rows {
            let row = row?;
            for &at in &numeric {
                let cause = || {
                    format!("row {:?}, column {:?} is {:?}, which is no weight", row[0], header[at], row[at])
                };
                let remedy = "give weights that are not negative; of cNMF's tables, take gene_spectra_tpm";
                let weight = parse_number(&row[at]).filter(|weight| (0.0..1e100).contains(weight));
                values.push(weight.ok_or_else(|| Error::input(path, cause(), remedy))?);
            }
            row_names.push(name_columns.map(|at| row[at].clone()));
        }
        let columns = numeric.iter().map(|&at| header[at].clone());
        if row_names.len() >= numeric.len() {
            return Ok(Self { names: columns.collect(), features: row_names, weights: values, held });
        }
        Ok(Self {
            weights: (0..numeric.len())
                .flat_map(|feature| values[feature..].iter().step_by(numeric.len()).copied())
                .collect(),
            names: row_names.into_iter().map(|[name, _]| name).collect(),
            features: columns.map(|id| [id.clone(), id]).collect(),
            held,
        })
    }
}
