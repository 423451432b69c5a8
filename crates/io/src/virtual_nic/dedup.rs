//! Finds the second copy that a mirror port makes of a packet: one on its way in, one on its way out.

use std::collections::VecDeque;

use ahash::{HashSet, RandomState};
use flowcache_packet::{Frame, Keying, Nanos, Packet, Part};

/// Ten milliseconds of a full 100 Gb/s link, at usual sizes.
const MOST_REMEMBERED: usize = 1 << 18;

pub struct Dedup {
    window: Nanos,
    keying: Keying,
    hasher: RandomState,
    /// The fingerprints of the frames in the window, and the same with their times, oldest first.
    seen: HashSet<u64>,
    order: VecDeque<(Nanos, u64)>,
}

impl Dedup {
    pub fn new(window: Nanos, keying: Keying, seed: u64) -> Self {
        let (hasher, keying) = (RandomState::with_seeds(seed, 1, 2, 3), Keying { tunnel_checksums: false, ..keying });
        Self { window, keying, hasher, seen: HashSet::default(), order: VecDeque::new() }
    }

    /// A copy does not prolong the window, so a packet that really repeats is seen again.
    pub fn is_copy(&mut self, frame: &Frame) -> bool {
        let is_full = |order: &VecDeque<_>| order.len() > MOST_REMEMBERED;
        while let Some(&(time, oldest)) = self.order.front()
            && (frame.time - time > self.window || is_full(&self.order))
        {
            self.order.pop_front();
            self.seen.remove(&oldest);
        }
        let fingerprint = self.fingerprint(frame);
        let is_new = self.seen.insert(fingerprint);
        self.order.extend(is_new.then_some((frame.time, fingerprint)));
        !is_new
    }

    /// Leaves out what a switch or router changes: link header, traffic class, hop limit and checksum.
    fn fingerprint(&self, frame: &Frame) -> u64 {
        let packet = Packet::of(frame, self.keying);
        if packet.part == Part::None {
            return self.hasher.hash_one((frame.wire_len, frame.bytes));
        }
        let datagram = &frame.bytes[packet.network as usize..frame.bytes.len().min(packet.end as usize)];
        let (fields, addresses) = if packet.key.is_ipv6() { (2..7, 8) } else { (2..8, 12) };
        self.hasher.hash_one((packet.key, packet.end - packet.network, datagram.get(fields), datagram.get(addresses..)))
    }
}
