//! The memory that this job may use, from its control group, its scheduler or the machine.

use std::fs;
use std::path::Path;

/// The default budget leaves this share of the limit to the page cache and to the job's other processes.
const SHARE_LEFT: u64 = 4;
/// Where nothing tells the limit, any machine has this much.
const FALLBACK: u64 = 2_000_000_000;

/// The least limit of this process's control groups and their ancestors. `membership` is the text of
/// `/proc/self/cgroup`, and `root` where the groups are mounted.
fn control_group_limit(membership: &str, root: &Path) -> Option<u64> {
    let limit = |line: &str| {
        let [_, controllers, group] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { return None };
        let (mount, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let read =
            |level: &Path| fs::read_to_string(mount.join(level).join(file)).ok()?.trim().parse::<u64>().ok();
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(read).min()
    };
    membership.lines().filter_map(limit).min()
}

/// What Slurm has granted on this node. Its variables count mebibytes, and 0 means the whole node.
fn slurm_limit(variable: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let per_cpu = || variable("SLURM_MEM_PER_CPU")?.checked_mul(variable("SLURM_CPUS_ON_NODE").unwrap_or(1));
    variable("SLURM_MEM_PER_NODE").or_else(per_cpu)?.checked_mul(1 << 20).filter(|&bytes| bytes > 0)
}

fn machine_memory() -> Option<u64> {
    // SAFETY: sysconf only reads a system setting.
    let [pages, page_size] =
        [libc::_SC_PHYS_PAGES, libc::_SC_PAGESIZE].map(|name| unsafe { libc::sysconf(name) });
    u64::try_from(pages).ok()?.checked_mul(page_size.try_into().ok()?)
}

/// The budget of a command for which none was given.
pub fn default_budget() -> u64 {
    let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limits = [
        control_group_limit(&membership, Path::new("/sys/fs/cgroup")),
        slurm_limit(|name| std::env::var(name).ok()?.parse().ok()),
        machine_memory(),
    ];
    limits.into_iter().flatten().min().map_or(FALLBACK, |limit| limit - limit / SHARE_LEFT)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_group_above_the_process_counts() {
        let root = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("job/memory.max", "700\n"),
            ("job/step/memory.max", "max\n"),
            ("memory/a/memory.limit_in_bytes", "500\n"),
        ] {
            let path = root.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, limit).unwrap();
        }
        assert_eq!(control_group_limit("0::/job/step\n", root.path()), Some(700));
        assert_eq!(control_group_limit("3:cpu:/job\n2:memory:/a/b\n", root.path()), Some(500));
        assert_eq!(control_group_limit("0::/\n", root.path()), None);
    }

    #[test]
    fn slurm_grants_memory_by_node_or_by_processor() {
        let limit = |set: &[(&str, u64)]| {
            slurm_limit(|name| set.iter().find(|pair| pair.0 == name).map(|pair| pair.1))
        };
        assert_eq!(limit(&[("SLURM_MEM_PER_NODE", 1024)]), Some(1 << 30));
        assert_eq!(limit(&[("SLURM_MEM_PER_CPU", 256), ("SLURM_CPUS_ON_NODE", 8)]), Some(2 << 30));
        assert_eq!(limit(&[("SLURM_MEM_PER_NODE", 0)]), None);
    }
}
