//! A flow's life: opened by a packet, reviewed when it is due, reported, and freed.
//!
//! A flow ends at its expiry time, whether the sweep or its own next packet finds that out. So
//! records do not depend on how far the sweep has got, nor on bursts or the number of workers.

use flowcache_classify::{Label, Labeler};
use flowcache_conntrack::tcp::State;
use flowcache_conntrack::{Flow, Judgement, LabelState, Reason, Record, SCRATCH, Slot, Status, Table, Tracker};
use flowcache_packet::transport::{FIN, RST};
use flowcache_packet::{Frame, Nanos, Packet};

use super::counts::Counts;
use super::eviction::Eviction;
use super::fragments::Strays;
use super::labels::{self, Labels};
use super::sweep::Sweep;
use super::vlan_sample::VlanSample;

/// More than a question and its answer.
const SIZES_WHEN_FULL: usize = 3;

pub struct Ledger {
    pub table: Table,
    pub tracker: Tracker,
    pub labels: Option<Labels>,
    pub counts: Counts,
    /// Finished records, until the runtime takes them. `None` if nobody wants them.
    pub records: Option<Vec<Record>>,
    /// Whether `records` may grow rather than lose one.
    pub is_lossless: bool,
    /// A monitor follows every flow, and may evict any.
    pub is_monitor: bool,
    /// The time of the latest turn.
    pub now: Nanos,
    pub eviction: Eviction,
    pub sweep: Sweep,
    pub vlan_sample: VlanSample,
}

impl Ledger {
    /// The packet's flow, opened if need be. `SCRATCH` if there is no room for it.
    #[inline(always)]
    pub fn flow_of(&mut self, packet: &Packet, hash: u64, guess: Slot, frame: &Frame) -> Slot {
        let flow = &self.table[guess];
        if flow.has_key(&packet.key) && flow.is_ready(frame.time) {
            guess
        } else {
            self.find_or_open(packet, hash, frame)
        }
    }

    #[inline(never)]
    fn find_or_open(&mut self, packet: &Packet, hash: u64, frame: &Frame) -> Slot {
        let Some(slot) = self.table.find(&packet.key, hash) else { return self.open(packet, hash, frame) };
        if !self.lasts(slot, frame.time) {
            return self.open(packet, hash, frame);
        }
        if !self.table[slot].is_ready(frame.time) && self.table[slot].unreported().0 == 0 {
            self.begin_record(slot, frame);
        }
        slot
    }

    /// Ends a flow whose ports a new connection has taken, and opens that one.
    #[cold]
    pub fn reopen(&mut self, slot: Slot, packet: &Packet, hash: u64, frame: &Frame) -> Slot {
        self.end(slot, Reason::TcpReuse, frame.time);
        self.open(packet, hash, frame)
    }

    #[inline]
    fn open(&mut self, packet: &Packet, hash: u64, frame: &Frame) -> Slot {
        let now = frame.time;
        self.eviction.prepare(&self.table);
        let free = self.table.open(&packet.key, hash, now);
        let Some(slot) = free.or_else(|| self.open_by_force(packet, hash, now)) else {
            return self.table.open_scratch(now);
        };
        self.counts.flows += 1;
        self.prefetch_sizes(self.table.next_slot());
        let flow = &mut self.table[slot];
        let is_from_server = if self.is_monitor {
            flowcache_conntrack::seems_from_server(packet)
        } else {
            flowcache_conntrack::is_from_server(packet)
        };
        flow.status.set(Status::CLIENT_IS_SECOND, packet.flipped != is_from_server);
        // In a full table most new flows are a flood's, which will be gone before they are worth asking about.
        let least = if free.is_some() { 1 } else { SIZES_WHEN_FULL };
        let first_ask = |labeler: &Labeler| labeler.first_ask().max(least).min(labeler.sizes_kept());
        flow.sizes_wanted = self.labels.as_ref().map_or(1, |labels| first_ask(&labels.labeler) as u8);
        self.begin_record(slot, frame);
        if self.is_monitor {
            self.tracker.start_following(&mut self.table, slot, packet.flipped, now);
        }
        slot
    }

    fn begin_record(&mut self, slot: Slot, frame: &Frame) {
        self.table.begin_record(slot, frame);
        self.table.review_by(slot, frame.time.saturating_add(self.tracker.timeouts.active.0));
    }

    #[inline(never)]
    fn open_by_force(&mut self, packet: &Packet, hash: u64, now: Nanos) -> Option<Slot> {
        let victim = self.eviction.choose(&self.table, hash, now)?;
        // Its slot is needed now, so it cannot wait for the model.
        let flow = &mut self.table[victim];
        self.counts.classifier.shed += u64::from(flow.sizes_wanted != 0 && flow.sizes_seen != 0);
        flow.sizes_wanted = 0;
        if self.lasts(victim, now) {
            self.counts.evicted += 1;
            self.end(victim, Reason::Forced, now);
        }
        self.table.open(&packet.key, hash, now)
    }

    /// Whether an open flow is still open at `now`.
    #[inline(always)]
    fn lasts(&mut self, slot: Slot, now: Nanos) -> bool {
        !self.table[slot].needs_review(now) || self.review(slot, now)
    }

    /// Does what has fallen due for an open flow. False if that ended it.
    pub fn review(&mut self, slot: Slot, now: Nanos) -> bool {
        let flow = &self.table[slot];
        let mut report_at = match flow.unreported().0 {
            0 => Nanos::MAX,
            _ if flow.is_brimming() => self.table.last_seen(slot).min(now),
            _ => self.table.first_seen(slot).saturating_add(self.tracker.timeouts.active.0),
        };
        if report_at <= now && report_at < flow.expires() {
            self.report_so_far(slot, report_at, now);
            report_at = Nanos::MAX;
        }
        if now >= self.table[slot].expires() {
            self.end(slot, Reason::Timeout, now);
            return false;
        }
        let next = self.tracker.review(&mut self.table, slot, now);
        self.table.schedule(slot, next.min(report_at));
        true
    }

