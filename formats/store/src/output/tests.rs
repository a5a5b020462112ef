//! Whatever the path, and wherever a step fails, the user's files stay byte for byte.

use std::collections::BTreeMap;
use std::os::unix::fs::symlink;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::kinds::*;
use super::*;
use crate::digest::Digest;

/// What paths are made of: real, missing and linked folders and files.
const STEPS: &[&str] = &[
    "..",
    "..",
    ".",
    "missing",
    "data",
    "data/raw",
    "lookalike",
    "locked",
    "store",
    "store/parts",
    "run",
    "to-data",
    "to-store",
    "to-input",
    "to-nowhere",
    "loop",
    "input.csv",
    MANIFEST,
    CELLS,
    SUMMARY,
    L,
];
const USER_FILES: &[&str] = &[
    "input.csv",
    "data/notes.txt",
    "data/raw/reads.fastq",
    "lookalike/manifest.bin",
    "lookalike/checkpoint.bin",
    "lookalike/summary.json",
    "lookalike/cells.parquet",
    "locked/.store.lock",
    "locked/.run.lock",
    "locked/parts/part-0.csv",
    "locked/.rows.chunks.tmp",
    "store/notes.txt",
    "store/parts/notes.txt",
    "run/markers.parquet",
];

fn fill(folder: &OwnFolder, kind: &FolderKind, version: u8) -> Result<()> {
    folder.check_writable()?;
    let draft = |(name, opening): &(&str, Opening)| {
        let (Opening::Magic(bytes) | Opening::Usual(bytes)) = opening;
        let mut draft = folder.draft(name)?;
        draft.append(&[bytes, &[version][..]].concat()).map(|()| draft)
    };
    folder.growing_draft("half-done", Digest::default())?.sync()?;
    let drafts = kind.files[1..].iter().map(draft).collect::<Result<_>>()?;
    folder.replace_all(drafts, draft(&kind.files[0])?)?;
    folder.clear_work()
}

/// A tree of the user's files, with a real store and a real run. It lies deep enough for `..`.
fn plant(top: &Path) -> PathBuf {
    let root = top.join("a/b/c/d/e");
    for kind in [&STORE, &RUN] {
        fill(&Outputs::default().folder(&root.join(kind.name), kind).unwrap(), kind, 1).unwrap();
    }
    for name in USER_FILES {
        fs::create_dir_all(parent(&root.join(name))).unwrap();
        fs::write(root.join(name), format!("my own {name}")).unwrap();
    }
    let links = [
        ("to-data", "missing/../data"),
        ("to-store", "store"),
        ("to-input", "input.csv"),
        ("to-nowhere", "store/absent/../cells.parquet"),
        ("loop", "loop"),
    ];
    links.iter().for_each(|(name, target)| symlink(target, root.join(name)).unwrap());
    root
}

/// The contents of every file and the target of every link.
fn snapshot(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = BTreeMap::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        match path.read_link() {
            Ok(target) => _ = found.insert(path, target.into_os_string().into_encoded_bytes()),
            Err(_) if path.is_dir() => found.extend(snapshot(&path)),
            Err(_) => _ = found.insert(path.clone(), fs::read(path).unwrap()),
        }
    }
    found
}

/// Runs `work` on one thread, on which only the first `operations` changes to the disk succeed.
fn failing_after<T: Send>(operations: u64, work: impl FnOnce() -> T + Send) -> T {
    rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap().install(|| {
        disk::OPERATIONS_LEFT.set(operations);
        work()
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn a_folder_changes_only_its_own_files(steps in vec(select(STEPS), 1..5), is_run: bool, operations in 0u64..60) {
        let top = tempfile::tempdir().unwrap();
        let root = plant(top.path());
        let kind = if is_run { &RUN } else { &STORE };
        let path = root.join(steps.join("/"));
        let before = snapshot(top.path());
        let _ = failing_after(operations, || fill(&Outputs::default().folder(&path, kind)?, kind, 2));
        let after = snapshot(top.path());
        let own = resolve(&root.join(kind.name)).unwrap();
        let is_replaced = resolve(&path).is_ok_and(|path| path == own);
        for (file, contents) in &before {
            let is_own = is_replaced && parent(file) == own && !contents.starts_with(b"my own");
            prop_assert!(is_own || after.get(file) == Some(contents), "{} changed", file.display());
        }
    }

    #[test]
    fn a_file_replaces_no_input_and_no_part(steps in vec(select(STEPS), 1..5), forced: bool, operations in 0u64..6) {
        let top = tempfile::tempdir().unwrap();
        let root = plant(top.path());
        let path = root.join(steps.join("/"));
        let before = snapshot(top.path());
        let existing = if forced { Existing::Replace } else { Existing::Keep };
        let outputs = Outputs::default().sparing([root.join("input.csv")]);
        let _ = failing_after(operations, || outputs.file(&path, existing)?.write(b"new"));
        let after = snapshot(top.path());
        for (file, contents) in &before {
            let is_named = forced && resolve(&path).is_ok_and(|path| path == *file);
            let may_change = is_named && parent(file).ends_with("lookalike");
            prop_assert!(may_change || after.get(file) == Some(contents), "{} changed", file.display());
        }
    }
}

#[test]
fn a_failure_at_any_step_of_a_replacement_is_mended_by_the_next_attempt() {
    for operations in 0.. {
        let top = tempfile::tempdir().unwrap();
        let store = plant(top.path()).join("to-data/../to-store");
        let attempt = || fill(&Outputs::default().folder(&store, &STORE)?, &STORE, 2);
        let outcome = failing_after(operations, attempt);
        attempt().unwrap();
        let files = snapshot(&resolve(&store).unwrap());
        // Besides the store's files there are the lock, the ledger, and two of the user's.
        assert_eq!(files.len(), STORE.files.len() + 4, "{:?}", files.keys());
        if outcome.is_ok() {
            return assert!(operations > 15);
        }
    }
}

#[test]
fn a_changed_file_is_kept_and_a_foreign_one_is_refused() {
    let top = tempfile::tempdir().unwrap();
    let run = plant(top.path()).join("run");
    let refit = || fill(&Outputs::default().folder(&run, &RUN)?, &RUN, 2);
    fs::write(run.join(PROGRESS), "iter\tmy notes").unwrap();
    refit().unwrap();
    assert_eq!(fs::read(run.join("progress.tsv.changed-1")).unwrap(), b"iter\tmy notes");
    fs::write(run.join(L), "mine").unwrap();
    assert_eq!(refit().unwrap_err().path(), Some(&*resolve(&run.join(L)).unwrap()));
    assert_eq!(fs::read(run.join(L)).unwrap(), b"mine");
}

#[test]
fn an_unused_claim_leaves_no_trace() {
    let top = tempfile::tempdir().unwrap();
    drop(Outputs::default().folder(&top.path().join("new/run"), &RUN).unwrap());
    assert_eq!(fs::read_dir(top.path()).unwrap().count(), 0);
}

#[test]
fn a_file_that_appears_during_the_work_is_not_replaced() {
    let top = tempfile::tempdir().unwrap();
    let path = top.path().join("table.csv");
    let draft = Outputs::default().file(&path, Existing::Keep).unwrap().draft().unwrap();
    fs::write(&path, "mine").unwrap();
    assert!(draft.commit().is_err());
    assert_eq!(fs::read(path).unwrap(), b"mine");
}
