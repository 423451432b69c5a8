//! A gateway's steps for one whole datagram. They take the place of the wire's steps 4 to 9.

use flowcache_conntrack::{FlowRef, Owner, SCRATCH, Status};
use flowcache_packet::forwarding::ttl;
use flowcache_packet::protocol::{ICMPV6, UDP};
use flowcache_packet::{CtInfo, CtState, DropCause, Frame, Key, Outcome, Packet, Part, TAPS, Verdict, icmp};
use flowcache_route::InterfaceId;
use flowcache_rules::{Reject, Stage};

use super::transit::{Routing, Stop, Transit};
use crate::arrival::Arrival;
use crate::gateway::Gateway;
use crate::trace::Explanation;

const DHCP_CLIENT: u16 = 68;

impl Routing<'_> {
    /// The outcome of a frame that is not for routing: one from Linux, one that is not IP, or one to another MAC address.
    #[inline(always)]
    pub fn pass_unrouted(&mut self) -> Option<Outcome> {
        let Arrival { frame, packet, .. } = self.arrival;
        self.gateway.routed = None;
        if self.gateway.is_live() && frame.in_port >= TAPS {
            return Some(self.take_from_linux());
        }
        let is_routed = packet.part != Part::None && self.shown.in_port != InterfaceId::MAX;
        (!is_routed).then(|| Outcome::Linux { is_urgent: is_control(packet, frame) })
    }

    #[inline(always)]
    pub fn process(&mut self) -> (Outcome, Explanation) {
        let Arrival { frame, packet, hash, .. } = self.arrival;

        // 4. Find its connection, or the one that it quotes. Those of Linux and of other workers are not judged here.
        let known = self.flows.find(&packet.key, packet.flipped, hash, frame);
        let ours = match self.connection(known) {
            Ok(ours) => ours,
            Err(outcome) => return (outcome, Explanation::default()),
        };

        // 5. Run the raw chains, which may refuse the packet or exempt it from tracking.
        self.firewall.rules.evaluator.begin();
        let mut transit = Transit::untracked(packet);
        let raw = self.check_ipv6_addresses(&transit).and_then(|()| self.run(Stage::Raw, &mut transit));

        // 6. Open a flow if it has none, and track its connection.
        let opened_before = self.flows.opened;
        let mut found = known.unwrap_or_else(|| self.flows.open(packet, hash, frame));
        if raw.is_ok() && !self.firewall.rules.evaluator.is_untracked() {
            transit.ct_mark = ours.map_or(0, |ours| self.flows.table.mark(ours.slot));
            let (ct, is_first) = self.flows.track(self.tracker, &mut found, self.arrival);
            transit.join(&mut self.flows.table, found, ours, ct, is_first);
            if let Some(accounts) = &mut self.flows.accounts {
                let parts = (&mut self.flows.table, &mut self.firewall.rules.evaluator);
                accounts.open(parts, transit.connection.unwrap_or(found), (ct, is_first), self.arrival);
            }
        } else {
            self.tracker.skip(&mut self.flows.table, found.slot, frame.time);
        }

        // 7. Get its verdict, translation and next hop, from those that the flow has cached or from the hooks.
        let way = raw.and_then(|()| self.cached_egress(&mut transit).map_or_else(|| self.traverse(&mut transit), Ok));
        let way = way.map_err(|stop| self.settle(stop, &transit, ours));

        // 8. As in Linux, a first packet that is not forwarded leaves no connection. One for Linux leaves no flow either.
        if way.is_err() && transit.is_first {
            self.tracker.disconnect(&mut self.flows.table, found.slot, frame.time);
        }
        if let Err(Stop::Linux) = way {
            if self.flows.opened != opened_before {
                self.flows.take_back(found.slot);
            }
            return (self.give_to_linux(&transit), Explanation::default());
        }

        // 9. Count it, for the flow cache and in its flow.
        self.accesses.push(&mut self.flows.table[found.slot], found, self.arrival);
        self.flows.count(found, self.arrival);

        // 10. Send it on, or else drop it and perhaps answer.
        let (outcome, verdict) = match way {
            Ok(egress) => {
                self.flows.show_tracked_to_classifier(found, packet, frame);
                (self.forward(&transit, egress), Verdict::Accept)
            }
            Err(stop) => self.refuse(stop, &transit, found),
        };
        let is_by_rules = matches!(way, Ok(_) | Err(Stop::Refused));
        let rule =
            transit.decision.rule.filter(|_| is_by_rules).map(|rule| self.firewall.rules.numbers[rule.0 as usize]);
        let is_invalid = transit.ct == CtInfo::INVALID;
        self.flows.table[found.slot].note_verdict(verdict, rule, self.arrival.size().0, is_invalid);
        (outcome, Explanation { state: raw.is_ok().then_some(transit.ct.state), rule })
    }

    /// The connection of ours that the packet belongs to or quotes, if any. An outcome means that it is not ours to route.
    #[inline(always)]
    fn connection(&mut self, known: Option<FlowRef>) -> Result<Option<FlowRef>, Outcome> {
        let Arrival { frame, packet, hash, .. } = self.arrival;
        let quoted = icmp::is_icmp(packet.key.protocol(), packet.key.is_ipv6()).then(|| self.quoted_tuple()).flatten();
        let (hash, from_second, found) = match quoted {
            None => (hash, packet.flipped, known),
            Some((key, from_second)) => {
                let hash = self.flows.table.hash(&key);
                (hash, from_second, self.flows.find_live(&key, from_second, hash, frame.time))
            }
        };
        let table = &mut self.flows.table;
        if let Some(ours) = found.filter(|found| table[found.slot].status.has(Status::CONNECTED)) {
            if super::linux::is_linuxs(&table[ours.slot].key()) {
                return Err(self.translate_to_linux(ours, quoted.is_some()));
            }
            let Some(binding) = table.binding_mut(ours.slot) else { return Ok(None) };
            if self.gateway.leaves_all_to_linux || binding.is_leaving() {
                return Err(Outcome::Drop(self.await_linux(ours.slot)));
            }
            return Ok(Some(ours));
        }
        match table.other_owner(hash, from_second, frame.time) {
            Some(Owner::Worker(worker)) => Err(Outcome::Worker(worker)),
            Some(Owner::Linux) => {
                self.counts.gateway.to_linux_by_connection += u64::from(self.arrival.size().0);
                Err(Outcome::Linux { is_urgent: true })
            }
            None if self.gateway.is_only_for_linux(packet, frame) => {
                Err(Outcome::Linux { is_urgent: is_control(packet, frame) })
            }
            None => Ok(None),
        }
    }

    /// The key of a reply to the packet that an error quotes, and whether that would come from its second endpoint.
    #[inline(never)]
    fn quoted_tuple(&self) -> Option<(Key, bool)> {
        icmp::quoted_key(self.arrival.packet, self.arrival.frame.bytes).map(|(key, from_second)| (key, !from_second))
    }

    /// What a stop comes to, given whose the packet is.
    #[inline(never)]
    fn settle(&mut self, stop: Stop, transit: &Transit, ours: Option<FlowRef>) -> Stop {
        let ours = ours.filter(|_| !transit.is_first);
        let evaluator = &self.firewall.rules.evaluator;
        // Linux knows its own connections best, so it judges whatever no translation could bring back to us.
        let may_be_translated = transit.ct.state != CtState::Invalid || transit.stage == Stage::Raw;
        let may_be_translated =
            may_be_translated && evaluator.has_chains(Stage::Dnat, self.arrival.packet.key.is_ipv6());
        let is_unrouted = matches!(stop, Stop::Refused) && transit.stage < Stage::Forward;
        let stop = match (stop, ours) {
            (Stop::Linux, Some(ours)) if transit.connection.is_some() || transit.stage == Stage::Raw => {
                Stop::Drop(self.await_linux(ours.slot), None)
            }
            (Stop::Linux, Some(_)) if transit.ct.state == CtState::Invalid => Stop::Drop(DropCause::NotInLinux, None),
            (_, None) if is_unrouted && !may_be_translated && self.is_routed_by_linux() => Stop::Linux,
            _ => stop,
        };
        self.finish_walk(transit, !matches!(stop, Stop::Linux));
        stop
    }

    /// Marks one of our connections as one that Linux must take over.
    fn await_linux(&mut self, slot: flowcache_conntrack::Slot) -> DropCause {
        if let Some(binding) = self.flows.table.binding_mut(slot).filter(|binding| !binding.is_leaving()) {
            binding.set_leaving();
            self.counts.gateway.left_to_linux += 1;
        }
        DropCause::NotInLinux
    }

    fn give_to_linux(&mut self, transit: &Transit) -> Outcome {
        let Arrival { frame, packet, hash, .. } = self.arrival;
        let is_by_rule = self.firewall.rules.evaluator.is_for_linux();
        self.counts.gateway.to_linux_by_rule += if is_by_rule { self.arrival.size().0.into() } else { 0 };
        // Linux may forward it, and then the connection's next packet must follow it.
        if transit.is_first && (is_by_rule || transit.stage > Stage::Forward) {
            self.gateway.owners.iter().for_each(|owners| owners.note_linux(hash, frame.time));
        }
        Outcome::Linux { is_urgent: is_control(packet, frame) }
    }

    #[inline(never)]
    fn refuse(&mut self, stop: Stop, transit: &Transit, found: FlowRef) -> (Outcome, Verdict) {
        if found.slot != SCRATCH {
            self.flows.early_drop.note(&self.flows.table, found.slot);
        }
        let (Arrival { frame, packet, .. }, decision) = (self.arrival, transit.decision);
        match (stop, decision.reply) {
            (Stop::Drop(cause, error), _) => {
                if let Some(error) = error.filter(|_| self.may_answer()) {
                    let source = self.error_source(transit);
                    self.counts.replies += u64::from(self.firewall.send_error(error, source, packet, frame));
                }
                (Outcome::Drop(cause), Verdict::Drop)
            }
            (_, Some(how)) if !self.may_reject(how, transit) => (Outcome::Drop(DropCause::Reject), decision.verdict),
            (_, Some(how)) => {
                let source = Some(self.error_source(transit));
                let is_sent = self.firewall.reject(
                    &mut self.flows.table,
                    self.tracker,
                    (found, transit.ct),
                    self.arrival,
                    how,
                    source,
                );
                self.counts.replies += u64::from(is_sent);
                (Outcome::Drop(DropCause::Reject), decision.verdict)
            }
            (_, None) => (Outcome::Drop(DropCause::Rule), Verdict::Drop),
        }
    }

    /// Linux routes a reset by its source too, so an `ip rule` may give it a way or take that away.
    fn may_reject(&self, how: Reject, transit: &Transit) -> bool {
        if matches!(how, Reject::Icmp { .. }) || !self.gateway.is_live() {
            return self.may_answer();
        }
        let [host, source] = transit.tuple_at(transit.stage, self.arrival.packet).addresses;
        self.gateway.routes.has_route_from_box(source, host, self.arrival.packet.key.is_ipv6())
    }
}

