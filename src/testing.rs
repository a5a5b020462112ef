//! Hooks for this project's benchmarks and fuzz targets. Not part of the public API.

use std::io::Cursor;
use std::iter::repeat_n;
use std::path::Path;
use std::sync::Mutex;
use std::time::Instant;

use topicstream_engine::search::start::random;
use topicstream_engine::solver::engine::{Engine, Stage};
use topicstream_engine::solver::passes::Passes;
use topicstream_engine::solver::sharing::{ALONE, TILES_PER_STRIPE};
use topicstream_engine::solver::{Factor, Model, Pair};
use topicstream_kernels::reference::Line;
use topicstream_kernels::{Isa, Steps};
use topicstream_store::chunks::ChunkFile;
use topicstream_store::codec::Decoder;
use topicstream_store::digest::Digest;
use topicstream_store::envelope::Reader;
use topicstream_store::store::{Store, check_manifest};
use topicstream_store::{Memory, Result, checkpoint};

use crate::Resources;
use crate::run::schedule::Schedule;

/// Parses `bytes` as a manifest, a checkpoint and a chunk; returns whether one of the first two took
/// them. Their last 12 bytes are replaced by a valid trailer, or no mutation would get past it.
pub fn parse_all(bytes: &[u8]) -> bool {
    let body = &bytes[..bytes.len().saturating_sub(12)];
    let path = Path::new("input");
    let digest = Digest::of(body).expect("memory is readable");
    let sealed = || Cursor::new([body, &digest.bytes.to_le_bytes(), &digest.crc32.to_le_bytes()].concat());
    if let [lines, chunk @ ..] = bytes {
        let _ = Decoder::new(chunk, usize::from(*lines), 5000, 5000).and_then(Decoder::rows);
    }
    let as_checkpoint = Reader::open(sealed(), path, checkpoint::FORMAT)
        .and_then(|mut r| crate::run::wire::check_checkpoint(&mut r));
    check_manifest(sealed(), path).is_ok() || as_checkpoint.is_ok()
}

/// The seconds that the parts of an iteration took.
#[derive(Clone, Copy, Default)]
pub struct Timing {
    pub rows: f64,
    pub columns: f64,
    /// The pass that completes the KKT residual.
    pub audit: f64,
}

/// Single-precision iterations from a random start: first of `cd+ex`, then of the default route.
pub struct Trial {
    pub k: usize,
    pub scheduled: usize,
    pub tuned: usize,
    pub audit: bool,
}

impl Trial {
    /// Times each iteration. `before` is called ahead of every pass.
    pub fn time(&self, store: &Path, resources: &Resources, before: impl Fn() + Sync) -> Result<Vec<Timing>> {
        let store = Store::open(store, &Memory::unlimited())?;
        let model = Model::default();
        let scheduled = "cd+ex:1".parse::<Schedule>()?.method(0).expect("one iteration");
        resources.attempt(|_| {
            let mut engine = Engine::new(random::<f32>(&store.matrix, &ALONE, self.k, 1), &model);
            let passes = Passes::alone(&store.matrix, Isa::choose()?, &|_| false);
            let time = |method| {
                let mut timing = Timing::default();
                engine.advance(&passes, &model, method, &mut |_, _| ())?.or_stopped()?;
                while engine.scalars.stage != Stage::Idle {
                    before();
                    let stage = engine.scalars.stage;
                    let began = Instant::now();
                    engine.advance(&passes, &model, method, &mut |_, _| ())?.or_stopped()?;
                    match stage {
                        Stage::Rows => timing.rows += began.elapsed().as_secs_f64(),
                        Stage::Columns(_) => timing.columns += began.elapsed().as_secs_f64(),
                        Stage::Idle | Stage::Baseline => {}
                    }
                }
                let began = Instant::now();
                if self.audit {
                    engine.measure_kkt(&passes, &model, method.rule)?.or_stopped()?;
                }
                Ok(Timing { audit: began.elapsed().as_secs_f64(), ..timing })
            };
            repeat_n(scheduled, self.scheduled)
                .chain(repeat_n(topicstream_engine::search::route::TUNED, self.tuned))
                .map(time)
                .collect()
        })
    }
}

/// The most threads that the largest job leaves work for, in a pass over the rows and one over the
/// columns: all the nonzeros over that job's.
pub fn grain(store: &Store) -> [f64; 2] {
    [&store.matrix.rows, &store.matrix.columns].map(|file| {
        let jobs = file.chunks.chunks(file.tiles()).flat_map(|range| range.chunks(TILES_PER_STRIPE));
        let largest = jobs.map(|job| job.iter().map(|chunk| chunk.nonzeros).sum::<u64>()).max();
        store.matrix.totals.nonzeros as f64 / largest.unwrap_or(0) as f64
    })
}

/// The seconds that one `cd` iteration takes in the scalar reference code, on the same threads.
pub fn time_reference(store: &Path, k: usize, resources: &Resources) -> Result<f64> {
    let store = Store::open(store, &Memory::unlimited())?;
    assert_eq!(store.matrix.columns.tiles(), 1, "the reference solves whole columns only");
    let half = |file: &ChunkFile, other: &Factor<f64>, unknowns: &mut Factor<f64>| {
        let sums = other.column_sums();
        let unknowns = Mutex::new(unknowns);
        let lock = || unknowns.lock().expect("nothing panics");
        let solve = |chunk: &topicstream_store::chunks::Chunk, rows: topicstream_store::Rows| {
            let mut block = lock().span(chunk.span()).to_vec();
            for ((indices, counts), b) in rows.lines().zip(block.chunks_mut(k)) {
                Line { other: other.values(), sums: &sums, indices, counts, pseudo: None, first_free: 0 }
                    .solve(b, Steps::CD);
            }
            lock().values_mut()[chunk.span().start * k..][..block.len()].copy_from_slice(&block);
        };
        file.scan(solve, |_, ()| Ok(()))
    };
    resources.attempt(|_| {
        let Pair { mut h, mut w } = random::<f64>(&store.matrix, &ALONE, k, 1);
        let began = Instant::now();
        half(&store.matrix.rows, &w, &mut h)?;
        half(&store.matrix.columns, &h, &mut w)?;
        Ok(began.elapsed().as_secs_f64())
    })
}
