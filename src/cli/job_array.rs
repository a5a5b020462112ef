//! Turns a job's number in an array into its share of the work.

use clap::Args;
use clap::builder::RangedU64ValueParser;

use crate::commands::Share;

#[derive(Args)]
pub struct ArrayArgs {
    /// This job's number in an array, counted from 0 or from 1
    #[arg(long, value_name = "I", requires = "tasks")]
    task: Option<usize>,
    /// The number of jobs in the array
    #[arg(long, value_name = "N", requires = "task", value_parser = RangedU64ValueParser::<usize>::new().range(1..=1_000_000))]
    tasks: Option<usize>,
}

impl ArrayArgs {
    /// `None` outside an array.
    pub fn share(&self) -> Option<Share> {
        let variable = |name: &str| std::env::var(name).ok()?.parse().ok();
        self.task.zip(self.tasks).map(|(task, tasks)| share(task, tasks, variable))
    }
}

/// The variables that hold an array's task id, first id, last id and step: Slurm's, then Grid Engine's.
const SCHEDULERS: [[&str; 4]; 2] = [
    ["SLURM_ARRAY_TASK_ID", "SLURM_ARRAY_TASK_MIN", "SLURM_ARRAY_TASK_MAX", "SLURM_ARRAY_TASK_STEP"],
    ["SGE_TASK_ID", "SGE_TASK_FIRST", "SGE_TASK_LAST", "SGE_TASK_STEPSIZE"],
];

/// The share of job number `task` of `tasks`. `variable` reads a number from the environment.
fn share(task: usize, tasks: usize, variable: impl Fn(&str) -> Option<usize>) -> Share {
    let by_step = |step: usize| Share { index: task / step.max(1) % tasks, of: tasks };
    for names in SCHEDULERS {
        if let [Some(id), Some(first), Some(last), step] = names.map(&variable)
            && id == task
        {
            let step = step.unwrap_or(1).max(1);
            let slots = last.saturating_sub(first) / step + 1;
            let count = variable("SLURM_ARRAY_TASK_COUNT").unwrap_or(slots);
            if count == tasks && count != slots {
                log::info!("the array's ids are not evenly spaced, so each task takes any work that is free");
                return Share::WHOLE;
            }
            // Part of an array that is submitted again must keep the shares that it had.
            return by_step(if count >= tasks { step } else { 1 });
        }
    }
    if variable("LSB_JOBINDEX") == Some(task) {
        return by_step(variable("LSB_JOBINDEX_STEP").unwrap_or(1));
    }
    if task > tasks {
        log::warn!(
            "--task {task} is above --tasks {tasks}; unless the tasks are numbered in steps of 1, some work will be left out"
        );
    }
    by_step(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slurm_shares(ids: &[usize], step: usize) -> Vec<Share> {
        let share_of = |&id: &usize| {
            let values = [
                ("ID", id),
                ("MIN", ids[0]),
                ("MAX", ids[ids.len() - 1]),
                ("STEP", step),
                ("COUNT", ids.len()),
            ];
            share(id, ids.len(), |name| {
                values.iter().find(|pair| name == format!("SLURM_ARRAY_TASK_{}", pair.0)).map(|pair| pair.1)
            })
        };
        ids.iter().map(share_of).collect()
    }

    #[test]
    fn any_array_covers_every_item() {
        for (ids, step) in
            [([0, 1, 2, 3], 1), ([1, 2, 3, 4], 1), ([0, 2, 4, 6], 2), ([5, 9, 13, 17], 4), ([1, 5, 6, 13], 1)]
        {
            let shares = slurm_shares(&ids, step);
            assert!((0..20).all(|item| shares.iter().any(|share| item % share.of == share.index)), "{ids:?}");
        }
    }
}
