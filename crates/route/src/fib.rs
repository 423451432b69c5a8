//! The answers to nftables' `fib` expression.

use std::net::{Ipv4Addr, Ipv6Addr};

use flowcache_packet::address_of;

use crate::link::LOOPBACK;
use crate::lookup::Found;
use crate::policy::Lookup;
use crate::{DropReason, InterfaceId, Link, RouteKind, Routes};

/// With the numbers of nftables' `fib_addrtype`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum AddressType {
    Unspec = 0,
    Unicast = 1,
    Local = 2,
    Broadcast = 3,
    Anycast = 4,
    Multicast = 5,
    Blackhole = 6,
    Unreachable = 7,
    Prohibit = 8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FibQuery {
    /// The packet's source for `fib saddr`, and its destination for `fib daddr`.
    pub address: u128,
    /// The packet's other address.
    pub other_address: u128,
    pub is_ipv6: bool,
    /// The packet's mark for `. mark`, and otherwise 0.
    pub mark: u32,
    /// The packet's interface for `. iif` or `. oif`.
    pub interface: Option<InterfaceId>,
    /// For `fib saddr . iif` in the forward hook, the packet's way out, which `ip rule` then sees as the way in.
    pub reverse_in_interface: Option<InterfaceId>,
}

impl Routes {
    /// `fib ... type`
    pub fn fib_type(&self, query: &FibQuery) -> AddressType {
        if query.is_ipv6 { self.ipv6_type(query) } else { self.ipv4_type(query) }
    }

    /// `fib ... oif` and `fib ... oifname`, which may name any of Linux's interfaces.
    pub fn fib_oif(&self, query: &FibQuery) -> Option<&Link> {
        let lookup = Lookup { ignores_carrier: !query.is_ipv6, ..self.fib_lookup(query) };
        let asked = self.asked_link(query);
        // For a link-local address, Linux passes over the routes by other links than the one that is asked about.
        let scope = asked.filter(|_| query.is_ipv6 && Ipv6Addr::from_bits(query.address).is_unicast_link_local());
        let fits = |found: &Found| scope.is_none_or(|link| found.hops.iter().any(|hop| hop.link == link.index));
        let found = self.lookup_among(&lookup, fits).ok()?;
        match asked {
            _ if matches!(found.kind, RouteKind::Local | RouteKind::Anycast) => None,
            Some(link) => found.hops.iter().any(|hop| hop.link == link.index).then_some(link),
            None if query.is_ipv6 => self.link(self.choose(found.hops, &lookup)?.link),
            None => self.link(found.hops.iter().find(|hop| !hop.is_dead)?.link),
        }
    }

    fn asked_link(&self, query: &FibQuery) -> Option<&Link> {
        Some(&self.interfaces().get(usize::from(query.interface?))?.link)
    }

    fn fib_lookup(&self, query: &FibQuery) -> Lookup {
        let other = Ipv4Addr::from_bits(query.other_address as u32);
        let is_no_source = !query.is_ipv6 && (other.is_multicast() || other.is_broadcast());
        let from = query.reverse_in_interface.and_then(|id| self.interfaces().get(usize::from(id)));
        Lookup {
            source: if is_no_source { 0 } else { query.other_address },
            destination: query.address,
            is_ipv6: query.is_ipv6,
            in_link: from.map_or(LOOPBACK, |interface| interface.index),
            mark: query.mark,
            ignores_carrier: false,
        }
    }

    fn ipv4_type(&self, query: &FibQuery) -> AddressType {
        let address = Ipv4Addr::from_bits(query.address as u32);
        if address.is_unspecified() || address.is_broadcast() {
            return AddressType::Broadcast;
        }
        if address.is_multicast() {
            return AddressType::Multicast;
        }
        let is_on = |link: &Link, hops: &[crate::NextHop]| hops.first().is_some_and(|hop| hop.link == link.index);
        let found = self.lookup_local(&self.fib_lookup(query));
        let found = found.filter(|found| self.asked_link(query).is_none_or(|link| is_on(link, found.hops)));
        match found.map(|found| found.kind) {
            Some(RouteKind::Local) => AddressType::Local,
            Some(RouteKind::Broadcast) => AddressType::Broadcast,
            Some(RouteKind::Anycast) => AddressType::Anycast,
            Some(RouteKind::Multicast) => AddressType::Multicast,
            _ => AddressType::Unicast,
        }
    }

    fn ipv6_type(&self, query: &FibQuery) -> AddressType {
        let address = Ipv6Addr::from_bits(query.address);
        let is_local = |kind| match query.interface {
            Some(interface) => self.has_address(interface, address_of(query.address, true)),
            None => kind == RouteKind::Local,
        };
        match self.lookup(&self.fib_lookup(query)).map(|found| found.kind) {
            Err(DropReason::Blackhole) => AddressType::Blackhole,
            Err(DropReason::Prohibit) => AddressType::Prohibit,
            Err(_) => AddressType::Unreachable,
            Ok(RouteKind::Anycast) => AddressType::Anycast,
            Ok(kind) if is_local(kind) => AddressType::Local,
            Ok(_) if address.is_multicast() => AddressType::Multicast,
            Ok(_) if address.is_unspecified() => AddressType::Unspec,
            Ok(_) => AddressType::Unicast,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{MAIN_TABLE, Placement, Rib, RouteEntry};

    #[test]
    fn a_link_local_address_is_looked_up_among_the_routes_by_one_link() {
        let mut rib = Rib::new(4);
        rib.set_links((0..4).map(|port| Link::port(port, "port")).collect());
        for (to, port) in [("fe80::/64", 0), ("fe80::/64", 1), ("::/0", 2)] {
            let route = RouteEntry::unicast(Link::index_of_port(port), None);
            rib.tables().add(MAIN_TABLE, to.parse().unwrap(), route, Placement::Last).unwrap();
        }
        let (routes, address) = (rib.snapshot(), Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 9).to_bits());
        let query =
            FibQuery { address, other_address: 1, is_ipv6: true, mark: 0, interface: None, reverse_in_interface: None };
        let exists = [0, 1, 2, 3].map(|port| routes.fib_oif(&FibQuery { interface: Some(port), ..query }).is_some());
        assert_eq!(exists, [true, true, true, false]);
    }
}
