//! Fills a new engine from a snapshot that another run took, maybe under other settings.

use anyhow::Result;
use flowcache_conntrack::{Flow, FlowRef, SCRATCH, Slot, Status};
use flowcache_engine::Engine;
use flowcache_packet::{Key, Nanos, SECOND};
use flowcache_rules::{Kept, KeptElement};

use crate::entries::{self, Entry, Protocol, SegmentKind, TcpState};
use crate::flow;
use crate::reader::Contents;
use crate::report::Restored;

/// How long a flow waits for its packets at a worker that may not be its own.
const TRIAL: Nanos = 300 * SECOND;

/// The run and the worker that a snapshot comes to.
pub struct Destination<'a> {
    pub contents: &'a Contents,
    /// This run's number for each of the snapshot's labels, if it has such a label.
    pub classes: &'a [Option<u16>],
    /// The names of this run's classes.
    pub labels: &'a [String],
    /// Whether packets may have passed since the snapshot was taken.
    pub is_stale: bool,
    pub now: Nanos,
    pub worker: usize,
    pub workers: usize,
    /// The worker that gets the packets between two addresses. `None` if only the devices know.
    pub steer: &'a dyn Fn([u128; 2]) -> Option<usize>,
}

enum Ownership {
    /// Its packets will come here.
    Certain,
    /// They may, and this worker answers for the flow in the counts.
    Likely,
    /// They may, so this worker takes a copy if it has room to spare.
    Spare,
    Foreign,
}

impl Destination<'_> {
    fn ownership(&self, key: &Key, saved_by: u16) -> Ownership {
        let steered = (self.steer)([key.address_bits(false), key.address_bits(true)]);
        let has_same_queues = self.contents.run.trusts_queues && usize::from(self.contents.run.workers) == self.workers;
        match steered.or((self.workers == 1).then_some(0)) {
            Some(worker) if worker == self.worker => Ownership::Certain,
            Some(_) => Ownership::Foreign,
            None if usize::from(saved_by) % self.workers != self.worker => Ownership::Spare,
            None if has_same_queues => Ownership::Certain,
            None => Ownership::Likely,
        }
    }

    /// Workers see like traffic, so any one's learning serves.
    fn learns_from(&self, saved_by: u16) -> bool {
        self.worker % usize::from(self.contents.run.workers) == usize::from(saved_by)
    }

    /// If the clock has gone back, the snapshot goes back with it, so that no flow lives longer.
    fn time(&self, saved: Nanos) -> Nanos {
        saved.saturating_sub(self.contents.run.time.saturating_sub(self.now))
    }
}

/// For an engine that has had no packet. `read` shows the snapshot's entries to its argument.
pub fn restore(
    engine: &mut Engine,
    destination: &Destination,
    read: impl Fn(&mut dyn FnMut(u16, Entry)) -> Result<()>,
) -> Result<Restored> {
    let is_firewall = engine.firewall().is_some();
    // The workers share the sets and quotas, so one restores them.
    let ruleset = engine.firewall().filter(|_| destination.worker == 0).map(|it| it.rules.evaluator.ruleset().clone());
    let mut restorer =
        Restorer { engine, is_firewall, destination, restored: Restored::default(), hand: SCRATCH, has_spares: false };
    let early = destination.contents.run.time.saturating_sub(destination.now);
    let mut take_up = ruleset.as_ref().map(|ruleset| ruleset.restorer(destination.labels, destination.now, early));
    read(&mut |saved_by, entry| match (entry, &mut take_up) {
        (Entry::Element(saved), Some(take_up)) => {
            let entries::Element { set, key, data, timeout, deadline, template, kinds, states } = saved.clone();
            let element = KeptElement { set, key, data, timeout, deadline, template, kinds, states };
            restorer.restored.set_elements_restored += u64::from(take_up(&Kept::Element(element)));
        }
        (Entry::Quota(entries::Quota { name, used }), Some(take_up)) => _ = take_up(&Kept::Quota { name, used }),
        _ => restorer.take(saved_by, entry),
    })?;
    restorer.restored.flows_restored = restorer.engine.table().len() as u64;
    if restorer.has_spares {
        read(&mut |saved_by, entry| restorer.take_spare(saved_by, entry))?;
    }
    Ok(restorer.restored)
}

struct Restorer<'a> {
    engine: &'a mut Engine,
    is_firewall: bool,
    destination: &'a Destination<'a>,
    restored: Restored,
    /// The table is full, and its flows up to this slot are established.
    hand: Slot,
    has_spares: bool,
}

