//! The start of a run: each worker takes its share of the last snapshot, before any packet.

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context, Result, anyhow};
use flowcache_base::locks::lock;
use flowcache_engine::Engine;
use flowcache_io::Port;
use flowcache_packet::Nanos;
use flowcache_snapshot::{Destination, Restored, Run};
use indicatif::HumanCount;
use log::{info, warn};

use super::file::Source;

/// `None` if there is no such file yet. An error says what the operator can do.
pub(super) fn find(path: &Path, may_unseal: bool) -> Result<Option<Source>> {
    Source::open(path, may_unseal).map_err(|cause| {
        anyhow!(
            "cannot load the snapshot {}: {cause:#}. The file stays as it is, and no snapshot is saved there until you \
             move it away or delete it",
            path.display()
        )
    })
}

pub struct Restore {
    pub source: Source,
    pub path: PathBuf,
    pub run: Run,
    pub is_bypassed: bool,
    pub unseals: bool,
    /// What the workers have restored, and how many are done.
    pub progress: Mutex<(Restored, u16)>,
}

impl Restore {
    /// `labels` names this run's classes.
    pub fn fill(
        &self,
        engine: &mut Engine,
        worker: usize,
        labels: &[String],
        now: Nanos,
        port: &dyn Port,
    ) -> Result<()> {
        let contents = &self.source.contents;
        let numbers: ahash::HashMap<_, _> = labels.iter().zip(0..=u16::MAX).rev().collect();
        let classes: Vec<_> = contents.labels.iter().map(|name| numbers.get(name).copied()).collect();
        let destination = Destination {
            contents,
            classes: &classes,
            labels,
            is_stale: !contents.is_sealed || self.is_bypassed,
            now,
            worker,
            workers: self.run.workers.into(),
            steer: &|addresses| port.worker_of(addresses),
        };
        let about = || format!("cannot load the snapshot {}", self.path.display());
        let restored =
            flowcache_snapshot::restore(engine, &destination, |visit| self.source.read(visit)).with_context(about)?;
        let (total, workers_done) = &mut *lock(&self.progress);
        *total += restored;
        *workers_done += 1;
        if *workers_done == self.run.workers {
            if self.unseals && contents.is_sealed {
                self.source.unseal().with_context(about)?;
            }
            self.announce(*total);
        }
        Ok(())
    }

    fn announce(&self, restored: Restored) {
        let (path, contents) = (&self.path, &self.source.contents);
        let Restored { flows_restored, flows_expired, flows_without_room, .. } = restored;
        let expired =
            if flows_expired > 0 { format!("; {} had expired", HumanCount(flows_expired)) } else { "".into() };
        info!(
            "restored {} of {} flows from {}{expired}",
            HumanCount(flows_restored),
            HumanCount(contents.flows),
            path.display()
        );
        if restored.set_elements_restored > 0 {
            info!(
                "restored {} of the elements that packets had added to sets",
                HumanCount(restored.set_elements_restored)
            );
        }
        if flows_without_room > 0 {
            let count = HumanCount(flows_without_room);
            warn!("{count} flows did not fit, with established ones kept first; raise --max-flows");
        }
        if self.run.is_firewall && !contents.run.is_firewall {
            warn!("a monitor took this snapshot, so each of its connections must pass the rules as new");
        } else if self.run.is_firewall && !contents.is_sealed {
            warn!("packets passed after this snapshot was taken, so its TCP windows will not be checked");
        }
    }
}
