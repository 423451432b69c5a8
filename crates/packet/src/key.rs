//! The flow key.
//!
//! A key has a 16-byte head, which is all that IPv4 under at most one VLAN tag needs, and a
//! 32-byte tail for the rest. A flag in the head says whether the tail is in use, so the common
//! case is hashed and compared as two words.
//!
//! ```text
//! head[0]  first address, low 32 bits  | first port  | outer VLAN
//! head[1]  second address, low 32 bits | second port | flags | protocol
//! tail[0]  first address, high 64 bits        tail[1]  second address, high 64 bits
//! tail[2]  both addresses' middle 32 bits     tail[3]  second VLAN | third VLAN | digest
//!                                    or, in a tunnel:  second VLAN | digest | identifier
//! ```

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytemuck::{Pod, Zeroable};

use super::decap::Decap;
use super::protocol::{SCTP, TCP, UDP};
use super::scope::{Scope, TUNNEL_DIGEST, Tunnel, TunnelKind};

const WIDE: u64 = 1 << 8;
const IPV6: u64 = 1 << 9;
const PORTS: u64 = 1 << 10;
/// Set in every key, so that none equals the zeros of a free table slot.
const PRESENT: u64 = 1 << 11;
/// Three bits from here hold a [`TunnelKind`], or 0.
const TUNNEL_SHIFT: u32 = 12;
const TUNNEL_ID: u64 = 1 << 15;

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Key {
    pub head: [u64; 2],
    /// Holds leftovers unless the key [is wide](Self::is_wide).
    pub tail: [u64; 4],
}

/// One end of a flow. For ICMP, `port` is the asker's identifier or the type and code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub address: IpAddr,
    pub port: u16,
}

/// All that a key holds, for formats that must outlast its layout. Endpoints are in the key's order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyParts {
    pub addresses: [IpAddr; 2],
    pub ports: Option<[u16; 2]>,
    pub protocol: u8,
    pub vlans: [u16; 3],
    pub digest: u32,
    pub tunnel: Option<Tunnel>,
}

/// What stands in a key's port fields.
#[derive(Clone, Copy)]
pub(super) enum Ports {
    /// The protocol has none, or they cannot be read.
    None,
    /// Source and destination.
    Pair(u16, u16),
    /// ICMP, whose endpoints are ordered by role: two hosts may ping each other with one id.
    Query { id: u16, type_and_code: u16, is_answer: bool },
}

/// What an IP header of either version passes up. IPv4 addresses sit in the low bits.
#[derive(Clone, Copy)]
pub(crate) struct IpHeader {
    pub source: u128,
    pub destination: u128,
    pub protocol: u8,
    pub is_ipv6: bool,
}

impl Key {
    /// The key of IPv4 with ports, and whether the source is its second endpoint.
    /// Each end is an address above a port, above 16 zeros.
    #[inline(always)]
    pub(super) fn narrow_head(source: u64, destination: u64, protocol: u8, vlan: u16) -> ([u64; 2], bool) {
        let (first, second) = (source.min(destination), source.max(destination));
        let head = [first | u64::from(vlan), second | PRESENT | PORTS | u64::from(protocol)];
        (head, source > destination)
    }

    /// The same key, if it has ports of this protocol and is not wide.
    #[inline(always)]
    pub(super) fn as_narrow(self, protocol: u8) -> Self {
        Self { head: [self.head[0], self.head[1] & !(0xff | WIDE | IPV6) | PORTS | u64::from(protocol)], ..self }
    }

    /// The same key, if it is of this protocol.
    #[inline(always)]
    pub(super) fn as_protocol(self, protocol: u8) -> Self {
        Self { head: [self.head[0], self.head[1] & !0xff | u64::from(protocol)], ..self }
    }

