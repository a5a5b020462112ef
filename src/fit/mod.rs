//! Fitting: starts a run in its folder or continues it, and writes its results.

mod cluster;
pub mod driver;
mod given;
mod history;
pub mod memory;
mod merge;
mod provisional;
pub mod results;
pub mod route;
mod schedule;
pub mod settings;
mod spectral;
pub mod start;
pub mod state;
mod subsample;
pub mod summary;

use std::io::{Read, Seek};
use std::path::{Path, PathBuf};

use topicstream_formats::checkpoint::{self, Checkpoints};
use topicstream_formats::envelope::Reader;
use topicstream_formats::matrix::Matrix;
use topicstream_formats::output::{self, Outputs, OwnFolder, kinds::RUN};
use topicstream_formats::store::{self, Store};
use topicstream_formats::{Error, IoContext, Result};

use self::driver::Driver;
use self::given::Given;
pub use self::schedule::Schedule;
use self::settings::{Limits, Precision, Request, Settings};
use self::state::{Data, Header, State};
use self::summary::{SUMMARY, Summary};
use crate::kernels::{Isa, Real};
use crate::resources::Resources;
use crate::solver::Model;
use crate::solver::engine::Engine;
use crate::solver::passes::Passes;

/// Calls a function that is generic over the floating-point type.
macro_rules! with_precision {
    ($precision:expr, $function:ident($($argument:expr),*)) => {
        match $precision {
            Precision::F32 => $function::<f32>($($argument),*),
            Precision::F64 => $function::<f64>($($argument),*),
        }
    };
}
pub(crate) use with_precision;

/// Parses a whole checkpoint.
pub fn check_checkpoint<R: Read + Seek>(reader: &mut Reader<R>) -> Result<()> {
    fn rest<T: Real>(header: Header, reader: &mut Reader<impl Read + Seek>) -> Result<()> {
        State::<T>::read_after(header, reader).map(drop)
    }
    let header = Header::read(reader)?;
    with_precision!(header.settings.precision, rest(header, reader))
}

impl<T: Real> State<T> {
    /// The state of a run that makes its own start.
    pub fn unstarted(matrix: &Matrix, settings: Settings, model: Model<T>) -> Result<Self> {
        let (mut tasks, mut engine) = (Default::default(), None);
        match settings.schedule {
            Some(_) => engine = Some(Engine::new(start::random(matrix, settings.k, settings.seed), &model)),
            None => tasks = route::plan(matrix, settings.k, settings.restarts, settings.is_spectral()),
        }
        Ok(Self { tasks, engine, ..Self::empty(matrix, settings, model)? })
    }

    fn empty(matrix: &Matrix, settings: Settings, model: Model<T>) -> Result<Self> {
        let header = Header {
            settings,
            data: Data::of(matrix),
            store: PathBuf::new(),
            kernel: Isa::choose()?.name().to_owned(),
            iterations: 0,
        };
        Ok(Self {
            header,
            seconds: 0.0,
            history: Vec::new(),
            tasks: Default::default(),
            model,
            engine: None,
            champion: None,
        })
    }

    /// The kernels that the run began with if this processor has them, since results depend on them.
    pub fn kernels(&mut self) -> Result<Isa> {
        if let Some(isa) = Isa::named(&self.header.kernel) {
            return Ok(isa);
        }
        let isa = Isa::choose()?;
        let before = std::mem::replace(&mut self.header.kernel, isa.name().to_owned());
        log::warn!(
            "this processor lacks the {before} kernels that the run began with; {} rounds differently",
            isa.name()
        );
        Ok(isa)
    }
}

/// Refuses a store that holds other counts than the run in `folder` was started on.
pub fn require_same_data(recorded: &Data, store: &Store, folder: &Path) -> Result<()> {
    let found = Data::of(&store.matrix);
    if found.fingerprint == recorded.fingerprint {
        return Ok(());
    }
    let describe = |d: &Data| {
        format!(
            "{} cells, {} features, {} nonzeros, fingerprint {}",
            d.cells, d.features, d.nonzeros, d.fingerprint
        )
    };
    let cause = format!(
        "was started on different data ({}) than the store {} ({})",
        describe(recorded),
        store.folder.display(),
        describe(&found)
    );
    Err(Error::input(folder, cause, "give the store that the run was started on, or fit into another folder"))
}

