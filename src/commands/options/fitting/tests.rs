use std::ffi::OsStr;

use topicstream_engine::solver::groups::CellGroups;
use topicstream_store::matrix_writer::ScratchMatrix;
use topicstream_store::{Rows, Watch};

use super::*;
use crate::run::gene_sets::GeneSetSettings;
use crate::run::settings::Settings;

#[test]
fn numbers_of_topics_are_read_as_people_write_them() {
    assert_eq!(ks("20,2:4,5:15:5,3..4"), Ok(vec![20, 2, 3, 4, 5, 10, 15, 3, 4]));
    assert!(ks("5:2").is_err() && ks("0").is_err());
}

/// A fit that is asked for again with any option changed must not be taken for the one in the folder.
#[test]
fn every_option_of_a_fit_is_compared_on_resuming() {
    let folder = tempfile::tempdir().unwrap();
    let table = folder.path().join("table.tsv");
    std::fs::write(&table, "2\t3\n").unwrap();
    let mut writer = ScratchMatrix::new(folder.path(), 1, 1).unwrap();
    writer.push(&Rows { ends: vec![1], indices: vec![0], values: vec![1.0] }).unwrap();
    let matrix = writer.finish(1 << 28, &Watch::default()).unwrap();

    let settings_with = |names: &[&str]| {
        let mut request = FitRequest::of(FitOptions::new(2));
        for mut own in request.definitions().into_iter().filter(|own| names.contains(&own.about.name)) {
            let guesses = match own.about.kind {
                Kind::Choice(words) => words[1..].iter().map(OsStr::new).collect(),
                Kind::Path | Kind::NumberOrPath => vec![table.as_os_str()],
                _ => ["7", "k1", "em:3"].map(OsStr::new).to_vec(),
            };
            assert!(guesses.into_iter().any(|guess| own.set(guess).is_ok()), "{}", own.about.name);
        }
        let options = request.into_options().unwrap();
        // The labels count, wherever they come from.
        let label = format!("{:?}", options.batches.cell_table);
        let batches = CellGroups { names: vec![label], of_cell: vec![0], unmeasured: vec![Vec::new()] };
        let sets = options
            .gene_sets
            .as_ref()
            .map(|_| GeneSetSettings::new(vec!["set".to_owned()], &[vec![0]], &options));
        Settings::new(&options, &matrix, Some(&batches).filter(|_| !options.batches.columns.is_empty()), sets)
            .unwrap()
    };
    for about in FitRequest::abouts() {
        let without = settings_with(about.needs.as_slice());
        let with = settings_with(&[about.needs.as_slice(), &[about.name]].concat());
        assert!(
            !without.differences(&with).is_empty() && !with.differences(&without).is_empty(),
            "{}",
            about.name
        );
        // A default may change in a later release, so it must not be recorded as asked for.
        assert!(about.is_required || !without.asked.contains_key(about.name), "{}", about.name);
    }
}
