//! Applies Linux's messages about routes to the tables.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use flowcache_packet::address_of;
use flowcache_route::{NextHop, Placement, RouteEntry, RouteKind, Tables, Via};
use ipnet::IpNet;

use super::dump::is_ipv6;
use super::links::clamp_mtu;
use crate::message::bytes_at;
use crate::{Attribute, Attributes, Message};

pub const HEADER: usize = 12;

const RTA_VIA: u16 = 18;
const RTA_PREF: u16 = 20;
const RTA_ENCAP: u16 = 22;
const RTA_NH_ID: u16 = 30;
const RTAX_MTU: u16 = 2;
const RTNH_F_DEAD: u8 = 1;

/// How often tables that did not fit are tried again.
const RETRY: Duration = Duration::from_secs(60);

/// What the messages since the last dump have said, beside the routes themselves.
#[derive(Default)]
pub struct RouteReader {
    /// Routes that choose by more than the destination: table, prefix, metric and the words for that choice.
    selective: BTreeSet<(u32, IpNet, u32, String)>,
    overflow: Option<String>,
    /// When the tables may be wrong though nothing was notified. A route expires in silence, and is renewed in silence.
    pub valid_until: Option<Instant>,
}

impl RouteReader {
    pub fn obstacles(&self) -> impl Iterator<Item = String> {
        let selective = self.selective.first().map(|(table, to, _, selector)| {
            format!(
                "the route to {to} in table {table} is only for packets {selector}, which flowcache does not route by"
            )
        });
        selective.into_iter().chain(self.overflow.clone())
    }

    pub fn limit_validity(&mut self, time: Duration) {
        let end = Instant::now() + time;
        self.valid_until = Some(self.valid_until.map_or(end, |earlier| earlier.min(end)));
    }

    pub fn apply(&mut self, tables: &mut Tables, message: Message) {
        let Some(Parsed { table, to, route, selector, expires }) = parse(message) else { return };
        let is_new = message.kind == libc::RTM_NEWROUTE;
        if let Some(selector) = selector {
            if is_new {
                self.selective.insert((table, to, route.metric, selector));
            } else {
                // Another like it may be left.
                self.limit_validity(Duration::ZERO);
            }
            return;
        }
        if is_new && expires != 0 {
            self.limit_validity(Duration::from_millis(if expires < 0 { 1000 } else { expires as u64 * 10 + 20 }));
        }
        if !is_new || expires < 0 {
            return tables.delete(table, to, &route);
        }
        // Linux had no other. If we have, a dump has shown us what later notifications will tell of.
        let placement = if message.has(libc::NLM_F_EXCL) {
            Placement::Only
        } else if message.has(libc::NLM_F_REPLACE) {
            Placement::Replace
        } else if to.addr().is_ipv4() && message.has(libc::NLM_F_CREATE) && !message.has(libc::NLM_F_APPEND) {
            Placement::First
        } else {
            Placement::Last
        };
        if let Err(error) = tables.add(table, to, route, placement) {
            self.overflow.get_or_insert_with(|| format!("{error}, which is all that flowcache holds"));
            self.limit_validity(RETRY);
        }
    }
}

struct Parsed {
    table: u32,
    to: IpNet,
    route: RouteEntry,
    selector: Option<String>,
    /// In hundredths of a second, or 0 for never.
    expires: i32,
}

