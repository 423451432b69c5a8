//! Routing as Linux does it, with no I/O. A [`Rib`] is told what Linux has, and its snapshots, [`Routes`], answer workers.
//!
//! An address as a `u128` has IPv4 in the low bits. A *link* is any of Linux's interfaces, known by Linux's index. An
//! *interface* is a link that flowcache forwards by: a port's tap, or a VLAN on one.

mod fib;
mod input;
mod link;
mod neighbours;
mod policy;
mod rib;
mod routes;
mod source_address;
mod tables;
#[cfg(test)]
mod tests;
mod trie;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub use fib::{AddressType, FibQuery};
pub use input::{DropReason, Query, Route};
pub use link::{Address, Interface, InterfaceId, Link, LinkSettings, MAX_INTERFACES, ReversePathFilter};
pub use neighbours::{MAX_NEIGHBOURS, NeighbourId, Neighbours};
pub use policy::{Rule, RuleAction};
pub use rib::Rib;
pub use routes::Routes;
pub use tables::{
    LOCAL_TABLE, MAIN_TABLE, MAX_ROUTES, NextHop, Placement, RouteEntry, RouteKind, Tables, TooManyRoutes, Via,
};

#[inline]
pub fn to_bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

#[inline]
pub fn from_bits(bits: u128, is_ipv6: bool) -> IpAddr {
    if is_ipv6 { Ipv6Addr::from_bits(bits).into() } else { Ipv4Addr::from_bits(bits as u32).into() }
}
