//! Turns flows into records, adds them up by application, and queues the engine's events.

use flowcache_base::memory::touched;
use flowcache_classify::Label;
use flowcache_conntrack::{Reason, Slot, Table};
use flowcache_packet::Nanos;

use crate::counts::{Counts, Volume};
use crate::events::FlowEvent;
use crate::held_records::HeldRecords;
use crate::labels::label_of;
use crate::record::Record;
use crate::settings::Settings;
use crate::vlan_sample::VlanSample;

/// Room for the records of one burst and its housekeeping.
const RECORD_ROOM: usize = 2048;
/// A step of a dump may come on top of those.
const EVENT_ROOM: usize = RECORD_ROOM + 64;

pub struct Reporter {
    /// Until the runtime takes them.
    pub events: Vec<FlowEvent>,
    pub held: HeldRecords,
    /// Those that come of flows' records.
    pub counts: Counts,
    vlan_sample: VlanSample,
    wants_records: bool,
    is_lossless: bool,
}

impl Reporter {
    pub fn new(&Settings { wants_records, is_lossless, .. }: &Settings, classes: usize) -> Self {
        let counts = Counts { apps: vec![Volume::default(); classes], ..Counts::default() };
        let (held, vlan_sample) = (HeldRecords::new(), VlanSample::new());
        Self { events: touched(EVENT_ROOM), held, counts, vlan_sample, wants_records, is_lossless }
    }

    /// Reports what a flow has counted since its last record. For any reason but `Active`, the flow has ended.
    pub fn report(&mut self, table: &Table, slot: Slot, reason: Reason, due: Nanos) {
        let (flow, has_ended) = (&table[slot], reason != Reason::Active);
        if has_ended {
            self.vlan_sample.add(flow, table, &mut self.counts);
        }
        self.count(label_of(flow), has_ended.into(), flow.packets(), flow.bytes());
        // Collectors would count a record of no packets as a flow.
        if self.wants_records && flow.has_unreported_packets() {
            self.emit(Record::of(table, slot, reason, due));
        }
    }

    /// Keeps the record of a flow that goes on until its label has come. False if there is no room.
    pub fn try_hold(&mut self, table: &Table, slot: Slot, due: Nanos) -> bool {
        self.held.try_add(slot, Record::of(table, slot, Reason::Active, due), self.is_lossless)
    }

    /// Reports the records that waited for this label.
    #[inline]
    pub fn release(&mut self, slot: Slot, app: Option<Label>) {
        for record in self.held.take(slot) {
            self.count(app, 0, record.packets, record.bytes);
            self.emit(Record { app, ..record });
        }
    }

    #[inline]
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
