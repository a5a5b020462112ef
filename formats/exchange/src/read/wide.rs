//! The parts that the columns of a wide table play: the row names, the counts, and what describes the rows.

use std::path::Path;

use topicstream_store::{Error, Result, listing, message, option};

use super::options::Orientation::{self, CellsByFeatures, FeaturesByCells};
use super::options::{NONE, ReadOptions};
use super::sink::Sink;
use super::{evidence, orientation};
use crate::headers;
use crate::names::Feature;

/// The header of a table, and what is known of its columns.
pub(super) struct Header<'a> {
    pub path: &'a Path,
    pub names: &'a [String],
    pub is_numeric: &'a [bool],
    /// The column that the file itself marks as its index.
    pub index: Option<usize>,
}

/// What has been decided about a table.
pub(super) struct Roles {
    pub orientation: Orientation,
    pub counts: Vec<usize>,
    /// The columns that describe the rows.
    pub others: Vec<usize>,
    /// The places among `others` of the features' symbols, accessions, types and genomes.
    feature_fields: [Option<usize>; 4],
    /// Whether a row of features whose name describes cells is left out.
    drops_described_rows: bool,
}

/// BD Rhapsody ends the names of antibodies with this.
const ANTIBODY_SUFFIX: &str = "|pAbO";

impl Header<'_> {
    /// The column of row names.
    pub fn key(&self, options: &ReadOptions) -> Result<Option<usize>> {
        if let Some(given) = options.cell_column.as_ref().or(options.feature_column.as_ref()) {
            return headers::required(self.names, given, self.path).map(Some);
        }
        let texts = || {
            self.names
                .iter()
                .zip(self.is_numeric)
                .map(|(name, &is_numeric)| if is_numeric { "" } else { name })
        };
        let first = &self.names[0];
        let is_first_named =
            !first.is_empty() && evidence::heads_names(first) && !headers::SAMPLE.fits(first);
        Ok(self
            .index
            .or(is_first_named.then_some(0))
            .or_else(|| headers::CELL.find(self.names))
            .or_else(|| headers::FEATURE_ID.find(texts()))
            .or_else(|| self.is_numeric.iter().position(|is_numeric| !is_numeric)))
    }

    fn names_at(&self, places: &[usize]) -> Vec<&String> {
        places.iter().map(|&at| &self.names[at]).collect()
    }

    /// The numeric columns whose names say that they describe the rows.
    fn described(&self, numeric: &[usize], orientation: Orientation) -> Vec<usize> {
        let names = self.names_at(numeric);
        let are_words = evidence::most(&names, evidence::is_word);
        // Alone, x, y and z may be genes of the fruit fly.
        let has_position =
            ["x", "y"].iter().all(|axis| names.iter().any(|name| name.eq_ignore_ascii_case(axis)));
        let describes = |name: &str| match orientation {
            _ if are_words && evidence::is_word(name) => false,
            CellsByFeatures if ["x", "y", "z", "X", "Y", "Z"].contains(&name) => has_position,
            CellsByFeatures => evidence::describes_cells(name),
            FeaturesByCells => evidence::describes_features(name),
        };
        numeric
            .iter()
            .copied()
            .filter(|&at| describes(&self.names[at]) || self.names[at].is_empty())
            .collect()
    }

    /// Refuses columns at either end whose names stand out from those of all the other counts.
    fn refuse_odd_columns(&self, counts: &[usize], orientation: Orientation) -> Result<()> {
        let names = self.names_at(counts);
        let are_codes = evidence::most(&names, evidence::is_code);
        let is_lower = |name: &str| {
            name.len() > 2 && name.starts_with(char::is_lowercase) && !name.contains(char::is_uppercase)
        };
        let lower = names.iter().filter(|name| is_lower(name)).count();
        let are_symbols =
            orientation == CellsByFeatures && 4 * lower < names.len() && evidence::are_genes(&names);
        let is_odd = |name: &&&String| match are_codes {
            _ if evidence::is_read_summary(name) || name.ends_with(ANTIBODY_SUFFIX) => false,
            true => !evidence::is_code(name) && name.contains(char::is_lowercase),
            false => are_symbols && is_lower(name),
        };
        let odd: Vec<_> =
            names.iter().take_while(is_odd).chain(names.iter().rev().take_while(is_odd)).collect();
        if odd.is_empty() {
            return Ok(());
        }
        let remedy = message![
            "list all the numeric columns that are not counts with ",
            option("annotation_columns"),
            ", or pass ",
            option("annotation_columns").set_to(NONE)
        ];
        Err(Error::input(
            self.path,
            format!("cannot tell whether these columns hold counts: {}", listing(odd)),
            remedy,
        ))
    }

    /// Decides, and tells the sink. `row_names` are the first of them, and `usual` is the orientation
    /// that the format has where nothing tells otherwise.
    pub fn roles(
        &self,
        key: Option<usize>,
        row_names: &[String],
        usual: Option<Orientation>,
        sink: &mut Sink,
    ) -> Result<Roles> {
        let options = sink.options;
        options.refuse(&["features"], self.path, "a wide table")?;
        let samples = options.sample_places(self.names, self.path)?;
        let mut counts: Vec<usize> =
            (0..self.names.len()).filter(|&at| self.is_numeric[at] && Some(at) != key).collect();
        let corner = key.map_or("", |at| &self.names[at]);
        let by_column = options
            .cell_column
            .as_ref()
            .map(|_| CellsByFeatures)
            .or(options.feature_column.as_ref().map(|_| FeaturesByCells));
        let inferred = orientation::infer(row_names, &self.names_at(&counts), corner);
        let (orientation, why) = match (options.orientation.or(by_column), inferred, usual) {
            (Some(asked), ..) => (asked, "as asked"),
            (_, Some(inferred), _) => (inferred, "judging by the names"),
            (.., Some(usual)) => (usual, "as is usual in this format, unless another is asked for"),
            _ => return Err(orientation::unknown(self.path)),
        };
        orientation::state(orientation, why, sink);

        let is_asked = !options.annotation_columns.is_empty();
        let asked = options.annotation_columns.iter().filter(|name| *name != NONE);
        let mut described =
            asked.map(|name| headers::required(self.names, name, self.path)).collect::<Result<Vec<_>>>()?;
        described.extend(samples.iter().flatten());
        if !is_asked {
            described.extend(self.described(&counts, orientation));
        }
        counts.retain(|at| !described.contains(at));
        let Some(&last) = counts.last() else {
            return Err(Error::input(
                self.path,
                "has no column of counts",
                "give a table with a numeric column for each cell or feature",
            ));
        };
        if !is_asked {
            refuse_total(&self.names[last], self.path)?;
            self.refuse_odd_columns(&counts, orientation)?;
        }

        let others: Vec<usize> = (0..self.names.len())
            .filter(|&at| Some(at) != key && counts.binary_search(&at).is_err())
            .collect();
        let other_names = self.names_at(&others);
        let named_by =
            key.map_or("their positions".to_owned(), |at| format!("column {} ({corner:?})", at + 1));
        sink.note(format!("the rows are named by {named_by}, and {} columns hold counts", counts.len()));
        if !others.is_empty() {
            sink.note(format!(
                "columns that describe the rows, and are not counts: {}",
                listing(&other_names)
            ));
        }
        if orientation == CellsByFeatures {
            let known = others.iter().copied().filter(|&at| headers::SAMPLE.fits(&self.names[at])).collect();
            sink.tell_cells_apart_by(self.names_at(&samples.unwrap_or(known)).into_iter().cloned());
        } else {
            options.refuse(&["sample_columns"], self.path, "a table whose rows are features")?;
        }
        let fields = [headers::SYMBOL, headers::FEATURE_ID, headers::FEATURE_TYPE, headers::GENOME];
        Ok(Roles {
            orientation,
            feature_fields: fields.map(|role| role.find(&other_names)),
            drops_described_rows: !is_asked && !evidence::most(row_names, evidence::is_word),
            counts,
            others,
        })
    }
}