/// Opens the store of the run in `folder`: the one given, or else the one recorded, which is also
/// sought beside the run, in case the two were moved together.
pub fn open_store(given: Option<&Path>, recorded: &Path, data: &Data, folder: &Path) -> Result<Store> {
    let beside = output::parent(folder).join(recorded.file_name().unwrap_or_default());
    let Some(path) = given.or([recorded, &beside].into_iter().find(|path| Store::is_at(path))) else {
        let cause = format!("its store is no longer at {}", recorded.display());
        return Err(Error::input(folder, cause, "say where the store is now with --store"));
    };
    let store = Store::open(path)?;
    require_same_data(data, &store, folder).map(|()| store)
}

/// A locked run folder.
struct Run<'a> {
    folder: &'a Path,
    resources: &'a Resources,
    checkpoints: Checkpoints,
    own: OwnFolder,
}

impl<'a> Run<'a> {
    fn lock(folder: &'a Path, outputs: &Outputs, resources: &'a Resources) -> Result<Self> {
        Ok(Self {
            folder,
            resources,
            checkpoints: Checkpoints::of(folder),
            own: outputs.folder(folder, &RUN)?,
        })
    }

    /// Runs `state` to its end and writes the results, unless they are there already.
    fn complete<T: Real>(
        mut self,
        mut state: State<T>,
        store: &Store,
        spare: usize,
        is_saved: bool,
    ) -> Result<()> {
        let (matrix, folder) = (&store.matrix, self.folder);
        let location =
            std::path::absolute(&store.folder).reading(&store.folder)?.to_string_lossy().into_owned().into();
        let has_moved = std::mem::replace(&mut state.header.store, location) != state.header.store;
        if state.is_finished()
            && Summary::read(folder).is_ok_and(|summary| summary.iterations == state.header.iterations)
        {
            announce_finished(folder);
            return Ok(());
        }
        self.own.check_writable()?;
        if !is_saved || has_moved {
            self.checkpoints.save(&self.own, |writer| state.write(writer))?;
        }
        let (isa, settings) = (state.kernels()?, &state.header.settings);
        log::info!(
            "fitting {} topics to {} cells × {} features ({} nonzeros): {} threads, {} kernels, {}",
            settings.k,
            matrix.cells(),
            matrix.features(),
            matrix.totals.nonzeros,
            self.resources.threads,
            isa.name(),
            if settings.precision == Precision::F32 { "f32" } else { "f64" },
        );
        Driver { matrix, isa, resources: self.resources, scratch: (folder, spare) }.run(
            &mut state,
            &self.own,
            &mut self.checkpoints,
        )?;
        // Writing the results is not cut short by the time limit, or a rerun could never finish it.
        let watch = topicstream_formats::Watch { deadline: None, ..self.resources.watch.clone() };
        results::write(&self.own, &state, store, &watch)?.announce(folder);
        Ok(())
    }
}

fn begin<T: Real>(
    run: Run,
    store: &Store,
    request: &Request,
    settings: Settings,
    spare: usize,
) -> Result<()> {
    let (matrix, watch) = (&store.matrix, &run.resources.watch);
    let passes = Passes { matrix, isa: Isa::choose()?, pause: &|_| watch.stopping() };
    let state = Given { request, settings: &settings, store, passes: &passes }.state::<T>()?;
    // Only now, with every input read and found good, does an earlier run give way.
    run.own.check_writable()?;
    results::remove(&run.own)?;
    checkpoint::clear(&run.own)?;
    run.complete(state, store, spare, false)
}

fn proceed<T: Real>(mut run: Run, store: &Store, settings: Settings, spare: usize) -> Result<()> {
    let mut state = run.checkpoints.load(State::<T>::read)?.ok_or_else(|| no_checkpoint(run.folder))?;
    log::info!("{}: resuming after {} iterations", run.folder.display(), state.header.iterations);
    let is_saved = std::mem::replace(&mut state.header.settings, settings) == state.header.settings;
    run.complete(state, store, spare, is_saved)
}

fn announce_finished(folder: &Path) {
    log::info!("{}: already finished; the results are unchanged (--force starts again)", folder.display());
}

fn no_checkpoint(folder: &Path) -> Error {
    Error::input(folder, "has no checkpoint to resume from", "run the `topicstream fit` command again")
}

