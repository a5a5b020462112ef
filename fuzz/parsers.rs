//! Feeds any bytes to the parsers of manifests, checkpoints and chunks, and to the readers of text
//! tables, MatrixMarket files and their lists.
#![no_main]

use std::fs;

use topicstream::Resources;
use topicstream::commands::{self, Counts, Output, Recipe};

/// Separates a matrix from its list of cells, and that from its list of features.
const SEPARATOR: u8 = 0x1e;

fn convert(bytes: &[u8]) {
    let folder = tempfile::tempdir().expect("a temporary folder");
    for (name, contents) in
        ["matrix.mtx", "barcodes.tsv", "features.tsv"].iter().zip(bytes.split(|&byte| byte == SEPARATOR))
    {
        fs::write(folder.path().join(name), contents).expect("room for the input");
    }
    // The budget refuses a matrix that only claims to be large.
    let resources = Resources::default().threads(1).memory(64_000_000);
    let counts = Counts::path(folder.path().join("matrix.mtx"));
    let _ =
        commands::convert(&counts, &Output::new(folder.path().join("store")), &Recipe::default(), &resources);
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| if bytes.starts_with(b"TS") {
    _ = topicstream::testing::parse_all(bytes)
} else {
    convert(bytes)
});
