//! Turns flows into records, adds them up by application, and queues the engine's events.

use std::io;

use flowcache_base::cpu;
use flowcache_base::memory::{Mapped, touched};
use flowcache_classify::Label;
use flowcache_conntrack::{FlowRef, Reason, Slot, Table};
use flowcache_packet::protocol::TCP;
use flowcache_packet::{Frame, Nanos};

use crate::arrival::Arrival;
use crate::counts::{Counts, Volume};
use crate::events::FlowEvent;
use crate::inspector::{Inspector, Sender};
use crate::record::{Record, label_of};
use crate::settings::Settings;
use crate::vlan_sample::VlanSample;

/// Room for the records of one burst and its housekeeping.
const RECORD_ROOM: usize = 2048;
/// A step of a dump may come on top of those.
const EVENT_ROOM: usize = RECORD_ROOM + 64;

pub struct Reporter {
    /// Until the runtime takes them.
    pub events: Vec<FlowEvent>,
    /// Those of flows and their records.
    pub counts: Counts,
    vlan_sample: VlanSample,
    pub inspector: Option<Inspector>,
    /// For each slot, as in a record but in the order of the key. It is empty unless records are wanted.
    in_ports: Mapped<[u8; 2]>,
    wants_records: bool,
    pub is_lossless: bool,
}

impl Reporter {
    pub fn new(settings: &Settings, classes: usize) -> io::Result<Self> {
        let (&Settings { wants_records, is_lossless, .. }, slots) = (settings, settings.max_flows as usize + 1);
        let inspector = settings.inspects.then(|| Inspector::new(slots, is_lossless)).transpose()?;
        let (events, in_ports) = (touched(EVENT_ROOM), Mapped::zeroed(if wants_records { slots } else { 0 })?);
        let counts = Counts { apps: vec![Volume::default(); classes], ..Counts::default() };
        Ok(Self { events, counts, vlan_sample: VlanSample::new(), inspector, in_ports, wants_records, is_lossless })
    }

    /// A flow has opened in `slot`, and the one after it will probably take `next`.
    #[inline(always)]
    pub fn begin_flow(&mut self, slot: Slot, next: Slot) {
        self.in_ports.get_mut(slot as usize).into_iter().for_each(|ports| *ports = [0; 2]);
        self.prefetch_in_ports(next);
        self.inspector.iter_mut().for_each(|inspector| inspector.begin_flow(slot, next));
    }

    /// Takes a packet of the slow path, before it is counted.
    #[inline]
    pub fn observe(&mut self, table: &mut Table, found: FlowRef, Arrival { packet, frame, .. }: Arrival) {
        let flow = &table[found.slot];
        let (sender, is_first) =
            (Sender { slot: found.slot, is_second: flow.is_from_second(found.direction) }, flow.recent_packets() == 0);
        if flow.may_be_first(found.direction) {
            self.note_in_port(sender.slot, sender.is_second, frame);
        }
        if let Some(inspector) = &mut self.inspector {
            inspector.observe(table, sender, packet, frame, is_first);
        }
    }

    /// For a packet that may be its side's first.
    #[inline(always)]
    pub fn note_in_port(&mut self, slot: Slot, is_from_second: bool, frame: &Frame) {
        if let Some(port @ 0) =
            self.in_ports.get_mut(slot as usize).map(|ports| &mut ports[usize::from(is_from_second)])
        {
            *port = frame.in_port.saturating_add(1);
        }
    }

    #[inline(always)]
    pub fn prefetch_in_ports(&self, slot: Slot) {
        cpu::prefetch_address(self.in_ports.as_ptr().wrapping_add(slot as usize).cast());
    }

    /// The record of the flow in `slot`, with what is kept for it here.
    #[inline(always)]
    pub fn end_record(&mut self, table: &Table, slot: Slot, reason: Reason, due: Nanos) -> Record {
        let (record, ports) = (Record::of(table, slot, reason, due), self.in_ports.get(slot as usize));
        let in_port = |is_second: bool| ports.map_or(0, |ports| ports[usize::from(is_second)]);
        let inspector = self.inspector.as_mut().filter(|_| record.key.protocol() == TCP);
        let health = inspector.map(|inspector| inspector.take_health(slot));
        Record { health, in_ports: [record.client_is_second, !record.client_is_second].map(in_port), ..record }
    }

    /// Reports what a flow that has ended had counted since its last record.
    pub fn report_end(&mut self, table: &Table, slot: Slot) {
        let flow = &table[slot];
        self.vlan_sample.add(flow, table, &mut self.counts);
        self.count(label_of(flow), 1, flow.packets(), flow.bytes());
        // Collectors would count a record of no packets as a flow.
        if self.wants_records && flow.has_unreported_packets() {
            let record = self.end_record(table, slot, flow.reason, flow.expires());
            self.emit(record);
        }
    }

    /// Reports a part of a flow that goes on.
    pub fn report(&mut self, record: Record) {
        self.count(record.app, 0, record.packets, record.bytes);
        self.emit(record);
    }

    #[inline(always)]
    pub fn emit(&mut self, record: Record) {
        if self.wants_records && (self.is_lossless || self.events.len() < RECORD_ROOM) {
            self.events.push(FlowEvent::Record(record));
        } else {
            self.counts.records_lost += u64::from(self.wants_records);
        }
    }

    fn count(&mut self, label: Option<Label>, flows: u64, packets: [u64; 2], bytes: [u64; 2]) {
        if let Some(app) = label.and_then(|label| self.counts.apps.get_mut(usize::from(label.class))) {
            app.flows += flows;
            app.packets += packets[0] + packets[1];
            app.bytes += bytes[0] + bytes[1];
        }
    }
}
