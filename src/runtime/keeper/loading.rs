//! The start of a run: each worker takes its share of the last snapshot, before any packet.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use flowcache_base::locks::lock;
use flowcache_io::Port;
use flowcache_snapshot::{Destination, Outline, Restored};
use indicatif::HumanCount;
use log::{info, warn};

use super::Keeper;
use super::place::Found;
use crate::runtime::worker::Worker;

/// `None` if there is no such file yet. An error says what the operator can do.
pub(super) fn find(path: &Path, may_unseal: bool) -> Result<Option<Found>> {
    Found::open(path, may_unseal).map_err(|cause| {
        anyhow!(
            "cannot load the snapshot {}: {cause:#}. The file stays as it is, and no snapshot is saved there until you \
             move it away or delete it",
            path.display()
        )
    })
}

impl Keeper {
    pub(in crate::runtime) fn restore<'a>(
        &self,
        mut worker: Worker<'a>,
        index: usize,
        port: &dyn Port,
    ) -> Result<Worker<'a>> {
        let (Some(found), Some(path)) = (&self.found, &self.settings.file) else { return Ok(worker) };
        let Found { outline, .. } = found;
        let names = self.classes.names();
        let numbers: ahash::HashMap<_, _> = names.iter().zip(0..=u16::MAX).rev().collect();
        let classes: Vec<_> = outline.labels.iter().map(|name| numbers.get(name).copied()).collect();
        let destination = Destination {
            outline,
            classes: &classes,
            is_stale: !outline.is_sealed || self.settings.bypassed,
            // A replay's time is not known until its first packet, which finds out what has expired.
            now: if self.is_live { worker.clock.now() } else { outline.run.time },
            worker: index,
            workers: self.run.workers.into(),
            steer: &|addresses| port.worker_of(addresses),
        };
        let about = || format!("cannot load the snapshot {}", path.display());
        let restored = flowcache_snapshot::restore(&mut worker.engine, &destination, |visit| found.read(visit))
            .with_context(about)?;
        worker.now = destination.now;
        let mut book = lock(&self.book);
        book.report.restored += restored;
        book.workers_restored += 1;
        if book.workers_restored == self.run.workers {
            if self.is_live && outline.is_sealed {
                found.unseal().with_context(about)?;
            }
            self.announce(path, outline, book.report.restored);
        }
        Ok(worker)
    }

    fn announce(&self, path: &Path, outline: &Outline, restored: Restored) {
        let Restored { flows_restored, flows_expired, flows_without_room, .. } = restored;
        let expired =
            if flows_expired > 0 { format!("; {} had expired", HumanCount(flows_expired)) } else { "".into() };
        info!(
            "restored {} of {} flows from {}{expired}",
            HumanCount(flows_restored),
            HumanCount(outline.flows),
            path.display()
        );
        if flows_without_room > 0 {
            let count = HumanCount(flows_without_room);
            warn!("{count} flows did not fit, with established ones kept first; raise --max-flows");
        }
        if self.run.is_firewall && !outline.run.is_firewall {
            warn!("a monitor took this snapshot, so each of its connections must pass the rules as new");
        } else if self.run.is_firewall && !outline.is_sealed {
            warn!("packets passed after this snapshot was taken, so its TCP windows will not be checked");
        }
    }
}
