//! Files of every released format version still open, and no mutation of them breaks a parser.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rand::{RngExt, SeedableRng};
use topicstream::{Fit, Resources};

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.path().is_dir() {
            true => copy(&entry.path(), &to.join(entry.file_name())),
            false => drop(fs::copy(entry.path(), to.join(entry.file_name())).unwrap()),
        }
    }
}

fn run(folder: &Path, words: &str) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_topicstream"))
        .current_dir(folder)
        .args(words.split(' '))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

#[test]
fn version_1_opens_and_resumes() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    copy(&fixtures().join("v1"), folder);
    ["store", "finished", "stopped"].iter().for_each(|name| _ = run(folder, &format!("verify {name}")));
    let info: serde_json::Value = serde_json::from_str(&run(folder, "info store --json")).unwrap();
    assert_eq!([&info["cells"], &info["features"], &info["nonzeros"], &info["total"]], [12, 10, 93, 737]);

    let finished = Fit::open(folder.join("finished")).unwrap();
    assert_eq!(finished.loglik(), -197.6750697554622);
    assert_eq!(finished.topics().unwrap().names[2], "gene2");
    let resumed = topicstream::resume(folder.join("stopped"), &Resources::default()).unwrap();
    assert!((resumed.loglik() - finished.loglik()).abs() < 0.01);
    assert!(run(folder, "resume finished --iterations 2").contains("results are in"));

    run(folder, "report finished --select-k choice");
    let choice = run(folder, "select-k store -k 2 --restarts 1 -o choice");
    assert!(choice.contains("recommended K: 2") && !choice.contains("trial"), "{choice}");
    // The earlier scores stay, and those of held-out cells follow them.
    let table = |choice: PathBuf| fs::read_to_string(choice.join("select-k.tsv")).unwrap();
    let (before, after) = (table(fixtures().join("v1/choice")), table(folder.join("choice")));
    assert!(
        before.lines().zip(after.lines()).all(|(before, after)| after.starts_with(&format!("{before}\t")))
    );
}

#[test]
fn version_2_checkpoints_with_batches_resume_and_their_annotations_are_exported() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    copy(&fixtures().join("v2"), folder);
    let finished = Fit::open(folder.join("finished")).unwrap();
    for stopped in ["searching", "stopped"] {
        run(folder, &format!("verify {stopped}"));
        let resumed = topicstream::resume(folder.join(stopped), &Resources::default()).unwrap();
        assert!(resumed.converged() && (resumed.loglik() - finished.loglik()).abs() < 1.0, "{stopped}");
    }
    run(folder, "markers finished");
    run(folder, "export finished -o tables");
    assert!(fs::read_to_string(folder.join("tables/multipliers.csv")).unwrap().starts_with("feature,"));
    assert!(
        run(folder, "contrast finished --by stage --sample donor -o c.tsv").contains("against \"early\"")
    );
}

/// The fixtures of version 4 are of the store in `v2`, with `-k 3 --batch donor --prior-shape 1.5`, and with the
/// first topic of its finished run fixed. Those of version 2 have either the prior or the fixed topic alone.
#[test]
fn checkpoints_with_a_prior_or_fixed_topics_resume_to_the_fit_of_a_new_run() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    ["v2", "v4"].iter().for_each(|version| copy(&fixtures().join(version), folder));
    let (prior, fixed) = ("--prior-shape 1.5", "--fixed-topics finished/F.parquet --fix k1");
    let all = &format!("--batch donor {prior} {fixed}");
    for (name, flags) in
        [("prior", prior), ("fixed", fixed), ("terms-searching", all), ("terms-iterating", all)]
    {
        run(folder, &format!("verify {name}"));
        assert!(run(folder, &format!("fit store -k 3 -o {name} {flags}")).contains("resuming"), "{name}");
        run(folder, &format!("fit store -k 3 -o new-{name} {flags}"));
        let [resumed, new] = [name, &format!("new-{name}")].map(|own| Fit::open(folder.join(own)).unwrap());
        assert!(resumed.converged() && (resumed.loglik() - new.loglik()).abs() < 1.0, "{name}");
        let first_topic = |run: &Fit| run.topics().unwrap().values.into_iter().step_by(3);
        assert!(
            flags == prior || first_topic(&resumed).zip(first_topic(&new)).all(|(a, b)| (a - b).abs() < 1e-6)
        );
    }
}