    /// Any packet's key, and whether the source is its second endpoint.
    #[inline(always)]
    pub(super) fn new(ip: IpHeader, ports: Ports, scope: Scope, digest: u32) -> (Self, bool) {
        let (from, to, flipped) = match ports {
            Ports::None => (0, 0, ip.source > ip.destination),
            Ports::Pair(from, to) => (from, to, (ip.source, from) > (ip.destination, to)),
            Ports::Query { id, type_and_code, is_answer: false } => (id, type_and_code, false),
            Ports::Query { id, type_and_code, is_answer: true } => (type_and_code, id, true),
        };
        let (source, destination) = ((ip.source, from), (ip.destination, to));
        let ends = if flipped { [destination, source] } else { [source, destination] };
        (Self::pack(ends, ip.protocol, ip.is_ipv6, !matches!(ports, Ports::None), scope, digest), flipped)
    }

    #[inline(always)]
    fn pack(ends: [(u128, u16); 2], protocol: u8, is_ipv6: bool, has_ports: bool, scope: Scope, digest: u32) -> Self {
        let [first, second] = ends;
        let low = |(address, port): (u128, u16)| (address as u64) << 32 | u64::from(port) << 16;
        let middle = |address: u128| u64::from((address >> 32) as u32);
        let ([outer, middle_vlan, inner], digest) = (scope.vlans.map(u64::from), scope.digest ^ digest);
        let flag = |on: bool, bit: u64| if on { bit } else { 0 };
        let (rest, tunnel) = match scope.tunnel {
            None => (middle_vlan << 48 | inner << 32 | u64::from(digest), 0),
            Some(Tunnel { kind, id }) => (
                middle_vlan << 52 | u64::from(digest & TUNNEL_DIGEST) << 32 | u64::from(id.unwrap_or(0)),
                (kind as u64) << TUNNEL_SHIFT | flag(id.is_some(), TUNNEL_ID),
            ),
        };
        let flags = flag(is_ipv6 || rest != 0, WIDE) | flag(is_ipv6, IPV6) | flag(has_ports, PORTS) | tunnel;
        Self {
            head: [low(first) | outer, low(second) | PRESENT | flags | u64::from(protocol)],
            tail: [(first.0 >> 64) as u64, (second.0 >> 64) as u64, middle(first.0) << 32 | middle(second.0), rest],
        }
    }

    pub fn parts(&self) -> KeyParts {
        let (Scope { vlans, tunnel, digest }, ends) = (self.scope(), [false, true].map(|end| self.endpoint(end)));
        let ports = self.has_ports().then_some(ends.map(|end| end.port));
        KeyParts { addresses: ends.map(|end| end.address), ports, protocol: self.protocol(), vlans, digest, tunnel }
    }

    /// The inverse of [`Self::parts`]. Parts that no packet has give a key that no packet matches.
    pub fn from_parts(KeyParts { addresses, ports, protocol, vlans, digest, tunnel }: KeyParts) -> Self {
        let ends = [0, 1].map(|end| (bits_of(addresses[end]), ports.map_or(0, |ports| ports[end])));
        let is_ipv6 = addresses.iter().any(IpAddr::is_ipv6);
        Self::pack(ends, protocol, is_ipv6, ports.is_some(), Scope { vlans, tunnel, digest }, 0)
    }

    #[inline(always)]
    pub fn is_wide(&self) -> bool {
        self.head[1] & WIDE != 0
    }

    #[inline(always)]
    pub fn is_ipv6(&self) -> bool {
        self.head[1] & IPV6 != 0
    }

    /// Whether the endpoints' ports mean anything.
    #[inline(always)]
    pub fn has_ports(&self) -> bool {
        self.head[1] & PORTS != 0
    }

    /// Whether they are real ports, rather than ICMP's stand-ins.
    #[inline(always)]
    pub fn has_transport_ports(&self) -> bool {
        self.has_ports() && matches!(self.protocol(), TCP | UDP | SCTP)
    }

    #[inline(always)]
    pub fn protocol(&self) -> u8 {
        self.head[1] as u8
    }

