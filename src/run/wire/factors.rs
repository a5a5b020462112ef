//! A factor in a checkpoint: its number of topics, and then its values.

use std::io::{Read, Seek};

use topicstream_engine::solver::{Factor, Pair};
use topicstream_kernels::{Real, SPARE};
use topicstream_store::Result;
use topicstream_store::envelope::{Reader, Writer};

pub fn read_factor<T: Real>(reader: &mut Reader<impl Read + Seek>) -> Result<Factor<T>> {
    let k: usize = reader.value()?;
    Factor::from_values(reader.array(SPARE)?, k).ok_or_else(|| reader.damaged("a factor is not valid"))
}

pub fn read_pair<T: Real>(reader: &mut Reader<impl Read + Seek>) -> Result<Pair<T>> {
    Ok(Pair { h: read_factor(reader)?, w: read_factor(reader)? })
}

pub fn write_factor<T: Real>(factor: &Factor<T>, writer: &mut Writer) -> Result<()> {
    writer.value(&factor.k())?;
    writer.array(factor.values())
}