/// The fixtures of version 5 are of the store in `v2`, with `-k 3 --batch donor --weights balanced`.
#[test]
fn checkpoints_with_weights_resume_to_the_fit_that_their_release_found() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    ["v2", "v5"].iter().for_each(|version| copy(&fixtures().join(version), folder));
    let finished = Fit::open(folder.join("weighted")).unwrap();
    for name in ["weighted-searching", "weighted-iterating"] {
        run(folder, &format!("verify {name}"));
        let said = run(folder, &format!("fit store -k 3 -o {name} --batch donor --weights balanced"));
        let resumed = Fit::open(folder.join(name)).unwrap();
        assert!(said.contains("resuming") && (resumed.loglik() - finished.loglik()).abs() < 1.0, "{name}");
    }
    run(folder, "markers weighted --store store");
    run(folder, "export weighted -o tables");
    assert!(fs::read_to_string(folder.join("tables/weights.csv")).unwrap().starts_with("feature,"));
}

/// `variational` is of the store in `v2`, with `-k 3 --variational --batch donor`. `update` adds the store in `v1` to its
/// finished run, with `--new-topics 1`. Both were stopped within an iteration.
#[test]
fn variational_fits_and_updates_resume_to_the_fit_that_their_release_found() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    copy(&fixtures().join("v5"), folder);
    for (name, version) in [("variational", "v2"), ("update", "v1")] {
        copy(&fixtures().join(version).join("store"), &folder.join(version));
        assert!(
            run(folder, &format!("resume {name}-iterating --store {version}")).contains("resuming after")
        );
        let [finished, resumed] =
            [name, &format!("{name}-iterating")].map(|own| Fit::open(folder.join(own)).unwrap());
        assert!(resumed.converged() && (resumed.loglik() - finished.loglik()).abs() < 1.0, "{name}");
        run(folder, &format!("intervals {name} --store {version}"));
    }
    run(folder, "update variational v1 -o again --new-topics 1");
}

#[test]
fn mutated_records_under_valid_checksums_never_panic() {
    let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
    for name in [
        "v1/store/manifest.bin",
        "v1/stopped/checkpoint.bin",
        "v1/finished/checkpoint.bin",
        "v2/searching/checkpoint.bin",
        "v2/stopped/checkpoint.bin",
        "v2/fixed/checkpoint.bin",
        "v4/terms-iterating/checkpoint.bin",
        "v5/weighted-iterating/checkpoint.bin",
        "v5/update-iterating/checkpoint.bin",
    ] {
        let original = fs::read(fixtures().join(name)).unwrap();
        assert!(topicstream::testing::parse_all(&original), "{name}");
        let mut is_refused = |_: &u32| {
            let mut bytes = original.clone();
            for _ in 0..rng.random_range(1..4) {
                bytes[rng.random_range(0..original.len())] =
                    [0, 1, 127, 255, rng.random()][rng.random_range(0..5)];
            }
            !topicstream::testing::parse_all(&bytes)
        };
        assert!((0..5000).filter(&mut is_refused).count() > 200, "{name}");
    }
}

#[test]
fn a_choice_of_k_with_held_out_cells_is_reported_and_not_made_again() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    copy(&fixtures().join("v1"), folder);
    copy(&fixtures().join("v5/choice"), &folder.join("halves"));
    run(folder, "report finished --select-k halves");
    assert!(folder.join("finished/report-figures/select-k-splits.svg").exists());
    assert!(!run(folder, "select-k store -k 1,2 --restarts 2 -o halves").contains("restart"));
    let table = |choice: PathBuf| fs::read_to_string(choice.join("select-k.tsv")).unwrap();
    assert_eq!(table(folder.join("halves")), table(fixtures().join("v5/choice")));
}
