//! A gateway's part of the fast path: a flow is found under either tuple, and forwarded by the hop that it has cached.

use flowcache_conntrack::{Binding, Flow, Status};
use flowcache_packet::forwarding::{Forwarding, Layout, LinkHeader, Translate, ttl};
use flowcache_packet::frame_change::{FrameChange, PlainForwarding};
use flowcache_packet::protocol::{TCP, UDP};
use flowcache_packet::{BURST, Direction};
use flowcache_route::Macs;

use super::state::{Attachment, Gateway};
use crate::arrival::Arrival;
use crate::burst::ParsedBurst;
use crate::counts::SlowReason;
use crate::router::Router;

/// What the fast path needs of a gateway, with no pointer to follow for each packet.
pub struct CachedHops<'a> {
    generation: u32,
    is_live: bool,
    attachments: &'a [Attachment; 256],
    macs: Macs<'a>,
    out_ports: &'a mut [u8; BURST],
    forwardings: &'a mut [FrameChange; BURST],
}

impl Gateway {
    #[inline(always)]
    pub(crate) fn cached_hops(&mut self) -> CachedHops<'_> {
        let (generation, is_live, Self { routes, attachments, out_ports, forwardings, .. }) =
            (self.generation, self.is_live(), self);
        CachedHops { generation, is_live, attachments, macs: routes.macs(), out_ports, forwardings }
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
        // A flow with no connection may have the key of another's replies, which a replay must keep in order with the rest.
        (flow.status.has(Status::CONNECTED) || self.is_live).then_some(())?;
        match packet.key.is_wide() {
            false => binding.direction_of(flow, &packet.key, packet.flipped),
            true => binding.direction_of(flow, &burst.key(index), packet.flipped),
        }
    }

    #[inline(always)]
    fn route(
        &mut self,
        index: usize,
        arrival: Arrival,
        flow: &Flow,
        way: Direction,
        all: &[Binding],
    ) -> Option<[u8; 2]> {
        let (binding, Arrival { frame, packet, .. }) = (all.get(arrival.hint as usize)?, arrival);
        let hop = binding.hops[way];
        let [entry, exit] = [hop.in_interface, hop.out_interface].map(|id| &self.attachments[usize::from(id)]);
        // The bytes of a frame that stands for several packets end with the first of them.
        let length = packet.end.min(frame.bytes.len() as u32) - packet.network;
        (hop.generation == self.generation && length <= hop.mtu.into() && ttl(packet, frame.bytes) > 1).then_some(())?;
        let link = match self.is_live {
            true if entry.receives(frame, packet) => {
                let destination = self.macs.if_marked(hop.neighbour)?;
                Some(LinkHeader { destination, source: exit.address })
            }
            false if frame.in_port == hop.in_interface => None,
            _ => return None,
        };
        self.out_ports[index % BURST] = exit.port;
        let (change, protocol) = (&mut self.forwardings[index % BURST], packet.key.protocol());
        let is_plain = !packet.key.is_wide() && matches!(protocol, TCP | UDP) && packet.network == 14;
        match link.filter(|link| is_plain && link.source.vlan() == 0) {
            Some(link) => {
                *change = FrameChange::Plain(PlainForwarding {
                    link,
                    tuple: binding.leaving_bytes(way),
                    is_tcp: protocol == TCP,
                })
            }
            None => {
                std::hint::cold_path();
                write_any(change, (flow, binding, way), link, Layout::of(packet));
            }
        }
        Some([hop.in_interface, hop.out_interface])
    }
}

/// Out of line, so that the loop keeps its registers.
#[inline(never)]
fn write_any(
    change: &mut FrameChange,
    (flow, binding, way): (&Flow, &Binding, Direction),
    link: Option<LinkHeader>,
    layout: Layout,
) {
    let translate = if binding.is_translated() { Translate::Packet } else { Translate::Nothing };
    let tuple = binding.leaving_tuple(flow, way);
    *change = FrameChange::Any(Forwarding { tuple, translate, link, decrements_ttl: true, layout });
}
