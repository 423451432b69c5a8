//! A gateway's part of the fast path: a flow is found under either tuple, and forwarded by the hop that it has cached.
//!
//! What needs no flow is checked before the fast path's loop, and the changes to the frames are written after it. So that
//! loop keeps its values in registers.

use flowcache_base::cpu::bits;
use flowcache_conntrack::{Binding, Flow, Hop, Table};
use flowcache_packet::forwarding::{Forwarding, Layout, LinkAddress, LinkHeader, Translate, ttl};
use flowcache_packet::frame_change::PlainForwarding;
use flowcache_packet::{BURST, Direction, Frame};
use flowcache_route::{InterfaceId, Macs};

use super::state::{Gateway, NextHop};
use crate::arrival::Arrival;
use crate::burst::ParsedBurst;
use crate::counts::SlowReason;
use crate::router::Router;

/// What the fast path needs of a gateway, with no pointer to follow for each packet.
pub struct CachedHops<'a> {
    generation: u32,
    is_live: bool,
    macs: Macs<'a>,
    in_interfaces: &'a [InterfaceId; BURST],
    next_hops: &'a mut [NextHop; BURST],
}

impl Gateway {
    #[inline(always)]
    pub(super) fn find_in_interfaces(&mut self, burst: &ParsedBurst, frames: &[Frame]) {
        // A live burst comes by one port, and an interface without a VLAN has its port's number.
        let port = frames.first().map_or(0, |frame| frame.in_port);
        let own = self.attachments[usize::from(port)];
        let mut by_port = if self.is_live() && own.port == port { burst.untagged_with_ttl() } else { 0 };
        for index in bits(by_port) {
            let is_ours = |frame: &Frame| {
                LinkAddress::destination_of(frame.bytes, 14) == Some(own.address) && frame.in_port == port
            };
            if !frames.get(index).is_some_and(is_ours) {
                std::hint::cold_path();
                by_port ^= 1 << index;
            }
        }
        (self.in_interfaces, self.untagged) = ([port; BURST], burst.untagged_with_ttl());
        for index in bits(burst.plain & !by_port) {
            let (frame, packet) = (&frames[index], &burst.outline(index));
            let interface = self.in_interface(frame, packet).filter(|_| ttl(packet, frame.bytes) > 1);
            self.in_interfaces[index] = interface.unwrap_or(InterfaceId::MAX);
        }
    }

    #[inline(always)]
    pub(crate) fn cached_hops(&mut self) -> CachedHops<'_> {
        let (generation, is_live, Self { routes, in_interfaces, next_hops, .. }) =
            (self.generation, self.is_live(), self);
        CachedHops { generation, is_live, macs: routes.macs(), in_interfaces, next_hops }
    }

    /// [`CachedHops::take`], for a hop whose neighbour may not have been used lately.
    #[inline(always)]
    pub(crate) fn take_hop(&mut self, index: usize, arrival: Arrival, hop: Hop, direction: Direction) -> Option<()> {
        if self.is_live() {
            self.routes.mac(hop.neighbour)?;
        }
        self.cached_hops().take(index, arrival, hop, direction)
    }

    /// Notes where these frames go by their flows' hops, and what is to be changed in them.
    #[inline(always)]
    pub(crate) fn forward(&mut self, burst: &ParsedBurst, table: &Table, among: u64) {
        let (bindings, tcp, mut plain) = (table.bindings(), burst.tcp(), among & self.untagged);
        for index in bits(plain) {
            let Some(binding) = bindings.get(burst.hint(index) as usize) else { continue };
            let (direction, link) = self.note_exit(index, binding);
            let (tuple, is_tcp) = (binding.leaving_bytes(direction), tcp >> index & 1 == 1);
            self.changes.plain[index] = PlainForwarding { link, tuple, is_tcp };
            if link.source.vlan() != 0 {
                std::hint::cold_path();
                plain ^= 1 << index;
            }
        }
        self.changes.are_plain |= plain;
        bits(among ^ plain).for_each(|index| self.forward_any(burst, table, index));
    }

    #[inline(never)]
    fn forward_any(&mut self, burst: &ParsedBurst, table: &Table, index: usize) {
        let (flow, Some(binding)) = (&table[burst.hint(index)], table.binding(burst.hint(index))) else { return };
        let (direction, link) = self.note_exit(index, binding);
        let forwarding = Forwarding {
            tuple: binding.leaving_tuple(flow, direction),
            translate: if binding.is_translated() { Translate::Packet } else { Translate::Nothing },
            link: self.is_live().then_some(link),
            decrements_ttl: true,
            layout: Layout::of(&burst.outline(index)),
        };
        self.changes.set(index, forwarding);
    }

    /// Notes the frame's port, and gives its direction and its new link header.
    #[inline(always)]
    fn note_exit(&mut self, index: usize, binding: &Binding) -> (Direction, LinkHeader) {
        let NextHop { mac, direction } = self.next_hops[index];
        let exit = self.attachments[usize::from(binding.hops[direction].out_interface)];
        self.out_ports[index] = exit.port;
        (direction, LinkHeader { destination: mac, source: exit.address })
    }
}

impl CachedHops<'_> {
    /// `None` unless the burst's packet at `index` can simply go by this hop.
    #[inline(always)]
    fn take(
        &mut self,
        index: usize,
        Arrival { frame, packet, .. }: Arrival,
        hop: Hop,
        direction: Direction,
    ) -> Option<()> {
        // The bytes of a live frame that stands for several packets end with the first of them. A capture may cut any short.
        let end = if self.is_live { frame.bytes.len() as u32 } else { packet.end };
        let fits = end <= u32::from(hop.mtu) + packet.network;
        (hop.generation == self.generation && hop.in_interface == self.in_interfaces[index % BURST] && fits)
            .then_some(())?;
        let mac = self.macs.if_marked(hop.neighbour).or((!self.is_live).then_some(LinkAddress(0)))?;
        self.next_hops[index % BURST] = NextHop { mac, direction };
        Some(())
    }
}

impl Router for CachedHops<'_> {
    /// A translated flow has two keys, so after a wrong hint nothing tells which packets are its replies. Two connections may
    /// also share a key in opposite directions. Only a replay needs to keep even their directions in order.
    #[inline(always)]
    fn distrusts_hints(&self, reason: SlowReason) -> bool {
        reason == SlowReason::LookupMiss || !self.is_live
    }

    #[inline(always)]
    fn direction(
        &self,
        burst: &ParsedBurst,
        index: usize,
        arrival: Arrival,
        flow: &Flow,
        all: &[Binding],
    ) -> Option<Direction> {
        let (binding, Arrival { packet, .. }) = (all.get(arrival.hint as usize)?, arrival);
        match packet.key.is_wide() {
            false => binding.direction_of(flow, &packet.key, packet.flipped),
            true => binding.direction_of(flow, &burst.key(index), packet.flipped),
        }
    }

    #[inline(always)]
    fn route(&mut self, index: usize, arrival: Arrival, direction: Direction, all: &[Binding]) -> Option<[u8; 2]> {
        let hop = all.get(arrival.hint as usize)?.hops[direction];
        self.take(index, arrival, hop, direction).map(|()| [hop.in_interface, hop.out_interface])
    }
}