impl Gateway {
    /// Whether a packet of no known connection is Linux's, wherever it is going.
    #[inline(always)]
    pub(crate) fn is_only_for_linux(&self, packet: &Packet, frame: &Frame) -> bool {
        let has_router_options = match packet.key.is_ipv6() {
            false => packet.transport != packet.network + 20,
            true => frame.bytes.get(packet.network as usize + 6) == Some(&flowcache_packet::protocol::HOP_BY_HOP),
        };
        // A DHCP client reads its offer from a packet socket, since the box does not have that address yet.
        let is_for_dhcp_client = packet.key.protocol() == UDP && packet.key.port(!packet.flipped) == DHCP_CLIENT;
        // Linux may answer for the address as a proxy. Discovery that has crossed a router has a lower hop limit.
        let is_discovery = || is_control(packet, frame) && ttl(packet, frame.bytes) == u8::MAX;
        self.leaves_all_to_linux
            || has_router_options
            || is_discovery()
            || (is_for_dhcp_client && self.is_live())
            || (packet.is_peculiar() && packet.as_tracked(frame).is_some())
            || match &self.owners {
                Some(owners) => owners.is_expected(&packet.key, packet.flipped),
                // A capture also shows what the box itself has sent.
                None => self.own_addresses.contains(&packet.source().address),
            }
    }
}

/// Whether it is ARP or neighbour discovery, without which nothing is forwarded for long.
#[inline(always)]
fn is_control(packet: &Packet, frame: &Frame) -> bool {
    let is_discovery = || matches!(packet.transport_bytes(frame.bytes).first(), Some(133..=137));
    packet.part == Part::None || (packet.key.protocol() == ICMPV6 && is_discovery())
}
