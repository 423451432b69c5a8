//! A burst's packets as the flow cache's policy sees them.

use flowcache_base::cpu::{bits, ranks};
use flowcache_cache::{Access, Counts, Detail, Mode};
use flowcache_conntrack::{Flow, FlowRef, Slot};
use flowcache_packet::BURST;

use crate::arrival::Arrival;

/// Each has a place in the order of the burst, though the two paths fill them in out of order.
pub struct Accesses {
    accesses: [Access; BURST],
    len: usize,
    /// By frame.
    places: [u8; BURST],
    /// The frames that have a place, and those that have used it.
    expected: u64,
    made: u64,
    /// The frame that the slow path has in hand.
    pub index: usize,
    pub detail: Detail,
    /// What each path fills in for this burst.
    pub fast_detail: Detail,
    slow_detail: Detail,
}

impl Accesses {
    pub fn new(detail: Detail) -> Self {
        let accesses = [Access::default(); BURST];
        let (fast_detail, slow_detail) = (detail, detail);
        Self { accesses, len: 0, places: [0; BURST], expected: 0, made: 0, index: 0, detail, fast_detail, slow_detail }
    }

    /// Starts a burst, whose `expected` frames have flows.
    #[inline(always)]
    pub fn begin(&mut self, expected: u64, mode: Mode) {
        (self.fast_detail, self.slow_detail) = match mode {
            Mode::Frozen if self.detail != Detail::Full => (Detail::None, self.detail),
            Mode::Bypass if self.detail != Detail::Full => (Detail::None, Detail::None),
            _ => (self.detail, self.detail),
        };
        if std::mem::replace(&mut self.expected, expected) != expected {
            self.places = ranks(expected);
        }
        self.made = 0;
    }

    /// Closes the gaps, once the burst is done. Counts the frames whose accesses were not filled in.
    #[inline(always)]
    pub fn finish(&mut self, fast: u64, uncached: u64) -> Counts {
        let unless_filled = |detail, frames| if detail == Detail::None { frames } else { 0 };
        let probed = unless_filled(self.fast_detail, fast) | unless_filled(self.slow_detail, self.made);
        let made = (self.made | fast) ^ probed;
        self.len = made.count_ones() as usize;
        if made != self.expected {
            for (place, index) in bits(made).enumerate() {
                self.accesses[place % BURST] = self.accesses[self.place(index)];
            }
        }
        let [hits, misses] = [!uncached, uncached].map(|mask| (probed & mask).count_ones().into());
        Counts { hits, misses, stood_down: 0 }
    }

    pub fn as_slice(&self) -> &[Access] {
        &self.accesses[..self.len]
    }

    #[inline(always)]
    fn place(&self, index: usize) -> usize {
        usize::from(self.places[index % BURST]) % BURST
    }

    /// Whether the slow path's frame has made an access to `slot`.
    #[inline(always)]
    pub fn went_to(&self, slot: Slot) -> bool {
        (self.made >> self.index & 1 == 1) & (self.accesses[self.place(self.index)].slot == slot)
    }

    /// For the slow path. Call before the packet is counted in `flow`.
    #[inline(always)]
    pub fn push(&mut self, flow: &mut Flow, found: FlowRef, arrival: Arrival) {
        self.made |= 1 << self.index;
        if self.slow_detail != Detail::None {
            self.fill(self.index, self.slow_detail, flow, found, arrival);
        }
    }

    /// Fills in the access of the frame at `index`, for a loop that knows the detail.
    #[inline(always)]
    pub fn fill(&mut self, index: usize, detail: Detail, flow: &mut Flow, found: FlowRef, arrival: Arrival) {
        let (Arrival { frame, packet, hash, way, .. }, access) = (arrival, &mut self.accesses[self.place(index)]);
        let gap = (u64::BITS - frame.timestamp().saturating_sub(flow.last).leading_zeros()) as u8;
        (access.hash, access.slot) = (hash, found.slot);
        (access.gap, access.way) = (gap, way);
        (access.tcp_flags, access.state) = (packet.tcp_flags, flow.tcp_state_for(packet));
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
