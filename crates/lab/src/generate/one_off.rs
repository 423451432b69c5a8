//! Traffic in which every packet starts a flow and none is answered: new flows, scans and floods.

use std::net::Ipv4Addr;

use fastrand::Rng;
use flowcache_packet::transport::SYN;

use super::framer::{End, Segment, Tcp};
use super::{Blend, Pattern};

const NEW_FLOW_SUBNET: u8 = 1;
const VICTIM_SUBNET: u8 = 2;
/// A /10.
const FORGED_SOURCES: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 0);
const SCANNER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
/// A /16.
const SCANNED: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 0);

#[derive(Clone, Copy)]
pub enum Kind {
    NewFlows,
    Scan,
    SynFlood,
    UdpFlood,
}

pub struct OneOff {
    kind: Kind,
    blend: Blend,
    sent: u64,
    key: u64,
    random: Rng,
}

impl OneOff {
    pub fn new(kind: Kind, blend: Blend, mut random: Rng) -> Self {
        Self { kind, blend, sent: 0, key: random.u64(..), random }
    }

    fn ends(&self) -> (End, End) {
        match self.kind {
            Kind::NewFlows => (End::client(self.sent), End::server(NEW_FLOW_SUBNET, self.sent)),
            // Every host on one port, then on the next.
            Kind::Scan => {
                let port = 1 + (self.sent >> 16) % 65_535;
                (End::new(SCANNER, 0, 40_000), End::new(SCANNED, self.shuffled(16), port as u16))
            }
            Kind::SynFlood | Kind::UdpFlood => {
                let source = self.shuffled(22 + 15);
                (End::new(FORGED_SOURCES, source >> 15, source as u16 | 0x8000), End::server(VICTIM_SUBNET, 0))
            }
        }
    }

    /// The packet's number under a permutation of all values of so many bits: it looks random, but never repeats.
    fn shuffled(&self, bits: u32) -> u64 {
        (0..3).fold(self.sent, |value, _| {
            let value = value.wrapping_add(self.key).wrapping_mul(0x9e37_79b9_7f4a_7c15) & ((1 << bits) - 1);
            value ^ (value >> (bits / 2))
        })
    }
}

impl Pattern for OneOff {
    fn next_segment(&mut self) -> Segment {
        let (from, to) = self.ends();
        self.sent += 1;
        let is_tcp = match self.kind {
            Kind::NewFlows => self.random.f64() < self.blend.tcp,
            Kind::Scan | Kind::SynFlood => true,
            Kind::UdpFlood => false,
        };
        let tcp = is_tcp.then(|| Tcp { flags: SYN, sequence: self.random.u32(..), acknowledged: 0 });
        let segment = Segment { from, to, is_ipv6: self.random.f64() < self.blend.ipv6, tcp, payload_len: 0 };
        if is_tcp { segment } else { segment.filled_to(self.blend.size(&mut self.random)) }
    }
}
