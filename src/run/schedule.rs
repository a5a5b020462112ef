//! A fixed sequence of phases, such as `em:10,cd+ex:30`.

use std::fmt;
use std::str::FromStr;

use topicstream_engine::solver::method::{Method, Rule};
use topicstream_engine::solver::momentum::Momentum;
use topicstream_kernels::Steps;
use topicstream_store::{Error, Result};

/// Every this many iterations of an extrapolated phase, one is plain, as in fastTopics.
const RESET_EVERY: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
struct NamedMethod {
    name: &'static str,
    steps: Steps,
    momentum: Option<Momentum>,
}

const METHODS: [NamedMethod; 4] = [
    NamedMethod { name: "em", steps: Steps::EM, momentum: None },
    NamedMethod { name: "cd", steps: Steps::CD, momentum: None },
    NamedMethod { name: "em+ex", steps: Steps::EM, momentum: Some(Momentum::Published) },
    NamedMethod { name: "cd+ex", steps: Steps::CD, momentum: Some(Momentum::Published) },
];

#[derive(Clone, Copy, Debug, PartialEq)]
struct Phase {
    method: NamedMethod,
    iterations: u32,
}

/// Exactly the iterations to run. It is parsed from text such as `"em:10,cd+ex:30"`, whose methods are
/// `em`, `cd`, `em+ex` and `cd+ex`.
#[derive(Clone, Debug, PartialEq)]
pub struct Schedule(Vec<Phase>);

impl Schedule {
    pub(crate) fn iterations(&self) -> u64 {
        self.0.iter().map(|phase| u64::from(phase.iterations)).sum()
    }

    pub(crate) fn extrapolates(&self) -> bool {
        self.0.iter().any(|phase| phase.method.momentum.is_some())
    }

    /// The method of the iteration that follows `done` others; `None` past the end.
    pub(crate) fn method(&self, mut done: u64) -> Option<Method> {
        for Phase { method, iterations } in &self.0 {
            if done < u64::from(*iterations) {
                let momentum = method.momentum.filter(|_| !(done + 1).is_multiple_of(RESET_EVERY));
                return Some(Method { rule: Rule::Published(method.steps), momentum });
            }
            done -= u64::from(*iterations);
        }
        None
    }

    /// Whether running `self` passes through the end of `earlier`.
    pub(crate) fn continues(&self, earlier: &Self) -> bool {
        let (last, before) = earlier.0.split_last().expect("a schedule has a phase");
        let longer = |phase: &Phase| phase.method == last.method && phase.iterations >= last.iterations;
        self.0.starts_with(before) && self.0.get(before.len()).is_some_and(longer)
    }

    /// Lengthens the last phase.
    pub(crate) fn extend(&mut self, more: u32) {
        let last = self.0.last_mut().expect("a schedule has a phase");
        last.iterations = last.iterations.saturating_add(more);
    }
}

impl FromStr for Schedule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = |phase: &str| {
            let (name, count) = phase.split_once(':')?;
            let method = METHODS.into_iter().find(|method| method.name == name.trim())?;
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
            self.0.iter().map(|phase| format!("{}:{}", phase.method.name, phase.iterations)).collect();
        out.write_str(&phases.join(","))
    }
}
