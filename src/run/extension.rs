//! Takes a run beyond its original end.

use std::path::{Path, PathBuf};

use topicstream_store::{Error, Result, message, option};

use super::options::Stopping;
use super::schedule::Schedule;
use super::settings::default_tolerance;
use super::state::Header;
use super::wire;

/// How to go on with a run. With nothing set, it is taken to the end that it was started with.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ResumeOptions {
    /// Where the run's store is now, if it has moved.
    pub store: Option<PathBuf>,
    /// This many iterations beyond the schedule's end, or beyond those that the default route has done.
    /// Repeating a call that was stopped does not add them again.
    pub iterations: Option<u32>,
    /// A longer schedule that begins with the run's own.
    pub schedule: Option<Schedule>,
    /// New stopping rules for the default route.
    pub stopping: Stopping,
}

impl ResumeOptions {
    /// The header of the run in `folder`, with the end that these options give it.
    pub(super) fn apply(&self, mut header: Header, folder: &Path) -> Result<Header> {
        let has_results =
            |end: u64| wire::read_summary(folder).is_ok_and(|summary| summary.header.iterations >= end);
        let is_under_way = self.iterations == header.extension
            && header.settings.fixed_end().is_some_and(|end| !has_results(end));
        let settings = &mut header.settings;
        if let Some(longer) = &self.schedule {
            if !settings.schedule.as_ref().is_some_and(|own| longer.continues(own)) {
                let own = settings
                    .schedule
                    .as_ref()
                    .map_or("the default route".to_owned(), |own| format!("schedule {own}"));
                let cause = format!("was started with {own}, which schedule {longer} does not continue");
                return Err(Error::input(
                    folder,
                    cause,
                    message!["lengthen its last phase or add phases, or use ", option("iterations")],
                ));
            }
            settings.schedule = Some(longer.clone());
            header.extension = None;
        }
        match (&mut settings.schedule, self.iterations) {
            (_, Some(more)) if is_under_way => log::info!("continuing the extension by {more} iterations"),
            (Some(schedule), Some(more)) => schedule.extend(more),
            (None, Some(more)) => settings.until = Some(header.iterations + u64::from(more)),
            (_, None) if self.stopping != Stopping::default() => settings.until = None,
            (_, None) => {}
        }
        if settings.schedule.is_some() && self.stopping != Stopping::default() {
            log::warn!(
                "the run has a schedule, which it follows to the end; stopping rules and iteration limits do not shorten it"
            );
        }
        header.extension = self.iterations.or(header.extension);
        // The default's own value, once it is asked for, no longer lets a large fit end early.
        if let Some(own) = self
            .stopping
            .tolerance
            .filter(|&own| own == default_tolerance(header.data.nonzeros, settings.variational))
        {
            settings.asked.insert("tolerance".to_owned(), own.to_string());
        }
        settings.tolerance = self.stopping.tolerance.unwrap_or(settings.tolerance);
        settings.kkt_tolerance = self.stopping.kkt_tolerance.or(settings.kkt_tolerance);
        settings.max_iterations = self.stopping.max_iterations.unwrap_or(settings.max_iterations);
        Ok(header)
    }
}