    fn end(&mut self, slot: Slot, reason: Reason, now: Nanos) {
        self.table.close(slot, now);
        let flow = &mut self.table[slot];
        if flow.is_dormant() {
            return self.table.release(slot);
        }
        flow.reason = reason;
        if !self.awaits_label(slot, now) {
            self.retire(slot);
        }
    }

    /// Asks for the flow's label with the sizes that it has, and says whether the answer is still to come.
    fn awaits_label(&mut self, slot: Slot, now: Nanos) -> bool {
        self.labels.iter_mut().for_each(|labels| labels.finish(&mut self.table, slot, now));
        self.table[slot].label_state == LabelState::Waiting
    }

    /// Ends the record of a flow that goes on.
    fn report_so_far(&mut self, slot: Slot, due: Nanos, now: Nanos) {
        let is_held = self.awaits_label(slot, now)
            && self.labels.as_mut().is_some_and(|labels| {
                labels.held.try_add(slot, self.table.record(slot, Reason::Active, due), self.is_lossless)
            });
        if !is_held {
            self.report(slot, Reason::Active, due);
        }
        self.table[slot].mark_reported();
    }

    fn retire(&mut self, slot: Slot) {
        self.vlan_sample.add(&self.table[slot], &self.table, &mut self.counts);
        self.report(slot, self.table[slot].reason, self.table[slot].expires());
        self.table.release(slot);
    }

    fn report(&mut self, slot: Slot, reason: Reason, due: Nanos) {
        let (label, unreported) = (self.table[slot].label(), self.table[slot].unreported());
        self.count_app(label, u64::from(reason != Reason::Active), unreported);
        // Collectors would count a record of no packets as a flow.
        if self.records.is_some() && unreported.0 != 0 {
            self.export(self.table.record(slot, reason, due));
        }
    }

    fn count_app(&mut self, label: Option<Label>, flows: u64, (packets, bytes): (u64, u64)) {
        if let Some(app) = label.and_then(|label| self.counts.apps.get_mut(usize::from(label.class))) {
            app.flows += flows;
            app.packets += packets;
            app.bytes += bytes;
        }
    }

    pub fn report_strays(&mut self, strays: Strays, judgement: Judgement) {
        self.counts.flows += 1;
        self.export(strays.record(self.table.hash(strays.key()), judgement));
    }

    fn export(&mut self, record: Record) {
        match &mut self.records {
            Some(records) if self.is_lossless || records.len() < records.capacity() => records.push(record),
            Some(_) => self.counts.records_lost += 1,
            None => {}
        }
    }

    /// Counts a packet in its flow.
    #[inline(always)]
    pub fn count(&mut self, slot: Slot, packet: &Packet, packets: u16, bytes: u32, frame: &Frame) -> &mut Flow {
        self.table.cover(slot, frame.timestamp());
        self.table[slot].count(packet, packets, bytes);
        if slot == SCRATCH {
            self.counts.unrecorded += u64::from(packets);
        }
        self.eviction.note(&self.table, slot);
        &mut self.table[slot]
    }

    #[inline(always)]
    pub fn prefetch_sizes(&self, slot: Slot) {
        self.labels.iter().for_each(|labels| labels.prefetch(slot));
    }

    /// Shows an accepted packet to the classifier, if its flow still needs that.
    #[inline(always)]
    pub fn observe(&mut self, slot: Slot, packet: &Packet, frame: &Frame) {
        let flow = &mut self.table[slot];
        if flow.sizes_wanted == 0 {
            return;
        }
        if packet.payload_len != 0 {
            if flow.sizes_seen == 0 {
                labels::recognise(flow, packet, frame);
            }
            match &mut self.labels {
                Some(labels) => labels.collect(&mut self.table, slot, packet, frame.time),
                None => flow.sizes_wanted = 0,
            }
        }
        // A closed connection has no more to show, and its label should not wait for TIME_WAIT.
        if packet.tcp_flags & (FIN | RST) != 0
            && matches!(self.table[slot].tcp_state(), State::LastAck | State::Close)
            && let Some(labels) = &mut self.labels
        {
            labels.finish(&mut self.table, slot, frame.time);
        }
    }

    /// Gives up to `most` flows the labels that have come. False once there are no more.
    pub fn take_labels(&mut self, most: usize) -> bool {
        for _ in 0..most {
            let Some(labels) = &mut self.labels else { return false };
            let Some((slot, label)) = labels.labeler.next_ready() else { return false };
            labels.give(&mut self.table, slot, label, self.now);
            for record in labels.held.take(slot) {
                self.count_app(label, 0, (record.packets.iter().sum(), record.bytes.iter().sum()));
                self.export(Record { app: label, ..record });
            }
            if !self.table[slot].status.has(Status::OPEN) {
                self.retire(slot);
            }
        }
        true
    }

    /// Ends an open flow at an operator's word.
    pub fn kill(&mut self, slot: Slot, now: Nanos) {
        if self.lasts(slot, now) {
            self.end(slot, Reason::Killed, now);
        }
    }

    /// Ends the flow in `slot`, if there is one, because the run is over.
    pub fn shut_down(&mut self, slot: Slot, now: Nanos) {
        debug_assert_ne!(slot, SCRATCH);
        self.table.prefetch_for_eviction(slot);
        if self.table[slot].status.has(Status::OPEN) && self.lasts(slot, now) {
            self.end(slot, Reason::Shutdown, now);
        }
    }
}
