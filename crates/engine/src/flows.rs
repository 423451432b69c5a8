//! A flow's life: opened by a packet, reported when its timer says so, ended, and freed.
//!
//! A flow ends at its expiry time, whether aging or its own next packet finds that out. So records do not depend on how
//! far aging has got, nor on bursts or the number of workers.

use std::io;

use flowcache_classify::AppProto;
use flowcache_conntrack::fragments::FragmentCounts;
use flowcache_conntrack::{
    EarlyDrop, FlowRef, LabelState, Reason, SCRATCH, Slot, Status, Strictness, Table, Tracker, is_from_server,
    seems_from_server,
};
use flowcache_packet::protocol::TCP;
use flowcache_packet::{CtInfo, CtState, Direction, Frame, Key, KeyHasher, Nanos, Packet, Verdict};

use crate::accounts::Accounts;
use crate::app_proto::recognise;
use crate::arrival::Arrival;
use crate::counts::Counts;
use crate::events::{FlowEvent, FlowState};
use crate::labels::{self, Classifier, Labelled, Labels, closes_connection};
use crate::record::Record;
use crate::reporter::Reporter;
use crate::settings::{GatewaySettings, Settings};

pub struct Flows {
    pub table: Table,
    pub early_drop: EarlyDrop,
    /// `None` without a model.
    pub labels: Option<Labels>,
    /// `None` until rules need them.
    pub accounts: Option<Box<Accounts>>,
    pub reporter: Reporter,
    pub strictness: Strictness,
    active_timeout: Nanos,
    pub opened: u64,
}

impl Flows {
    pub fn new(settings: &Settings, strictness: Strictness, classifier: Option<Classifier>) -> io::Result<Self> {
        let (flows, ownership) =
            (settings.max_flows, settings.firewall.gateway.as_ref().map(GatewaySettings::ownership));
        Ok(Self {
            table: Table::with_bindings(flows, KeyHasher::new(settings.seed), ownership)?,
            early_drop: EarlyDrop::new(flows, strictness == Strictness::Lenient),
            reporter: Reporter::new(settings, classifier.as_ref().map_or(0, |classifier| classifier.classes))?,
            labels: classifier.map(|classifier| Labels::new(classifier.labeler, flows as usize + 1)).transpose()?,
            accounts: None,
            strictness,
            active_timeout: settings.tracker.timeouts.active.0,
            opened: 0,
        })
    }

    /// The packet's flow, opened if need be. Its slot is `SCRATCH` if there is no room for it.
    #[inline(always)]
    pub fn find_or_open(&mut self, arrival: Arrival) -> FlowRef {
        let (Arrival { packet, frame, hash, hint, .. }, flow) = (arrival, &self.table[arrival.hint]);
        if flow.has_key(&packet.key) && flow.is_ready(frame.time) {
            return FlowRef { slot: hint, direction: flow.direction_from(packet.flipped) };
        }
        self.search(packet, hash, frame)
    }

    #[inline(never)]
    fn search(&mut self, packet: &Packet, hash: u64, frame: &Frame) -> FlowRef {
        self.find(&packet.key, packet.flipped, hash, frame).unwrap_or_else(|| self.open(packet, hash, frame))
    }

    /// The flow in which a frame from the key's first or second endpoint is to be counted.
    #[inline(always)]
    pub fn find(&mut self, key: &Key, from_second: bool, hash: u64, frame: &Frame) -> Option<FlowRef> {
        let found = self.find_live(key, from_second, hash, frame.time)?;
        if !self.table[found.slot].is_ready(frame.time) && !self.table[found.slot].has_unreported_packets() {
            self.begin_record(found.slot, frame);
        }
        Some(found)
    }

    /// Ends any that has expired. In a gateway, another may have taken its tuple meanwhile.
    #[inline(always)]
    pub fn find_live(&mut self, key: &Key, from_second: bool, hash: u64, now: Nanos) -> Option<FlowRef> {
        loop {
            let found = self.table.find(key, from_second, hash)?;
            if self.lasts(found.slot, now) {
                return Some(found);
            }
        }
    }

    /// Removes a flow that has counted nothing.
    pub fn discard(&mut self, slot: Slot) {
        self.accounts.iter_mut().for_each(|accounts| accounts.end(slot));
        self.table.close(slot, 0);
        self.table.release(slot);
    }

