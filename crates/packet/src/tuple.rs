//! A packet's addresses and ports in the order in which it bears them, as NAT reads and writes them.

use crate::icmp::is_icmp;
use crate::key::{Endpoint, IpHeader, Key, Ports, address_of, bits_of};
use crate::protocol::{SCTP, TCP, UDP};
use crate::scope::Scope;

/// The places in a [`Tuple`]'s arrays.
pub const SOURCE: usize = 0;
pub const DESTINATION: usize = 1;

/// IPv4 sits in an address's low bits. An ICMP query's identifier is the asker's port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tuple {
    pub addresses: [u128; 2],
    pub ports: [u16; 2],
}

impl Tuple {
    pub fn new(source: Endpoint, destination: Endpoint) -> Self {
        Self {
            addresses: [source, destination].map(|end| bits_of(end.address)),
            ports: [source.port, destination.port],
        }
    }

    /// That of a reply.
    #[inline(always)]
    pub fn inverse(self) -> Self {
        let Self { addresses: [source, destination], ports: [from, to] } = self;
        Self { addresses: [destination, source], ports: [to, from] }
    }

    /// Whether the two agree at [`SOURCE`] or [`DESTINATION`].
    #[inline]
    pub fn has_same(&self, end: usize, other: &Self) -> bool {
        self.addresses[end] == other.addresses[end] && self.ports[end] == other.ports[end]
    }

    /// This tuple, with one end of another.
    #[inline]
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
        let ends = [from_second, !from_second];
        Tuple { addresses: ends.map(|end| self.address_bits(end)), ports: ends.map(|end| self.port(end)) }
    }

    /// The key that a packet from the first or second endpoint has once it bears `tuple`, and whether its sender is then
    /// the second endpoint.
    #[inline]
    pub fn with_tuple(&self, from_second: bool, tuple: &Tuple) -> (Self, bool) {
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

#[inline]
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
