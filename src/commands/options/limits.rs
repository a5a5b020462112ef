//! The options that every command takes: limits on what it may use.

use std::ffi::OsStr;
use std::time::Duration;

use super::definition::{Definition, Options, define, under};
use super::value::{Kind, Parsed, Value, unicode};
use crate::commands::resources::Resources;

const MOST_THREADS: usize = 4096;

/// None of these changes a result.
#[derive(Default)]
pub struct Limits {
    threads: Option<usize>,
    memory: Option<Bytes>,
    max_time: Option<Duration>,
    checkpoint_every: Option<Duration>,
}

impl Limits {
    /// The memory, if a limit on it was given.
    pub fn memory(&self) -> Option<u64> {
        self.memory.as_ref().map(|bytes| bytes.0)
    }

    /// Sets those limits of `resources` that were given.
    pub fn apply(&self, mut resources: Resources) -> Resources {
        resources = self.threads.into_iter().fold(resources, Resources::threads);
        resources = self.memory().into_iter().fold(resources, Resources::memory);
        resources = self.max_time.into_iter().fold(resources, Resources::max_time);
        self.checkpoint_every.into_iter().fold(resources, Resources::checkpoint_every)
    }
}

impl Options for Limits {
    fn blank() -> Self {
        Self::default()
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        let all = vec![
            define("threads", &mut self.threads)
                .value_name("N")
                .one_to(MOST_THREADS)
                .default("all available")
                .help(
                    "The most threads to use",
                    "Fewer are used if their buffers would not fit in the memory.",
                ),
            define("memory", &mut self.memory)
                .value_name("SIZE")
                .default("3/4 of what the cgroup, Slurm or the machine allows")
                .help(
                    "The most memory to use, such as 4G",
                    "It includes the pages of files that are mapped. Work that would need more is refused \
                    before it starts.",
                ),
            define("max_time", &mut self.max_time).value_name("TIME").help(
                "Stop after this long, such as 4h or 03:50:00, with the work saved",
                "The program's exit code is then 75, and the same command goes on from there.",
            ),
            define("checkpoint_every", &mut self.checkpoint_every)
                .value_name("TIME")
                .default("60s, or more if they would take over 2% of the time")
                .help(
                    "The time between checkpoints",
                    "A job that is killed without warning loses about this much work.",
                ),
        ];
        under("Resources and messages", all)
    }
}

struct Bytes(u64);

impl Value for Bytes {
    const KIND: Kind = Kind::Quantity;

    fn parse(text: &OsStr) -> Parsed<Self> {
        memory(unicode(text)?).map(Self)
    }

    fn text(&self) -> String {
        self.0.to_string()
    }
}

impl Value for Duration {
    const KIND: Kind = Kind::Quantity;

    fn parse(text: &OsStr) -> Parsed<Self> {
        duration(unicode(text)?)
    }

    fn text(&self) -> String {
        self.as_secs_f64().to_string()
    }
}

const LEAST_MEMORY: u64 = 1_000_000;

/// A size with or without a unit, in bytes.
fn memory(text: &str) -> Parsed<u64> {
    let bytes = parse_size::parse_size(text).ok().filter(|&bytes| bytes >= LEAST_MEMORY);
    bytes.ok_or("give a size of at least 1M, such as 500M or 2G".to_owned())
}

/// Seconds, a value with units, or one of Slurm's forms: MM:SS, HH:MM:SS, D-HH, D-HH:MM and D-HH:MM:SS.
fn duration(text: &str) -> Parsed<Duration> {
    if ["unlimited", "infinite"].contains(&text.to_lowercase().as_str()) {
        return Ok(Duration::MAX);
    }
    let clock = || {
        let parts: Vec<u32> =
            text.replacen('-', ":", 1).split(':').map(|part| part.parse().ok()).collect::<Option<_>>()?;
        let has_days = text.split(':').next()?.contains('-');
        let units: &[u64] = match parts.len() {
            2..=4 if has_days => &[86_400, 3600, 60, 1],
            3 if !text.contains('-') => &[3600, 60, 1],
            2 if !text.contains('-') => &[60, 1],
            _ => return None,
        };
        Some(Duration::from_secs(parts.iter().zip(units).map(|(&part, unit)| u64::from(part) * unit).sum()))
    };
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds
        .or_else(clock)
        .or(humantime::parse_duration(text).ok())
        .ok_or("give a time such as 90s, 30m, 4h or 03:50:00".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_read_as_people_write_them() {
        assert_eq!([memory("2G"), memory("512MiB")], [Ok(2_000_000_000), Ok(512 << 20)]);
        let seconds = ["90", "1.5s", "4h", "1h 30m", "03:50:00", "1-00:00:05"]
            .map(|text| duration(text).unwrap().as_secs_f64());
        assert_eq!(seconds, [90.0, 1.5, 14_400.0, 5400.0, 13_800.0, 86_405.0]);
        let slurm = ["4:30", "2-03", "1-12:30"].map(|text| duration(text).unwrap().as_secs());
        assert_eq!((slurm, duration("UNLIMITED")), ([270, 183_600, 131_400], Ok(Duration::MAX)));
        assert!(memory("2").is_err() && duration("-1").is_err());
    }
}
