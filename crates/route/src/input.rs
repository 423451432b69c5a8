//! Where a packet goes: Linux's input routing, and the checks of its source that come with it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use flowcache_base::cpu::Vectors;
use flowcache_packet::{address_of, bits_of};

use crate::link::LOOPBACK;
use crate::lookup::Found;
use crate::policy::Lookup;
use crate::{DropReason, InterfaceId, Link, NextHop, ReversePathFilter, RouteKind, Routes};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query {
    pub source: u128,
    pub destination: u128,
    pub is_ipv6: bool,
    pub in_interface: InterfaceId,
    pub mark: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Forward {
        interface: InterfaceId,
        /// The gateway, which may be of the other family, or else the destination.
        next_hop: IpAddr,
        mtu: u16,
    },
    /// For the box, or by a way that only Linux has.
    Linux,
    Drop(DropReason),
}

impl Routes {
    pub fn route(&self, query: &Query) -> Route {
        // The tries count bits, for which x86-64's baseline has no instruction.
        Vectors::with_best(
            &mut (),
            #[inline(always)]
            |(), _| self.route_input(query),
        )
    }

    #[inline(always)]
    fn route_input(&self, query: &Query) -> Route {
        let Some(interface) = self.interfaces().get(usize::from(query.in_interface)) else { return Route::Linux };
        let &Query { source, destination, is_ipv6, mark, .. } = query;
        let lookup = Lookup { source, destination, is_ipv6, in_link: interface.index, mark, ignores_carrier: false };
        let route = match is_ipv6 {
            _ if !interface.is_up => Err(DropReason::NotForwarding),
            false => self.route_ipv4(interface, &lookup),
            true => self.route_ipv6(interface, &lookup),
        };
        route.unwrap_or_else(Route::Drop)
    }

    #[inline(always)]
    fn route_ipv4(&self, from: &Link, lookup: &Lookup) -> Result<Route, DropReason> {
        let [source, destination] = [lookup.source, lookup.destination].map(|bits| Ipv4Addr::from_bits(bits as u32));
        if destination.is_multicast() || destination.is_broadcast() || destination.is_unspecified() {
            return Ok(Route::Linux);
        }
        let has_loopback = source.is_loopback() || destination.is_loopback();
        let is_impossible = source.is_multicast() || source.is_broadcast() || source.is_unspecified();
        if is_impossible || (has_loopback && !from.settings.route_localnet) {
            return Err(DropReason::Martian);
        }
        let found = match self.lookup(lookup) {
            Ok(found) if found.kind != RouteKind::Unicast || has_loopback => return Ok(Route::Linux),
            _ if !from.settings.forwarding[0] => return Err(DropReason::NotForwarding),
            found => found?,
        };
        let hop = self.choose(found.hops, lookup).ok_or(DropReason::NoRoute)?;
        let route = self.forward(&found, hop, lookup);
        if route != Route::Linux {
            self.validate_source(from, hop.link, lookup)?;
        }
        Ok(route)
    }

    #[inline(always)]
    fn validate_source(&self, from: &Link, out_link: u32, lookup: &Lookup) -> Result<(), DropReason> {
        let settings = &from.settings;
        let is_filtered = settings.rp_filter != ReversePathFilter::Off;
        // Where Linux spares itself the reverse lookup, it lets a subnet's broadcast address pass as a source.
        let may_skip = !is_filtered && (from.index != out_link || !settings.send_redirects);
        if may_skip && settings.accept_local {
            return Ok(());
        }
        let mark = if settings.src_valid_mark { lookup.mark } else { 0 };
        let reverse =
            Lookup { source: lookup.destination, destination: lookup.source, in_link: out_link, mark, ..*lookup };
        if may_skip && !self.has_custom_rules {
            let is_local = self.lookup_local(&reverse).is_some_and(|found| found.kind == RouteKind::Local);
            return if is_local { Err(DropReason::Martian) } else { Ok(()) };
        }
        let passes = match self.lookup(&reverse) {
            Ok(back) if back.kind == RouteKind::Unicast || (back.kind == RouteKind::Local && settings.accept_local) => {
                let has_address = || from.addresses.iter().any(|own| own.address.is_ipv4());
                back.hops.iter().any(|hop| hop.link == from.index)
                    || (settings.rp_filter == ReversePathFilter::Loose && has_address())
            }
            Ok(_) => return Err(DropReason::Martian),
            Err(_) => false,
        };
        if passes || !is_filtered { Ok(()) } else { Err(DropReason::ReversePath) }
    }