    /// The port of the first or `second` endpoint.
    /// An index into the head would send the key through memory.
    #[inline(always)]
    fn end(&self, second: bool) -> u64 {
        std::hint::select_unpredictable(second, self.head[1], self.head[0])
    }

    #[inline(always)]
    pub fn port(&self, second: bool) -> u16 {
        (self.end(second) >> 16) as u16
    }

    /// An IPv4 address, or the low 32 bits of an IPv6 one.
    #[inline(always)]
    pub fn low_address(&self, second: bool) -> u32 {
        (self.end(second) >> 32) as u32
    }

    /// An address as a number; IPv4 sits in the low bits.
    #[inline]
    pub fn address_bits(&self, second: bool) -> u128 {
        let low = u128::from(self.low_address(second));
        if !self.is_ipv6() {
            return low;
        }
        let middle = if second { self.tail[2] as u32 } else { (self.tail[2] >> 32) as u32 };
        u128::from(if second { self.tail[1] } else { self.tail[0] }) << 64 | u128::from(middle) << 32 | low
    }

    #[inline]
    pub fn endpoint(&self, second: bool) -> Endpoint {
        Endpoint { address: address_of(self.address_bits(second), self.is_ipv6()), port: self.port(second) }
    }

    /// Up to three VLANs, outermost first; two for a flow in a tunnel.
    pub fn vlans(&self) -> impl Iterator<Item = u16> + use<> {
        self.scope().vlans.into_iter().filter(|&id| id != 0)
    }

    #[inline(always)]
    pub fn without_vlans(&self) -> Self {
        match self.rest() {
            0 => Self { head: [self.head[0] & !0xffff, self.head[1]], ..*self },
            _ => self.without_any_vlans(),
        }
    }

    #[cold]
    fn without_any_vlans(self) -> Self {
        Self::from_parts(KeyParts { vlans: [0; 3], ..self.parts() })
    }

    /// The same key under an outer VLAN, where it has none.
    pub fn in_vlan(&self, id: u16) -> Self {
        Self { head: [self.head[0] | u64::from(id), self.head[1]], ..*self }
    }

    /// The tunnel that `--decap` found the flow in.
    #[inline]
    pub fn tunnel(&self) -> Option<Tunnel> {
        let kind = *TunnelKind::ALL.get((self.head[1] as usize >> TUNNEL_SHIFT & 7).checked_sub(1)?)?;
        Some(Tunnel { kind, id: (self.head[1] & TUNNEL_ID != 0).then_some(self.rest() as u32) })
    }

    /// For an ICMP error or a PPTP call, the digest also covers the quote or the call. A fragment's never does.
    #[inline]
    pub fn scope(&self) -> Scope {
        let (outer, rest, tunnel) = (self.head[0] as u16, self.rest(), self.tunnel());
        let (vlans, digest) = match tunnel {
            None => ([outer, (rest >> 48) as u16, (rest >> 32) as u16], rest as u32),
            Some(_) => ([outer, (rest >> 52) as u16, 0], (rest >> 32) as u32 & TUNNEL_DIGEST),
        };
        Scope { vlans, tunnel, digest }
    }

    #[inline]
    fn rest(&self) -> u64 {
        if self.is_wide() { self.tail[3] } else { 0 }
    }
}

/// An address as a number; IPv4 sits in the low bits.
#[inline]
pub fn bits_of(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

#[inline]
pub fn address_of(bits: u128, is_ipv6: bool) -> IpAddr {
    if is_ipv6 { Ipv6Addr::from(bits).into() } else { Ipv4Addr::from(bits as u32).into() }
}

impl PartialEq for Key {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        self.head == other.head && (!self.is_wide() || self.tail == other.tail)
    }
}

impl Eq for Key {}

impl std::hash::Hash for Key {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (self.head, self.is_wide().then_some(self.tail)).hash(state);
    }
}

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
