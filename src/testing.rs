//! Hooks for this project's benchmarks and fuzz targets. Not part of the public API.

use std::io::Cursor;
use std::path::Path;
use std::sync::Mutex;
use std::time::Instant;

use topicstream_formats::chunks::ChunkFile;
use topicstream_formats::envelope::Reader;
use topicstream_formats::store::Store;
use topicstream_formats::{Result, checkpoint};

use crate::Resources;
use crate::fit::Schedule;
use crate::fit::start::random;
use crate::kernels::reference::Line;
use crate::kernels::{Isa, Steps};
use crate::solver::engine::{Engine, Stage};
use crate::solver::passes::Passes;
use crate::solver::{Factor, Model, Pair};

/// Parses `bytes` as a checkpoint.
pub fn parse_checkpoint(bytes: &[u8]) -> Result<()> {
    crate::fit::check_checkpoint(&mut Reader::open(
        Cursor::new(bytes),
        Path::new("checkpoint"),
        checkpoint::FORMAT,
    )?)
}

/// The seconds that the parts of an iteration took.
#[derive(Clone, Copy, Default)]
pub struct Timing {
    pub rows: f64,
    pub columns: f64,
    /// The pass that completes the KKT residual.
    pub audit: f64,
}

/// Times each iteration of a single-precision `schedule`. `before` is called ahead of every pass.
pub fn time_schedule(
    store: &Path,
    k: usize,
    schedule: &str,
    resources: &Resources,
    before: impl Fn() + Sync,
) -> Result<Vec<Timing>> {
    let (store, schedule, model) = (Store::open(store)?, schedule.parse::<Schedule>()?, Model::default());
    resources.install(|| {
        let (mut engine, mut timings) = (Engine::new(random::<f32>(&store.matrix, k, 1), &model), Vec::new());
        let passes = Passes { matrix: &store.matrix, isa: Isa::choose()?, pause: &|_| false };
        while let Some(plan) = schedule.plan(engine.scalars.iterations) {
            let mut timing = Timing::default();
            loop {
                let is_columns = matches!(engine.scalars.stage, Stage::Columns(_));
                before();
                let began = Instant::now();
                engine.advance(&passes, &model, plan)?;
                *if is_columns { &mut timing.columns } else { &mut timing.rows } +=
                    began.elapsed().as_secs_f64();
                if engine.scalars.stage == Stage::Idle {
                    break;
                }
            }
            before();
            let began = Instant::now();
            engine.audit(&passes)?;
            timings.push(Timing { audit: began.elapsed().as_secs_f64(), ..timing });
        }
        Ok(timings)
    })
}

/// The seconds that one `cd` iteration takes in the scalar reference code, on the same threads.
pub fn time_reference(store: &Path, k: usize, resources: &Resources) -> Result<f64> {
    let store = Store::open(store)?;
    assert_eq!(store.matrix.columns.tiles(), 1, "the reference solves whole columns only");
    let half = |file: &ChunkFile, other: &Factor<f64>, unknowns: &mut Factor<f64>| {
        let (sums, unknowns) = (other.column_sums(0.0), Mutex::new(unknowns));
        let lock = || unknowns.lock().expect("nothing panics");
        let solve = |chunk: &topicstream_formats::chunks::Chunk, rows: topicstream_formats::Rows| {
            let mut block = lock().span(chunk.span()).to_vec();
            for ((indices, counts), b) in rows.lines().zip(block.chunks_mut(k)) {
                Line { other: other.values(), sums: &sums, indices, counts }.solve(b, Steps::CD);
            }
            lock().values_mut()[chunk.span().start * k..][..block.len()].copy_from_slice(&block);
        };
        file.scan(solve, |_, ()| Ok(()))
    };
    resources.install(|| {
        let (Pair { mut h, mut w }, began) = (random::<f64>(&store.matrix, k, 1), Instant::now());
        half(&store.matrix.rows, &w, &mut h)?;
        half(&store.matrix.columns, &h, &mut w)?;
        Ok(began.elapsed().as_secs_f64())
    })
}