/// Starts a run in `folder`, or continues the equal one that is there. With `force`, replaces it.
pub fn fit(
    store: &Store,
    folder: &Path,
    request: &Request,
    force: bool,
    resources: &Resources,
) -> Result<()> {
    request.validate()?;
    let settings = request.settle(&store.matrix)?;
    if store.matrix.totals.nonzeros == 0 {
        return Err(Error::input(
            &store.folder,
            "every count is zero, so there is nothing to fit",
            "check the input, the layer and the filters",
        ));
    }
    let spare = memory::plan(&store.matrix, &settings, resources)?;
    store.name_tables()?;
    let folder = &output::resolve(folder)?;
    let start = &request.start;
    let shapes = match &request.prior_shape {
        Some(settings::Shape::Table(path)) => Some(path),
        _ => None,
    };
    let inputs = [&start.h, &start.w, &start.labels, &start.fixed].into_iter().flatten().chain(shapes);
    let outputs =
        topicstream_formats::convert::sparing_sources(Outputs::default().sparing(inputs), &store.folder);
    let mut run = Run::lock(folder, &outputs, resources)?;
    let header = if force { None } else { run.checkpoints.load(Header::read)? };
    let summary = (!force && header.is_none() && folder.join(SUMMARY).exists())
        .then(|| Summary::read(folder))
        .transpose()?;
    let earlier =
        header.as_ref().map(|h| (&h.data, &h.settings)).or(summary.as_ref().map(|s| (&s.data, &s.settings)));
    if let Some((data, recorded)) = earlier {
        require_same_data(data, store, folder)?;
        let remedy = "continue or extend it with `topicstream resume`, choose another folder, or pass --force to replace it";
        settings::require_same(recorded, &settings, folder, remedy)?;
    }
    match (header, summary) {
        (Some(_), _) => with_precision!(settings.precision, proceed(run, store, settings, spare)),
        (None, Some(_)) => {
            announce_finished(folder);
            Ok(())
        }
        (None, None) => with_precision!(settings.precision, begin(run, store, request, settings, spare)),
    }
}

/// How `resume` takes a run beyond its original end.
#[derive(Clone, Debug, Default)]
pub struct Extension {
    /// This many iterations beyond the schedule's end, or beyond those done by the default route.
    pub iterations: Option<u32>,
    /// A schedule that begins with the run's own.
    pub schedule: Option<Schedule>,
    pub limits: Limits,
}

impl Extension {
    fn apply(&self, header: &Header, folder: &Path) -> Result<Settings> {
        let mut settings = header.settings.clone();
        if let Some(longer) = &self.schedule {
            if !settings.schedule.as_ref().is_some_and(|own| longer.continues(own)) {
                let own =
                    settings.schedule.map_or("the default route".to_owned(), |own| format!("schedule {own}"));
                let cause = format!("was started with {own}, which schedule {longer} does not continue");
                return Err(Error::input(
                    folder,
                    cause,
                    "lengthen its last phase or add phases, or use --iterations",
                ));
            }
            settings.schedule = Some(longer.clone());
        }
        match (&mut settings.schedule, self.iterations) {
            (_, None) if self.limits == Limits::default() => {}
            (_, None) => settings.until = None,
            (Some(schedule), Some(more)) => schedule.extend(more),
            (None, Some(more)) => settings.until = Some(header.iterations + u64::from(more)),
        }
        settings.tolerance = self.limits.tolerance.unwrap_or(settings.tolerance);
        settings.kkt_tolerance = self.limits.kkt_tolerance.or(settings.kkt_tolerance);
        settings.max_iterations = self.limits.max_iterations.unwrap_or(settings.max_iterations);
        Ok(settings)
    }
}

/// Continues the run in `folder`, whose store is now at `store` if that is given.
pub fn resume(
    folder: &Path,
    store: Option<&Path>,
    extension: &Extension,
    resources: &Resources,
) -> Result<()> {
    std::fs::metadata(folder).reading(folder)?;
    if Checkpoints::of(folder).files().is_empty() {
        return Err(no_checkpoint(folder));
    }
    let mut run = Run::lock(folder, &Outputs::default(), resources)?;
    let header = run.checkpoints.load(Header::read)?.ok_or_else(|| no_checkpoint(folder))?;
    let store = open_store(store, &header.store, &header.data, folder)?;
    let settings = extension.apply(&header, folder)?;
    let spare = memory::plan(&store.matrix, &settings, resources)?;
    with_precision!(settings.precision, proceed(run, &store, settings, spare))
}

/// Whether `folder` is a run, finished or not.
pub fn is_run(folder: &Path) -> bool {
    !folder.join(store::MANIFEST).exists()
        && (folder.join(SUMMARY).exists()
            || folder.join(".run.lock").exists()
            || !Checkpoints::of(folder).files().is_empty())
}
