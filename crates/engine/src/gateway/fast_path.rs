//! A gateway's part of the fast path: a flow is found under either tuple, and forwarded by the hop that it has cached.

use flowcache_conntrack::{Binding, Flow, Status};
use flowcache_packet::Direction;
use flowcache_packet::forwarding::{Forwarding, Layout, LinkHeader, Translate, ttl};

use super::state::Gateway;
use crate::arrival::Arrival;
use crate::burst::ParsedBurst;
use crate::router::Router;

impl Router for &mut Gateway {
    const TRANSLATES: bool = true;

    #[inline(always)]
    fn sender(
        &self,
        burst: &ParsedBurst,
        index: usize,
        arrival: Arrival,
        flow: &Flow,
        all: &[Binding],
    ) -> Option<bool> {
        let (binding, Arrival { packet, .. }) = (all.get(arrival.hint as usize)?, arrival);
        let direction = match packet.key.is_wide() {
            false => binding.direction_of(flow, &packet.key, packet.flipped),
            true => binding.direction_of(flow, &burst.key(index), packet.flipped),
        };
        // A flow with no connection may have the key of another's replies, which a replay must keep in order with the rest.
        let is_sure = flow.status.has(Status::CONNECTED) || self.is_live();
        direction.filter(|_| is_sure).map(|direction| flow.is_from_second(direction))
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
        let is_usual =
            (hop.generation == self.generation) & (length <= hop.mtu.into()) & (ttl(packet, frame.bytes) > 1);
        let link = match self.is_live() {
            _ if !is_usual => return None,
            true if entry.receives(frame, packet) => {
                let destination = self.routes.mac_if_marked(hop.neighbour)?;
                Some(LinkHeader { destination, source: exit.address })
            }
            false if frame.in_port == hop.in_interface => None,
            _ => return None,
        };
        self.out_ports[index % 64] = exit.port;
        self.forwardings[index % 64] = Forwarding {
            tuple: if packet.key.is_wide() {
                binding.leaving_tuple(flow, way)
            } else {
                binding.narrow_leaving_tuple(flow, way)
            },
            translate: if binding.is_translated() { Translate::Packet } else { Translate::Nothing },
            link,
            decrements_ttl: true,
            layout: Layout::of(packet),
        };
        Some([hop.in_interface, hop.out_interface])
    }
}
