//! Checkpoints and summaries as they lie on disk.
//!
//! Each released version has a module whose types never change, except that a JSON record may gain
//! optional fields. Readers branch on the version and convert to the live types.

mod cell_factors;
mod factors;
mod json;
mod posterior;
mod record;
mod v1;
mod v2;
mod v3;
mod v4;
mod v5;

use std::io::{Read, Seek};
use std::path::Path;
use std::sync::Arc;

use topicstream_store::checkpoint::Checkpoints;
use topicstream_store::digest::Digest;
use topicstream_store::envelope::{self, Reader};
use topicstream_store::matrix::MAX_SIDE;
use topicstream_store::output::OwnFolder;
use topicstream_store::output::kinds::SUMMARY;
use topicstream_store::{Error, Result};

use self::cell_factors::CellFactors;
pub use self::json::{Batches, Data};
pub use self::record::Record;
pub use self::v3::SlabFiles;
use super::options::MAX_K;
use super::state::{Header, Phase, State};
use super::summary::{Priors, Summary};
use super::with_precision;
use topicstream_engine::solver::Pair;
use topicstream_engine::solver::engine::Engine;
use topicstream_engine::solver::sharing::Slab;
use topicstream_engine::solver::term::Dimensions;
use topicstream_engine::terms;
use topicstream_engine::terms::gene_sets::{self, GeneSets};
use topicstream_engine::terms::variational;
use topicstream_kernels::Real;

const SUMMARY_VERSION: u32 = 1;

fn is_sound(k: usize, data: &super::state::Data) -> bool {
    (1..=MAX_K).contains(&k) && [data.cells, data.features].iter().all(|side| (1..=MAX_SIDE).contains(side))
}

/// Reads the first part of a checkpoint, which is the same in every version.
pub fn read_header(reader: &mut Reader<impl Read + Seek>) -> Result<Header> {
    let header =
        serde_json::from_str::<json::Header>(&reader.value::<String>()?).ok().and_then(json::Header::live);
    header
        .filter(|header| is_sound(header.settings.k, &header.data))
        .ok_or_else(|| reader.damaged("its settings are not valid"))
}

/// Saves `state` as the latest checkpoint. `slabs` holds its H, if that is in slabs.
pub fn save_state<T: Real>(
    state: &State<T>,
    slabs: Option<&SlabFiles>,
    folder: &OwnFolder,
    checkpoints: &mut Checkpoints,
) -> Result<()> {
    checkpoints.save(folder, |writer| {
        writer.value(&serde_json::json!(json::Header::of(&state.header)).to_string())?;
        writer.value(&slabs.is_some())?;
        slabs.iter().try_for_each(|slabs| writer.value(slabs))?;
        v5::write(state, writer)
    })
}

fn read_opening(reader: &mut Reader<impl Read + Seek>) -> Result<(Header, Option<SlabFiles>)> {
    let header = read_header(reader)?;
    let has_slabs = if reader.version() < 4 { reader.version() == 3 } else { reader.value()? };
    let slabs = has_slabs.then(|| SlabFiles::read(&header, reader)).transpose()?;
    Ok((header, slabs))
}

/// The further files of a checkpoint, if it has any.
pub fn read_slab_files(reader: &mut Reader<impl Read + Seek>) -> Result<Option<SlabFiles>> {
    read_opening(reader).map(|opening| opening.1)
}

/// Reads a checkpoint whose factors are of type `T`. With a `slab`, only its rows of the H of all cells are kept.
pub fn read_state<T: Real>(
    reader: &mut Reader<impl Read + Seek>,
    slab: Option<&Arc<Slab>>,
) -> Result<State<T>> {
    read_rest(read_opening(reader)?, slab, reader)
}

fn read_rest<T: Real>(
    (header, slabs): (Header, Option<SlabFiles>),
    slab: Option<&Arc<Slab>>,
    reader: &mut Reader<impl Read + Seek>,
) -> Result<State<T>> {
    let h = match (slabs, slab) {
        (Some(files), _) => CellFactors::Loaded(files.load(reader.path(), &header, slab)?.into_iter()),
        (None, Some(slab)) => CellFactors::Cut(slab, header.layout().fitted()),
        (None, None) => CellFactors::Whole,
    };
    let state = match reader.version() {
        1 => v1::read(header, h, reader),
        2 | 3 => v2::read(header, Vec::new(), h, reader),
        4 => v2::read(header, v4::read_terms(reader)?, h, reader),
        5 => v5::read(header, h, reader),
        _ => unreachable!("the envelope refuses other versions"),
    }?;
    state.filter(is_consistent).ok_or_else(|| reader.damaged("its parts do not fit together"))
}