    /// The same for one that a packet has just opened.
    #[inline(never)]
    pub fn take_back(&mut self, slot: Slot) {
        self.discard(slot);
        self.opened -= 1;
    }

    /// Ends a flow whose ports a new connection has taken, and opens that one.
    #[cold]
    pub fn reopen(&mut self, slot: Slot, Arrival { packet, hash, frame, .. }: Arrival) -> FlowRef {
        self.end(slot, Reason::TcpReuse, frame.time);
        self.open(packet, hash, frame)
    }

    #[inline(always)]
    pub fn open(&mut self, packet: &Packet, hash: u64, frame: &Frame) -> FlowRef {
        let slot = self.open_if_room(packet, hash, frame).or_else(|| self.open_by_early_drop(packet, hash, frame));
        FlowRef { slot: slot.unwrap_or_else(|| self.table.open_scratch(frame.time)), direction: Direction::Original }
    }

    #[inline(always)]
    pub fn open_if_room(&mut self, packet: &Packet, hash: u64, frame: &Frame) -> Option<Slot> {
        self.early_drop.prepare(&self.table);
        let slot = self.table.open(&packet.key, packet.flipped, hash, frame.timestamp())?;
        let (flow, is_strict) = (&mut self.table.entry(slot), self.strictness == Strictness::Strict);
        flow.set_client(Direction::reply_if(if is_strict {
            is_from_server(packet)
        } else {
            seems_from_server(packet)
        }));
        flow.sizes_wanted = self.labels.as_ref().map_or(1, |labels| labels.first_ask(false));
        flow.set_timer(frame.time.saturating_add(self.active_timeout));
        self.table.set_skew(slot, frame.skew);
        self.prefetch_sizes(self.table.next_slot());
        self.reporter.begin_flow(slot, self.table.next_slot());
        self.opened += 1;
        Some(slot)
    }

    #[inline(never)]
    fn open_by_early_drop(&mut self, packet: &Packet, hash: u64, frame: &Frame) -> Option<Slot> {
        let now = frame.time;
        let victim = self.early_drop.choose(&self.table, hash, now)?;
        // Its slot is needed now, so it cannot wait for the model.
        let flow = &mut self.table[victim];
        self.reporter.counts.classifier.shed += u64::from(flow.sizes_wanted != 0 && flow.sizes_seen != 0);
        flow.sizes_wanted = 0;
        if self.lasts(victim, now) {
            self.reporter.counts.evicted += 1;
            self.end(victim, Reason::Forced, now);
        }
        let slot = self.open_if_room(packet, hash, frame)?;
        self.labels.iter().for_each(|labels| self.table[slot].sizes_wanted = labels.first_ask(true));
        Some(slot)
    }

    #[inline]
    fn begin_record(&mut self, slot: Slot, frame: &Frame) {
        self.table.begin_record(slot, frame);
        self.table.entry(slot).advance_timer(frame.time.saturating_add(self.active_timeout));
    }

    /// Also says whether the packet opened its connection. One that reuses the ports of another gets a new flow.
    #[inline(always)]
    pub fn track(&mut self, tracker: &Tracker, found: &mut FlowRef, arrival: Arrival) -> (CtInfo, bool) {
        loop {
            let (strictness, table) = (self.strictness, &mut self.table);
            let was_connected = table[found.slot].status.has(Status::CONNECTED);
            match tracker.track(strictness, table, found, arrival.packet, arrival.frame) {
                Some(ct) => return (ct, !was_connected && ct.state == CtState::New),
                // The new flow has no connection yet, so this happens once.
                None => *found = self.reopen(found.slot, arrival),
            }
        }
    }

    /// Counts a packet in its flow.
    #[inline(always)]
    pub fn count(&mut self, FlowRef { slot, direction }: FlowRef, arrival: Arrival) {
        let ((packets, bytes), is_skewed) = (arrival.size(), arrival.frame.skew != 0);
        self.table.cover(slot, arrival.frame.timestamp(), is_skewed);
        if let Some(&FragmentCounts { start, end, .. }) = arrival.fragments {
            [start, end].into_iter().for_each(|timestamp| self.table.cover(slot, timestamp, is_skewed));
        }
        self.reporter.observe(&mut self.table, FlowRef { slot, direction }, arrival);
        self.table[slot].count(direction, arrival.packet, packets, bytes);
        if slot == SCRATCH {
            self.reporter.counts.unrecorded += u64::from(packets);
        }
        self.early_drop.note(&self.table, slot);
    }

