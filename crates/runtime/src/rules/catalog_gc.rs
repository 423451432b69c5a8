//! Collects the rules that reloads have left in the catalog, and that no flow or record names any more.
//!
//! A rule's number travels from a flow to its worker's batch of records, and from there to the export thread, which
//! holds the rule's name until every export has written it. A collection looks in those places in that order, so a
//! number that moves meanwhile is still found.

use std::time::Duration;

use ahash::HashSet;
use flowcache_base::locks::lock;
use flowcache_conntrack::{Reason, Slot};
use flowcache_engine::Record;

use super::manager::RulesetManager;
use crate::export::Fence;
use crate::worker::{Datapath, Workers};

const ROUND: Duration = Duration::from_millis(50);
const SLOTS_PER_STEP: Slot = 64;

/// Returns when the run ends.
pub fn collect_garbage(rules: &RulesetManager, workers: &Workers) {
    while workers.sleep(ROUND) {
        collect(rules, workers);
    }
}

/// `None` if too few rules are gone, or the run ends first.
fn collect(rules: &RulesetManager, workers: &Workers) -> Option<()> {
    let mut unused = rules.catalog.retire()?;
    lock(&rules.active).forget_hits(&unused);
    for worker in 0..workers.len() {
        let mark = workers.send(worker, Mark { unused, next: 0, fence: None }, Mark::step).ok()?;
        while !mark.fence.as_ref()?.is_passed() {
            workers.sleep(ROUND).then_some(())?;
        }
        unused = mark.unused;
    }
    rules.catalog.remove(&unused);
    Some(())
}

/// Takes the numbers that one worker holds out of the `unused`, which frees no memory.
struct Mark {
    unused: HashSet<u32>,
    next: Slot,
    fence: Option<Fence>,
}

impl Mark {
    fn mark(&mut self, record: &Record) {
        record.rule.inspect(|rule| _ = self.unused.remove(rule));
    }

    fn step(&mut self, datapath: &mut Datapath) -> bool {
        let table = datapath.engine.table();
        let start = self.next.max(table.used().start);
        self.next = table.used().end.min(start + SLOTS_PER_STEP);
        // A flow that has ended may still wait in its slot for a label.
        for slot in start..self.next {
            self.mark(&Record::without_id(table, slot, Reason::Active, datapath.now));
        }
        if self.next < table.used().end {
            return false;
        }
        datapath.export();
        datapath.engine.held_records().for_each(|record| self.mark(record));
        let (events, fence) = datapath.ring.pending();
        events.iter().filter_map(|event| event.into_record()).for_each(|record| self.mark(&record));
        self.fence = Some(fence);
        true
    }
}
