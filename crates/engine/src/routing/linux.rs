//! The frames that Linux sends, and the few of its connections that we must translate.
//!
//! Linux does not know our connections, so it may choose a tuple that one of them has. Then the later one, Linux's, gets
//! another port here. Its flow's key has a VLAN that no other has, since a gateway's keys leave VLANs out.

use flowcache_conntrack::{FlowRef, Opener, Owner, SCRATCH, Status};
use flowcache_packet::forwarding::{Forwarding, Layout, Translate};
use flowcache_packet::tuple::SOURCE;
use flowcache_packet::{Direction, DropCause, Key, Outcome, Packet, Part, TAPS, Tuple, URGENT_TAPS};

use super::nat;
use super::transit::Routing;
use crate::arrival::Arrival;
use crate::gateway::Departure;

const LINUX_VLAN: u16 = 4095;

/// Whether it is the key of a connection of Linux's that we translate.
#[inline]
pub fn is_linuxs(key: &Key) -> bool {
    key.scope().vlans[0] == LINUX_VLAN
}

impl Routing<'_> {
    pub fn take_from_linux(&mut self) -> Outcome {
        let Arrival { frame, packet, hash, .. } = self.arrival;
        let port = frame.in_port - TAPS;
        self.counts.gateway.from_linux += 1;
        if matches!(packet.part, Part::Whole | Part::FirstFragment) {
            let zoned = Packet { key: packet.key.in_vlan(LINUX_VLAN), part: Part::Whole, ..*packet };
            let arrival = Arrival::new(frame, &zoned, &self.flows.table);
            let known = self.flows.find(&zoned.key, packet.flipped, arrival.hash, frame);
            if known.is_some() || (packet.key.has_ports() && self.clashes()) {
                return self.translate_from_linux(known, arrival, port);
            }
            self.gateway.owners.iter().for_each(|owners| owners.note_linux(hash, frame.time));
        }
        Outcome::Forward { port, is_rewritten: false }
    }

    /// Whether one of our connections would get the replies to Linux's packet.
    fn clashes(&mut self) -> bool {
        let (Arrival { frame, packet, hash, .. }, flows) = (self.arrival, &mut *self.flows);
        let ours = flows.find_live(&packet.key, !packet.flipped, hash, frame.time);
        let is_ours = |FlowRef { slot, .. }| {
            flows.table[slot].status.has(Status::CONNECTED)
                && flows.table.binding(slot).is_some_and(|ours| !ours.is_leaving())
        };
        !self.gateway.leaves_all_to_linux
            && (ours.is_some_and(is_ours)
                || matches!(flows.table.other_owner(hash, !packet.flipped, frame.time), Some(Owner::Worker(_))))
    }

    #[cold]
    fn translate_from_linux(&mut self, known: Option<FlowRef>, arrival: Arrival, port: u8) -> Outcome {
        let Arrival { frame, packet, hash, .. } = arrival;
        let mut found = known.unwrap_or_else(|| self.flows.open(packet, hash, frame));
        let (_, is_first) = self.flows.track(self.tracker, &mut found, arrival);
        self.flows.count(found, arrival);
        let (table, slot) = (&mut self.flows.table, found.slot);
        if is_first {
            let opener = Opener(packet.key, packet.flipped);
            let is_free = |tuple: &Tuple| table.is_free(opener, tuple, frame.time);
            let chosen = nat::source(
                None,
                &packet.key,
                packet.key.tuple(packet.flipped),
                &mut self.gateway.random,
                is_free,
                |_| None,
            );
            if !chosen.is_some_and(|tuple| slot != SCRATCH && table.bind(slot, opener, &tuple, false, false)) {
                self.tracker.disconnect(table, slot, frame.time);
            }
        }
        if !table[slot].status.has(Status::CONNECTED) {
            return Outcome::Drop(DropCause::NatExhausted);
        }
        self.gateway.pending = self.translation_only(found, Translate::Packet);
        Outcome::Forward { port, is_rewritten: false }
    }

    /// For a reply to such a connection, or an error about it.
    #[cold]
    pub fn translate_to_linux(&mut self, mut found: FlowRef, is_error: bool) -> Outcome {
        let binding = self.flows.table.binding(found.slot);
        let keeps_source = binding.is_none_or(|binding| !binding.translates(Direction::Reply, SOURCE));
        let translate = if is_error { Translate::Error { keeps_source } } else { Translate::Packet };
        let Some(forwarding) = self.translation_only(found, translate) else {
            return Outcome::Linux { is_urgent: true };
        };
        if !is_error {
            let (table, Arrival { frame, packet, .. }) = (&mut self.flows.table, self.arrival);
            self.tracker.track(self.flows.strictness, table, &mut found, packet, frame);
            self.flows.count(found, self.arrival);
        }
        self.counts.gateway.to_linux += u64::from(self.arrival.size().0);
        let port = URGENT_TAPS + self.arrival.frame.in_port;
        self.depart(Departure { forwarding, rewrite: None, port, mtu: u32::MAX, id: 0 })
    }

    fn translation_only(&self, FlowRef { slot, direction }: FlowRef, translate: Translate) -> Option<Forwarding> {
        let table = &self.flows.table;
        let tuple = table.binding(slot)?.leaving_tuple(&table[slot], direction);
        Some(Forwarding {
            tuple,
            translate,
            link: None,
            decrements_ttl: false,
            layout: Layout::of(self.arrival.packet),
        })
    }
}