    #[inline(always)]
    pub fn prefetch_sizes(&self, slot: Slot) {
        self.labels.iter().for_each(|labels| labels.prefetch(slot));
    }

    #[inline(always)]
    pub fn prefetch_for_size(&self, slot: Slot) {
        self.labels.iter().for_each(|labels| labels.prefetch_for_size(&self.table, slot));
    }

    /// Shows a forwarded packet to the classifier, if its flow still needs that.
    #[inline(always)]
    pub fn show_to_classifier(&mut self, found: FlowRef, packet: &Packet, frame: &Frame, is_closing: bool) {
        let flow = &mut self.table[found.slot];
        if flow.sizes_wanted == 0 {
            return;
        }
        // The inspector tries more of a connection's payloads than the first.
        let is_inspected = packet.key.protocol() == TCP && self.reporter.inspector.is_some();
        if packet.payload_len != 0 && flow.sizes_seen == 0 && !is_inspected {
            recognise(flow, packet, frame);
        }
        match &mut self.labels {
            Some(labels) => labels.observe(&mut self.table, found, (packet.payload_len, is_closing), frame.time),
            None => flow.sizes_wanted = u8::from(packet.payload_len == 0),
        }
    }

    /// The same for a packet that has just been tracked.
    #[inline(always)]
    pub fn show_tracked_to_classifier(&mut self, found: FlowRef, packet: &Packet, frame: &Frame) {
        self.show_to_classifier(found, packet, frame, closes_connection(&self.table[found.slot], packet));
    }

    /// Takes note of whether new rules test labels. It must come before they give their first verdict.
    pub fn note_label_tests(&mut self, are_tested: bool) {
        self.labels.iter_mut().for_each(|labels| labels.are_tested |= are_tested);
    }

    /// Gives out a label that has come, and reports whatever waited for it. False if none has come.
    pub fn take_label(&mut self, now: Nanos) -> bool {
        match self.labels.as_mut().and_then(|labels| labels.give_next(&mut self.table, now)) {
            Some(Labelled::Flow(slot)) if !self.table[slot].status.has(Status::OPEN) => self.free(slot),
            Some(Labelled::Flow(_)) => {}
            Some(Labelled::Record(record)) => self.reporter.report(record),
            None => return false,
        }
        true
    }

    /// Whether an open flow is still open at `now`.
    #[inline(always)]
    fn lasts(&mut self, slot: Slot, now: Nanos) -> bool {
        !self.table[slot].is_timer_due(now) || self.run_timer(slot, now)
    }

    /// When the flow's record is due.
    #[inline(always)]
    fn report_time(&self, slot: Slot, now: Nanos) -> Nanos {
        let flow = &self.table[slot];
        match flow.has_unreported_packets() {
            false => Nanos::MAX,
            _ if flow.is_near_overflow() => self.table.last_seen(slot).min(now),
            _ => self.table.first_seen(slot).saturating_add(self.active_timeout),
        }
    }

    /// Runs an open flow's timer, unless that would end the flow or its record.
    #[inline(never)]
    pub fn run_timer_if_silent(&mut self, slot: Slot, now: Nanos) {
        if now < self.table[slot].expires().min(self.report_time(slot, now)) {
            self.run_timer(slot, now);
        }
    }

    /// Does what has fallen due for an open flow. False if that ended it.
    pub fn run_timer(&mut self, slot: Slot, now: Nanos) -> bool {
        let (flow, mut report_at) = (&self.table[slot], self.report_time(slot, now));
        if report_at <= now && report_at < flow.expires() {
            self.report_so_far(slot, report_at, now);
            report_at = Nanos::MAX;
        }
        if now >= self.table[slot].expires() {
            self.end(slot, Reason::Timeout, now);
            return false;
        }
        let next = Tracker::run_timer(&mut self.table[slot], now);
        self.table.entry(slot).rearm_timer(next.min(report_at));
        true
    }

    /// Ends the record of a flow that goes on.
    fn report_so_far(&mut self, slot: Slot, due: Nanos, now: Nanos) {
        let record = self.reporter.end_record(&self.table, slot, Reason::Active, due);
        let ready = match &mut self.labels {
            Some(labels) => labels.label_record(record, &self.table[slot], slot, self.reporter.is_lossless, now),
            None => Some(record),
        };
        ready.into_iter().for_each(|record| self.reporter.report(record));
        self.table[slot].mark_reported();
    }

