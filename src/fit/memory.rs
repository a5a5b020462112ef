//! The memory that a fit will need, worked out before anything is allocated.

use topicstream_formats::chunks::ChunkFile;
use topicstream_formats::matrix::Matrix;
use topicstream_formats::{Error, Result};

use super::route;
use super::settings::{Precision, Settings};
use crate::kernels::newton::MAX_TOPICS;
use crate::pipeline;
use crate::resources::{Resources, human_bytes};
use crate::solver::tiled::{HELD_PER_LINE, TILES_PER_JOB};

/// The program itself, and the buffers of the table writers.
const BASE: u64 = 40_000_000;

/// The buffers of passes over `matrix`, with `k` topics of `size` bytes and Hessians of `hessian` topics.
pub fn buffers(matrix: &Matrix, k: usize, size: u64, hessian: usize, threads: usize) -> u64 {
    let (k, hessian) = (k as u64, hessian as u64);
    let most = |file: &ChunkFile, of: fn(&_) -> u64| file.chunks.iter().map(of).max().unwrap_or(0);
    let both = |of| most(&matrix.rows, of).max(most(&matrix.columns, of));
    let panel = both(|chunk| chunk.longest.into()).max(2048) * (k + 8) * size;
    let held = both(|chunk| chunk.nonzeros.min(u64::from(chunk.lines) * HELD_PER_LINE as u64)) * (4 + size);
    let sums = 3 * most(&matrix.columns, |chunk| chunk.lines.into()) * (k + hessian * (hessian + 1) / 2) * 8;
    let job = both(|chunk| chunk.bytes) * matrix.columns.tiles().min(TILES_PER_JOB) as u64;
    let mapped = pipeline::mapped_bytes(threads, job).min(2 * (matrix.rows.bytes() + matrix.columns.bytes()));
    threads as u64 * (panel + held + sums) + mapped + BASE + 16 * (matrix.cells() + matrix.features()) as u64
}

/// Prints the plan, and refuses one that exceeds the limit. Returns the bytes left over.
pub fn require(factors: u64, what: &str, buffers: u64, resources: &Resources) -> Result<usize> {
    let [limit, total] = [resources.memory, factors + buffers];
    let plan = format!("{} for {what} and {} for buffers", human_bytes(factors), human_bytes(buffers));
    if total > limit {
        let cause = format!(
            "this needs {} of memory ({plan}), but --memory is {}",
            human_bytes(total),
            human_bytes(limit)
        );
        let remedy = format!("pass --memory {}M, or lower -k or --threads", total.div_ceil(1_000_000));
        return Err(Error::setting(cause, remedy));
    }
    log::info!("memory plan: {plan}; {} of {} allowed", human_bytes(total), human_bytes(limit));
    Ok((limit - total) as usize)
}

/// Checks that a fit fits. Returns the bytes left over for building subsamples.
pub fn plan(matrix: &Matrix, settings: &Settings, resources: &Resources) -> Result<usize> {
    let (n, m, k) = (matrix.cells(), matrix.features(), settings.k);
    let most_topics = if settings.is_spectral() { route::start_topics(k) } else { k };
    if m.max(1 << 15) * most_topics.max(64) > u32::MAX as usize {
        return Err(Error::setting(
            format!("{m} features times {k} topics is above the limit of 2^32"),
            "filter the features, or lower -k",
        ));
    }
    let size = if settings.precision == Precision::F32 { 4 } else { 8 };
    let copies =
        if settings.schedule.as_ref().is_none_or(|schedule| schedule.extrapolates()) { 3 } else { 2 };
    let search = if settings.schedule.is_none() {
        (route::pilot_cells(matrix, k) + m) * (4 * most_topics + k)
    } else {
        0
    };
    let prior = if settings.prior_shape.is_some() { m * k } else { 0 };
    let factors = ((copies * (n + m) * k).max(search) + prior) as u64 * size;
    let hessian = if matrix.columns.tiles() > 1 { k.min(MAX_TOPICS) } else { 0 };
    let what = format!("the factors ({copies} copies of H and W)");
    require(factors, &what, buffers(matrix, most_topics, size, hessian, resources.threads), resources)
}