/// Refuses a last row or column that a spreadsheet has added.
pub(super) fn refuse_total(name: &str, path: &Path) -> Result<()> {
    if !evidence::is_total(name) {
        return Ok(());
    }
    Err(Error::input(
        path,
        format!("the last row or column, {name:?}, holds totals"),
        "remove it, or rename it if it is data",
    ))
}

impl Roles {
    /// Passes the names of the columns of counts on.
    pub fn name_columns(&self, header: &[String], sink: &mut Sink) -> Result<()> {
        let mut names = self.counts.iter().map(|&at| header[at].as_str());
        if self.orientation == FeaturesByCells {
            return names.try_for_each(|name| sink.name_cell(name));
        }
        let has_antibodies = names.clone().any(|name| name.ends_with(ANTIBODY_SUFFIX));
        names.try_for_each(|name| {
            let kind = if name.ends_with(ANTIBODY_SUFFIX) { "Antibody Capture" } else { "Gene Expression" };
            sink.name_feature(Feature {
                kind: if has_antibodies { kind } else { "" },
                ..Feature::named(name)
            })
        })
    }

    /// Passes on the feature of a row with these values in the other columns.
    pub fn name_feature<S: AsRef<str>>(&self, id: &str, others: &[S], sink: &mut Sink) -> Result<()> {
        if self.drops_described_rows && evidence::describes_cells(id) {
            sink.leave_out_next_feature(format!("left out the row {id:?}, which describes the cells"));
        }
        let [name, accession, kind, genome] =
            self.feature_fields.map(|at| at.map_or("", |at| others[at].as_ref()));
        sink.name_feature(Feature { id, name, accession, kind, genome })
    }
}