    /// Ends an open flow at an operator's word.
    pub fn kill(&mut self, slot: Slot, now: Nanos) {
        if self.lasts(slot, now) {
            self.end(slot, Reason::Killed, now);
        }
    }

    /// Ends the flow in `slot`, if there is one, because the run is over.
    pub fn shut_down(&mut self, slot: Slot, now: Nanos) {
        self.table.prefetch_following(slot);
        if self.table[slot].status.has(Status::OPEN) && self.lasts(slot, now) {
            self.end(slot, Reason::Shutdown, now);
        }
    }

    fn end(&mut self, slot: Slot, reason: Reason, now: Nanos) {
        self.accounts.iter_mut().for_each(|accounts| accounts.end(slot));
        self.table.close(slot, now);
        if self.table[slot].is_dormant() {
            return self.table.release(slot);
        }
        self.table[slot].reason = reason;
        self.labels.iter_mut().for_each(|labels| labels.finish(&mut self.table, slot, now));
        if self.table[slot].label_state != LabelState::Waiting {
            self.free(slot);
        }
    }

    fn free(&mut self, slot: Slot) {
        self.reporter.report_end(&self.table, slot);
        self.table.release(slot);
    }

    /// Fragments that could be given to no flow count as one of their own.
    pub fn report_fragments(&mut self, counts: FragmentCounts, verdict: Option<Verdict>) {
        self.opened += 1;
        self.reporter.emit(Record::of_fragments(counts, self.table.hash(&counts.key), verdict));
    }

    /// Makes an event of the flow in `slot`, if one is open there.
    pub fn dump(&mut self, slot: Slot, now: Nanos) {
        self.reporter.events.extend(self.state(slot, now).map(FlowEvent::State));
    }

    pub fn state(&self, slot: Slot, now: Nanos) -> Option<FlowState> {
        let flow = &self.table[slot];
        (flow.status.has(Status::OPEN) && now < flow.expires()).then(|| FlowState {
            key: flow.key(),
            id: flow.id(self.table.hash(&flow.key())),
            client_is_second: flow.is_from_second(flow.client()),
            is_answered: flow.is_answered(),
            last_seen: self.table.last_seen(slot),
            expires: flow.expires(),
            tcp_flags: [false, true].map(|second| flow.tcp_flags[flow.direction_from(second)]),
            connection: flow.connection(),
            app_proto: AppProto::from_number(flow.app_proto),
            label: labels::progress(self.labels.as_ref(), flow, slot),
            translation: self.table.translation(slot),
            mark: self.table.mark(slot),
            account: self.accounts.as_ref().map(|accounts| accounts.get(slot)).unwrap_or_default(),
        })
    }

    /// Adds a dumped flow that is not in the table. `None` if the table is full.
    pub fn restore(&mut self, state: &FlowState) -> Option<Slot> {
        let hash = self.table.hash(&state.key);
        let slot = self.table.open(&state.key, state.client_is_second, hash, state.last_seen)?;
        let flow = &mut self.table[slot];
        flow.resume(state.id, hash, state.is_answered);
        flow.tcp_flags =
            [state.client_is_second, !state.client_is_second].map(|second| state.tcp_flags[usize::from(second)]);
        flow.app_proto = state.app_proto.map_or(0, |known| known as u8);
        labels::resume(self.labels.as_mut(), flow, slot, &state.label);
        self.table.entry(slot).set_expiry(state.expires);
        state.connection.iter().for_each(|connection| self.table.restore_connection(slot, connection));
        self.table.set_mark(slot, state.mark);
        if let Some(accounts) = self.accounts.as_mut().filter(|_| state.connection.is_some()) {
            accounts.restore(slot, state.account);
        }
        if !self.table.restore_binding(slot, state.translation) {
            self.discard(slot);
            return None;
        }
        Some(slot)
    }

    pub fn add_counts(&self, counts: &mut Counts) {
        *counts += &self.reporter.counts;
        counts.flows += self.opened;
        counts.excerpts_lost += self.reporter.inspector.as_ref().map_or(0, |inspector| inspector.excerpts.lost);
        if let Some(labels) = &self.labels {
            counts.classifier += labels.labeler.counts();
            counts.classifier.flows -= labels.records_asked;
            counts.label_errors += labels.labeler.error_estimate();
        }
    }
}
