//! A packet's way when there are no rules: it is accepted and counted, whatever it is.

use flowcache_conntrack::tcp::Header;
use flowcache_conntrack::{Judgement, Slot};
use flowcache_packet::protocol::{ICMP, ICMPV6, SCTP, TCP, UDP};
use flowcache_packet::{Key, Keying, Nanos, Packet, Part};

use super::fragments::{Destination, Trail};
use super::ledger::Ledger;
use super::stages::Arrival;
use super::visits::Visits;

pub struct Monitor {
    trail: Trail,
    keying: Keying,
}

impl Monitor {
    pub fn new(keying: Keying) -> Self {
        Self { trail: Trail::new(), keying }
    }

    #[inline(always)]
    pub fn handle(&mut self, ledger: &mut Ledger, visits: &mut Visits, arrival: Arrival) {
        match arrival.packet.part {
            Part::Whole => count(ledger, visits, arrival),
            Part::None => {}
            Part::FirstFragment | Part::LaterFragment => self.handle_fragment(ledger, visits, arrival),
        }
    }

    /// A tunnel's own fragments go to the flow inside, unless one overtook the first: see `Steerer`.
    #[inline(never)]
    fn handle_fragment(&mut self, ledger: &mut Ledger, visits: &mut Visits, arrival: Arrival) {
        let Arrival { packet: outer, frame, .. } = arrival;
        let inner = outer.inside_fragment(frame, self.keying).filter(|_| !self.trail.awaits(outer, frame.time));
        let Some(packet) = &inner else {
            self.count_fragment(ledger, visits, arrival);
            return;
        };
        let arrival = Arrival::new(frame, packet, &ledger.table);
        let flow = if packet.part == Part::Whole {
            count(ledger, visits, arrival);
            None
        } else {
            self.count_fragment(ledger, visits, arrival)
        };
        let timeout = ledger.tracker.timeouts.of_fragments(outer.key.is_ipv6());
        self.trail.first(outer, frame, timeout, |strays| ledger.report_strays(strays, Judgement::default()));
        self.trail.redirect(outer, flow.unwrap_or((packet.key, packet.flipped)));
    }

    /// Returns the key and direction that a later fragment was given.
    fn count_fragment(&mut self, ledger: &mut Ledger, visits: &mut Visits, arrival: Arrival) -> Option<(Key, bool)> {
        let Arrival { packet, frame, .. } = arrival;
        let timeout = ledger.tracker.timeouts.of_fragments(packet.key.is_ipv6());
        // IPv6 names only the next header, which may be another extension.
        let needs_first = packet.key.is_ipv6() || matches!(packet.key.protocol(), TCP | UDP | SCTP | ICMP | ICMPV6);
        if !needs_first && !packet.may_be_tunnel(self.keying) {
            count(ledger, visits, arrival);
            return None;
        }
        let give_up = |strays| ledger.report_strays(strays, Judgement::default());
        if packet.part == Part::FirstFragment {
            let (early, header) = self.trail.first(packet, frame, timeout, give_up);
            let packet = &Packet { tcp_flags: header.map_or(0, |header| header.flags), ..*packet };
            let slot = follow(ledger, visits, Arrival { packet, ..arrival }, header);
            let early = early?;
            ledger.count(slot, packet, early.packets, early.bytes, frame);
            [early.start, early.end].into_iter().for_each(|timestamp| ledger.table.cover(slot, timestamp));
            return None;
        }
        let Destination { key, flipped, header } = self.trail.later(packet, frame, timeout, give_up)?;
        let packet = &Packet { key, flipped, tcp_flags: header.map_or(0, |header| header.flags), ..*packet };
        follow(ledger, visits, Arrival::new(frame, packet, &ledger.table), header);
        Some((key, flipped))
    }

    /// Gives up on at most `most` datagrams whose time is up. False once there are no more.
    pub fn expire(&mut self, ledger: &mut Ledger, now: Nanos, most: usize) -> bool {
        self.trail.expire(now, most, |strays| ledger.report_strays(strays, Judgement::default()))
    }
}

#[inline(always)]
fn count(ledger: &mut Ledger, visits: &mut Visits, arrival: Arrival) {
    follow(ledger, visits, arrival, Header::of(arrival.packet, arrival.frame));
}

#[inline(always)]
fn follow(ledger: &mut Ledger, visits: &mut Visits, arrival: Arrival, header: Option<Header>) -> Slot {
    let Arrival { packet, frame, hash, guess } = arrival;
    let mut slot = ledger.flow_of(packet, hash, guess, frame);
    if !ledger.tracker.follow(&mut ledger.table, slot, packet, header, frame) {
        slot = ledger.reopen(slot, packet, hash, frame);
        ledger.tracker.follow(&mut ledger.table, slot, packet, header, frame);
    }
    visits.note(&mut ledger.table[slot], slot, arrival);
    ledger.count(slot, packet, 1, frame.wire_len, frame);
    ledger.observe(slot, packet, frame);
    slot
}
