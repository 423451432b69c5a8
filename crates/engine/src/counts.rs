//! What one engine has counted. Every packet is accepted, dropped under one cause, or still held.

use std::ops::AddAssign;

use flowcache_packet::{DropCause, Fault, Frame};
use strum::{VariantArray, VariantNames};

/// Why a packet took the slow path. Each reason has a counter of its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum SlowReason {
    /// It is a fragment, has IP options or is damaged, or it is GRE or AH. Or it is not IP, and has to be judged.
    Unusual,
    /// The lookup did not find its flow, which is new or was opened earlier in the same burst.
    LookupMiss,
    /// Its flow had a timer due or a record to begin, or its timestamp steps back.
    Timer,
    /// It opens, closes or otherwise changes its connection, or is out of window.
    StateChange,
    /// Its flow has no cached accept: the rules drop it, or read more of it than its flow tells. In a gateway, it may also
    /// lack a next hop that still holds.
    NoCachedVerdict,
    /// Every packet is being traced.
    Traced,
}

/// The traffic of one application label.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Volume {
    pub flows: u64,
    pub packets: u64,
    pub bytes: u64,
}

/// What only a gateway counts. All are packets, unless they say otherwise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GatewayCounts {
    /// These two are among the accepted.
    pub to_linux: u64,
    pub from_linux: u64,
    /// Of those to Linux: the ones that met a rule which only Linux can run, and those of the connections that it has.
    pub to_linux_by_rule: u64,
    pub to_linux_by_connection: u64,
    /// Passed on to the worker that has their connection, which alone counts them otherwise.
    pub between_workers: u64,
    /// Accepted and then lost, because their next hop was not resolved or their copies found no room.
    pub unresolved: u64,
    pub unsent: u64,
    /// Connections.
    pub translated: u64,
    pub left_to_linux: u64,
}

impl GatewayCounts {
    pub fn by_name(&self) -> [(&'static str, u64); 9] {
        [
            ("to_linux", self.to_linux),
            ("to_linux_by_rule", self.to_linux_by_rule),
            ("to_linux_by_connection", self.to_linux_by_connection),
            ("from_linux", self.from_linux),
            ("between_workers", self.between_workers),
            ("unresolved", self.unresolved),
            ("unsent", self.unsent),
            ("connections_translated", self.translated),
            ("connections_left_to_linux", self.left_to_linux),
        ]
    }
}

impl AddAssign for GatewayCounts {
    fn add_assign(&mut self, other: Self) {
        self.to_linux += other.to_linux;
        self.to_linux_by_rule += other.to_linux_by_rule;
        self.to_linux_by_connection += other.to_linux_by_connection;
        self.from_linux += other.from_linux;
        self.between_workers += other.between_workers;
        self.unresolved += other.unresolved;
        self.unsent += other.unsent;
        self.translated += other.translated;
        self.left_to_linux += other.left_to_linux;
    }
}

#[derive(Clone, Debug, Default)]
pub struct Counts {
    pub packets: u64,
    pub bytes: u64,
    /// Frames whose IP addresses could not be read, if they have any.
    pub other_packets: u64,
    pub accepted: u64,
    pub drops: [u64; DropCause::VARIANTS.len()],
    /// The packets that took the slow path, by reason. All others took the fast path.
    pub slow_path: [u64; SlowReason::VARIANTS.len()],
    pub faults: [u64; Fault::VARIANTS.len()],
    /// Flows created.
    pub flows: u64,
    pub evicted: u64,
    /// A sample of the conversations that have ended, and those of it whose two directions had different VLANs.
    pub sampled_conversations: u64,
    pub split_conversations: u64,
    /// Packets that found no room for their flow.
    pub unrecorded: u64,
    /// Records that found the way to the exporter full.
    pub records_lost: u64,
    /// The same for payloads that were to be inspected.
    pub excerpts_lost: u64,
    /// Resets and ICMP errors made for packets that were not forwarded.
    pub replies: u64,
    pub gateway: GatewayCounts,
    pub cache: flowcache_cache::Counts,
    /// Packets whose flow was in the slot that the cache gave when their burst began.
    pub probe_hits: u64,
    pub classifier: flowcache_classify::Counts,
    pub label_errors: flowcache_classify::ErrorEstimate,
    /// By class, over the records so far.
    pub apps: Vec<Volume>,
}

impl Counts {
    /// Takes back the count of a frame that goes to another worker.
    #[inline]
    pub(crate) fn pass_on(&mut self, frame: &Frame) {
        self.gateway.between_workers += 1;
        self.packets -= 1;
        self.bytes -= u64::from(frame.wire_len);
    }
}

impl AddAssign<&Self> for Counts {
    fn add_assign(&mut self, other: &Self) {
        self.packets += other.packets;
        self.bytes += other.bytes;
        self.other_packets += other.other_packets;
        self.accepted += other.accepted;
        self.drops.iter_mut().zip(other.drops).for_each(|(sum, count)| *sum += count);
        self.faults.iter_mut().zip(other.faults).for_each(|(sum, count)| *sum += count);
        self.slow_path.iter_mut().zip(other.slow_path).for_each(|(sum, count)| *sum += count);
        self.flows += other.flows;
        self.evicted += other.evicted;
        self.sampled_conversations += other.sampled_conversations;
        self.split_conversations += other.split_conversations;
        self.unrecorded += other.unrecorded;
        self.records_lost += other.records_lost;
        self.excerpts_lost += other.excerpts_lost;
        self.replies += other.replies;
        self.gateway += other.gateway;
        self.cache += other.cache;
        self.probe_hits += other.probe_hits;
        self.classifier += other.classifier;
        self.label_errors += other.label_errors;
        self.apps.resize(self.apps.len().max(other.apps.len()), Volume::default());
        for (sum, app) in self.apps.iter_mut().zip(&other.apps) {
            sum.flows += app.flows;
            sum.packets += app.packets;
            sum.bytes += app.bytes;
        }
    }
}
