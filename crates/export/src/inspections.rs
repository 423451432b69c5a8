//! Parses the excerpts that workers send, and keeps what each open flow has shown until its last record.
//!
//! A worker sends a flow's excerpts before its records, in one ring. What is kept for a flow whose last record never comes
//! goes when another flow is inspected in its slot, so there is never more than for a full table.

use std::ops::Deref;
use std::sync::Arc;

use ahash::AHashMap;
use flowcache_conntrack::{Reason, Slot};
use flowcache_engine::{Excerpts, Kind, Record};
pub use flowcache_inspect::Findings;
use flowcache_inspect::Inspection;

/// The most bytes of all the hellos and requests that wait for their rest.
const MOST_HELD: usize = 64 << 20;

/// A record as the exports take it.
#[derive(Clone)]
pub struct InspectedRecord {
    pub record: Record,
    pub findings: Option<Arc<Findings>>,
}

impl InspectedRecord {
    pub fn server_name(&self) -> Option<&str> {
        self.findings.as_ref()?.server_name.as_deref()
    }
}

impl Deref for InspectedRecord {
    type Target = Record;

    fn deref(&self) -> &Record {
        &self.record
    }
}

impl From<Record> for InspectedRecord {
    fn from(record: Record) -> Self {
        Self { record, findings: None }
    }
}

/// A worker, and a slot of its table.
type Place = (u32, Slot);

#[derive(Default)]
pub struct Inspections {
    flows: AHashMap<u64, (Inspection, Place)>,
    ids: AHashMap<Place, u64>,
    /// The flows whose slots others have taken. Their records may be in the same batch.
    replaced: Vec<u64>,
    held: usize,
    /// How many excerpts found no room to wait in.
    pub lost: u64,
}

impl Inspections {
    /// Takes the excerpts of a batch, whose records follow.
    pub fn add(&mut self, worker: u32, excerpts: &Excerpts) {
        while let Some(id) = self.replaced.pop() {
            self.remove(id);
        }
        for (excerpt, bytes) in excerpts.iter() {
            let (id, place) = (excerpt.flow_id, (worker, excerpt.slot));
            let (inspection, _) = self.flows.entry(id).or_insert_with(|| {
                self.replaced.extend(self.ids.insert(place, id));
                (Inspection::default(), place)
            });
            self.held -= inspection.held();
            match excerpt.kind {
                Kind::Start(seq) => inspection.add_segment(seq, bytes, true),
                Kind::Stream(seq) => inspection.add_segment(seq, bytes, false),
                Kind::ServerHello => inspection.add_server_hello(bytes),
                Kind::QuicInitial => inspection.add_quic(bytes),
                Kind::Dns => inspection.add_dns(bytes),
            }
            let is_full = self.held + inspection.held() > MOST_HELD;
            self.lost += u64::from(is_full);
            if is_full || excerpt.is_cut {
                inspection.stop_waiting();
            }
            self.held += inspection.held();
        }
    }

    pub fn findings(&self, flow_id: u64) -> Option<Arc<Findings>> {
        self.flows.get(&flow_id)?.0.findings().cloned()
    }

    pub fn join(&mut self, record: Record) -> InspectedRecord {
        let findings = match record.reason {
            Reason::Active => self.findings(record.id),
            _ => self.remove(record.id).and_then(|inspection| inspection.findings().cloned()),
        };
        InspectedRecord { record, findings }
    }

    fn remove(&mut self, id: u64) -> Option<Inspection> {
        let (inspection, place) = self.flows.remove(&id)?;
        if self.ids.get(&place) == Some(&id) {
            self.ids.remove(&place);
        }
        self.held -= inspection.held();
        Some(inspection)
    }
}
