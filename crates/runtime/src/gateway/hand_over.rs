//! Gives connections to Linux, with their states, translations and marks.
//!
//! A worker drops a connection's packets from when it gives up its state until Linux has it, so Linux never sees one that
//! it does not know. Giving a whole table takes seconds, so connections that have lost a packet go first.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use flowcache_base::locks::lock;
use flowcache_conntrack::{Owners, Slot};
use flowcache_engine::FlowState;
use flowcache_netlink::{Protocol, Socket};
use flowcache_packet::Nanos;
use indicatif::HumanCount;
use log::{info, warn};

use super::ctnetlink;
use super::status::Status;
use crate::worker::{Datapath, Workers};

const ROUND: Duration = Duration::from_millis(20);
const SLOTS_PER_STEP: Slot = 64;
const ENDS_PER_STEP: usize = 16;
const BATCH: usize = 256;
/// Those that wait are searched for again after this much work on the rest.
const SLICE: Duration = Duration::from_millis(100);

pub struct HandOver {
    socket: Socket,
    owners: Arc<Owners>,
}

/// One worker's table, as far as it has been searched.
struct Search {
    worker: usize,
    /// Or only the connections that wait.
    takes_all: bool,
    next: Option<Slot>,
    found: Vec<(Slot, FlowState)>,
    now: Nanos,
}

#[derive(Default)]
struct Tally {
    given: u64,
    refused: u64,
    first_refusal: Option<io::Error>,
}

impl HandOver {
    pub fn open(owners: Arc<Owners>) -> Result<Self> {
        Ok(Self { socket: Socket::open(Protocol::Netfilter)?, owners })
    }

    /// Returns when the workers stop.
    pub fn serve(&mut self, workers: &Workers, status: &Status) -> Result<()> {
        let (mut waiting, mut packets) = (vec![0; workers.len()], 0);
        let (mut rest, mut tally) = (Vec::new(), Tally::default());
        while !workers.stopping.wait(if rest.is_empty() { ROUND } else { Duration::ZERO }) {
            if status.needs_hand_over.swap(false, Relaxed) {
                rest = (0..workers.len()).map(|worker| Search::new(worker, true)).collect();
            }
            // Only a packet makes a connection wait.
            let has_traffic = std::mem::replace(&mut packets, workers.packets()) != packets;
            for (worker, known) in waiting.iter_mut().enumerate().filter(|_| has_traffic) {
                let count = workers.send(worker, 0, |count, datapath| {
                    *count = datapath.engine.left_to_linux();
                    true
                })?;
                let mut search = (std::mem::replace(known, count) != count).then(|| Search::new(worker, false));
                while let Some(unfinished) = search {
                    search = self.give_batch(workers, unfinished, &mut tally)?;
                }
            }
            let (gives_all, start) = (!rest.is_empty(), Instant::now());
            while let Some(search) = rest.pop_if(|_| start.elapsed() < SLICE) {
                rest.extend(self.give_batch(workers, search, &mut tally)?);
            }
            if rest.is_empty() {
                std::mem::take(&mut tally).report(status, gives_all);
            }
        }
        Ok(())
    }

    /// Returns the search unless it has reached the table's end.
    fn give_batch(&mut self, workers: &Workers, search: Search, tally: &mut Tally) -> Result<Option<Search>> {
        let search = workers.send(search.worker, search, Search::find)?;
        search.found.iter().for_each(|(_, flow)| tally.note(self.create(flow, search.now)));
        let search = workers.send(search.worker, search, Search::end)?;
        Ok(search.next.is_some().then_some(search))
    }

    fn create(&mut self, flow: &FlowState, now: Nanos) -> io::Result<()> {
        let (request, tuples) = ctnetlink::create(flow, now).ok_or(ErrorKind::InvalidInput)?;
        self.socket.request(request)?;
        // Its next packet may come before the event does.
        tuples.iter().map(ctnetlink::Tuple::key).for_each(|(key, end)| _ = self.owners.add_linux(&key, end));
        Ok(())
    }
}

impl Search {
    fn new(worker: usize, takes_all: bool) -> Self {
        Self { worker, takes_all, next: Some(0), found: Vec::with_capacity(BATCH + SLOTS_PER_STEP as usize), now: 0 }
    }

    fn find(&mut self, Datapath { engine, now, .. }: &mut Datapath) -> bool {
        let used = engine.table().used();
        let start = self.next.unwrap_or(used.end).max(used.start);
        let end = used.end.min(start.saturating_add(SLOTS_PER_STEP));
        for slot in start..end {
            if self.takes_all || engine.table().binding(slot).is_some_and(|binding| binding.is_leaving()) {
                self.found.extend(engine.take_for_linux(slot, *now).map(|flow| (slot, flow)));
            }
        }
        (self.next, self.now) = (Some(end).filter(|&end| end < used.end), *now);
        self.next.is_none() || self.found.len() >= BATCH
    }

    /// Records that find no room are lost and counted, because these connections pass no packet until they have ended.
    fn end(&mut self, datapath: &mut Datapath) -> bool {
        for (slot, _) in self.found.drain(self.found.len().saturating_sub(ENDS_PER_STEP)..) {
            datapath.engine.end_if_leaving(slot, datapath.now);
        }
        datapath.export();
        self.found.is_empty()
    }
}

impl Tally {
    fn note(&mut self, created: io::Result<()>) {
        match created {
            Ok(()) => self.given += 1,
            Err(error) => (self.refused, _) = (self.refused + 1, self.first_refusal.get_or_insert(error)),
        }
    }

    /// Single connections are only counted, after the first that Linux refuses.
    fn report(self, status: &Status, gave_all: bool) {
        let report = &mut *lock(&status.report);
        if gave_all {
            info!("gave {} open connections to Linux", HumanCount(self.given));
        }
        if let Some(error) = self.first_refusal.filter(|_| gave_all || report.connections_refused == 0) {
            let count = HumanCount(self.refused);
            warn!("Linux did not take {count} connections, which have ended (is nf_conntrack_max too low?): {error}");
        }
        report.connections_given += self.given;
        report.connections_refused += self.refused;
    }
}
