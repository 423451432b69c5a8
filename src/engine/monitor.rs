//! A packet's way when there are no rules: it is accepted and counted, whatever it is.

use super::fragments::Trail;
use super::ledger::Ledger;
use super::stages::Arrival;
use super::visits::Visits;
use crate::flow::{Judgement, Slot};
use crate::packet::protocol::{ICMP, ICMPV6, SCTP, TCP, UDP};
use crate::packet::{Frame, Key, Keying, Nanos, Packet, Part};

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
            Part::Whole => {
                count(ledger, visits, arrival);
            }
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
        self.trail.first(outer, frame.time, timeout, |strays| ledger.report_strays(strays, Judgement::default()));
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
        if packet.part == Part::FirstFragment {
            let slot = count(ledger, visits, arrival);
            let give_up = |strays| ledger.report_strays(strays, Judgement::default());
            let early = self.trail.first(packet, frame.time, timeout, give_up)?;
            ledger.count(slot, packet, early.packets, early.bytes, frame.time);
            return None;
        }
        let give_up = |strays| ledger.report_strays(strays, Judgement::default());
        let (key, flipped) = self.trail.later(packet, frame, timeout, give_up)?;
        let packet = &Packet { key, flipped, ..*packet };
        count(ledger, visits, Arrival::new(frame, packet, &ledger.table));
        Some((key, flipped))
    }

    /// Gives up on at most `most` datagrams whose time is up. False once there are no more.
    pub fn expire(&mut self, ledger: &mut Ledger, now: Nanos, most: usize) -> bool {
        self.trail.expire(now, most, |strays| ledger.report_strays(strays, Judgement::default()))
    }
}

#[inline(always)]
fn count(ledger: &mut Ledger, visits: &mut Visits, arrival: Arrival) -> Slot {
    let Arrival { packet, frame: &Frame { time: now, wire_len, .. }, hash, guess } = arrival;
    let mut slot = ledger.flow_of(packet, hash, guess, now);
    if !ledger.tracker.follow(&mut ledger.table, slot, packet, now) {
        slot = ledger.reopen(slot, packet, hash, now);
        ledger.tracker.follow(&mut ledger.table, slot, packet, now);
    }
    visits.note(&mut ledger.table[slot], slot, arrival);
    ledger.count(slot, packet, 1, wire_len, now);
    ledger.observe(slot, packet, arrival.frame);
    slot
}