fn parse(message: Message) -> Option<Parsed> {
    let (is_ipv6, flags) = (is_ipv6(&message)?, message.u32_at(8));
    if flags & libc::RTM_F_CLONED != 0 {
        return None;
    }
    let [_, length, source_length, tos, table, protocol, scope, kind] = bytes_at(message.payload, 0);
    let mut route = RouteEntry { kind: route_kind(kind), scope, ..RouteEntry::default() };
    let (mut table, mut to, mut expires) = (table.into(), address_of(0, is_ipv6), 0);
    let mut selector = (tos != 0).then(|| format!("with TOS {tos:#04x}"));
    let (mut link, mut hops, mut object) = (None, Vec::new(), None);
    let mut identity = DefaultHasher::new();
    (protocol, flags & 4).hash(&mut identity);
    for attribute in message.attributes(HEADER) {
        match attribute.kind {
            libc::RTA_DST => to = attribute.address()?,
            libc::RTA_SRC => selector = Some(format!("from {}/{source_length}", attribute.address()?)),
            libc::RTA_TABLE => table = attribute.u32(),
            libc::RTA_OIF => link = Some(attribute.u32()),
            libc::RTA_PRIORITY => route.metric = attribute.u32(),
            libc::RTA_PREFSRC => route.preferred_source = attribute.address(),
            libc::RTA_MULTIPATH => hops = multipath(attribute.value),
            libc::RTA_CACHEINFO => expires = i32::from_ne_bytes(bytes_at(attribute.value, 8)),
            libc::RTA_FLOW => attribute.value.hash(&mut identity),
            libc::RTA_METRICS => {
                route.mtu = attribute.nested().get(RTAX_MTU).map(|mtu| clamp_mtu(mtu.u32()));
                attribute.value.hash(&mut identity);
            }
            // Two bits with a sign.
            RTA_PREF => route.preference = (attribute.u8() << 6) as i8 >> 6,
            RTA_NH_ID => object = Some(attribute.u32()),
            _ => {}
        }
    }
    if hops.is_empty() {
        hops.extend(link.map(|link| next_hop(link, flags as u8, 1, message.attributes(HEADER))));
    }
    if is_ipv6 {
        // A notification starts at the newest, and a dump at the oldest.
        hops.sort();
    }
    route.via = object.map_or(Via::Hops(hops), Via::Object);
    route.identity = identity.finish();
    Some(Parsed { table, to: IpNet::new(to, length).ok()?, route, selector, expires })
}

fn route_kind(kind: u8) -> RouteKind {
    match kind {
        libc::RTN_UNICAST => RouteKind::Unicast,
        libc::RTN_LOCAL => RouteKind::Local,
        libc::RTN_BROADCAST => RouteKind::Broadcast,
        libc::RTN_ANYCAST => RouteKind::Anycast,
        libc::RTN_MULTICAST => RouteKind::Multicast,
        libc::RTN_UNREACHABLE => RouteKind::Unreachable,
        libc::RTN_PROHIBIT => RouteKind::Prohibit,
        libc::RTN_THROW => RouteKind::Throw,
        _ => RouteKind::Blackhole,
    }
}

/// Each `rtnexthop` starts with its length, as an attribute does.
fn multipath(mut bytes: &[u8]) -> Vec<NextHop> {
    let mut hops = Vec::new();
    while let length = usize::from(u16::from_ne_bytes(bytes_at(bytes, 0)))
        && let Some(attributes) = bytes.get(8..length)
    {
        let link = u32::from_ne_bytes(bytes_at(bytes, 4));
        hops.push(next_hop(link, bytes[2], u32::from(bytes[3]) + 1, Attributes(attributes)));
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
    }
    hops
}

fn next_hop(link: u32, flags: u8, weight: u32, attributes: Attributes) -> NextHop {
    let mut hop = NextHop { weight, is_dead: flags & RTNH_F_DEAD != 0, ..NextHop::new(link, None) };
    for attribute in attributes {
        match attribute.kind {
            libc::RTA_GATEWAY => hop.gateway = attribute.address(),
            // The address follows its family.
            RTA_VIA => {
                hop.gateway = attribute.value.get(2..).and_then(|value| Attribute { value, ..attribute }.address())
            }
            RTA_ENCAP => hop.is_encapsulated = true,
            _ => {}
        }
    }
    hop
}

#[cfg(test)]
mod tests {
    use flowcache_route::MAIN_TABLE;
    use libc::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_MULTI, NLM_F_REPLACE, RTN_BLACKHOLE, RTN_PROHIBIT, RTN_UNICAST};

    use super::*;

    #[test]
    fn notifications_from_before_a_dump_end_in_what_it_showed() {
        let (mut reader, mut tables) = (RouteReader::default(), Tables::default());
        let told =
            [(RTN_BLACKHOLE, NLM_F_CREATE | NLM_F_EXCL), (RTN_UNICAST, NLM_F_REPLACE), (RTN_PROHIBIT, NLM_F_REPLACE)];
        for (kind, flags) in [(RTN_PROHIBIT, NLM_F_MULTI)].into_iter().chain(told) {
            let payload = &[libc::AF_INET as u8, 0, 0, 0, MAIN_TABLE as u8, 0, 0, kind, 0, 0, 0, 0];
            let message = Message { kind: libc::RTM_NEWROUTE, flags: flags as u16, sequence: 0, port: 0, payload };
            reader.apply(&mut tables, message);
        }
        let routes = tables.routes_to(MAIN_TABLE, "0.0.0.0/0".parse().unwrap());
        assert_eq!(Vec::from_iter(routes.iter().map(|route| route.kind)), [RouteKind::Prohibit]);
    }
}
