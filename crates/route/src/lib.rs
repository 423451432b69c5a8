//! Routing as Linux does it, with no I/O. A [`Rib`] is told what Linux has, and its snapshots, [`Routes`], answer workers.
//!
//! An address as a `u128` has IPv4 in the low bits. A *link* is any of Linux's interfaces, known by Linux's index. An
//! *interface* is a link that flowcache forwards by: a port's tap, or a VLAN on one.

mod drop_reason;
mod fib;
mod input;
mod link;
mod lookup;
mod neighbours;
mod policy;
mod rib;
mod routes;
mod source_address;
mod tables;
#[cfg(test)]
mod tests;
mod trie;

pub use drop_reason::DropReason;
pub use fib::{AddressType, FibQuery};
pub use input::{Query, Route};
pub use link::{Address, Interface, InterfaceId, Link, LinkSettings, MAX_INTERFACES, ReversePathFilter};
pub use neighbours::{MAX_NEIGHBOURS, Macs, NeighbourId, Neighbours};
pub use policy::{Rule, RuleAction};
pub use rib::Rib;
pub use routes::Routes;
pub use tables::{
    LOCAL_TABLE, MAIN_TABLE, MAX_ROUTES, NextHop, Placement, RouteEntry, RouteKind, Tables, TooManyRoutes, Via,
};