impl Restorer<'_> {
    fn take(&mut self, saved_by: u16, entry: Entry) {
        match entry {
            Entry::Flow(saved) => self.take_flow(saved_by, saved),
            Entry::Element(_) | Entry::Quota(_) => {}
            _ if !self.destination.learns_from(saved_by) => {}
            Entry::Weight(saved) => {
                if let Some(table) = self.engine.cache.weights().and_then(|all| all.get_mut(usize::from(saved.feature)))
                {
                    table[usize::from(saved.value)] = saved.weight;
                    self.restored.weights_restored += 1;
                }
            }
            Entry::Cached(saved) => {
                if let Some(labeler) = self.engine.labeler().filter(|labeler| labeler.identity() == saved.identity) {
                    labeler.restore_label(&saved.label);
                    self.restored.class_cache_restored += 1;
                }
            }
        }
    }

    fn take_flow(&mut self, saved_by: u16, saved: &entries::Flow) {
        let Some(key) = flow::restore_key(&saved.key) else { return };
        let longest = match self.destination.ownership(&key, saved_by) {
            Ownership::Certain => Nanos::MAX,
            Ownership::Likely => TRIAL,
            Ownership::Spare => return self.has_spares = true,
            Ownership::Foreign => return,
        };
        let Some(saved) = self.adapt(*saved, longest) else { return self.restored.flows_expired += 1 };
        if self.displaces_twin(&key, &saved) && !self.add(&key, &saved) {
            self.restored.flows_without_room += 1;
            if is_established(&saved) && self.make_room() {
                self.add(&key, &saved);
            }
        }
    }

    fn take_spare(&mut self, saved_by: u16, entry: Entry) {
        if let Entry::Flow(saved) = entry
            && let Some(key) = flow::restore_key(&saved.key)
            && matches!(self.destination.ownership(&key, saved_by), Ownership::Spare)
            && !self.engine.table().is_filling()
            && let Some(mut saved) = self.adapt(*saved, TRIAL)
            && self.displaces_twin(&key, &saved)
        {
            // The worker that answers for the flow has counted it.
            saved.extension.account.counted_in = Default::default();
            self.add(&key, &saved);
        }
    }

    /// The flow as this run may take it, to last at most `longest`. `None` if its time is up.
    fn adapt<'a>(&self, mut saved: entries::Flow<'a>, mut longest: Nanos) -> Option<entries::Flow<'a>> {
        let destination = self.destination;
        let (timeouts, was_connected) = (&self.engine.tracker().timeouts, saved.connection.is_some());
        saved.last_packet = destination.time(saved.last_packet).min(destination.now);
        saved.expires = destination.time(saved.expires);
        if let Some(Protocol::Udp { becomes_stream }) = saved.connection.as_mut().map(|saved| &mut saved.protocol) {
            *becomes_stream = destination.time(*becomes_stream);
        }
        // No rule has let a monitor's connections in, so their next packets must ask as new ones.
        if self.is_firewall && !destination.contents.run.is_firewall {
            saved.connection = None;
        }
        if self.is_firewall && destination.is_stale {
            loosen(&mut saved, timeouts.tcp_established.0);
        }
        if was_connected && saved.connection.is_none() {
            saved.extension = entries::Extension::default();
            longest = longest.min(timeouts.untracked.0);
        }
        saved.expires = saved.expires.min(destination.now.saturating_add(longest));
        (destination.now < saved.expires).then_some(saved)
    }

    /// A key comes twice if it was reused while the snapshot was taken, or had spare copies. This
    /// removes the older of the two, and is false if that is `saved`.
    fn displaces_twin(&mut self, key: &Key, saved: &entries::Flow) -> bool {
        let table = self.engine.table();
        let Some(FlowRef { slot, .. }) = table.find(key, false, table.hash(key)) else { return true };
        let is_newer = (saved.last_packet, saved.expires) > (table[slot].last, table[slot].expires());
        if is_newer {
            self.engine.discard(slot);
        }
        is_newer
    }

    /// Removes a flow that is not established, if a full table has one.
    fn make_room(&mut self) -> bool {
        let table = self.engine.table();
        let victim = (self.hand + 1..table.used().end).find(|&slot| !is_live(&table[slot]));
        self.hand = victim.unwrap_or(table.used().end - 1);
        victim.map(|slot| self.engine.discard(slot)).is_some()
    }

    /// False if the table is full.
    fn add(&mut self, key: &Key, saved: &entries::Flow) -> bool {
        self.engine.restore(&flow::restore(*key, saved, self.destination.classes))
    }
}

fn is_live(flow: &Flow) -> bool {
    flow.status.has(Status::ASSURED) && !flow.tcp_state().is_closing()
}

/// The same as [`is_live`], before the flow is in the table.
fn is_established(saved: &entries::Flow) -> bool {
    saved.connection.is_some_and(|connection| match connection.protocol {
        Protocol::Tcp(tcp) => connection.is_assured && tcp.state == TcpState::Established,
        _ => connection.is_assured,
    })
}

/// For a TCP connection that went on after the snapshot. Each side's numbers are learnt anew and
/// never held against it, as with the connections that conntrackd gives to Linux.
fn loosen(saved: &mut entries::Flow, established_timeout: Nanos) {
    if is_established(saved) && saved.key.protocol == flowcache_packet::protocol::TCP {
        // Data in flight had cut its timeout short, and has since been acknowledged.
        saved.expires = saved.expires.max(saved.last_packet.saturating_add(established_timeout));
    }
    let Some(Protocol::Tcp(tcp)) = saved.connection.as_mut().map(|connection| &mut connection.protocol) else { return };
    if matches!(tcp.state, TcpState::SynSent | TcpState::SimultaneousOpen) {
        // It would call the rest of its own connection invalid, which `--pickup` might have let in.
        return saved.connection = None;
    }
    (tcp.last.kind, tcp.repeats) = (SegmentKind::None, 0);
    for side in &mut tcp.sides {
        (side.max_window, side.max_ack, side.is_unacknowledged, side.offer.is_unknown) = (0, None, false, true);
    }
}
