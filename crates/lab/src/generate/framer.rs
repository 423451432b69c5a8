//! Turns a description of a TCP or UDP packet into an Ethernet frame with right checksums.

use std::net::Ipv4Addr;

use flowcache_packet::checksum::Sum;
use flowcache_packet::protocol::{TCP, UDP};
use flowcache_packet::{Frame, Nanos};

pub const ETHERNET_HEADER: usize = 14;
const SHORTEST_FRAME: usize = 60;
const MACS: [u8; 12] = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1];
/// An IPv6 host is its IPv4 address under 2001:2::/96, which is set aside for benchmarks.
const IPV6_PREFIX: [u8; 12] = [0x20, 0x01, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0];
const HOPS: u8 = 64;
const SERVICE_PORT: u16 = 5001;
const FIRST_CLIENT_PORT: u64 = 1024;

#[derive(Clone, Copy)]
pub struct End {
    pub host: u32,
    pub port: u16,
}

impl End {
    /// The `index`th host of a network.
    pub fn new(network: Ipv4Addr, index: u64, port: u16) -> Self {
        Self { host: network.to_bits() + index as u32, port }
    }

    /// Different for each of the first four billion numbers.
    pub fn client(number: u64) -> Self {
        let port = FIRST_CLIENT_PORT + (number >> 16) % (65_536 - FIRST_CLIENT_PORT);
        Self::new(Ipv4Addr::new(198, 18, 0, 0), number & 0xffff, port as u16)
    }

    /// One of the 251 servers of a subnet. Each kind of traffic has its own, so that mixed flows stay distinct.
    pub fn server(subnet: u8, number: u64) -> Self {
        Self::new(Ipv4Addr::new(198, 19, subnet, 1), number % 251, SERVICE_PORT)
    }
}

#[derive(Clone, Copy)]
pub struct Tcp {
    pub flags: u8,
    pub sequence: u32,
    pub acknowledged: u32,
}

#[derive(Clone, Copy)]
pub struct Segment {
    pub from: End,
    pub to: End,
    pub is_ipv6: bool,
    /// `None` for UDP.
    pub tcp: Option<Tcp>,
    pub payload_len: u16,
}

impl Segment {
    /// With as much data as makes a frame of this size, and at least a byte.
    pub fn filled_to(self, size: u16) -> Self {
        let headers = ETHERNET_HEADER as u16 + if self.is_ipv6 { 40 } else { 20 } + self.header_len();
        Self { payload_len: size.saturating_sub(headers).max(1), ..self }
    }

    fn header_len(&self) -> u16 {
        if self.tcp.is_some() { 20 } else { 8 }
    }
}

#[derive(Default)]
pub struct Framer {
    bytes: Vec<u8>,
}

impl Framer {
    pub fn frame(&mut self, segment: &Segment, time: Nanos) -> Frame<'_> {
        let protocol = if segment.tcp.is_some() { TCP } else { UDP };
        let length = segment.header_len() + segment.payload_len;
        self.bytes.clear();
        self.put(&[&MACS]);
        let addresses =
            if segment.is_ipv6 { self.ipv6(segment, protocol, length) } else { self.ipv4(segment, protocol, length) };
        self.transport(segment, length, addresses.with(&[0, protocol]).with(&length.to_be_bytes()));
        self.bytes.resize(SHORTEST_FRAME.max(self.bytes.len() + usize::from(segment.payload_len)), 0);
        Frame::new(&self.bytes, time)
    }

    /// Returns the sum of the addresses.
    fn ipv4(&mut self, segment: &Segment, protocol: u8, length: u16) -> Sum {
        const DONT_FRAGMENT: u8 = 0x40;
        self.put(&[&[8, 0, 0x45, 0], &(20 + length).to_be_bytes(), &[0, 0, DONT_FRAGMENT, 0, HOPS, protocol, 0, 0]]);
        let addresses = self.put(&[&segment.from.host.to_be_bytes(), &segment.to.host.to_be_bytes()]);
        let header = &mut self.bytes[ETHERNET_HEADER..];
        let checksum = Sum::default().with(header).field();
        header[10..12].copy_from_slice(&checksum);
        Sum::default().with(&self.bytes[addresses..])
    }

    /// Returns the sum of the addresses.
    fn ipv6(&mut self, segment: &Segment, protocol: u8, length: u16) -> Sum {
        self.put(&[&[0x86, 0xdd, 0x60, 0, 0, 0], &length.to_be_bytes(), &[protocol, HOPS]]);
        let [from, to] = [segment.from, segment.to].map(|end| end.host.to_be_bytes());
        let addresses = self.put(&[&IPV6_PREFIX, &from, &IPV6_PREFIX, &to]);
        Sum::default().with(&self.bytes[addresses..])
    }

    /// The payload is zeros, which add nothing to the checksum.
    fn transport(&mut self, segment: &Segment, length: u16, pseudo_header: Sum) {
        let start = self.put(&[&segment.from.port.to_be_bytes(), &segment.to.port.to_be_bytes()]);
        let field = match segment.tcp {
            Some(Tcp { flags, sequence, acknowledged }) => {
                self.put(&[&sequence.to_be_bytes(), &acknowledged.to_be_bytes(), &[0x50, flags, 0xff, 0xff]]);
                self.put(&[&[0; 4]])
            }
            None => self.put(&[&length.to_be_bytes(), &[0; 2]]) + 2,
        };
        let checksum = match pseudo_header.with(&self.bytes[start..]).field() {
            [0, 0] if segment.tcp.is_none() => [0xff; 2],
            checksum => checksum,
        };
        self.bytes[field..field + 2].copy_from_slice(&checksum);
    }

    /// Returns where the first piece went.
    fn put(&mut self, pieces: &[&[u8]]) -> usize {
        let start = self.bytes.len();
        pieces.iter().for_each(|piece| self.bytes.extend_from_slice(piece));
        start
    }
}
