//! Which of the box's addresses Linux sends from.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv6Addr};

use crate::{Address, InterfaceId, Link, Routes};

const LINK_SCOPE: u8 = 253;

impl Routes {
    /// The address that `masquerade` gives a packet. For an ICMP error, see [`Self::error_source`].
    #[inline(always)]
    pub fn source_address(&self, interface: InterfaceId, next_hop: IpAddr, destination: IpAddr) -> Option<IpAddr> {
        let next_hop = if next_hop.is_ipv4() { next_hop } else { destination };
        self.select_source(self.interfaces().get(usize::from(interface))?, Some(next_hop), destination, 0)
    }

    #[inline(always)]
    pub(crate) fn select_source(&self, out: &Link, gateway: Option<IpAddr>, to: IpAddr, scope: u8) -> Option<IpAddr> {
        match to {
            IpAddr::V4(_) => self.select_ipv4(out, gateway, scope),
            IpAddr::V6(to) => self.select_ipv6(out, to),
        }
    }

    /// The link's first address in the gateway's subnet, or else its first, or else any link's.
    #[inline(always)]
    fn select_ipv4(&self, out: &Link, gateway: Option<IpAddr>, scope: u8) -> Option<IpAddr> {
        let is_eligible = |own: &&Address| own.address.is_ipv4() && !own.is_secondary && own.scope <= scope;
        let mut eligible = out.addresses.iter().filter(is_eligible);
        let is_near = |own: &&Address| gateway.is_some_and(|gateway| own.network.contains(&gateway));
        let chosen = match eligible.next() {
            Some(first) => eligible.find(is_near).filter(|_| !is_near(&first)).or(Some(first)),
            None => {
                let others = self.links.addressed().flat_map(|link| &link.addresses);
                others.filter(is_eligible).find(|own| own.scope != LINK_SCOPE)
            }
        };
        chosen.map(|own| own.address)
    }

    /// By the rules of RFC 6724, section 5, with Linux's default labels.
    fn select_ipv6(&self, out: &Link, to: Ipv6Addr) -> Option<IpAddr> {
        let (to_scope, to_label) = (scope(to), label(to));
        let rank = |link: &Link, own: &Address| {
            let IpAddr::V6(address) = own.address else { return None };
            let is_on_way_out = link.index == out.index;
            if own.is_tentative || (to_scope <= 2 && !is_on_way_out) {
                return None;
            }
            // The narrowest scope that reaches, or else the widest.
            let reach = if scope(address) >= to_scope { -scope(address) } else { scope(address) - 128 };
            let common_bits = (address.to_bits() ^ to.to_bits()).leading_zeros().min(own.network.prefix_len().into());
            let is_preferred_kind = own.is_secondary == link.settings.use_tempaddr;
            let has_label = label(address) == to_label;
            Some((address == to, reach, !own.is_deprecated, is_on_way_out, has_label, is_preferred_kind, common_bits))
        };
        let all = self.links.addressed().flat_map(|link| link.addresses.iter().map(move |own| (link, own)));
        let best = all.filter_map(|(link, own)| Some((rank(link, own)?, own))).min_by_key(|&(rank, _)| Reverse(rank));
        best.map(|(_, own)| own.address)
    }
}

fn scope(address: Ipv6Addr) -> i16 {
    match address.segments()[0] {
        first @ 0xff00.. => (first & 0xf) as i16,
        0xfec0.. => 5,
        0xfe80.. => 2,
        _ if address.is_loopback() => 2,
        _ => 14,
    }
}

fn label(address: Ipv6Addr) -> u8 {
    match address.segments() {
        [0, 0, 0, 0, 0, 0, 0, 1] => 0,
        [0x2002, ..] => 2,
        [0, 0, 0, 0, 0, 0, ..] => 3,
        [0, 0, 0, 0, 0, 0xffff, ..] => 4,
        [0xfc00..=0xfdff, ..] => 5,
        [0x2001, 0, ..] => 6,
        [0x2001, 0x10..=0x1f, ..] => 7,
        [0xfec0..=0xfeff, ..] => 11,
        [0x3ffe, ..] => 12,
        _ => 1,
    }
}
