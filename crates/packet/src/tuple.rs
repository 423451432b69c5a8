//! A packet's addresses and ports in the order in which it bears them, as NAT reads and writes them.

use std::hint::select_unpredictable;

use crate::icmp::is_icmp;
use crate::key::{Endpoint, IpHeader, Key, Ports, address_of, bits_of};
use crate::protocol::{SCTP, TCP, UDP};
use crate::scope::Scope;

/// The places in a [`Tuple`]'s arrays.
pub const SOURCE: usize = 0;
pub const DESTINATION: usize = 1;

/// IPv4 sits in an address's low bits. An ICMP query's identifier is the asker's port.
#[derive(Clone, Copy, Debug, Default, Eq, Hash)]
#[expect(clippy::derived_hash_with_manual_eq, reason = "it compares the same fields")]
pub struct Tuple {
    pub addresses: [u128; 2],
    pub ports: [u16; 2],
}

/// Word by word: a wider load of a tuple that was just written would wait for every earlier store.
impl PartialEq for Tuple {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        self.has_same(SOURCE, other) && self.has_same(DESTINATION, other)
    }
}

impl Tuple {
    pub fn new(source: Endpoint, destination: Endpoint) -> Self {
        Self {
            addresses: [source, destination].map(|end| bits_of(end.address)),
            ports: [source.port, destination.port],
        }
    }

    /// From the head of an IPv4 key. It stays in registers, where an index into the head would send it through memory.
    #[inline(always)]
    fn of_head([first, second]: [u64; 2], from_second: bool) -> Self {
        let (from, to) = select_unpredictable(from_second, (second, first), (first, second));
        Self { addresses: [(from >> 32).into(), (to >> 32).into()], ports: [(from >> 16) as u16, (to >> 16) as u16] }
    }

    /// That of a reply.
    #[inline(always)]
    pub fn inverse(self) -> Self {
        let Self { addresses: [source, destination], ports: [from, to] } = self;
        Self { addresses: [destination, source], ports: [to, from] }
    }

    /// Whether the two agree at [`SOURCE`] or [`DESTINATION`].
    #[inline(always)]
    pub fn has_same(&self, end: usize, other: &Self) -> bool {
        self.addresses[end] == other.addresses[end] && self.ports[end] == other.ports[end]
    }

    /// This tuple, with one end of another.
    #[inline(always)]
    pub fn with(mut self, end: usize, other: &Self) -> Self {
        (self.addresses[end], self.ports[end]) = (other.addresses[end], other.ports[end]);
        self
    }

    pub fn endpoint(&self, end: usize, is_ipv6: bool) -> Endpoint {
        Endpoint { address: address_of(self.addresses[end], is_ipv6), port: self.ports[end] }
    }
}

impl Key {
    /// The tuple of a packet from the first or second endpoint.
    #[inline(always)]
    pub fn tuple(&self, from_second: bool) -> Tuple {
        if self.is_ipv6() {
            let (addresses, ports) = (self.address_bits(from_second), self.port(from_second));
            return Tuple {
                addresses: [addresses, self.address_bits(!from_second)],
                ports: [ports, self.port(!from_second)],
            };
        }
        Tuple::of_head(self.head, from_second)
    }

    /// The key that a packet from the first or second endpoint has once it bears `tuple`, and whether its sender is then
    /// the second endpoint.
    #[inline(always)]
    pub fn with_tuple(&self, from_second: bool, tuple: &Tuple) -> (Self, bool) {
        if !self.is_wide() && self.has_transport_ports() {
            let end = |end: usize| (tuple.addresses[end] as u64) << 32 | u64::from(tuple.ports[end]) << 16;
            let (source, destination) = (end(SOURCE), end(DESTINATION));
            let head =
                [source.min(destination) | self.head[0] & 0xffff, source.max(destination) | self.head[1] & 0xffff];
            return (Self { head, tail: [0; 4] }, source > destination);
        }
        keyed(tuple, self.protocol(), self.is_ipv6(), self.has_ports(), from_second, self.scope())
    }

    /// The key of a tuple of Linux's, and whether its source is the second endpoint. In ICMP, the asker's port is the
    /// identifier, and the other's is the query's type and code.
    pub fn of_tuple(protocol: u8, source: Endpoint, destination: Endpoint, is_icmp_answer: bool) -> (Self, bool) {
        let is_ipv6 = source.address.is_ipv6();
        let has_ports = matches!(protocol, TCP | UDP | SCTP) || is_icmp(protocol, is_ipv6);
        keyed(&Tuple::new(source, destination), protocol, is_ipv6, has_ports, is_icmp_answer, Scope::default())
    }
}

#[inline(never)]
fn keyed(tuple: &Tuple, protocol: u8, is_ipv6: bool, has_ports: bool, is_answer: bool, scope: Scope) -> (Key, bool) {
    let Tuple { addresses: [source, destination], ports: [from, to] } = *tuple;
    let ports = match (has_ports, is_icmp(protocol, is_ipv6)) {
        (false, _) => Ports::None,
        (true, false) => Ports::Pair(from, to),
        (true, true) if is_answer => Ports::Query { id: to, type_and_code: from, is_answer },
        (true, true) => Ports::Query { id: from, type_and_code: to, is_answer },
    };
    Key::new(IpHeader { source, destination, protocol, is_ipv6 }, ports, scope, 0)
}
