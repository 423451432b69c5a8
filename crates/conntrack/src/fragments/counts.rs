//! The sum of some fragments of one datagram.

use flowcache_packet::{Frame, Key, Nanos, Packet};

#[derive(Clone, Copy, Debug, Default)]
pub struct FragmentCounts {
    pub key: Key,
    pub flipped: bool,
    pub packets: u16,
    pub bytes: u32,
    /// Their earliest and latest timestamp.
    pub start: Nanos,
    pub end: Nanos,
}

impl FragmentCounts {
    pub fn new(packet: &Packet, frame: &Frame) -> Self {
        Self {
            key: packet.key,
            flipped: packet.flipped,
            packets: 1,
            bytes: frame.wire_len,
            start: frame.timestamp(),
            end: frame.timestamp(),
        }
    }

    pub(super) fn has_room_for(&self, frame: &Frame) -> bool {
        self.packets < u16::MAX && self.bytes.checked_add(frame.wire_len).is_some()
    }

    /// False if the counters are full.
    pub(super) fn add(&mut self, frame: &Frame) -> bool {
        if !self.has_room_for(frame) {
            return false;
        }
        (self.packets, self.bytes) = (self.packets + 1, self.bytes + frame.wire_len);
        (self.start, self.end) = (self.start.min(frame.timestamp()), self.end.max(frame.timestamp()));
        true
    }
}
