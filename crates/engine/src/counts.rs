//! What one engine has counted. Every packet is accepted, dropped under one cause, or still held.

use std::ops::AddAssign;

use flowcache_packet::Fault;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropCause {
    /// A rule or a chain's policy dropped it.
    Rule,
    /// A rule rejected it.
    Reject,
    /// Its link or IP header is damaged.
    Malformed,
    IpChecksum,
    /// It is not IP, and the settings let only IP pass.
    NotIp,
    /// It would have opened a connection, and no flow could make room.
    TableFull,
    /// It repeats a fragment that is already held.
    FragmentDuplicate,
    /// Its datagram has fragments that overlap or disagree about its length.
    FragmentOverlap,
    /// Its datagram's first fragment does not hold the whole transport header.
    FragmentShort,
    /// Its datagram did not come whole in time.
    FragmentTimeout,
    /// Newer fragments needed the memory.
    FragmentMemory,
}

impl DropCause {
    pub const ALL: [Self; 11] = [
        Self::Rule,
        Self::Reject,
        Self::Malformed,
        Self::IpChecksum,
        Self::NotIp,
        Self::TableFull,
        Self::FragmentDuplicate,
        Self::FragmentOverlap,
        Self::FragmentShort,
        Self::FragmentTimeout,
        Self::FragmentMemory,
    ];

    /// The name of its counter.
    pub fn name(self) -> &'static str {
        match self {
            Self::Rule => "rule",
            Self::Reject => "reject",
            Self::Malformed => "malformed",
            Self::IpChecksum => "ip_checksum",
            Self::NotIp => "not_ip",
            Self::TableFull => "table_full",
            Self::FragmentDuplicate => "fragment_duplicate",
            Self::FragmentOverlap => "fragment_overlap",
            Self::FragmentShort => "fragment_short",
            Self::FragmentTimeout => "fragment_timeout",
            Self::FragmentMemory => "fragment_memory",
        }
    }
}

/// The traffic of one application label.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Volume {
    pub flows: u64,
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Counts {
    pub packets: u64,
    pub bytes: u64,
    /// Frames whose IP addresses could not be read, if they have any.
    pub other_packets: u64,
    pub accepted: u64,
    pub drops: [u64; DropCause::ALL.len()],
    pub faults: [u64; Fault::ALL.len()],
    /// Flows created.
    pub flows: u64,
    pub evicted: u64,
    /// A sample of the conversations that have ended, and those of it whose two directions had different VLANs.
    pub sampled_conversations: u64,
    pub split_conversations: u64,
    /// Packets that were judged, but found no room for their flow.
    pub unrecorded: u64,
    /// Records that found the way to the exporter full.
    pub records_lost: u64,
    /// Resets and ICMP errors made for rejected packets.
    pub replies: u64,
    pub cache: flowcache_cache::Counts,
    /// Packets whose flow was in the slot that the cache gave when their burst began.
    pub probe_hits: u64,
    pub classifier: flowcache_classify::Counts,
    pub label_errors: flowcache_classify::ErrorEstimate,
    /// By class, over the records so far.
    pub apps: Vec<Volume>,
}

impl AddAssign<&Self> for Counts {
    fn add_assign(&mut self, other: &Self) {
        self.packets += other.packets;
        self.bytes += other.bytes;
        self.other_packets += other.other_packets;
        self.accepted += other.accepted;
        self.drops.iter_mut().zip(other.drops).for_each(|(sum, count)| *sum += count);
        self.faults.iter_mut().zip(other.faults).for_each(|(sum, count)| *sum += count);
        self.flows += other.flows;
        self.evicted += other.evicted;
        self.sampled_conversations += other.sampled_conversations;
        self.split_conversations += other.split_conversations;
        self.unrecorded += other.unrecorded;
        self.records_lost += other.records_lost;
        self.replies += other.replies;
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
