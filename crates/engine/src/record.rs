//! What is reported about a flow when it ends, or when it has run for the active timeout.

use flowcache_classify::{AppProto, Label, Source};
use flowcache_conntrack::fragments::FragmentCounts;
use flowcache_conntrack::tcp::State;
use flowcache_conntrack::{Flow, LabelState, Reason, Slot, Table};
use flowcache_packet::{Endpoint, Key, Nanos, Verdict};

use crate::inspector::Health;

/// Arrays of two hold the client's side first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub key: Key,
    /// Whether the client is the key's second endpoint.
    pub client_is_second: bool,
    /// 51 bits, shared by all the records of one long flow.
    pub id: u64,
    /// The times of the first and last packet that this record counts.
    pub start: Nanos,
    pub end: Nanos,
    /// When the record fell due, on the packets' clock.
    pub reported: Nanos,
    pub packets: [u64; 2],
    /// Wire lengths.
    pub bytes: [u64; 2],
    /// Every TCP flag that each side has sent.
    pub tcp_flags: [u8; 2],
    pub tcp_state: State,
    /// Whether both sides have sent a packet.
    pub answered: bool,
    pub reason: Reason,
    /// `None` for a flow that carried no payload, or that the model had no time for.
    pub app: Option<Label>,
    /// What its first payloads plainly were.
    pub app_proto: Option<AppProto>,
    /// The verdict on its latest packet, invalid ones aside. `None` in a monitor.
    pub verdict: Option<Verdict>,
    /// The rule that first gave that verdict, by a number that outlasts reloads.
    pub rule: Option<u32>,
    /// How many of the record's packets were dropped.
    pub dropped: u32,
    /// After NAT: the client as the server sees it, then the real server.
    pub translated: Option<[Endpoint; 2]>,
    /// `None` unless it is TCP and inspected.
    pub health: Option<Health>,
    /// The port that each side's packets came in on, counted from 1. It is 0 if the side has sent none.
    pub in_ports: [u8; 2],
}

impl Record {
    /// The record of the flow in `slot`, as of `now` on the engine's clock.
    #[inline(always)]
    pub fn of(table: &Table, slot: Slot, reason: Reason, now: Nanos) -> Self {
        let flow = &table[slot];
        Self {
            id: flow.id(table.hash(&flow.key())),
            ..Self::without_id(table, slot, reason, table.timestamp(slot, now))
        }
    }

    /// The same at less cost, for a search through many flows.
    #[inline(always)]
    pub fn without_id(table: &Table, slot: Slot, reason: Reason, reported: Nanos) -> Self {
        let (flow, translation) = (&table[slot], table.translation(slot));
        let (client_first, (verdict, rule)) = ([flow.client(), !flow.client()], flow.verdict());
        Self {
            key: if translation.is_some() { flow.key().without_vlans() } else { flow.key() },
            client_is_second: flow.is_from_second(flow.client()),
            id: 0,
            start: flow.start,
            end: flow.last,
            reported,
            packets: client_first.map(|direction| flow.packets()[direction]),
            bytes: client_first.map(|direction| flow.bytes()[direction]),
            tcp_flags: client_first.map(|direction| flow.tcp_flags[direction]),
            tcp_state: flow.tcp_state(),
            answered: flow.is_answered(),
            reason,
            app: label_of(flow),
            app_proto: AppProto::from_number(flow.app_proto),
            verdict,
            rule,
            dropped: flow.dropped,
            translated: translation.map(|nat| client_first.map(|direction| [nat.source, nat.destination][direction])),
            health: None,
            in_ports: [0; 2],
        }
    }

    /// For fragments that could be given to no flow. `hash` is their key's.
    pub(crate) fn of_fragments(counts: FragmentCounts, hash: u64, verdict: Option<Verdict>) -> Self {
        Self {
            key: counts.key,
            client_is_second: counts.flipped,
            id: (hash ^ counts.start) & ((1 << 51) - 1),
            start: counts.start,
            end: counts.end,
            reported: counts.end,
            packets: [counts.packets.into(), 0],
            bytes: [counts.bytes.into(), 0],
            tcp_flags: [0; 2],
            tcp_state: State::None,
            answered: false,
            reason: Reason::Timeout,
            app: None,
            app_proto: None,
            verdict,
            rule: None,
            dropped: verdict.map_or(0, |_| counts.packets.into()),
            health: None,
            in_ports: [0; 2],
            translated: None,
        }
    }
}

#[inline]
pub fn label_of(flow: &Flow) -> Option<Label> {
    let source = match flow.label_state {
        LabelState::FromModel => Source::Model,
        LabelState::FromCache => Source::Cache,
        LabelState::None | LabelState::Waiting => return None,
    };
    Some(Label { class: flow.class, source })
}
