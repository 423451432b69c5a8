//! Which thread runs on which core.

use anyhow::{Result, bail, ensure};
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

pub struct Placement {
    /// Each worker's core.
    workers: Vec<usize>,
    /// The cores left for every other thread; empty if there are none.
    spare: Vec<usize>,
}

impl Placement {
    /// Without `wanted`, a daemon takes the highest cores. A replay starts from the core that
    /// the scheduler chose for it, so that replays running side by side do not all share one.
    pub fn new(workers: usize, wanted: &[usize], is_daemon: bool) -> Result<Self> {
        let mut allowed = allowed_cores();
        if let Some(core) = wanted.iter().find(|core| !allowed.contains(core)) {
            bail!("core {core} is not available: this process may use cores {allowed:?}");
        }
        ensure!(
            wanted.is_empty() || wanted.len() == workers,
            "{} cores are named for {workers} workers: name one for each",
            wanted.len()
        );
        allowed.reverse();
        if !is_daemon {
            let current = allowed.iter().position(|&core| core == sched_getcpu());
            allowed.rotate_left(current.unwrap_or(0));
        }
        let chosen = if wanted.is_empty() { &allowed } else { wanted };
        let workers: Vec<_> = chosen.iter().copied().cycle().take(workers).collect();
        allowed.retain(|core| !workers.contains(core));
        Ok(Self { workers, spare: allowed })
    }

    pub fn pin_worker(&self, worker: usize) {
        if let Some(&core) = self.workers.get(worker) {
            pin(&[core]);
        }
    }

    /// Gives the calling thread all its cores back, for a later run.
    pub fn unpin(&self) {
        pin(&[&self.workers[..], &self.spare].concat());
    }

    pub fn pin_helper(&self) {
        if !self.spare.is_empty() {
            pin(&self.spare);
        }
    }
}

/// The cores that the calling thread may run on, lowest first.
fn allowed_cores() -> Vec<usize> {
    let allowed = sched_getaffinity(None).unwrap_or_default();
    (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect()
}

/// Pinning only helps speed, so a system that refuses it is no reason to stop.
fn pin(cores: &[usize]) {
    let mut set = CpuSet::new();
    cores.iter().for_each(|&core| set.set(core));
    let _ = sched_setaffinity(None, &set);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pinned_thread_runs_on_its_core() {
        let last = *allowed_cores().last().unwrap();
        let pinned = std::thread::spawn(move || {
            pin(&[last]);
            (allowed_cores(), sched_getcpu())
        });
        assert_eq!(pinned.join().unwrap(), (vec![last], last));
    }
}
