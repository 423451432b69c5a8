//! Checked views of a frame's bytes, down to its flow key.
//!
//! [`Packet::read`] never fails and never panics. It reads as far as the bytes allow and names
//! the first thing that was wrong, so that a monitor can still count a damaged packet in its flow.

pub mod build;
pub mod checksum;
mod columns;
mod ct;
mod decap;
mod fault;
mod hash;
pub mod icmp;
mod ipv4;
mod ipv6;
mod key;
mod link;
mod outcome;
mod plain;
pub mod rewrite;
mod scope;
mod steer;
#[cfg(test)]
mod tests;
mod tracked;
pub mod transport;
mod tunnel;
mod verdict;

pub use columns::{Columns, Kinds};
pub use ct::{CtInfo, CtState, Direction};
pub use decap::Decap;
pub use fault::Fault;
pub use hash::KeyHasher;
pub use key::{Endpoint, Key, KeyParts};
pub use link::Link;
pub use outcome::{DropCause, Outcome};
pub use rewrite::Rewrite;
pub use scope::{Scope, Tunnel, TunnelKind};
pub use steer::{AddressPair, Steerer};
pub use verdict::{Verdict, VerdictId};

/// Nanoseconds since the Unix epoch, or a span of them.
pub type Nanos = u64;
pub const SECOND: Nanos = 1_000_000_000;

/// The most frames that move through the stages together: one bit each in a `u64`.
pub const BURST: usize = 64;
pub type Burst<'a> = arrayvec::ArrayVec<Frame<'a>, BURST>;

/// IP protocol numbers.
pub mod protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const ICMP: u8 = 1;
    pub const IP_IN_IP: u8 = 4;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const IPV6_IN_IP: u8 = 41;
    pub const ROUTING: u8 = 43;
    pub const GRE: u8 = 47;
    pub const AUTHENTICATION: u8 = 51;
    pub const ICMPV6: u8 = 58;
    pub const NO_NEXT_HEADER: u8 = 59;
    pub const DESTINATION_OPTIONS: u8 = 60;
    pub const SCTP: u8 = 132;
}

/// A frame as a port hands it over.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// What was captured, which a snap length may have cut short.
    pub bytes: &'a [u8],
    /// When it arrived. A port's times never go backwards.
    pub time: Nanos,
    /// How far `time` is ahead of the frame's own timestamp, in a capture whose times do go backwards.
    pub skew: i64,
    /// Its place in a replay, from 1, as Wireshark numbers frames. 0 on a live port.
    pub number: u64,
    /// Its length on the wire.
    pub wire_len: u32,
    pub link: Link,
    /// The index of the port that it came in on.
    pub in_port: u8,
    /// How often a replay had played its input before, modulo 65,536.
    pub pass: u16,
}

impl<'a> Frame<'a> {
    /// A whole Ethernet frame on the first port.
    #[inline(always)]
    pub fn new(bytes: &'a [u8], time: Nanos) -> Self {
        Self {
            bytes,
            time,
            skew: 0,
            number: 0,
            wire_len: bytes.len() as u32,
            link: Link::Ethernet,
            in_port: 0,
            pass: 0,
        }
    }

    /// The time that users are shown. Timeouts go by `time`.
    #[inline(always)]
    pub fn timestamp(&self) -> Nanos {
        self.time.wrapping_sub(self.skew as Nanos)
    }
}

/// How much of an IP datagram a frame holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Part {
    /// Not IP, or too damaged to show its addresses. It has no key.
    #[default]
    None,
    Whole,
    FirstFragment,
    /// Its key holds addresses and protocol only.
    LaterFragment,
}

/// A fragment's place in its datagram. Packed, so that a [`Packet`] has no padding.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, packed)]
pub struct Fragment {
    pub id: u32,
    /// Where this piece belongs in the fragmented data, in bytes.
    pub offset: u16,
    pub more: bool,
    /// Where this piece starts in the frame.
    pub start: u32,
}

/// What the headers of one frame say. Offsets count from the start of the frame.
#[derive(Clone, Copy, Debug, Default)]
pub struct Packet {
    /// The same for both directions of a flow.
    pub key: Key,
    /// Whether the sender is the key's second endpoint.
    pub flipped: bool,
    pub part: Part,
    pub fault: Option<Fault>,
    pub tcp_flags: u8,
    /// Where the IP header starts.
    pub network: u32,
    /// Where the transport header starts.
    pub transport: u32,
    /// Where the datagram ended on the wire: before any padding, maybe past the captured bytes.
    pub end: u32,
    /// Bytes after the TCP, UDP or SCTP header; 0 for other protocols.
    pub payload_len: u32,
    /// Meaningful only when `part` is a fragment.
    pub fragment: Fragment,
    /// The length of the Ethernet header inside a tunnel. Meaningful only when the key has a tunnel.
    pub inner_link_len: u8,
}

const _: () = assert!(size_of::<Packet>() == 80);

/// How frames are read, and what goes into a key besides addresses, ports and protocol.
#[derive(Clone, Copy, Debug)]
pub struct Keying {
    pub vlan: bool,
    /// Whether an IP length of 0 was left for a NIC to fill in, as in captures, rather than wrong.
    pub offloaded_lengths: bool,
    pub decap: Decap,
    pub tunnel_id: bool,
    /// Whether to check the outer checksums, which no later stage sees.
    pub tunnel_checksums: bool,
}

