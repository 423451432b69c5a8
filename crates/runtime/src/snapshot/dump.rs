//! Brings one worker's part of a snapshot out: flows through its ring, and weights and cached labels by a command.
//! Flows are encoded and written by the thread that asks, so a slow disk holds up neither packets nor records.

use std::fs::File;
use std::sync::mpsc::{self, Sender};

use anyhow::Result;
use flowcache_conntrack::Slot;
use flowcache_engine::FlowEvent;
use flowcache_packet::Nanos;
use flowcache_snapshot::{Saving, Section, Writer};

use crate::export::Batch;
use crate::worker::{Datapath, Mailbox};

/// This bounds the flows that wait for the disk.
const BATCHES_PER_COMMAND: usize = 64;
/// No step of an engine's dump makes more events.
const MOST_PER_STEP: usize = 64;

/// Returns how many flows it wrote, and the worker's time.
pub fn write_worker(writer: &mut Writer<File>, worker: u16, mailbox: &Mailbox) -> Result<(u64, Nanos)> {
    let (mut section, mut flows, mut next) = (Section::new(), 0, Some(0));
    while next.is_some() {
        let (snapshot, batches) = mpsc::channel();
        next = mailbox
            .send(DumpFlows { next, batch: None, batches_left: BATCHES_PER_COMMAND, snapshot }, DumpFlows::step)?
            .next;
        // This ends when the export thread has passed on the command's last batch.
        for event in batches.into_iter().flatten() {
            if let FlowEvent::State(state) = event {
                writer.write_flow(worker, &mut section, &state)?;
                flows += 1;
            }
        }
    }
    writer.write(worker, &mut section)?;
    let (mut saving, mut now) = (Saving::new(), 0);
    while !saving.is_done() {
        (saving, now) = mailbox.send((saving, now), |(saving, now), datapath| {
            *now = datapath.now;
            saving.step(&mut datapath.engine)
        })?;
        writer.write(worker, &mut saving.section)?;
    }
    Ok((flows, now))
}

/// Writes what all workers share, by the rules that this one has.
pub fn write_rules(writer: &mut Writer<File>, mailbox: &Mailbox, labels: &[String], now: Nanos) -> Result<()> {
    let ruleset = mailbox.send(None, |ruleset, datapath| {
        *ruleset = datapath.engine.firewall().map(|firewall| firewall.rules.evaluator.ruleset().clone());
        true
    })?;
    Ok(ruleset.map_or(Ok(()), |ruleset| writer.write_rules(&ruleset, labels, now))?)
}

/// Advances only while the ring has room, so no state is lost.
struct DumpFlows {
    next: Option<Slot>,
    batch: Option<Batch>,
    batches_left: usize,
    snapshot: Sender<Vec<FlowEvent>>,
}

impl DumpFlows {
    fn step(&mut self, datapath: &mut Datapath) -> bool {
        // Records that wait in the engine belong to the exports.
        datapath.export();
        let Datapath { engine, ring, now, .. } = datapath;
        let Some(mut batch) = self.batch.take().or_else(|| ring.reserve()) else { return false };
        self.next = self.next.and_then(|next| engine.dump_some(next, *now));
        let room = batch.room();
        batch.events.extend(engine.events());
        debug_assert!(room - batch.room() < MOST_PER_STEP);
        if self.next.is_some() && batch.room() >= MOST_PER_STEP {
            self.batch = Some(batch);
            return false;
        }
        ring.send_dump(batch, &self.snapshot);
        self.batches_left -= 1;
        self.next.is_none() || self.batches_left == 0
    }
}
