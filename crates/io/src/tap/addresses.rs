//! Moves an interface's addresses and routes to another, so that a box stays reachable as it is moved over or back.

use std::io::ErrorKind;

use anyhow::{Context, Result};
use flowcache_netlink::{Message, Request, Socket};
use libc::{IFA_LABEL, NLM_F_CREATE, RTA_CACHEINFO, RTA_OIF, RTM_DELADDR, RTM_NEWADDR, RTM_NEWROUTE};
use log::warn;

use super::links::Link;

const ADDRESS_HEADER: usize = 8;
const ROUTE_HEADER: usize = 12;
const RTA_NH_ID: u16 = 30;
const RTNH_F_ONLINK: u32 = 4;
const RTPROT_RA: u8 = 9;

/// What Linux said of an interface's addresses and routes, in the order in which they can be added.
pub struct Addressing(Vec<(u16, Vec<u8>)>);

impl Addressing {
    /// Removes them from the interface. Left out is what Linux makes by itself, and routes with several next hops.
    pub fn take(socket: &mut Socket, from: &Link) -> Result<Self> {
        let (mut addresses, mut routes, mut loses_hops) = (Vec::new(), Vec::new(), false);
        let request = Request::new(libc::RTM_GETADDR, 0, &[0; ADDRESS_HEADER]);
        let listed = socket.dump(request, |message| {
            let is_link_local = message.u8_at(0) == libc::AF_INET6 as u8 && message.u8_at(3) == libc::RT_SCOPE_LINK;
            if message.u32_at(4) == from.index && !is_link_local {
                addresses.push((RTM_NEWADDR, message.payload.to_vec()));
            }
        });
        listed.context("cannot list the addresses")?;
        let listed = socket.dump(Request::new(libc::RTM_GETROUTE, 0, &[0; ROUTE_HEADER]), |message| {
            let leaves_by_it = message.attributes(ROUTE_HEADER).get(RTA_OIF).is_some_and(|oif| oif.u32() == from.index);
            let hops = message.attributes(ROUTE_HEADER).get(libc::RTA_MULTIPATH);
            // Each next hop starts with its length, as an attribute does, and then has its link.
            loses_hops |= hops.is_some_and(|hops| hops.nested().any(|hop| hop.u32() == from.index));
            if leaves_by_it && !matches!(message.u8_at(5), libc::RTPROT_KERNEL | RTPROT_RA) {
                routes.push((RTM_NEWROUTE, message.payload.to_vec()));
            }
        });
        listed.context("cannot list the routes")?;
        if loses_hops {
            warn!("routes with several next hops lose those by {}: add them again", from.name);
        }
        // A gateway must be reachable before a route can name it.
        routes.sort_by_key(|(kind, payload)| {
            message(*kind, payload).attributes(ROUTE_HEADER).get(libc::RTA_GATEWAY).is_some()
        });
        // One may have gone with another.
        for (_, payload) in &routes {
            let _ = socket.request(route(libc::RTM_DELROUTE, message(RTM_NEWROUTE, payload), from));
        }
        addresses.iter().for_each(|(_, payload)| _ = socket.request(Request::new(RTM_DELADDR, 0, payload)));
        Ok(Self([addresses, routes].concat()))
    }

    /// The interface must be up.
    pub fn give(self, socket: &mut Socket, to: &Link) {
        let mut add = |(kind, payload): (u16, Vec<u8>)| {
            let old = message(kind, &payload);
            socket.request(if kind == RTM_NEWADDR { address(old, to) } else { route(kind, old, to) }).err()
        };
        let errors: Vec<_> =
            self.0.into_iter().filter_map(&mut add).filter(|error| error.kind() != ErrorKind::AlreadyExists).collect();
        if let Some(first) = errors.first() {
            warn!("{} of the addresses and routes could not be moved to {}: {first}", errors.len(), to.name);
        }
    }
}

fn message(kind: u16, payload: &[u8]) -> Message<'_> {
    Message { kind, flags: 0, sequence: 0, port: 0, payload }
}

fn address(old: Message, to: &Link) -> Request {
    // An IPv6 address is known to be ours, and routes need it at once.
    let no_dad = if old.u8_at(0) == libc::AF_INET6 as u8 { libc::IFA_F_NODAD } else { 0 };
    let request = Request::new(RTM_NEWADDR, NLM_F_CREATE, &[&old.payload[..4], &to.index.to_ne_bytes()].concat());
    old.attributes(ADDRESS_HEADER).fold(request, |request, attribute| match attribute.kind {
        IFA_LABEL => request,
        libc::IFA_FLAGS => request.u32(attribute.kind, attribute.u32() | no_dad),
        kind => request.attribute(kind, attribute.value),
    })
}

fn route(kind: u16, old: Message, by: &Link) -> Request {
    // Its other flags tell its state, and are refused.
    let header = [&old.payload[..8], &(old.u32_at(8) & RTNH_F_ONLINK).to_ne_bytes()].concat();
    let request = Request::new(kind, if kind == RTM_NEWROUTE { NLM_F_CREATE } else { 0 }, &header);
    old.attributes(ROUTE_HEADER).fold(request, |request, attribute| match attribute.kind {
        RTA_OIF => request.u32(RTA_OIF, by.index),
        RTA_CACHEINFO | RTA_NH_ID => request,
        kind => request.attribute(kind, attribute.value),
    })
}
