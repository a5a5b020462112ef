//! Writes programs as cNMF does: tab-separated text with a row for each program and a column for each gene.

use std::io;

use topicstream_store::output::Draft;
use topicstream_store::{IoContext, Result};

use crate::table::inert;

/// Writes a row for each of the `programs`, with the `value` of its number and each gene's. The caller commits the draft.
pub fn write(
    draft: Draft,
    programs: &[String],
    genes: &[&str],
    value: &dyn Fn(usize, usize) -> f64,
) -> Result<Draft> {
    let path = draft.path().to_owned();
    let mut out = csv::WriterBuilder::new().delimiter(b'\t').from_writer(draft);
    let written = || -> io::Result<Draft> {
        out.write_field("")?;
        out.write_record(genes.iter().map(|gene| inert(gene).into_owned()))?;
        for (program, name) in programs.iter().enumerate() {
            out.write_field(&*inert(name))?;
            out.write_record((0..genes.len()).map(|gene| format!("{:.6e}", value(program, gene))))?;
        }
        out.into_inner().map_err(|error| error.into_error())
    };
    written().writing(&path)
}
