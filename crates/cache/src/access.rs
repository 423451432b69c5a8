//! What the cache is told about a packet, and what it counts.

use flowcache_packet::Nanos;

/// One packet's visit to the cache: its flow, and everything that a policy may learn from. The flags and the state lie side
/// by side, as the default policy reads them together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Access {
    /// The flow key's hash.
    pub hash: u64,
    pub time: Nanos,
    /// Where the flow lives in the table.
    pub slot: u32,
    /// The flow's packets so far, this one included.
    pub packets: u32,
    /// The sender's and the receiver's address; the low 32 bits for IPv6.
    pub addresses: [u32; 2],
    /// The sender's and the receiver's port.
    pub ports: [u16; 2],
    /// Wire length, saturated.
    pub length: u16,
    /// The bit length of the nanoseconds since the flow's last packet; 0 for its first.
    pub gap: u8,
    /// The `gap` of the flow's last packet.
    pub previous_gap: u8,
    pub tcp_flags: u8,
    /// The flow's TCP state after this packet, below 16; 0 for other protocols.
    pub state: u8,
    pub protocol: u8,
    /// Whether the packet goes to the flow's client.
    pub is_reply: bool,
    /// The way in which the flow probably is. It spares a search, and changes no outcome.
    pub way: u8,
}

impl Access {
    /// The lower port, which is usually the server's.
    #[inline(always)]
    pub fn service(&self) -> u16 {
        self.ports[0].min(self.ports[1])
    }
}

/// How much of an [`Access`] a policy reads. The engine fills in no more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    /// Not even that the packet came.
    None,
    /// Hash, slot, length, gap, TCP flags and state.
    Brief,
    Full,
}

/// What a policy does with the packets of the next burst.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Replace,
    /// The entries stay as they are, so the probe tells which packets hit, and the policy needs only their number.
    Frozen,
    /// They all miss, so the cache need not be probed either.
    Bypass,
}

/// What became of the packets that visited the cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub hits: u64,
    pub misses: u64,
    /// Those of the hits and misses for which the predictor did not run.
    pub stood_down: u64,
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.hits += other.hits;
        self.misses += other.misses;
        self.stood_down += other.stood_down;
    }
}
