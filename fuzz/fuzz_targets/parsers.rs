//! Feeds any bytes to the parsers of manifests, checkpoints and chunks.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| _ = topicstream::testing::parse_all(bytes));
