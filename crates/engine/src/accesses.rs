//! A burst's packets as the flow cache's policy sees them.

use flowcache_cache::{Access, Detail, Ignores};
use flowcache_conntrack::{Flow, FlowRef, Slot};
use flowcache_packet::BURST;

use crate::arrival::Arrival;

pub struct Accesses {
    accesses: [Access; BURST],
    pub len: usize,
    pub detail: Detail,
    /// What the fast path fills in for this burst.
    pub fast_detail: Detail,
}

impl Accesses {
    pub fn new(detail: Detail) -> Self {
        Self { accesses: [Access::default(); BURST], len: 0, detail, fast_detail: detail }
    }

    /// Starts a burst, in which every packet with a flow is a hit if it `is_all_cached`.
    #[inline(always)]
    pub fn begin(&mut self, ignores: Ignores, is_all_cached: bool) {
        let is_ignored = ignores == Ignores::Everything || (ignores == Ignores::Hits && is_all_cached);
        (self.len, self.fast_detail) =
            (0, if is_ignored && self.detail != Detail::Full { Detail::None } else { self.detail });
    }

    pub fn as_slice(&self) -> &[Access] {
        &self.accesses[..self.len]
    }

    /// Whether the first access after `earlier` others was to `slot`.
    #[inline(always)]
    pub fn next_went_to(&self, earlier: usize, slot: Slot) -> bool {
        (earlier < self.len) & (self.accesses[earlier % BURST].slot == slot)
    }

    /// Call before the packet is counted in `flow`.
    #[inline(always)]
    pub fn push(&mut self, flow: &mut Flow, found: FlowRef, arrival: Arrival) {
        if self.detail != Detail::None {
            self.fill(self.len, self.detail, flow, found, arrival);
            self.len += 1;
        }
    }

    /// Fills in one access, for a loop that keeps the count and knows the detail.
    #[inline(always)]
    pub fn fill(&mut self, place: usize, detail: Detail, flow: &mut Flow, found: FlowRef, arrival: Arrival) {
        let (Arrival { frame, packet, hash, .. }, access) = (arrival, &mut self.accesses[place % BURST]);
        let gap = (u64::BITS - frame.timestamp().saturating_sub(flow.last).leading_zeros()) as u8;
        (access.hash, access.slot) = (hash, found.slot);
        access.gap = gap;
        (access.tcp_flags, access.state) = (packet.tcp_flags, flow.tcp_state_number());
        access.length = u16::try_from(frame.wire_len).unwrap_or(u16::MAX);
        if detail == Detail::Full {
            access.previous_gap = std::mem::replace(&mut flow.gap, gap);
            let (key, from) = (&packet.key, packet.flipped);
            (access.time, access.packets, access.protocol) = (frame.time, flow.recent_packets() + 1, key.protocol());
            access.addresses = [key.low_address(from), key.low_address(!from)];
            access.ports = [key.port(from), key.port(!from)];
            access.is_reply = found.direction != flow.client();
        }
    }
}
