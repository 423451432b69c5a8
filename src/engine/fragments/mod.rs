//! Fragments, which lack the ports that would name their flow.
//!
//! A monitor keeps only a [`Trail`] from each datagram to its flow. A firewall must judge the
//! whole datagram, so its [`Reassembly`] holds the fragments until all have come. Both have a
//! fixed size and give up their oldest datagram when full.

mod reassembly;
mod trail;

pub use reassembly::{Datagram, Reassembly};
pub use trail::Trail;

use crate::flow::{Judgement, Reason, Record};
use crate::packet::{Frame, Key, Nanos, Packet, Tunnel};

/// What all the fragments of one datagram share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct DatagramId {
    addresses: [u128; 2],
    vlans: (u16, u64),
    tunnel: Option<Tunnel>,
    id: u32,
    /// Fragments from outside must not complete a datagram from inside.
    side: u8,
    /// `None` for IPv6, whose fragments need not agree on it.
    protocol: Option<u8>,
}

impl DatagramId {
    fn of(packet: &Packet, side: u8) -> Self {
        let key = &packet.key;
        Self {
            addresses: [key.address_bits(packet.flipped), key.address_bits(!packet.flipped)],
            vlans: key.vlans().fold((0, 0), |(count, ids), id| (count + 1, ids << 16 | u64::from(id))),
            tunnel: key.tunnel(),
            id: packet.fragment.id,
            side,
            protocol: (!key.is_ipv6()).then(|| key.protocol()),
        }
    }
}

/// An empty map for `most` datagrams whose memory has been written to, so that no packet faults a
/// page. At half load it cleans up in place, and never allocates again.
fn datagram_map<V: Copy>(most: usize, filler: V) -> ahash::HashMap<DatagramId, V> {
    let mut map = ahash::HashMap::with_capacity_and_hasher(2 * most + 2, Default::default());
    let id = |id| DatagramId { addresses: [0; 2], vlans: (0, 0), tunnel: None, id, side: 0, protocol: None };
    (0..most as u32).for_each(|number| _ = map.insert(id(number), filler));
    map.clear();
    map
}

/// Fragments of one datagram that could not be given to a flow. They get a record of their own.
#[derive(Clone, Copy, Debug, Default)]
pub struct Strays {
    key: Key,
    flipped: bool,
    pub packets: u16,
    pub bytes: u32,
    start: Nanos,
    end: Nanos,
}

impl Strays {
    pub fn new(packet: &Packet, frame: &Frame) -> Self {
        Self {
            key: packet.key,
            flipped: packet.flipped,
            packets: 1,
            bytes: frame.wire_len,
            start: frame.time,
            end: frame.time,
        }
    }

    /// False if the counters are full.
    fn add(&mut self, frame: &Frame) -> bool {
        let Some(sums) = self.packets.checked_add(1).zip(self.bytes.checked_add(frame.wire_len)) else { return false };
        (self.packets, self.bytes) = sums;
        self.end = frame.time;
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
