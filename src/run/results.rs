//! Opens the result files of a run.

use std::path::{Path, PathBuf};

use topicstream_engine::solver::{Factor, dot};
use topicstream_exchange::convert::is_of_object;
use topicstream_exchange::names::CellLabels;
use topicstream_exchange::table::TableReader;
use topicstream_exchange::{factors, headers, names};
use topicstream_kernels::{Real, SPARE};
use topicstream_store::checkpoint::{self, Checkpoints};
use topicstream_store::output::Scratch;
use topicstream_store::output::kinds::{
    CELLS, F, FEATURES, GUIDED, GUIDED_GENES, H, L, MULTIPLIERS, PROGRESS, SUMMARY, W, WEIGHTS,
};
use topicstream_store::store::Store;
use topicstream_store::{Error, IoContext, Memory, Result, Watch};

use super::summary::Summary;
use super::{locate, wire};

/// The row of H of a cell without counts is at the floor, and gives it a size far below this.
pub const EMPTY_SIZE: f64 = 1e-6;

/// The results of a run, open for reading.
pub struct Results {
    /// The run's folder.
    pub run: PathBuf,
    pub summary: Summary,
    /// Holds the tables of an unfinished run.
    pub(super) provisional: Option<Scratch>,
}

impl Results {
    /// Opens the results of a finished run.
    pub fn open(run: &Path) -> Result<Self> {
        if !run.join(SUMMARY).exists() {
            std::fs::metadata(run).reading(run)?;
            return Err(match locate::is_run(run) {
                true => Error::input(run, "the run has not finished", "resume it"),
                false => Error::input(
                    run,
                    "not a topicstream run",
                    "give the folder that a fit was written to, or restore one from a fitted AnnData",
                ),
            });
        }
        Ok(Self { run: run.to_owned(), summary: wire::read_summary(run)?, provisional: None })
    }

    /// The folder that holds the tables.
    pub fn folder(&self) -> &Path {
        self.provisional.as_ref().map_or(&self.run, |folder| folder.path())
    }

    /// The folder that keeps markers and findings.
    pub fn cache(&self) -> &Path {
        self.summary.restored.as_ref().and_then(|restored| restored.cache.as_deref()).unwrap_or(self.folder())
    }

    /// Whether what is saved in the [cache](Self::cache) is still there for the next command.
    pub fn is_cache_kept(&self) -> bool {
        self.provisional.is_none()
    }

    /// Whether there is such a result file. Only results that were restored from an object can lack one.
    pub fn has(&self, name: &str) -> bool {
        self.summary.files.contains_key(name)
    }

    /// The column sums u of the fit's W, for which W = F diag(u), also where the tables lack some features.
    pub fn scales(&self) -> Result<Vec<f64>> {
        let column_sums = |name: &str| {
            let mut sums = vec![0.0; self.summary.k()];
            factors::read(&self.file(name)?, |batch| {
                batch
                    .values
                    .iter()
                    .zip((0..sums.len()).cycle())
                    .for_each(|(value, topic)| sums[topic] += value);
                Ok(())
            })?;
            Result::Ok(sums)
        };
        Ok(column_sums(W)?
            .iter()
            .zip(column_sums(F)?)
            .map(|(w, f)| if f > 0.0 { w / f } else { 1.0 })
            .collect())
    }

    /// Each cell's total count under the model, which is 0 for a cell without counts.
    pub fn sizes(&self) -> Result<Vec<f64>> {
        let scales = self.scales()?;
        let mut sizes = Vec::with_capacity(self.summary.header.data.cells);
        factors::read(&self.file(H)?, |batch| {
            let own = batch.values.chunks(batch.k).map(|row| dot(row, &scales));
            sizes.extend(own.map(|size| if size < EMPTY_SIZE { 0.0 } else { size }));
            Ok(())
        })?;
        Ok(sizes)
    }

    /// The weight of each feature, if the fit has weights.
    pub fn weights(&self) -> Result<Option<Vec<f32>>> {
        let read = |_| topicstream_exchange::weights::read_own(&self.file(WEIGHTS)?);
        self.summary.header.settings.weights.as_ref().map(read).transpose()
    }

    /// What an object must keep of the fit besides its matrices.
    pub fn record(&self) -> Result<wire::Record> {
        let text = |path: PathBuf| std::fs::read_to_string(&path).reading(&path);
        let batches = || Result::Ok(TableReader::open(&self.file(MULTIPLIERS)?)?.names().split_off(1));
        let guided = || Result::Ok([text(self.file(GUIDED)?)?, text(self.file(GUIDED_GENES)?)?]);
        Ok(wire::Record {
            guided: self.has(GUIDED).then(guided).transpose()?,
            summary: self.summary.clone(),
            progress: self.has(PROGRESS).then(|| text(self.file(PROGRESS)?)).transpose()?,
            batches: self.has(MULTIPLIERS).then(batches).transpose()?,
            scales: self.has(W).then(|| self.scales()).transpose()?,
        })
    }

