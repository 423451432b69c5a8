//! A datagram's way through Linux's hooks: prerouting with DNAT, the route, forward, and postrouting with SNAT.

use std::net::Ipv6Addr;

use flowcache_conntrack::{FlowRef, Hop, Opener, SCRATCH, Status};
use flowcache_packet::forwarding::{Translate, ttl_in};
use flowcache_packet::fragmenting::forbids_fragmenting;
use flowcache_packet::protocol::{DCCP, SCTP, UDP_LITE};
use flowcache_packet::transport::SYN;
use flowcache_packet::tuple::{DESTINATION, SOURCE};
use flowcache_packet::{
    CtState, Direction, DropCause, Layer, Packet, Tuple, Verdict, VerdictId, address_of, bits_of, icmp,
};
use flowcache_route::Route;
use flowcache_rules::{Nat, NatKind, PacketInfo, Stage, VerdictKey, ct_status};

use super::egress::Egress;
use super::nat;
use super::opening::take_tuples;
use super::transit::{Routing, Stop, Transit};
use crate::arrival::Arrival;
use crate::firewall::with_connection;
use crate::record::label_of;
use crate::reject::IcmpError;

impl Routing<'_> {
    /// The way of a packet whose flow has a cached accept, if that still holds. Unless the rules depend on routes, a change
    /// of routes costs only a lookup.
    #[inline(always)]
    pub fn cached_egress(&mut self, transit: &mut Transit) -> Option<Egress> {
        let FlowRef { slot, direction } = transit.connection.filter(|_| transit.ct.state != CtState::Related)?;
        let (Arrival { frame, packet, .. }, table) = (self.arrival, &self.flows.table);
        let id = Some(table[slot].cached_verdicts[direction]).filter(|id| id.was_accept() && !transit.is_first)?;
        let Hop { generation, neighbour, mtu, in_interface, out_interface } = table.binding(slot)?.hops[direction];
        let is_current = generation == self.gateway.generation && in_interface == self.shown.in_port;
        let egress = if is_current && (!self.gateway.is_live() || self.gateway.routes.mac(neighbour).is_some()) {
            Egress { interface: out_interface, mtu, neighbour, next_hop: None }
        } else if !self.firewall.rules.evaluator.ruleset().depends_on_routes() {
            self.route(transit).ok().filter(|egress| self.check_masquerade(transit, egress).is_ok())?
        } else {
            return None;
        };
        self.check_limits(transit, &egress).ok()?;
        let key = VerdictKey::new(transit.ct, self.shown.in_port, egress.interface);
        transit.decision = self.firewall.rules.evaluator.cached(id, key, frame, packet)?;
        self.cache_hop(transit, &egress);
        Some(egress)
    }

    /// The way of a packet that has no cached accept, through the chains.
    #[inline(never)]
    pub fn traverse(&mut self, transit: &mut Transit) -> Result<Egress, Stop> {
        self.run(Stage::BeforeDnat, transit)?;
        if transit.is_first {
            self.translate_destination(transit)?;
        }
        self.check_error(transit, DESTINATION)?;
        self.run(Stage::AfterDnat, transit)?;
        let egress = self.route(transit).map_err(|stop| self.end_if_masqueraded(transit, stop))?;
        self.check_limits(transit, &egress)?;
        (transit.out_interface, transit.path_mtu) = (egress.interface, self.path_mtu(transit, &egress));
        self.run(Stage::Forward, transit)?;
        let snat = match transit.is_first {
            true => self.translate_source(transit, &egress)?,
            false => self.check_masquerade(transit, &egress).map(|()| None)?,
        };
        self.check_error(transit, SOURCE)?;
        self.run(Stage::AfterSnat, transit)?;
        if transit.is_first {
            self.confirm(transit, snat)?;
        }
        self.finish_walk(transit, true);
        self.cache_hop(transit, &egress);
        Ok(egress)
    }

    #[inline(always)]
    pub fn run(&mut self, stage: Stage, transit: &mut Transit) -> Result<(), Stop> {
        transit.stage = stage;
        match self.firewall.rules.evaluator.has_chains(stage, self.arrival.packet.key.is_ipv6()) {
            true => self.run_chains(stage, transit),
            false => Ok(()),
        }
    }

    #[inline(never)]
    fn run_chains(&mut self, stage: Stage, transit: &mut Transit) -> Result<(), Stop> {
        let (packet, table, evaluator) = (self.arrival.packet, &self.flows.table, &mut self.firewall.rules.evaluator);
        let tuple = transit.tuple_at(stage, packet);
        let translated = (tuple != packet.key.tuple(packet.flipped)).then(|| {
            let (key, flipped) = packet.key.with_tuple(packet.flipped, &tuple);
            Packet { key, flipped, ..*packet }
        });
        let mut tuples = [transit.arriving, transit.leaving.inverse()];
        let mut info =
            PacketInfo::new(&self.shown, translated.as_ref().unwrap_or(packet), transit.ct, transit.out_interface);
        (info.routes, info.mtu) = (Some(&*self.gateway.routes), transit.path_mtu);
        if let Some(FlowRef { slot, direction }) = transit.connection {
            info.label = evaluator.tests_labels().then(|| label_of(&table[slot])).flatten().map(|label| label.class);
            if evaluator.reads_connections() {
                let bit = |end: usize, bit| if transit.translates(end ^ direction as usize) { bit } else { 0 };
                tuples.swap(0, direction as usize);
                info = with_connection(info, table, slot, transit.is_first);
                info.ct_status |= bit(SOURCE, ct_status::SNAT) | bit(DESTINATION, ct_status::DNAT);
                (info.ct_mark, info.tuples) = (transit.ct_mark, Some(&tuples));
            }
        }
        transit.decision = evaluator.run(stage, &info);
        match transit.decision.verdict {
            Verdict::Accept => Ok(()),
            _ if evaluator.is_for_linux() => Err(Stop::Linux),
            _ => Err(Stop::Refused),
        }
    }

    /// Counts the walk, unless Linux is to make its own, and keeps its mark and its accept in the connection.
    #[inline]
    pub fn finish_walk(&mut self, transit: &Transit, is_counted: bool) {
        let (table, evaluator) = (&mut self.flows.table, &mut self.firewall.rules.evaluator);
        if !is_counted {
            return evaluator.abandon();
        }
        let key = VerdictKey::new(transit.ct, self.shown.in_port, transit.out_interface);
        let (mark, mut id) = (evaluator.take_ct_mark(), VerdictId::default());
        let is_whole = transit.stage == Stage::AfterSnat && transit.decision.verdict == Verdict::Accept;
        let is_own = transit.connection.is_some() && transit.ct.state != CtState::Related;
        evaluator.finish(
            transit.decision,
            key,
            self.shown.wire_len,
            (is_whole && is_own && !transit.is_first).then_some(&mut id),
        );
        let Some(FlowRef { slot, direction }) = transit.connection else { return };
        if is_whole && is_own {
            table[slot].cached_verdicts[direction] = id;
        }
        if let Some(mark) = mark.filter(|_| table[slot].status.has(Status::CONNECTED)) {
            table.set_mark(slot, mark);
            table[slot].invalidate_verdicts();
        }
    }

    #[inline(always)]
    fn cache_hop(&mut self, transit: &Transit, egress: &Egress) {
        // The first reply that bears the translated tuple must find no hop, since the fast path would take no note of it.
        let connection = transit.connection.filter(|_| transit.ct.state != CtState::Related && !transit.has_left);
        let Some(FlowRef { slot, direction }) = connection else { return };
        if let Some(binding) = self.flows.table.binding_mut(slot) {
            binding.hops[direction] = self.gateway.hop(self.shown.in_port, egress);
        }
    }

    pub fn is_routed_by_linux(&self) -> bool {
        let packet = self.arrival.packet;
        let way = self.gateway.egress(packet, &packet.key.tuple(packet.flipped), self.shown.in_port, 0);
        matches!(way, Err(Stop::Linux))
    }

    #[inline(always)]
    fn route(&self, transit: &Transit) -> Result<Egress, Stop> {
        let (packet, mark) = (self.arrival.packet, self.firewall.rules.evaluator.mark());
        self.gateway.egress(packet, &transit.tuple_at(Stage::Forward, packet), self.shown.in_port, mark)
    }

    /// A router's checks of the options, the TTL and the size.
    #[inline(always)]
    fn check_limits(&self, transit: &Transit, egress: &Egress) -> Result<(), Stop> {
        let Arrival { frame, packet, fragments, .. } = self.arrival;
        if !packet.key.is_ipv6() && packet.transport > packet.network + 20 && has_source_route(packet, frame.bytes) {
            return Err(Stop::Drop(DropCause::Martian, None));
        }
        let edited = self.firewall.rules.evaluator.edits().map(|edits| edits.header(Layer::Network));
        let datagram = edited.or(frame.bytes.get(packet.network as usize..)).unwrap_or_default();
        if ttl_in(datagram, packet.key.is_ipv6()) <= 1 && !transit.has_left {
            return Err(Stop::Drop(DropCause::TimeExceeded, Some(IcmpError::TIME_EXCEEDED)));
        }
        let length = fragments.map_or(packet.end - packet.network, |_| self.gateway.reassembled.longest);
        if length > egress.mtu.into() && (packet.key.is_ipv6() || forbids_fragmenting(datagram)) {
            return Err(Stop::Drop(DropCause::TooBig, Some(IcmpError::too_big(egress.mtu))));
        }
        Ok(())
    }

    /// Linux drops these before any hook, so no `dnat` can save them.
    #[inline(always)]
    pub fn check_ipv6_addresses(&self, transit: &Transit) -> Result<(), Stop> {
        let [source, destination] = transit.arriving.addresses.map(Ipv6Addr::from_bits);
        let is_martian = || source.is_multicast() || source.is_loopback() || destination.is_loopback();
        if self.arrival.packet.key.is_ipv6() && is_martian() {
            Err(Stop::Drop(DropCause::Martian, None))
        } else {
            Ok(())
        }
    }

    /// Drops an ICMP error that NAT cannot translate at one end.
    #[inline(always)]
    fn check_error(&self, transit: &Transit, end: usize) -> Result<(), Stop> {
        let Arrival { frame, packet, .. } = self.arrival;
        let is_untranslatable = transit.ct.state == CtState::Related
            && matches!(transit.translate(), Translate::Error { .. })
            && (icmp::is_redirect(packet, frame.bytes)
                || (transit.translates(end) && icmp::is_quote_short(packet, frame.bytes)));
        if is_untranslatable { Err(Stop::Drop(DropCause::NatIcmp, None)) } else { Ok(()) }
    }

    /// Only a SYN can be clamped.
    #[inline(always)]
    fn path_mtu(&self, transit: &Transit, egress: &Egress) -> u16 {
        let packet = self.arrival.packet;
        if packet.tcp_flags & SYN == 0 || !self.firewall.rules.evaluator.ruleset().depends_on_routes() {
            return egress.mtu;
        }
        match self
            .gateway
            .routes
            .route_from_box(address_of(transit.arriving.addresses[SOURCE], packet.key.is_ipv6()), 0)
        {
            Some((Route::Forward { mtu, .. }, _)) => mtu.min(egress.mtu),
            _ => egress.mtu,
        }
    }

    /// Linux routes its answers, so it sends none to a host that it has no route to.
    pub fn may_answer(&self) -> bool {
        !self.gateway.is_live() || self.gateway.routes.route_from_box(self.arrival.packet.source().address, 0).is_some()
    }

    /// The address from which an error about this packet comes. NAT hides the box behind a destination that it translates.
    pub fn error_source(&self, transit: &Transit) -> u128 {
        let packet = self.arrival.packet;
        let own = self.gateway.routes.error_source(self.shown.in_port, packet.source().address).map(bits_of);
        own.filter(|_| !transit.translates(DESTINATION)).unwrap_or(packet.key.address_bits(!packet.flipped))
    }

    #[inline(always)]
    fn nat_statement(&mut self, stage: Stage, transit: &mut Transit) -> Result<Option<Nat>, Stop> {
        self.run(stage, transit)?;
        Ok(self.firewall.rules.evaluator.take_nat())
    }

    /// We do not redirect, or correct the checksums of these protocols.
    #[inline(always)]
    fn check_nat(&self, nat: &Nat) -> Result<(), Stop> {
        let needs_linux = matches!(self.arrival.packet.key.protocol(), SCTP | DCCP | UDP_LITE);
        if needs_linux || nat.kind == NatKind::Redirect { Err(Stop::Linux) } else { Ok(()) }
    }

    #[inline(always)]
    fn translate_destination(&mut self, transit: &mut Transit) -> Result<(), Stop> {
        if let Some(nat) = self.nat_statement(Stage::Dnat, transit)? {
            self.check_nat(&nat)?;
            let Arrival { frame, packet, .. } = self.arrival;
            let is_free =
                |tuple: &Tuple| self.flows.table.is_free(Opener(packet.key, packet.flipped), tuple, frame.time);
            transit.leaving = nat::destination(&nat, &packet.key, transit.leaving, &mut self.gateway.random, is_free);
        }
        Ok(())
    }

    /// Gives the statement that it has met, if any.
    #[inline(always)]
    fn translate_source(&mut self, transit: &mut Transit, egress: &Egress) -> Result<Option<Nat>, Stop> {
        let mut nat = self.nat_statement(Stage::Snat, transit)?;
        nat.iter().try_for_each(|nat| self.check_nat(nat))?;
        let (table, slot) = (&self.flows.table, transit.connection.map_or(SCRATCH, |found| found.slot));
        transit.leaving = self.gateway.choose_source((table, slot), self.arrival, &mut nat, transit.leaving, egress)?;
        Ok(nat)
    }

    /// A masqueraded connection ends when it comes to leave by an interface that does not have its address. An ICMP error
    /// about it may take any way.
    #[inline(always)]
    fn check_masquerade(&mut self, transit: &Transit, egress: &Egress) -> Result<(), Stop> {
        let Some(FlowRef { slot, direction: Direction::Original }) = transit.connection else { return Ok(()) };
        let (table, packet) = (&self.flows.table, self.arrival.packet);
        let is_kept = |binding| self.gateway.keeps_masquerade(binding, packet, &transit.leaving, egress.interface);
        if transit.ct.state == CtState::Related || table.binding(slot).is_none_or(is_kept) {
            return Ok(());
        }
        self.tracker.disconnect(&mut self.flows.table, slot, self.shown.time);
        Err(Stop::Drop(DropCause::NatAddress, None))
    }

    /// So does one whose route now leaves by an interface of Linux's, which would keep the old address if it took over.
    #[cold]
    fn end_if_masqueraded(&mut self, transit: &Transit, stop: Stop) -> Stop {
        match (stop, transit.connection) {
            (Stop::Linux, Some(FlowRef { slot, direction: Direction::Original }))
                if self.flows.table.binding(slot).is_some_and(|binding| binding.is_masqueraded()) =>
            {
                self.tracker.disconnect(&mut self.flows.table, slot, self.shown.time);
                Stop::Drop(DropCause::NatAddress, None)
            }
            _ => stop,
        }
    }

    /// Takes the new connection's tuples.
    #[inline(always)]
    fn confirm(&mut self, transit: &Transit, snat: Option<Nat>) -> Result<(), Stop> {
        if transit.out_interface == self.shown.in_port && self.may_be_redirected(transit) {
            return Err(Stop::Linux);
        }
        let (table, slot) = (&mut self.flows.table, transit.connection.map_or(SCRATCH, |found| found.slot));
        take_tuples((table, slot), self.arrival.packet, snat.as_ref(), &transit.leaving, self.counts)
    }

    /// Whether Linux would send ICMP redirects for a connection that leaves by the interface it came in by. NAT suppresses them.
    #[inline(never)]
    fn may_be_redirected(&self, transit: &Transit) -> bool {
        let (source, routes) = (self.arrival.packet.source().address, &self.gateway.routes);
        self.gateway.is_live() && transit.leaving == transit.arriving && routes.redirects(self.shown.in_port, source)
    }
}

/// Only a later packet of a connection comes here with IPv4 options. Linux refuses this one, unless it is told otherwise.
#[cold]
fn has_source_route(packet: &Packet, frame: &[u8]) -> bool {
    const NO_OPERATION: u8 = 1;
    const LOOSE: u8 = 131;
    const STRICT: u8 = 137;
    let mut options = frame.get(packet.network as usize + 20..packet.transport as usize).unwrap_or_default();
    loop {
        options = match options {
            [LOOSE | STRICT, ..] => return true,
            [NO_OPERATION, rest @ ..] => rest,
            [2..=255, length @ 2..=255, ..] => options.get(usize::from(*length)..).unwrap_or_default(),
            _ => return false,
        };
    }
}
