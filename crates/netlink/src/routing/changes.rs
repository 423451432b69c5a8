//! What a batch of notifications has outdated. Linux deletes and revives many routes without a word.

use std::net::IpAddr;

use ahash::{AHashMap, AHashSet};
use flowcache_route::{NextHop, Rib, RouteEntry, Via};

use super::nexthops::{RTM_DELNEXTHOP, RTM_NEWNEXTHOP};
use super::{links, nexthops};
use crate::Message;

#[derive(Default)]
pub struct Changes {
    /// Links, addresses, sysctls, rules and traffic control.
    pub configuration: bool,
    pub nexthops: bool,
    pub routes: bool,
    pub neighbours: bool,
    /// Links that went down or lost an IPv4 address, which may take their routes along.
    reduced_links: AHashSet<u32>,
    /// Links that lost their carrier, which takes their nexthop objects along.
    carrierless_links: AHashSet<u32>,
    /// Links whose dead next hops may be alive again.
    raised_links: AHashSet<u32>,
    has_new_sysctls: bool,
    lost_addresses: AHashSet<IpAddr>,
    lost_nexthops: AHashSet<u32>,
}

impl Changes {
    pub fn everything() -> Self {
        Self { configuration: true, nexthops: true, routes: true, neighbours: true, ..Self::default() }
    }

    /// Takes note of any notification but a route's.
    pub fn note(&mut self, message: Message) {
        let link = message.u32_at(4);
        match message.kind {
            RTM_NEWNEXTHOP => return self.nexthops = true,
            RTM_DELNEXTHOP => {
                self.lost_nexthops.extend(nexthops::id(message));
                return self.nexthops = true;
            }
            libc::RTM_NEWLINK | libc::RTM_DELLINK => {
                let links = match links::state(&message) {
                    (true, true) => &mut self.raised_links,
                    (true, false) => &mut self.carrierless_links,
                    (false, _) => &mut self.reduced_links,
                };
                links.insert(link);
                self.nexthops = true;
            }
            libc::RTM_NEWADDR => _ = self.raised_links.insert(link),
            libc::RTM_DELADDR => {
                let address = links::address(message).map(|(_, lost)| lost.address);
                self.reduced_links.extend(address.filter(IpAddr::is_ipv4).map(|_| link));
                self.lost_addresses.extend(address);
            }
            libc::RTM_NEWNETCONF => self.has_new_sysctls = true,
            _ => {}
        }
        self.configuration = true;
    }

    /// Whether any route that the `Rib` has may have changed in silence, given the nexthop objects that Linux has now.
    pub fn outdate_routes(&self, rib: &Rib, objects: Option<&AHashMap<u32, Vec<NextHop>>>) -> bool {
        let is_touched = |hop: &NextHop| {
            let may_revive = || self.raised_links.contains(&hop.link) || self.carrierless_links.contains(&hop.link);
            self.reduced_links.contains(&hop.link) || (hop.is_dead && (self.has_new_sysctls || may_revive()))
        };
        let is_object_touched = |id: &u32| {
            let Some(old) = rib.nexthop(*id) else { return objects.is_some_and(|objects| !objects.contains_key(id)) };
            // A route by a blackhole object is itself listed as a blackhole.
            let is_replaced =
                |objects: &AHashMap<_, Vec<_>>| objects.get(id).is_none_or(|new| new.is_empty() != old.is_empty());
            objects.is_some_and(is_replaced)
                || old.iter().any(|hop| is_touched(hop) || self.carrierless_links.contains(&hop.link))
        };
        let is_outdated = |route: &RouteEntry| {
            route.preferred_source.is_some_and(|source| self.lost_addresses.contains(&source))
                || match &route.via {
                    Via::Hops(hops) => hops.iter().any(is_touched),
                    Via::Object(id) => self.lost_nexthops.contains(id) || is_object_touched(id),
                }
        };
        rib.distinct_routes().any(is_outdated)
    }
}