    /// The path of a result file, once it matches its checksum.
    pub fn file(&self, name: &str) -> Result<PathBuf> {
        let path = self.folder().join(name);
        let unlisted = || match self.summary.restored {
            None => Error::damaged(&self.folder().join(SUMMARY), format!("it does not list {name}")),
            Some(_) if self.has(F) => Error::input(
                &self.run,
                format!("was fitted by an earlier release, and lacks what {name} is made from"),
                "put the fit into it again from its run, or fit again",
            ),
            Some(_) => Error::input(
                &self.run,
                "holds proportions without the rest of their fit, as projected cells do, or joined objects",
                "give the fit itself, or put it into the object again",
            ),
        };
        let verified = self.summary.files.get(name).ok_or_else(unlisted)?.verify(&path);
        verified.map_err(|damage| self.require_current().err().unwrap_or(damage)).map(|()| path)
    }

    /// Fails if another job has replaced the results since they were opened. What has been made from
    /// them may then be a mixture of two fits.
    pub fn require_current(&self) -> Result<()> {
        if wire::read_summary(self.folder()).is_ok_and(|now| now.files == self.summary.files) {
            return Ok(());
        }
        Err(Error::input(
            &self.run,
            "another job replaced the fit while it was being read",
            "run the command again",
        ))
    }

    /// A whole factor table.
    pub fn factor<T: Real>(&self, name: &str) -> Result<Factor<T>> {
        let path = self.file(name)?;
        let k = self.summary.k();
        let data = &self.summary.header.data;
        let rows = if [L, H].contains(&name) { data.cells } else { data.features };
        let mut values = Vec::with_capacity(rows * k + SPARE);
        factors::read(&path, |batch| {
            values.extend(batch.values.into_iter().map(T::from_f64));
            Ok(())
        })?;
        let factor = Factor::from_values(values, k).filter(|factor| factor.rows() == rows);
        factor.ok_or_else(|| Error::damaged(&path, "its shape is wrong"))
    }

    /// Calls `visit` with the number and the proportions of each cell that has counts.
    pub fn each_cell(&self, watch: &Watch, mut visit: impl FnMut(usize, &[f64])) -> Result<()> {
        let k = self.summary.k();
        // An empty cell is given exactly equal shares.
        let is_empty = |row: &[f64]| {
            k > 1 && self.summary.empty_cells > 0 && row.iter().all(|&share| share == 1.0 / k as f64)
        };
        let mut done = 0;
        factors::read(&self.file(L)?, |batch| {
            batch
                .values
                .chunks(k)
                .zip(done..)
                .filter(|cell| !is_empty(cell.0))
                .for_each(|(row, cell)| visit(cell, row));
            done += batch.values.len() / k;
            watch.step("reading the proportions", done, self.summary.header.data.cells)
        })
    }

    /// The store that the run was fitted to, which is at `given` if it has moved.
    pub fn store(&self, given: Option<&Path>, memory: &Memory) -> Result<Store> {
        let open = |given| locate::open_store(given, &self.summary.header, &self.run, memory);
        // Restored results may have a store of their own, and `given` then speaks of that of the whole fit.
        if self.summary.restored.is_some() { open(None).or_else(|_| open(given)) } else { open(given) }
    }

    /// The labels in `column` of the user's `table`, or else among the annotations. An object that was given a fit of
    /// files may lack an annotation that those had, such as the sample; it is then taken from the fit's run.
    pub fn labels(&self, table: Option<&Path>, column: &str) -> Result<CellLabels> {
        let cells = self.file(CELLS)?;
        let has_column = |path: &Path| {
            TableReader::open(path).is_ok_and(|own| headers::named(&own.names(), column).is_some())
        };
        let of_files = || {
            let run = Self::open(self.summary.restored.as_ref()?.run.as_ref()?).ok()?;
            run.file(CELLS).ok().filter(|path| !run.summary.header.sources.is_empty() && has_column(path))
        };
        CellLabels::of_either(&cells, table, column).or_else(|error| {
            let Some(path) = of_files().filter(|_| table.is_none() && !has_column(&cells)) else {
                return Err(error);
            };
            log::warn!(
                "{}: has no annotation {column:?}, so that of the files which were fitted is used",
                self.run.display()
            );
            CellLabels::from_table(&cells, &path, Some(column))
        })
    }

    /// Whether the results carry the names that `store` has, and unless it is an object's also its annotations.
    pub fn has_names_of(&self, store: &Store) -> Result<bool> {
        let tables = store.name_tables()?;
        if is_of_object(&store.origin) {
            let own = names::checksum_of_names(&self.file(CELLS)?, &self.file(FEATURES)?)?;
            return Ok(own == names::checksum_of_names(&tables.cells, &tables.features)?);
        }
        for ((name, table), digest) in
            [(CELLS, &tables.cells), (FEATURES, &tables.features)].into_iter().zip(store.name_digests)
        {
            if self.summary.files.get(name) != Some(&digest)
                && names::checksum(&self.file(name)?)? != names::checksum(table)?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Checks every checkpoint and result file of a run. Returns the number of checkpoints, and the
/// results if there are any.
pub fn verify(run: &Path, memory: &Memory) -> Result<(usize, Option<Results>)> {
    let checkpoints = Checkpoints::of(run).files();
    for path in &checkpoints {
        let _held = memory.hold(path.metadata().reading(path)?.len() as usize, "a checkpoint")?;
        checkpoint::read(path, wire::check_checkpoint)?;
    }
    if !run.join(SUMMARY).exists() && !checkpoints.is_empty() {
        return Ok((checkpoints.len(), None));
    }
    let results = Results::open(run)?;
    results.summary.files.keys().try_for_each(|name| results.file(name).map(drop))?;
    Ok((checkpoints.len(), Some(results)))
}
