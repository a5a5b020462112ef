//! The result files of a run: writing them, and opening them again.

use std::path::{Path, PathBuf};

use topicstream_formats::checkpoint::{self, Checkpoints};
use topicstream_formats::digest::Digest;
pub use topicstream_formats::output::kinds::{F, H, L, MARKERS, PROGRESS, W};
use topicstream_formats::output::{Draft, OutputFile, OwnFolder, Scratch};
use topicstream_formats::store::{CELLS, FEATURES, Store};
use topicstream_formats::table::TableReader;
use topicstream_formats::{Error, IoContext, Result, Watch, factors};

use super::history::{self, Record};
use super::provisional::provisional;
use super::settings::Precision;
use super::state::{Header, State};
use super::summary::{FORMAT, SUMMARY, Summary};
use super::with_precision;
use crate::kernels::Real;
use crate::resources::Resources;
use crate::solver::{Factor, Pair};
use crate::topic_model;

const FILES: [&str; 7] = [L, F, H, W, PROGRESS, CELLS, FEATURES];

/// Whether `path` is a table that `markers` wrote.
pub fn is_marker_table(path: &Path) -> bool {
    TableReader::open(path)
        .is_ok_and(|table| table.is_written_like_ours() && table.names().contains(&"fdr_le".into()))
}

/// Lets the folder's summary attest the results beside it, and removes their markers.
fn retire(folder: &OwnFolder) -> Result<()> {
    if let Ok(summary) = Summary::read(folder.path()) {
        let own = (SUMMARY.to_owned(), Digest::of_file(&folder.path().join(SUMMARY))?);
        folder.vouch(summary.files.into_iter().chain([own]).collect())?;
    }
    folder.outputs().remove_own(&folder.path().join(MARKERS), &is_marker_table)
}

/// Removes the results, the summary first.
pub fn remove(folder: &OwnFolder) -> Result<()> {
    retire(folder)?;
    [SUMMARY].into_iter().chain(FILES).try_for_each(|name| folder.remove(name))
}

fn progress_table(history: &[Record]) -> String {
    let line = |(i, r): (usize, &Record)| {
        format!(
            "{}\t{}\t{}\t{}\t{}\t{}\t{:.6}\n",
            i + 1,
            r.loglik,
            r.loglik_multinom,
            r.deviance,
            r.kkt,
            r.beta,
            r.seconds
        )
    };
    "iter\tloglik\tloglik_multinom\tdeviance\tkkt\tbeta\tseconds\n".to_owned()
        + &history.iter().enumerate().map(line).collect::<String>()
}

/// Writes the results of a state that has done an iteration. Earlier results stay whole until the
/// new tables are all on disk.
pub fn write<T: Real>(folder: &OwnFolder, state: &State<T>, store: &Store, watch: &Watch) -> Result<Summary> {
    let (Pair { h, w }, last) =
        (&state.engine.as_ref().expect("a fit").best, state.history[state.history.len() - 1]);
    let ([cells, features], k, sums, totals) =
        (store.name_tables()?, w.k(), w.column_sums(0.0), &store.matrix.totals);
    let draft = |name: &str| folder.draft(name);
    let plain = |factor: &Factor<T>, i: usize, out: &mut [f64]| {
        out.iter_mut().zip(factor.row(i)).for_each(|(slot, &v)| *slot = v.into())
    };
    let share = |i: usize, out: &mut [f64]| match totals.cells[i] > 0.0 {
        true => topic_model::proportions(h.row(i), &sums, out),
        false => out.fill(1.0 / k as f64),
    };
    let (l_draft, h_draft) = rayon::join(
        || factors::write(draft(L)?, &cells, k, watch, share),
        || factors::write(draft(H)?, &cells, k, watch, |i, out| plain(h, i, out)),
    );
    let mut drafts = [
        l_draft?,
        factors::write(draft(F)?, &features, k, watch, |j, out| {
            topic_model::frequencies(w.row(j), &sums, out)
        })?,
        h_draft?,
        factors::write(draft(W)?, &features, k, watch, |j, out| plain(w, j, out))?,
        draft(PROGRESS)?,
        draft(CELLS)?.copy_of(&cells)?,
        draft(FEATURES)?.copy_of(&features)?,
    ];
    drafts[4].append(progress_table(&state.history).as_bytes())?;
    let digests = drafts.each_ref().map(Draft::digest);
    let files = FILES.map(str::to_owned).into_iter().zip(digests).collect();
    let mut topic_shares: Vec<f64> = h.column_sums(0.0).iter().zip(&sums).map(|(h, w)| h * w).collect();
    crate::solver::normalise(&mut topic_shares, 1.0);
    let Header { settings, data, store, kernel, iterations } = state.header.clone();
    let summary = Summary {
        format: FORMAT,
        version: env!("CARGO_PKG_VERSION").to_owned(),
        loglik: last.loglik,
        loglik_multinom: last.loglik_multinom,
        deviance: last.deviance,
        kkt: last.kkt,
        iterations,
        converged: state.has_converged(),
        finished: state.is_finished(),
        recent_gain: history::gain(&state.losses(), history::WINDOW),
        seconds: state.seconds,
        empty_cells: totals.empty_cells(),
        empty_features: totals.empty_features(),
        topic_shares,
        settings,
        kernel,
        store,
        data,
        files,
    };
    retire(folder)?;
    folder.replace_all(drafts.into(), summary.write(draft(SUMMARY)?)?).map(|()| summary)
}

