use std::path::PathBuf;

use proptest::prelude::*;
use proptest::sample::subsequence;
use tempfile::TempDir;
use topicstream_store::output::{Existing, Outputs};

use super::*;
use crate::names::{CellLabels, Feature, FeatureWriter};
use crate::table::{self, TableWriter};

fn draft(path: &Path) -> topicstream_store::output::Draft {
    Outputs::default().file(path, Existing::Replace).unwrap().draft().unwrap()
}

/// A cell's barcode and its sample.
type Cell = (u8, u8);

/// A table of these `rows` of `cells`. Each has its own number as its label.
fn cell_table(path: PathBuf, cells: &[Cell], rows: &[usize], has_samples: bool) -> PathBuf {
    let column = |text: &dyn Fn(usize) -> String| table::texts(rows.iter().map(|&row| text(row)));
    let mut columns = table::named([
        ("cell", column(&|row| format!("c{}", cells[row].0))),
        ("label", column(&|row| format!("is {row}"))),
        ("donor", column(&|row| format!("d{}", cells[row].1))),
    ]);
    columns.truncate(2 + usize::from(has_samples));
    let mut writer = TableWriter::parquet(draft(&path));
    writer.write(columns).unwrap();
    writer.finish().unwrap().commit_unsynced().unwrap();
    path
}

fn feature_table(path: PathBuf, features: &[(&str, &str)]) -> PathBuf {
    let mut writer = FeatureWriter::new(draft(&path));
    features.iter().for_each(|&(id, name)| writer.push(Feature { name, ..Feature::named(id) }).unwrap());
    writer.finish().unwrap().commit_unsynced().unwrap();
    path
}

/// Some of the first `count` rows, in any order.
fn choice(count: usize) -> impl Strategy<Value = Vec<usize>> {
    subsequence((0..count).collect::<Vec<_>>(), 1..=count).prop_shuffle()
}

fn cells_and_choice() -> impl Strategy<Value = (Vec<Cell>, Vec<usize>)> {
    let cells = (2_u8..40).prop_flat_map(|names| prop::collection::vec((0..names, 0_u8..3), 1..10));
    cells.prop_flat_map(|cells| (Just(cells.clone()), choice(cells.len())))
}

fn are_distinct<T: Ord>(items: impl ExactSizeIterator<Item = T>) -> bool {
    items.len() == items.collect::<std::collections::BTreeSet<_>>().len()
}

proptest! {
    #[test]
    fn cells_are_matched_rightly_or_refused((cells, rows) in cells_and_choice(), has_samples: bool) {
        let folder = TempDir::new().unwrap();
        let all: Vec<usize> = (0..cells.len()).collect();
        let known = cell_table(folder.path().join("known"), &cells, &all, has_samples);
        let given = cell_table(folder.path().join("given"), &cells, &rows, has_samples);
        let is_provable = are_distinct(cells.iter().map(|cell| (cell.0, has_samples.then_some(cell.1))));
        match cell_places(&known, &given) {
            Ok(places) => prop_assert_eq!(places, rows.iter().map(|&row| Some(row as u32)).collect::<Places>()),
            Err(error) => prop_assert!(!is_provable && error.to_string().contains("repeats"), "{error}"),
        }
        let mut labelled = Vec::new();
        let found = CellLabels::from_table(&known, &given, Some("label")).and_then(|labels| {
            labels.each(|cell, label| {
                labelled.push((cell, label.to_owned()));
                Ok(())
            })
        });
        prop_assert!(found.is_ok() || !is_provable);
        if found.is_ok() {
            prop_assert_eq!(labelled, rows.iter().map(|&row| (row, format!("is {row}"))).collect::<Vec<_>>());
        }
    }

    #[test]
    fn cells_that_the_fit_lacks_get_no_place((cells, rows) in cells_and_choice()) {
        prop_assume!(are_distinct(cells.iter()));
        let folder = TempDir::new().unwrap();
        let all: Vec<usize> = (0..cells.len()).collect();
        let known = cell_table(folder.path().join("known"), &cells, &rows, true);
        let given = cell_table(folder.path().join("given"), &cells, &all, true);
        let expected: Places = all.iter().map(|cell| rows.iter().position(|row| row == cell).map(|at| at as u32)).collect();
        prop_assert_eq!(cell_places(&known, &given).unwrap(), expected);
    }

    #[test]
    fn features_are_matched_rightly_or_refused((symbols, rows) in cells_and_choice(), keeps_ids: bool) {
        let folder = TempDir::new().unwrap();
        let names: Vec<[String; 2]> =
            symbols.iter().zip(0..).map(|(symbol, id)| [format!("ENSG{id:011}"), format!("G{}", symbol.0)]).collect();
        let all: Vec<_> = names.iter().map(|[id, symbol]| (id.as_str(), symbol.as_str())).collect();
        let chosen: Vec<_> = rows.iter().map(|&row| if keeps_ids { all[row] } else { (all[row].1, "") }).collect();
        let known = feature_table(folder.path().join("known"), &all);
        match feature_places(&known, &feature_table(folder.path().join("given"), &chosen)) {
            Ok(places) => prop_assert_eq!(places, rows.iter().map(|&row| Some(row as u32)).collect::<Places>()),
            Err(_) => prop_assert!(!keeps_ids && !are_distinct(symbols.iter().map(|symbol| symbol.0))),
        }
    }
}

#[test]
fn symbols_that_were_made_unique_are_matched_only_if_all_their_copies_are_there() {
    let folder = TempDir::new().unwrap();
    let symbols = ["A", "NKX2", "A", "B", "NKX2-1", "C_1"];
    let ids = ["e1", "e2", "e3", "e4", "e5", "e6"];
    let known = feature_table(folder.path().join("known"), &ids.into_iter().zip(symbols).collect::<Vec<_>>());
    let given = ["A.1", "A", "B", "B.1", "NKX2-1", "NKX2", "C-1"].map(|name| (name, ""));
    let places = feature_places(&known, &feature_table(folder.path().join("given"), &given)).unwrap();
    assert_eq!(places, [Some(2), Some(0), None, None, Some(4), Some(1), Some(5)]);
}

#[test]
fn row_numbers_are_no_names() {
    let folder = TempDir::new().unwrap();
    let numbered = feature_table(folder.path().join("numbered"), &[("0", ""), ("1", ""), ("2", "")]);
    assert!(feature_places(&numbered, &numbered).unwrap_err().to_string().contains("no names"));
    let renumbered = feature_table(folder.path().join("renumbered"), &[("1", ""), ("0", "")]);
    assert!(feature_places(&numbered, &renumbered).is_err());
    let subset = feature_table(folder.path().join("subset"), &[("2", ""), ("0", "")]);
    assert_eq!(feature_places(&numbered, &subset).unwrap(), [Some(2), Some(0)]);
}

#[test]
fn another_sample_s_barcodes_are_not_the_fit_s_cells() {
    let folder = TempDir::new().unwrap();
    let cells = [(1, 0), (2, 0), (1, 1), (2, 1)];
    let [first, second] =
        [[0, 1], [2, 3]].map(|rows| cell_table(folder.path().join(rows[0].to_string()), &cells, &rows, true));
    assert!(cell_places(&first, &second).unwrap_err().to_string().contains("may be other cells"));
}