    #[inline(always)]
    fn route_ipv6(&self, from: &Link, lookup: &Lookup) -> Result<Route, DropReason> {
        let [source, destination] = [lookup.source, lookup.destination].map(Ipv6Addr::from_bits);
        if destination.is_multicast() || destination.is_unicast_link_local() || source.is_unicast_link_local() {
            return Ok(Route::Linux);
        }
        if from.settings.disable_ipv6 {
            return Err(DropReason::NotForwarding);
        }
        if source.is_multicast() || source.is_loopback() || destination.is_loopback() {
            return Err(DropReason::Martian);
        }
        if source.is_unspecified() || destination.is_unspecified() {
            return Ok(Route::Linux);
        }
        let found = self.lookup(lookup)?;
        if found.kind != RouteKind::Unicast {
            return Ok(Route::Linux);
        }
        if !from.settings.forwarding[1] {
            return Err(DropReason::NotForwarding);
        }
        Ok(self.forward(&found, self.choose(found.hops, lookup).ok_or(DropReason::NoRoute)?, lookup))
    }

    #[inline(always)]
    fn forward(&self, found: &Found, hop: &NextHop, lookup: &Lookup) -> Route {
        let Some((link, Some(interface))) = self.links.get(hop.link).filter(|_| !hop.is_encapsulated) else {
            return Route::Linux;
        };
        let link_mtu = link.settings.ipv6_mtu.filter(|_| lookup.is_ipv6).unwrap_or(link.mtu);
        let mtu = found.route.mtu.map_or(link_mtu, |mtu| mtu.min(link_mtu));
        Route::Forward {
            interface: *interface,
            next_hop: hop.gateway.unwrap_or(address_of(lookup.destination, lookup.is_ipv6)),
            mtu: if lookup.is_ipv6 { mtu.max(1280) } else { mtu },
        }
    }

    /// Whether Linux sends ICMP redirects to a host whose packets it forwards by the interface that they came in by.
    pub fn redirects(&self, interface: InterfaceId, host: IpAddr) -> bool {
        let Some(link) = self.interfaces().get(usize::from(interface)) else { return false };
        (host.is_ipv6() || link.settings.send_redirects) && link.addresses.iter().any(|own| own.network.contains(&host))
    }

    /// How a packet of the box's own goes to an address, and the source that Linux gives it.
    pub fn route_from_box(&self, destination: IpAddr, mark: u32) -> Option<(Route, IpAddr)> {
        self.route_with_source_of(None, destination, mark)
    }

    /// Whether a packet that the box sends under another's address has a way.
    pub fn has_route_from_box(&self, source: u128, destination: u128, is_ipv6: bool) -> bool {
        self.lookup(&Lookup { source, destination, is_ipv6, in_link: LOOPBACK, mark: 0, ignores_carrier: false })
            .is_ok()
    }

    /// The source of an ICMP error to a host. IPv6 goes by the interface that the host's packet came in by.
    pub fn error_source(&self, in_interface: InterfaceId, host: IpAddr) -> Option<IpAddr> {
        let link = self.interfaces().get(usize::from(in_interface)).filter(|_| host.is_ipv6());
        self.route_with_source_of(link.map(|interface| &interface.link), host, 0).map(|(_, source)| source)
    }

    fn route_with_source_of(&self, link: Option<&Link>, destination: IpAddr, mark: u32) -> Option<(Route, IpAddr)> {
        let (bits, is_ipv6) = (bits_of(destination), destination.is_ipv6());
        let lookup = Lookup { source: 0, destination: bits, is_ipv6, in_link: LOOPBACK, mark, ignores_carrier: false };
        let found = self.lookup(&lookup).ok().filter(|found| found.kind == RouteKind::Unicast)?;
        let hop = self.choose(found.hops, &lookup)?;
        let chosen = || self.select_source(link.or(self.link(hop.link))?, hop.gateway, destination, found.route.scope);
        Some((self.forward(&found, hop, &lookup), found.route.preferred_source.or_else(chosen)?))
    }
}