impl Default for Keying {
    fn default() -> Self {
        Self { vlan: true, offloaded_lengths: true, decap: Decap::default(), tunnel_id: true, tunnel_checksums: false }
    }
}

impl Packet {
    pub fn of(frame: &Frame, keying: Keying) -> Self {
        let mut packet = Self::default();
        packet.read(frame, keying);
        packet
    }

    /// Parses in place, which spares the poll loop a copy. True if the packet is plain: sound TCP or
    /// UDP, straight after an IP header without options.
    #[inline(always)]
    pub fn read(&mut self, frame: &Frame, keying: Keying) -> bool {
        (!keying.decap.is_on() && plain::read(self, frame, keying)) || self.read_unusual(frame, keying)
    }

    #[inline(never)]
    fn read_unusual(&mut self, frame: &Frame, keying: Keying) -> bool {
        if !keying.decap.is_on() || !plain::read(self, frame, keying) {
            self.read_any(frame, keying);
        }
        if keying.decap.is_on() {
            self.descend(frame, keying, 0);
        }
        self.is_plain()
    }

    fn is_plain(&self) -> bool {
        let is_sound = self.part == Part::Whole && self.fault.is_none();
        let bare_header = if self.key.is_ipv6() { 40 } else { 20 };
        is_sound
            && matches!(self.key.protocol(), protocol::TCP | protocol::UDP)
            && self.transport - self.network == bare_header
    }

    /// Reads as far as the outermost IP packet.
    fn read_any(&mut self, frame: &Frame, keying: Keying) {
        *self = Self::default();
        let view = View::of(frame);
        match link::find_network(view, frame.link) {
            Ok(Some(mut network)) => {
                if !keying.vlan {
                    network.scope = Scope::default();
                }
                self.read_network(view, network, keying);
            }
            Ok(None) => {}
            Err(fault) => self.note(fault),
        }
    }

    fn read_network(&mut self, view: View, network: link::Network, keying: Keying) {
        self.network = network.at as u32;
        let header = if network.is_ipv6 { ipv6::read(self, view) } else { ipv4::read(self, view) };
        if header.is_ok() && !keying.offloaded_lengths && self.has_offloaded_length(view, network.is_ipv6) {
            self.fault = Some(Fault::IpLength);
        }
        match header {
            Ok(header) => transport::read(self, view, header, network.scope),
            Err(fault) => self.note(fault),
        }
    }

    /// Whether the IP length is 0, and the wire's was taken in its place.
    fn has_offloaded_length(&self, view: View, is_ipv6: bool) -> bool {
        let (field, empty) = if is_ipv6 { (4, 40) } else { (2, 0) };
        self.end > self.network + empty && view.header(self.network as usize + field, Fault::IpHeader) == Ok(&[0, 0])
    }

    /// Keeps the first fault, which is the outermost.
    fn note(&mut self, fault: Fault) {
        self.fault.get_or_insert(fault);
    }

    pub fn source(&self) -> Endpoint {
        self.key.endpoint(self.flipped)
    }

    pub fn destination(&self) -> Endpoint {
        self.key.endpoint(!self.flipped)
    }

    /// The captured bytes after a TCP, UDP or SCTP header.
    pub fn payload<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        // A first fragment's UDP length covers more than the frame.
        let header_len =
            if self.key.protocol() == protocol::UDP { 8 } else { self.end - self.transport - self.payload_len };
        self.transport_bytes(frame).get(header_len as usize..).unwrap_or_default()
    }

    /// The captured bytes from the transport header to the end of the datagram.
    #[inline]
    pub fn transport_bytes<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        let end = frame.len().min(self.end as usize);
        frame.get(self.transport as usize..end).unwrap_or_default()
    }
}

/// What an IP header of either version passes up. IPv4 addresses sit in the low bits.
#[derive(Clone, Copy)]
struct IpHeader {
    source: u128,
    destination: u128,
    protocol: u8,
    is_ipv6: bool,
}

/// Captured bytes, with the length that they had on the wire.
#[derive(Clone, Copy)]
struct View<'a> {
    bytes: &'a [u8],
    wire_len: usize,
}

impl<'a> View<'a> {
    fn of(frame: &Frame<'a>) -> Self {
        Self { bytes: frame.bytes, wire_len: frame.bytes.len().max(frame.wire_len as usize) }
    }

    /// The `N` bytes at `at`. Their absence is `short` unless the snap length is to blame.
    #[inline]
    fn header<const N: usize>(self, at: usize, short: Fault) -> Result<&'a [u8; N], Fault> {
        let fault = if at + N <= self.wire_len { Fault::Snapped } else { short };
        self.bytes.get(at..).and_then(<[u8]>::first_chunk).ok_or(fault)
    }
}

/// The big-endian 16 bits at a fixed place in a header.
#[inline(always)]
pub fn be16<const N: usize>(header: &[u8; N], at: usize) -> u16 {
    u16::from_be_bytes([header[at], header[at + 1]])
}

/// The big-endian 32 bits at a fixed place in a header.
#[inline(always)]
pub fn be32<const N: usize>(header: &[u8; N], at: usize) -> u32 {
    u32::from_be_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]])
}
