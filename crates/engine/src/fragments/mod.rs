//! Fragments, which lack the ports that would name their flow.
//!
//! A monitor keeps only a [`Trail`] from each datagram to its flow. A firewall must judge the
//! whole datagram, so its [`Reassembly`] holds the fragments until all have come. Both have a
//! fixed size and give up their oldest datagram when full.

mod reassembly;
mod recent;
mod trail;

pub use reassembly::{Datagram, Reassembly};
pub use trail::{Destination, Trail};

use flowcache_conntrack::{Judgement, Reason, Record};
use flowcache_packet::{Frame, Key, Nanos, Packet};

/// Fragments of one datagram that could not be given to a flow. They get a record of their own.
#[derive(Clone, Copy, Debug, Default)]
pub struct Strays {
    key: Key,
    flipped: bool,
    pub packets: u16,
    pub bytes: u32,
    pub start: Nanos,
    pub end: Nanos,
}

impl Strays {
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

    /// False if the counters are full.
    fn add(&mut self, frame: &Frame) -> bool {
        let Some(sums) = self.packets.checked_add(1).zip(self.bytes.checked_add(frame.wire_len)) else { return false };
        (self.packets, self.bytes) = sums;
        (self.start, self.end) = (self.start.min(frame.timestamp()), self.end.max(frame.timestamp()));
        true
    }

    pub fn key(&self) -> &Key {
        &self.key
    }

    pub fn record(&self, hash: u64, judgement: Judgement) -> Record {
        Record {
            key: self.key,
            client_is_second: self.flipped,
            id: (hash ^ self.start) & ((1 << 51) - 1),
            start: self.start,
            end: self.end,
            reported: self.end,
            packets: [self.packets.into(), 0],
            bytes: [self.bytes.into(), 0],
            tcp_flags: [0; 2],
            tcp_state: Default::default(),
            answered: false,
            reason: Reason::Timeout,
            app: None,
            app_proto: None,
            judgement,
        }
    }
}
