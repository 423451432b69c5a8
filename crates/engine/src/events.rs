//! The one stream in which flows leave an engine. Exports take its records, and snapshots its states.

use flowcache_classify::{AppProto, Label, Request};
use flowcache_conntrack::Connection;
use flowcache_packet::{Key, Nanos, Translation};
use flowcache_rules::Account;

use crate::record::Record;

#[derive(Clone, Copy)]
pub enum FlowEvent {
    /// A flow has ended, or has run for the active timeout.
    Record(Record),
    /// A flow is open. These come of a dump.
    State(FlowState),
}

impl FlowEvent {
    pub fn into_record(self) -> Option<Record> {
        if let Self::Record(record) = self { Some(record) } else { None }
    }
}

/// All that another engine needs to carry a flow on. Its counts belong to this run's records.
#[derive(Clone, Copy)]
pub struct FlowState {
    pub key: Key,
    /// As in its records.
    pub id: u64,
    pub client_is_second: bool,
    pub is_answered: bool,
    pub last_seen: Nanos,
    pub expires: Nanos,
    /// Those that the key's first and second endpoint have sent.
    pub tcp_flags: [u8; 2],
    pub connection: Option<Connection>,
    pub app_proto: Option<AppProto>,
    pub label: LabelProgress,
    pub translation: Option<Translation>,
    /// Its `ct mark`.
    pub mark: u32,
    pub account: Account,
}

#[derive(Clone, Copy)]
pub enum LabelProgress {
    /// It will get no label.
    None,
    /// It has these payload sizes so far.
    Collecting(Request),
    Done(Label),
}
