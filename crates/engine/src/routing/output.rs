//! How a routed datagram leaves: as the frame that it came in, or as copies if it is in fragments or must wait.

use flowcache_packet::forwarding::{Forwarding, Layout, LinkAddress, LinkHeader};
use flowcache_packet::{Nanos, Outcome};
use flowcache_rules::Stage;

use super::egress::Egress;
use super::transit::{Routing, Transit};
use crate::arrival::Arrival;
use crate::counts::Counts;
use crate::firewall::Firewall;
use crate::flows::Flows;
use crate::gateway::{Departure, Held, Release};
use crate::reject::IcmpError;

impl Routing<'_> {
    #[inline(always)]
    pub fn forward(&mut self, transit: &Transit, egress: Egress) -> Outcome {
        let (packet, gateway) = (self.arrival.packet, &mut *self.gateway);
        let exit = gateway.attachments[usize::from(egress.interface)];
        let mac = gateway.is_live().then(|| gateway.routes.mac(egress.neighbour));
        let forwarding = Forwarding {
            tuple: transit.leaving,
            translate: transit.translate(),
            link: mac.map(|mac| LinkHeader {
                destination: LinkAddress::new(mac.unwrap_or_default(), 0),
                source: exit.address,
            }),
            decrements_ttl: !transit.has_left && !self.firewall.rules.evaluator.has_set_final_ttl(),
            layout: Layout::of(packet),
        };
        if self.firewall.traces.is_some() {
            let tuple = transit.tuple_at(Stage::AfterSnat, packet);
            gateway.routed = Some((egress.interface, packet.key.with_tuple(packet.flipped, &tuple)));
        }
        let rewrite = self.firewall.rules.evaluator.edits().copied();
        let departure = Departure { forwarding, rewrite, port: exit.port, mtu: egress.mtu.into(), id: 0 };
        match mac {
            Some(None) => self.hold(transit, egress, departure),
            _ => self.depart(departure),
        }
    }

    #[inline(always)]
    pub fn depart(&mut self, departure: Departure) -> Outcome {
        let Arrival { frame, packet, fragments, .. } = self.arrival;
        if fragments.is_none() && packet.end - packet.network <= departure.mtu {
            self.gateway.pending = Some(departure.forwarding);
            return Outcome::Forward { port: departure.port, is_rewritten: departure.rewrite.is_some() };
        }
        let keeps_fragments = fragments.is_some() && self.gateway.reassembled.longest <= departure.mtu;
        let departure = self.in_fragments(departure);
        let offsets = keeps_fragments.then_some(&self.gateway.reassembled.offsets[..]);
        let send = |copy: flowcache_packet::Frame, port| self.firewall.send(copy, port, Some(frame.number));
        let is_sent = self.gateway.copier.send(frame, packet, &departure, offsets, send);
        self.counts.gateway.unsent += u64::from(!is_sent);
        Outcome::Queued
    }

    #[inline(never)]
    fn hold(&mut self, transit: &Transit, egress: Egress, departure: Departure) -> Outcome {
        let (Arrival { frame, packet, .. }, departure) = (self.arrival, self.in_fragments(departure));
        let error_source = self.error_source(transit);
        let is_held = egress.next_hop.is_some_and(|address| {
            let held = Held {
                frame: *frame,
                packet: *packet,
                departure,
                neighbour: (egress.interface, address),
                error_source,
            };
            self.gateway.unresolved.hold(held, &self.gateway.routes)
        });
        self.counts.gateway.unresolved += u64::from(!is_held);
        Outcome::Queued
    }

    /// No fragment leaves that is longer than the longest that came.
    fn in_fragments(&self, departure: Departure) -> Departure {
        let (longest, id) = (self.gateway.reassembled.longest, self.gateway.reassembled.id);
        self.arrival.fragments.map_or(departure, |_| Departure { mtu: departure.mtu.min(longest), id, ..departure })
    }
}

/// A gateway's share of housekeeping.
#[inline]
pub fn housekeeping(firewall: &mut Firewall, flows: &mut Flows, counts: &mut Counts, now: Nanos) {
    let Some(mut gateway) = firewall.gateway.take() else { return };
    gateway.sweep(flows, now);
    if gateway.is_waiting() {
        let copier = &mut gateway.copier;
        gateway.unresolved.release(
            &gateway.routes,
            now,
            |Held { frame, packet, mut departure, error_source, .. }, release| {
                if let Release::Resolved(mac) = release {
                    departure.forwarding.link.iter_mut().for_each(|link| link.destination = LinkAddress::new(mac, 0));
                    let is_sent =
                        copier.send(&frame, &packet, &departure, None, |copy, port| firewall.send(copy, port, Some(0)));
                    counts.gateway.unsent += u64::from(!is_sent);
                } else {
                    counts.gateway.unresolved += 1;
                    counts.replies +=
                        u64::from(firewall.send_error(IcmpError::unreachable(1, 3), error_source, &packet, &frame));
                }
            },
        );
    }
    firewall.gateway = Some(gateway);
}
