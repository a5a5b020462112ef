//! The work that a stopped search for markers has done. It only saves time: a file that does not fit is ignored.

use std::fs::File;
use std::path::Path;

use topicstream_kernels::Real;
use topicstream_store::Result;
use topicstream_store::digest::open_own;
use topicstream_store::envelope::{Format, Reader, Writer};
use topicstream_store::output::OutputFile;
use topicstream_store::output::kinds::MARKER_PROGRESS_MAGIC;

use super::refit::Refit;
use crate::analysis::evidence::{Evidence, Merger};

const FORMAT: Format = Format { magic: MARKER_PROGRESS_MAGIC, version: 1 };

pub struct Progress<'a> {
    pub file: &'a OutputFile,
    /// Stands for all that the work depends on.
    pub key: String,
}

impl Progress<'_> {
    pub fn save<T: Real>(
        &self,
        evidence: &Evidence,
        merger: &Merger,
        refit: Option<&Refit<T>>,
    ) -> Result<()> {
        let mut writer = Writer::new(self.file.draft()?, FORMAT)?;
        writer.value(&(&self.key, &evidence.0, merger))?;
        refit.iter().try_for_each(|refit| refit.write(&mut writer))?;
        writer.seal()?.commit().map(drop)
    }

    fn open(&self) -> Option<(Evidence, Merger, Reader<'_, File>)> {
        let path: &Path = self.file.path();
        let mut reader = Reader::open(open_own(path).ok()?, path, FORMAT).ok()?;
        let (key, evidence, merger): (String, _, _) = reader.value().ok()?;
        (key == self.key).then_some((Evidence(evidence), merger, reader))
    }

    pub fn evidence(&self) -> Option<(Evidence, Merger)> {
        self.open().map(|(evidence, merger, _)| (evidence, merger))
    }

    /// The refit of `k` topics' rates, if it had begun.
    pub fn refit<T: Real>(&self, features: usize, k: usize) -> Option<Refit<T>> {
        Refit::read(&mut self.open()?.2, features, k).ok()
    }
}
