//! Collects the rules that reloads have left in the catalog, and that no flow or record names any more.
//!
//! A rule's number travels from a flow to its worker's batch of records, and from there to the export thread, which
//! holds the rule's name until every export has written it. A collection looks in those places in that order, so a
//! number that moves meanwhile is still found.

use std::time::Duration;

use ahash::HashSet;
use anyhow::Result;
use flowcache_base::locks::lock;
use flowcache_conntrack::{Reason, Slot};
use flowcache_engine::Record;
use flowcache_io::Port;

use super::errand::Errand;
use super::floor::{Floor, Service};
use super::outlet::Receipt;
use super::worker::Worker;

const ROUND: Duration = Duration::from_millis(50);
const SLOTS_PER_STEP: Slot = 64;

pub struct CatalogGc;

impl Service for CatalogGc {
    fn name(&self) -> &'static str {
        "catalog"
    }

    fn serve(&mut self, floor: &Floor) -> Result<()> {
        while floor.pause(ROUND) {
            collect(floor);
        }
        Ok(())
    }
}

/// `None` if too few rules are gone, or the run ends first.
fn collect(floor: &Floor) -> Option<()> {
    let catalog = floor.catalog();
    let mut unused = catalog.retire()?;
    lock(floor.rulebook.as_ref()?).forget_hits(&unused);
    for worker in 0..floor.workers() {
        let mark = floor.send(worker, Mark { unused, next: 0, receipt: None }).ok()?;
        while !mark.receipt.as_ref()?.is_settled() {
            floor.pause(ROUND).then_some(())?;
        }
        unused = mark.unused;
    }
    catalog.remove(&unused);
    Some(())
}

/// Strikes the numbers that one worker holds off the `unused`, which frees no memory.
struct Mark {
    unused: HashSet<u32>,
    next: Slot,
    receipt: Option<Receipt>,
}

impl Mark {
    fn strike(&mut self, record: &Record) {
        record.rule.inspect(|rule| _ = self.unused.remove(rule));
    }
}

impl Errand for Mark {
    fn step(&mut self, worker: &mut Worker, _: &dyn Port) -> bool {
        let table = worker.engine.table();
        let start = self.next.max(table.used().start);
        self.next = table.used().end.min(start + SLOTS_PER_STEP);
        // A flow that has ended may still wait in its slot for a label.
        for slot in start..self.next {
            self.strike(&Record::without_id(&table[slot], Reason::Active, worker.now));
            worker.engine.held_records(slot).for_each(|record| self.strike(record));
        }
        if self.next < table.used().end {
            return false;
        }
        worker.export();
        let (records, receipt) = worker.outlet.pending();
        records.iter().for_each(|record| self.strike(record));
        self.receipt = Some(receipt);
        true
    }
}
