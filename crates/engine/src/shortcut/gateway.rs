//! The shortcut's steps in a gateway, for packets that it forwards.

use flowcache_conntrack::{Entry, FlowRef, Hop, Status, Strictness};
use flowcache_packet::tuple::DESTINATION;
use flowcache_packet::{CtInfo, CtState, Direction, Frame, Packet, Verdict};
use flowcache_route::InterfaceId;
use flowcache_rules::{Decision, Evaluator, PacketInfo, VerdictKey};

use super::{Shortcut, make_ready};
use crate::arrival::Arrival;
use crate::firewall::Firewall;
use crate::flows::Flows;
use crate::gateway::Gateway;
use crate::routing::{is_linuxs, take_tuples};

/// All that has been decided for a packet that is forwarded.
struct Decided {
    found: FlowRef,
    hop: Hop,
    decision: Decision,
}

/// The parts of the engine that decide it.
struct Context<'a> {
    flows: &'a mut Flows,
    gateway: &'a mut Gateway,
    evaluator: &'a mut Evaluator,
    /// The packet's place in the burst.
    index: usize,
    in_interface: InterfaceId,
}

impl Shortcut<'_> {
    /// `None`, with nothing changed, if the packet needs the whole slow path.
    #[inline(always)]
    pub(super) fn take_routed(
        &mut self,
        flows: &mut Flows,
        Firewall { rules, gateway, .. }: &mut Firewall,
        index: usize,
        packet: Packet,
        frame: &Frame,
    ) -> Option<()> {
        let (arrival, gateway) = (self.burst.arrival_of(&packet, frame, index), gateway.as_deref_mut()?);
        let in_interface = gateway.in_interfaces[index];
        (in_interface != InterfaceId::MAX && !gateway.leaves_all_to_linux).then_some(())?;

        // 1. Open or continue its connection.
        let table = &flows.table;
        let known =
            table.may_have(arrival.hash).then(|| table.find(&packet.key, packet.flipped, arrival.hash)).flatten();
        let context = Context { flows, gateway, evaluator: &mut rules.evaluator, index, in_interface };
        let Decided { found, hop, decision } = match known {
            None => self.open_connection(context, arrival)?,
            Some(found) => self.continue_connection(context, found, arrival)?,
        };
        self.tally.openers |= u64::from(known.is_none()) << index;

        // 2. Count it, for the flow cache and in its flow.
        let FlowRef { slot, direction } = found;
        let rule = decision.rule.map(|rule| rules.numbers[rule.0 as usize]);
        flows.table[slot].note_verdict(Verdict::Accept, rule, 1, false);
        self.count(flows, found, index, arrival, true);
        flows.early_drop.note(&flows.table, slot);

        // 3. Cache its hop, and send it by that.
        let binding = flows.table.binding_mut(slot)?;
        binding.hops[direction] = hop;
        if direction.is_reply() {
            binding.set_answered();
        }
        gateway.forward(self.burst, &flows.table, 1 << index);
        Some(())
    }

    /// For a packet with no flow, which no `dnat` or mark diverts.
    #[inline(always)]
    fn open_connection(&mut self, context: Context, arrival: Arrival) -> Option<Decided> {
        let (Context { flows, gateway, evaluator, index, in_interface }, Arrival { frame, packet, hash, .. }) =
            (context, arrival);
        let is_foreign = flows.table.other_owner(hash, packet.flipped, frame.time).is_some();
        (!is_foreign && !gateway.is_only_for_linux(packet, frame)).then_some(())?;

        // Route it. One that turns back may call for a redirect.
        let arriving = packet.key.tuple(packet.flipped);
        let egress =
            gateway.egress(packet, &arriving, in_interface, 0).ok().filter(|way| way.interface != in_interface)?;
        let hop = gateway.hop(in_interface, &egress);
        gateway.take_hop(index, arrival, hop, Direction::Original)?;

        // Find the verdict that it has if it is valid.
        let (ct, shown) = (CtInfo::new(CtState::New, Direction::Original), Frame { in_port: in_interface, ..*frame });
        let info =
            PacketInfo { routes: Some(&*gateway.routes), ..PacketInfo::new(&shown, packet, ct, egress.interface) };
        let (wildcard, mut snat) = evaluator.wildcard_of_stages(&info, true)?;

        // Open its flow, track it and translate it.
        let found = FlowRef { slot: flows.open_if_room(packet, hash, frame)?, direction: Direction::Original };
        let (table, slot, random) = (&mut flows.table, found.slot, gateway.random.clone());
        let tracked = self.track(&mut table.entry(slot), found.direction, arrival);
        let leaving = match tracked == Some(ct) {
            true => gateway.choose_source((table, slot), arrival, &mut snat, arriving, &egress).ok(),
            false => None,
        };
        if leaving
            .is_none_or(|leaving| take_tuples((table, slot), packet, snat.as_ref(), &leaving, self.counts).is_err())
        {
            flows.take_back(slot);
            gateway.random = random;
            return None;
        }
        let cached = &mut table[slot].cached_verdicts[found.direction];
        Some(Decided { found, hop, decision: evaluator.take_wildcard(wildcard, frame.wire_len, cached) })
    }

    /// For a packet that bears one of its connection's two tuples.
    #[inline(always)]
    fn continue_connection(&mut self, context: Context, found: FlowRef, arrival: Arrival) -> Option<Decided> {
        let (Context { flows, gateway, evaluator, index, in_interface }, Arrival { frame, packet, .. }) =
            (context, arrival);
        let FlowRef { slot, direction } = found;
        make_ready(flows, slot, frame)?;
        let (flow, binding) = (&flows.table[slot], flows.table.binding(slot)?);
        let is_ours = flow.status.has(Status::CONNECTED) && !binding.is_leaving() && !is_linuxs(&flow.key());
        (is_ours && binding.direction_of(flow, &packet.key, packet.flipped) == Some(direction)).then_some(())?;

        // Route it, unless its flow has a hop. Only the rules can tell whether a mark has chosen that.
        let (mut hop, is_diverted) = (binding.hops[direction], binding.translates(direction, DESTINATION));
        let has_hop = hop.generation == gateway.generation && hop.in_interface == in_interface;
        if !has_hop {
            let leaving = binding.leaving_tuple(flow, direction);
            let routed = packet.key.tuple(packet.flipped).with(DESTINATION, &leaving);
            let egress = gateway.egress(packet, &routed, in_interface, 0).ok()?;
            (direction.is_reply() || gateway.keeps_masquerade(binding, packet, &leaving, egress.interface))
                .then_some(())?;
            hop = gateway.hop(in_interface, &egress);
        }
        gateway.take_hop(index, arrival, hop, direction)?;
        let has_unmarked_route = !has_hop || !gateway.routes.marks_matter();

        // Track it, and find the verdict on that: the flow's own, or else a wildcard.
        let flow = &mut flows.table.entry(slot);
        let before = flow.tracked();
        let decision = self.track(flow, direction, arrival).and_then(
            #[inline(always)]
            |ct| {
                let (cached, key) =
                    (&mut flow.cached_verdicts[direction], VerdictKey::new(ct, in_interface, hop.out_interface));
                if has_hop
                    && cached.was_accept()
                    && let Some(decision) = evaluator.cached(*cached, key, frame, packet)
                {
                    return Some(decision);
                }
                let shown = Frame { in_port: in_interface, ..*frame };
                let info = PacketInfo {
                    routes: Some(&*gateway.routes),
                    ..PacketInfo::new(&shown, packet, ct, hop.out_interface)
                };
                let (wildcard, _) = evaluator.wildcard_of_stages(&info, false)?;
                let holds = has_unmarked_route && !(wildcard.tests_key && is_diverted);
                holds.then(|| evaluator.take_wildcard(wildcard, frame.wire_len, cached))
            },
        );
        if decision.is_none() {
            flow.roll_back(before);
        }
        Some(Decided { found, hop, decision: decision? })
    }

    /// `None` unless the packet is valid and its connection goes on. No flow that comes here is reversed.
    #[inline(always)]
    fn track(&self, flow: &mut Entry, direction: Direction, arrival: Arrival) -> Option<CtInfo> {
        let Arrival { frame, packet, .. } = arrival;
        let (ct, _) = self.tracker.track_in_entry(Strictness::Strict, flow, &mut { direction }, packet, frame)?;
        (ct.state != CtState::Invalid && flow.status.has(Status::CONNECTED)).then_some(ct)
    }
}
