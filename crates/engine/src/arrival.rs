//! A packet on its way through the engine.

use flowcache_conntrack::fragments::FragmentCounts;
use flowcache_conntrack::{SCRATCH, Slot, Table};
use flowcache_packet::{Frame, Packet};

#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    pub frame: &'a Frame<'a>,
    pub packet: &'a Packet,
    /// Of its flow key.
    pub hash: u64,
    /// The slot that probably holds its flow.
    pub hint: Slot,
    /// The way of the flow cache that probably holds it.
    pub way: u8,
    /// What it counts for, if it stands for several fragments.
    pub fragments: Option<&'a FragmentCounts>,
}

impl<'a> Arrival<'a> {
    /// For a packet that was not looked up with its burst.
    #[inline]
    pub fn new(frame: &'a Frame<'a>, packet: &'a Packet, table: &Table) -> Self {
        Self { frame, packet, hash: table.hash(&packet.key), hint: SCRATCH, way: 0, fragments: None }
    }

    /// The packets and bytes that it took on the wire.
    #[inline(always)]
    pub fn size(&self) -> (u16, u32) {
        self.fragments.map_or((1, self.frame.wire_len), |fragments| (fragments.packets, fragments.bytes))
    }
}
