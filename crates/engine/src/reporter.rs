//! Turns flows into records, adds them up by application, and queues the engine's events.

use flowcache_base::memory::touched;
use flowcache_classify::Label;
use flowcache_conntrack::{Slot, Table};

use crate::counts::{Counts, Volume};
use crate::events::FlowEvent;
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
    wants_records: bool,
    pub is_lossless: bool,
}

impl Reporter {
    pub fn new(&Settings { wants_records, is_lossless, .. }: &Settings, classes: usize) -> Self {
        let counts = Counts { apps: vec![Volume::default(); classes], ..Counts::default() };
        Self { events: touched(EVENT_ROOM), counts, vlan_sample: VlanSample::new(), wants_records, is_lossless }
    }

    /// Reports what a flow that has ended had counted since its last record.
    pub fn report_end(&mut self, table: &Table, slot: Slot) {
        let flow = &table[slot];
        self.vlan_sample.add(flow, table, &mut self.counts);
        self.count(label_of(flow), 1, flow.packets(), flow.bytes());
        // Collectors would count a record of no packets as a flow.
        if self.wants_records && flow.has_unreported_packets() {
            self.emit(Record::of(table, slot, flow.reason, flow.expires()));
        }
    }

    /// Reports a part of a flow that goes on.
    pub fn report(&mut self, record: Record) {
        self.count(record.app, 0, record.packets, record.bytes);
        self.emit(record);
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
