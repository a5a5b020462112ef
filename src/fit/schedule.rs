//! A fixed sequence of phases, such as `em:10,cd+ex:30`.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use topicstream_formats::{Error, Result};

use crate::kernels::Steps;
use crate::solver::engine::{Momentum, Plan};

const METHODS: [(&str, Steps, bool); 4] = [
    ("em", Steps::EM, false),
    ("cd", Steps::CD, false),
    ("em+ex", Steps::EM, true),
    ("cd+ex", Steps::CD, true),
];
/// Every this many iterations of an extrapolated phase, one is plain.
const RESET_EVERY: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Phase {
    /// An index into [`METHODS`].
    method: usize,
    iterations: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Schedule(Vec<Phase>);

impl Schedule {
    pub fn iterations(&self) -> u64 {
        self.0.iter().map(|phase| u64::from(phase.iterations)).sum()
    }

    pub fn extrapolates(&self) -> bool {
        self.0.iter().any(|phase| METHODS[phase.method].2)
    }

    /// The plan of the iteration that follows `done` others; `None` past the end.
    pub fn plan(&self, mut done: u64) -> Option<Plan> {
        for phase in &self.0 {
            if done < u64::from(phase.iterations) {
                let (_, steps, extrapolates) = METHODS[phase.method];
                let is_plain = !extrapolates || (done + 1).is_multiple_of(RESET_EVERY);
                return Some(Plan {
                    steps,
                    momentum: (!is_plain).then_some(Momentum::Published),
                    streamlined: false,
                    bent_turns: 0,
                });
            }
            done -= u64::from(phase.iterations);
        }
        None
    }

    /// Whether running `self` passes through the end of `earlier`.
    pub fn continues(&self, earlier: &Self) -> bool {
        let (last, before) = earlier.0.split_last().expect("a schedule has a phase");
        let longer = |phase: &Phase| phase.method == last.method && phase.iterations >= last.iterations;
        self.0.starts_with(before) && self.0.get(before.len()).is_some_and(longer)
    }

    /// Lengthens the last phase.
    pub fn extend(&mut self, more: u32) {
        let last = self.0.last_mut().expect("a schedule has a phase");
        last.iterations = last.iterations.saturating_add(more);
    }
}

impl FromStr for Schedule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = |phase: &str| {
            let (name, count) = phase.split_once(':')?;
            let method = METHODS.iter().position(|method| method.0 == name.trim())?;
            Some(Phase { method, iterations: count.trim().parse().ok().filter(|&count| count > 0)? })
        };
        let remedy =
            "write METHOD:ITERATIONS with em, cd, em+ex or cd+ex and at least 1, as in em:10,cd+ex:30";
        let phase = |phase| {
            parse(phase)
                .ok_or_else(|| Error::setting(format!("{phase:?} is not a phase of a schedule"), remedy))
        };
        text.split(',').map(phase).collect::<Result<_>>().map(Self)
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let phases: Vec<String> =
            self.0.iter().map(|p| format!("{}:{}", METHODS[p.method].0, p.iterations)).collect();
        out.write_str(&phases.join(","))
    }
}

impl TryFrom<String> for Schedule {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<Schedule> for String {
    fn from(schedule: Schedule) -> Self {
        schedule.to_string()
    }
}