/// The results of a run, open for reading.
pub struct Results {
    /// The run's folder.
    pub run: PathBuf,
    pub summary: Summary,
    /// Holds the tables of an unfinished run.
    provisional: Option<Scratch>,
}

impl Results {
    /// Opens the results of a finished run.
    pub fn open(run: &Path) -> Result<Self> {
        if !run.join(SUMMARY).exists() {
            std::fs::metadata(run).reading(run)?;
            return Err(match super::is_run(run) {
                true => {
                    Error::input(run, "the run has not finished", "continue it with `topicstream resume`")
                }
                false => Error::input(
                    run,
                    "not a topicstream run",
                    "give the folder that `topicstream fit -o` wrote",
                ),
            });
        }
        Ok(Self { run: run.to_owned(), summary: Summary::read(run)?, provisional: None })
    }

    /// Opens the best fit so far. An unfinished run's tables are made from its checkpoint, in a
    /// temporary folder beside `output`; the run itself is only read.
    pub fn open_latest(
        run: &Path,
        store: Option<&Path>,
        output: &OutputFile,
        resources: &Resources,
    ) -> Result<Self> {
        let finished = Self::open(run);
        let header = match Checkpoints::of(run).load(Header::read) {
            Ok(Some(header))
                if !run.join(SUMMARY).exists()
                    || finished.as_ref().is_ok_and(|r| r.summary.iterations < header.iterations) =>
            {
                header
            }
            Err(e) if !run.join(SUMMARY).exists() => return Err(e),
            _ => return finished,
        };
        log::warn!(
            "{}: the run has not finished; using its best fit after {} iterations",
            run.display(),
            header.iterations
        );
        let store = super::open_store(store, &header.store, &header.data, run)?;
        super::memory::plan(&store.matrix, &header.settings, resources)?;
        let folder = output.scratch()?;
        let summary =
            with_precision!(header.settings.precision, provisional(run, &store, folder.path(), resources))?;
        Ok(Self { run: run.to_owned(), summary, provisional: Some(folder) })
    }

    /// The folder that holds the tables.
    pub fn folder(&self) -> &Path {
        self.provisional.as_ref().map_or(&self.run, |folder| folder.path())
    }

    /// The path of a result file, once it matches its checksum.
    pub fn file(&self, name: &str) -> Result<PathBuf> {
        let (path, listed) = (self.folder().join(name), self.summary.files.get(name));
        listed
            .ok_or_else(|| Error::damaged(&self.folder().join(SUMMARY), format!("it does not list {name}")))?
            .verify(&path)?;
        Ok(path)
    }

    /// A whole factor table.
    pub fn factor<T: Real>(&self, name: &str) -> Result<Factor<T>> {
        let (path, k) = (self.file(name)?, self.summary.settings.k);
        let rows = if [L, H].contains(&name) { self.summary.data.cells } else { self.summary.data.features };
        let mut values = Vec::with_capacity(rows * k + crate::kernels::SPARE);
        factors::read(&path, |batch| {
            values.extend(batch.values.into_iter().map(T::from_f64));
            Ok(())
        })?;
        Factor::from_values(values, k)
            .filter(|factor| factor.rows() == rows)
            .ok_or_else(|| Error::damaged(&path, "its shape is wrong"))
    }

    /// The store that the run was fitted to.
    pub fn store(&self, given: Option<&Path>) -> Result<Store> {
        super::open_store(given, &self.summary.store, &self.summary.data, &self.run)
    }
}

/// Checks every checkpoint and result file of a run. Returns what there was.
pub fn verify(run: &Path) -> Result<String> {
    let checkpoints = Checkpoints::of(run).files();
    checkpoints.iter().try_for_each(|path| checkpoint::read(path, super::check_checkpoint))?;
    if !run.join(SUMMARY).exists() && !checkpoints.is_empty() {
        return Ok(format!("an unfinished run with {} checkpoints", checkpoints.len()));
    }
    let results = Results::open(run)?;
    FILES.into_iter().try_for_each(|name| results.file(name).map(drop))?;
    Ok(format!("a finished run with {} checkpoints", checkpoints.len()))
}
