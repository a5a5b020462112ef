//! The folder of a run that is being worked on, and its checkpoints.
//!
//! The first rank holds the lock and writes the run's own files. The others write only work files.

use std::path::{Path, PathBuf};

use topicstream_engine::solver::sharing::Sharing;
use topicstream_engine::solver::team::Team;
use topicstream_kernels::Real;
use topicstream_store::checkpoint::{self, Checkpoints};
use topicstream_store::output::kinds::{FolderKind, WORK};
use topicstream_store::output::{Outputs, OwnFolder, WorkFiles, look_again, resolve};
use topicstream_store::{Error, Result};

use super::state::{Header, State};
use super::wire::{self, SlabFiles};

/// All the ranks must lock, load and save together.
pub struct RunFolder {
    /// The resolved path.
    pub path: PathBuf,
    /// `None` on all but the first rank.
    pub own: Option<OwnFolder>,
    pub work: WorkFiles,
    checkpoints: Checkpoints,
    team: Team,
}

impl RunFolder {
    pub fn lock(name: &Path, kind: &'static FolderKind, outputs: &Outputs, team: &Team) -> Result<Self> {
        let own = (team.rank() == 0).then(|| outputs.folder(name, kind)).transpose()?;
        let tag = team.text_of_first(own.as_ref().map(OwnFolder::tag).unwrap_or_default());
        let path = resolve(name)?;
        look_again(&path);
        if !path.is_dir() {
            return Err(Error::input(
                name,
                "cannot be seen from this node",
                "choose a folder on a shared disk",
            ));
        }
        let work = WorkFiles::of(&path, tag);
        Ok(Self { checkpoints: Checkpoints::of(&path), path, own, work, team: team.clone() })
    }

    /// Does `change` on the rank that holds the lock.
    pub fn change(&self, change: impl Fn(&OwnFolder) -> Result<()>) -> Result<()> {
        self.own.iter().try_for_each(change)
    }

    pub fn has_checkpoint(&self) -> bool {
        !self.checkpoints.files().is_empty()
    }

    pub fn load_header(&mut self) -> Result<Option<Header>> {
        self.checkpoints.load(wire::read_header)
    }

    /// The newest state that is whole on every rank.
    pub fn load<T: Real>(&mut self, sharing: &Sharing) -> Result<Option<State<T>>> {
        self.checkpoints.load(|reader| {
            let state = wire::read_state(reader, sharing.slab.as_ref());
            match self.team.any(state.is_err()) && state.is_ok() {
                true => Err(reader.damaged("the part of another rank cannot be read")),
                false => state,
            }
        })
    }

    /// Each rank writes its rows of H. Only once those are all on disk does the checkpoint name them.
    pub fn save<T: Real>(&mut self, state: &State<T>) -> Result<()> {
        let mut slabs = None;
        if let Some(engine) = state.engine().filter(|engine| engine.best.h.slab().is_some()) {
            let name = self.team.text_of_first(WorkFiles::new_name());
            slabs = Some(SlabFiles::write(engine, &self.work, &name)?);
            self.team.wait();
        }
        if let Some(own) = &self.own {
            wire::save_state(state, slabs.as_ref(), own, &mut self.checkpoints)?;
        }
        self.clear_spent_work()
    }

    /// Removes the work files that neither checkpoint names.
    pub fn clear_spent_work(&self) -> Result<()> {
        let Some(own) = self.own.as_ref().filter(|_| self.path.join(WORK).exists()) else { return Ok(()) };
        let mut named = Vec::new();
        for path in self.checkpoints.files() {
            match checkpoint::read(&path, wire::read_slab_files) {
                Err(Error::Damaged { .. }) => {}
                files => named.extend(files?.map(|files| files.stem)),
            }
        }
        own.clear_work_except(&named)
    }

    pub fn clear_checkpoints(&self) -> Result<()> {
        self.change(checkpoint::clear)?;
        self.clear_spent_work()
    }
}