/// Parses a whole checkpoint, and checks its further files without holding them.
pub fn check_checkpoint(reader: &mut Reader<impl Read + Seek>) -> Result<()> {
    fn check<T: Real>(
        opening: (Header, Option<SlabFiles>),
        reader: &mut Reader<impl Read + Seek>,
    ) -> Result<()> {
        let no_rows = opening.1.as_ref().map(|_| Arc::new(Slab::empty(opening.0.data.cells)));
        read_rest::<T>(opening, no_rows.as_ref(), reader).map(drop)
    }
    let opening = read_opening(reader)?;
    opening.1.iter().try_for_each(|files| files.check(reader.path()))?;
    with_precision!(opening.0.settings.precision, check(opening, reader))
}

/// Whether the term of any gene sets says of them what the header does, which is nothing until the search has ended.
fn has_its_gene_sets<T: Real>(State { header, terms, phase, .. }: &State<T>) -> bool {
    let dimensions =
        Dimensions { cells: header.data.cells, features: header.data.features, k: header.settings.k };
    let saved = terms.iter().find(|term| term.kind == gene_sets::KIND);
    let Some(sets) = saved.and_then(|term| GeneSets::parse(&term.numbers, dimensions)) else {
        return header.settings.gene_sets.is_none();
    };
    sets.members.len() == header.settings.set_names().len()
        && sets.findings.iter().map(|finding| &finding.topic).eq(&header.guided)
        && sets.findings.is_empty() == matches!(phase, Phase::Searching(_))
}

fn is_consistent<T: Real>(state: &State<T>) -> bool {
    let Header { settings, data, iterations, .. } = &state.header;
    let k = state.header.layout().fitted();
    let is_pair = |pair: &Pair<T>| {
        pair.h.rows() <= data.cells
            && pair.w.rows() == data.features
            && pair.h.k() == pair.w.k()
            && pair.h.k() >= k
    };
    let has_pairs = match &state.phase {
        Phase::Searching(search) => {
            search.engine.iter().map(|engine| &engine.best).chain(&search.kept).all(is_pair)
        }
        Phase::FittingProportions(Engine { best, .. }) | Phase::Iterating(Engine { best, .. }) => {
            is_pair(best) && (best.h.rows(), best.h.k()) == (data.cells, k)
        }
    };
    let are_weights = |weights: &Arc<[f32]>| {
        weights.len() == data.features && weights.iter().all(|&weight| weight > 0.0 && weight.is_finite())
    };
    has_pairs
        && state.weights.is_some() == settings.weights.is_some()
        && state.weights.iter().all(are_weights)
        && state.terms.iter().any(|term| term.kind == variational::KIND) == settings.variational
        && has_its_gene_sets(state)
        && terms::are_sound(&state.terms, Dimensions { cells: data.cells, features: data.features, k })
        && state.history.len() as u64 == *iterations
        && state.header.topics_held_after.is_none_or(|after| after <= *iterations)
}

/// The CRC-32 of a summary's compact form, less the checksum itself.
fn checksum(mut json: serde_json::Value) -> u32 {
    json.as_object_mut().map(|fields| fields.shift_remove("checksum"));
    Digest::of(json.to_string().as_bytes()).map_or(0, |digest| digest.crc32)
}

fn is_valid(summary: &Summary) -> bool {
    let k = summary.header.settings.k;
    let fitted = summary.header.layout().fitted();
    let is_positive = |value: &f64| *value > 0.0 && value.is_finite();
    let is_whole = |Priors { alpha, means, beta }: &Priors| {
        [alpha.len(), means.len()] == [fitted; 2] && alpha.iter().chain(means).chain([beta]).all(is_positive)
    };
    is_sound(k, &summary.header.data)
        && summary.priors.iter().all(is_whole)
        && [summary.topic_shares.len(), summary.present_shares().len()] == [k; 2]
}

/// Reads the summary of the run in `folder`.
pub fn read_summary(folder: &Path) -> Result<Summary> {
    let path = folder.join(SUMMARY);
    let (version, json) = envelope::load_json(&path, SUMMARY_VERSION)?;
    if json["checksum"] != checksum(json.clone()) {
        return Err(Error::damaged(&path, "its checksum does not match"));
    }
    let summary = match version {
        1 => serde_json::from_value::<json::Summary>(json).map_err(|e| Error::damaged(&path, e))?.live(),
        _ => unreachable!("other versions are refused"),
    };
    summary.filter(is_valid).ok_or_else(|| Error::damaged(&path, "its settings are not valid"))
}

/// The contents of `summary.json`.
pub fn summary_json(summary: &Summary) -> serde_json::Value {
    let mut json = serde_json::json!(json::Summary::of(summary, SUMMARY_VERSION));
    json["checksum"] = checksum(json.clone()).into();
    json
}
