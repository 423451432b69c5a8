//! Where a packet leaves, by the routes.

use std::net::IpAddr;

use flowcache_conntrack::{Binding, Hop};
use flowcache_packet::tuple::SOURCE;
use flowcache_packet::{DropCause, Packet, Tuple, address_of};
use flowcache_route::{DropReason, InterfaceId, NeighbourId, Query, Route};

use super::transit::Stop;
use crate::gateway::Gateway;
use crate::reject::IcmpError;

#[derive(Clone, Copy)]
pub struct Egress {
    pub interface: InterfaceId,
    pub mtu: u16,
    pub neighbour: NeighbourId,
    /// `None` if the neighbour is known to have a MAC address.
    pub next_hop: Option<IpAddr>,
}

impl Gateway {
    /// That of a packet which bears `tuple` after any DNAT.
    #[inline(always)]
    pub(crate) fn egress(
        &self,
        packet: &Packet,
        tuple: &Tuple,
        in_interface: InterfaceId,
        mark: u32,
    ) -> Result<Egress, Stop> {
        let ([source, destination], is_ipv6) = (tuple.addresses, packet.key.is_ipv6());
        let (cause, error) = match self.routes.route(&Query { source, destination, is_ipv6, in_interface, mark }) {
            Route::Forward { interface, next_hop, mtu } => {
                let neighbour = self.routes.neighbour(interface, next_hop).unwrap_or(0);
                return Ok(Egress { interface, mtu, neighbour, next_hop: Some(next_hop) });
            }
            Route::Linux => return Err(Stop::Linux),
            Route::Drop(DropReason::NoRoute) => (DropCause::NoRoute, Some(IcmpError::unreachable(0, 0))),
            Route::Drop(DropReason::Unreachable) => (DropCause::NoRoute, Some(IcmpError::unreachable(1, 0))),
            Route::Drop(DropReason::Prohibit) => (DropCause::NoRoute, Some(IcmpError::unreachable(13, 1))),
            Route::Drop(DropReason::Blackhole) => (DropCause::NoRoute, None),
            Route::Drop(DropReason::Martian) => (DropCause::Martian, None),
            Route::Drop(DropReason::ReversePath) => (DropCause::ReversePath, None),
            Route::Drop(DropReason::NotForwarding) => (DropCause::NotForwarding, None),
        };
        Err(Stop::Drop(cause, error))
    }

    /// What a flow keeps of it.
    #[inline(always)]
    pub(crate) fn hop(&self, in_interface: InterfaceId, &Egress { interface, mtu, neighbour, .. }: &Egress) -> Hop {
        Hop { generation: self.generation, neighbour, mtu, in_interface, out_interface: interface }
    }

    /// False for a masqueraded connection whose original direction would leave by an interface that lacks its address.
    #[inline(always)]
    pub(crate) fn keeps_masquerade(
        &self,
        binding: &Binding,
        packet: &Packet,
        leaving: &Tuple,
        by: InterfaceId,
    ) -> bool {
        !binding.is_masqueraded()
            || self.routes.has_address(by, address_of(leaving.addresses[SOURCE], packet.key.is_ipv6()))
    }
}
