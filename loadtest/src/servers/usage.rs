//! CPU, memory and descriptors of a process tree, from /proc. Without /proc every figure is zero.

use std::fs;
use std::time::Duration;

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// User and system time, including children that have ended.
    pub cpu: Duration,
    /// Proportional set size, so that memory shared between processes counts once.
    pub memory_bytes: u64,
    pub descriptors: u64,
}

impl Usage {
    pub fn of_tree(root: u32) -> Self {
        tree(root).into_iter().map(Self::of_process).sum()
    }

    fn of_process(pid: u32) -> Self {
        // utime, stime, cutime and cstime
        let ticks: u64 = (14..=17).filter_map(stat_fields(pid)).sum();
        let rollup = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).unwrap_or_default();
        let kib = rollup.lines().find_map(|line| line.strip_prefix("Pss:")?.split_whitespace().next());
        Self {
            cpu: Duration::from_secs_f64(ticks as f64 / rustix::param::clock_ticks_per_second() as f64),
            memory_bytes: kib.and_then(|kib| kib.parse::<u64>().ok()).unwrap_or(0) * 1024,
            descriptors: fs::read_dir(format!("/proc/{pid}/fd")).map_or(0, |entries| entries.count() as u64),
        }
    }
}

impl std::iter::Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |total, part| Self {
            cpu: total.cpu + part.cpu,
            memory_bytes: total.memory_bytes + part.memory_bytes,
            descriptors: total.descriptors + part.descriptors,
        })
    }
}

/// `root` and its descendants, parents first.
pub(super) fn tree(root: u32) -> Vec<u32> {
    let parents: Vec<(u32, u64)> = fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .filter_map(|pid| Some((pid, stat_fields(pid)(4)?)))
        .collect();
    let mut found = vec![root];
    let mut next = 0;
    while let Some(&parent) = found.get(next) {
        found.extend(parents.iter().filter(|(_, of)| *of == u64::from(parent)).map(|(pid, _)| pid));
        next += 1;
    }
    found
}

/// Looks up fields of /proc/<pid>/stat by their numbers in proc(5). The second, the name, may hold spaces.
fn stat_fields(pid: u32) -> impl Fn(usize) -> Option<u64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    move |field| stat.rsplit_once(')')?.1.split_whitespace().nth(field - 3)?.parse().ok()
}
