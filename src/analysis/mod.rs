//! What is done with a fit: markers, gene sets, contrasts, comparisons, projection, the choice of K and
//! export. And practice data.

pub mod cnmf;
pub mod compare;
pub mod contrast;
pub mod describe;
pub mod enrich;
pub mod evidence;
pub mod export;
pub mod findings;
mod gene_scores;
#[cfg(feature = "report")]
pub mod groups;
mod halves;
pub mod markers;
pub mod peaks;
pub mod posterior;
pub mod project;
pub mod reference;
pub mod scaled_programs;
pub mod select_k;
pub mod simulate;
pub mod statistics;
pub mod suggest;
