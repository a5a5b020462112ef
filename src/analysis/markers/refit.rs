//! How far the refit of the features' rates has come, and what it has found.

use std::io::{Read, Seek};
use std::sync::OnceLock;

use topicstream_engine::solver::Factor;
use topicstream_engine::solver::passes::Cursor;
use topicstream_kernels::Real;
use topicstream_store::Result;
use topicstream_store::envelope::{Reader, Writer};

use super::fold_changes::TopicRate;

/// What is found for one feature.
pub struct Finding {
    /// Its share of all counts.
    pub null_rate: f64,
    pub counts: f64,
    pub topics: Box<[TopicRate]>,
    pub has_converged: bool,
}

pub struct Refit<T> {
    /// The passes that have ended, and how far the next has come.
    pub passes: usize,
    pub cursor: Cursor,
    pub rates: Factor<T>,
    /// Each feature's, once its rates are final.
    pub findings: Vec<OnceLock<Finding>>,
}

impl<T: Real> Refit<T> {
    pub fn new(rates: Factor<T>) -> Self {
        let findings = (0..rates.rows()).map(|_| OnceLock::new()).collect();
        Self { passes: 0, cursor: Cursor::default(), rates, findings }
    }

    /// The features that have no finding yet.
    pub fn left(&self) -> usize {
        self.findings.iter().filter(|finding| finding.get().is_none()).count()
    }

    pub fn write(&self, writer: &mut Writer) -> Result<()> {
        writer.value(&(self.passes, self.cursor.chunk))?;
        writer.array(self.rates.values())?;
        for finding in self.findings.iter().map(OnceLock::get) {
            writer.value(&finding.map(|own| (own.null_rate, own.counts, own.has_converged)))?;
            finding.iter().try_for_each(|own| writer.array(&own.topics))?;
        }
        Ok(())
    }

    pub fn read(reader: &mut Reader<impl Read + Seek>, features: usize, k: usize) -> Result<Self> {
        let mut this = Self::new(Factor::zeros(features, k));
        (this.passes, this.cursor.chunk) = reader.value()?;
        reader.array_part(features * k, 0, this.rates.values_mut())?;
        for slot in &mut this.findings {
            if let Some((null_rate, counts, has_converged)) = reader.value()? {
                let mut topics = bytemuck::zeroed_slice_box(k);
                reader.array_part(k, 0, &mut topics)?;
                *slot = Finding { null_rate, counts, topics, has_converged }.into();
            }
        }
        Ok(this)
    }
}

/// The memory that the findings take.
pub fn bytes(features: usize, k: usize) -> usize {
    features * (k * size_of::<TopicRate>() + 2 * size_of::<OnceLock<Finding>>())
}
