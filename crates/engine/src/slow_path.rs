//! The slow path, which takes any packet: one that opens or changes a connection, has no cached verdict, or is unusual.
//!
//! [`SlowPath::process`] and [`SlowPath::filter_datagram`] are the list of steps. A monitor has no firewall, and skips the
//! steps that need one. A gateway shares the first three, and has its own for a datagram, in `routing/steps.rs`.

use flowcache_conntrack::{SCRATCH, Tracker, related};
use flowcache_packet::{CtInfo, CtState, DropCause, Frame, Outcome, Packet, Part, Verdict, checksum};
use flowcache_rules::PacketInfo;

use crate::accesses::Accesses;
use crate::arrival::Arrival;
use crate::counts::Counts;
use crate::firewall::Firewall;
use crate::flows::Flows;
use crate::routing::Routing;
use crate::trace::{Explanation, Trace};

pub struct SlowPath<'a> {
    pub flows: &'a mut Flows,
    pub tracker: &'a Tracker,
    pub firewall: Option<&'a mut Firewall>,
    pub accesses: &'a mut Accesses,
    pub counts: &'a mut Counts,
}

impl SlowPath<'_> {
    /// Takes one frame. `None` if `defragment` holds it until its datagram is whole.
    #[inline(always)]
    pub fn process(
        &mut self,
        arrival: Arrival,
        defragment: impl FnOnce(&mut Self, Arrival) -> Result<Option<Outcome>, DropCause>,
    ) -> Option<Outcome> {
        let Arrival { frame, packet, .. } = arrival;
        if let Some(outcome) = self.is_gateway().then(|| self.pass_unrouted(arrival)).flatten() {
            return self.conclude(arrival, (outcome, Explanation::default()));
        }

        // 1. A firewall drops what is damaged below the transport, whatever the rules say.
        if let Some(cause) = self.damage(packet, frame) {
            let refusal = self.refuse(arrival, cause);
            return self.conclude(arrival, refusal);
        }

        // 2. A frame that is not IP has no flow, and meets only bridge tables.
        if packet.part == Part::None {
            let filtered = self.firewall.as_mut().map(|firewall| firewall.filter_non_ip(frame, packet));
            return self.conclude(arrival, filtered.unwrap_or(forward_unfiltered(frame)));
        }

        // 3. A fragment comes back to `process_datagram` once its flow is known.
        if packet.part != Part::Whole || (self.firewall.is_some() && packet.is_atomic_fragment()) {
            let rule = self.filter_fragment(arrival);
            let taken = rule.map_or_else(|| defragment(self, arrival), |_| Err(DropCause::Rule));
            return taken.unwrap_or_else(|cause| {
                let (outcome, _) = self.refuse(arrival, cause);
                self.conclude(arrival, (outcome, Explanation { state: None, rule }))
            });
        }
        self.process_datagram(
            arrival,
            #[inline(always)]
            |path, result| path.conclude(arrival, result),
        )
    }

    /// Each step has its own copy of this, so that its result need not go through memory to meet the others'.
    #[inline(always)]
    fn conclude(&mut self, arrival: Arrival, (outcome, explanation): (Outcome, Explanation)) -> Option<Outcome> {
        self.count_outcome(arrival.frame, arrival.packet, outcome, explanation);
        Some(outcome)
    }

    /// Takes one whole IP datagram, and gives the result to `conclude`.
    #[inline(always)]
    pub fn process_datagram<T>(
        &mut self,
        arrival: Arrival,
        conclude: impl FnOnce(&mut Self, (Outcome, Explanation)) -> T,
    ) -> T {
        if let Some(routed) = self.is_gateway().then(|| self.route_datagram(arrival)).flatten() {
            return conclude(self, routed);
        }
        let result = self.filter_datagram(arrival);
        conclude(self, result)
    }

    #[inline(always)]
    fn filter_datagram(&mut self, shown: Arrival) -> (Outcome, Explanation) {
        // Linux tracks a few packets under another key than the one that rules see.
        let Arrival { frame, packet, fragments, .. } = shown;
        let tracked = (self.firewall.is_some() && packet.is_peculiar()).then(|| packet.as_tracked(frame)).flatten();
        let arrival = tracked
            .as_ref()
            .map_or(shown, |packet| Arrival { fragments, ..Arrival::new(frame, packet, &self.flows.table) });

        // 4. Run the raw chains, which may refuse the packet or exempt it from tracking.
        let (refusal, is_tracked) =
            self.firewall.as_mut().map_or((None, true), |firewall| firewall.run_raw_chains(frame, packet));

        // 5. Find its flow, or open one.
        let mut found = self.flows.find_or_open(arrival);

        // 6. Track its connection.
        let (ct, opens_connection) = if is_tracked {
            self.flows.track(self.tracker, &mut found, arrival)
        } else {
            self.tracker.skip(&mut self.flows.table, found.slot, frame.time);
            (CtInfo::UNTRACKED, false)
        };

        // 7. Count it, for the flow cache and in its flow.
        self.accesses.push(&mut self.flows.table[found.slot], found, arrival);
        self.flows.count(found, arrival);

        // 8. Get its verdict, from the flow's cached one or from the rules.
        let Some(firewall) = self.firewall.as_deref_mut() else {
            self.flows.show_tracked_to_classifier(found, packet, frame);
            return forward_unfiltered(frame);
        };
        if let Some(accounts) = &mut self.flows.accounts {
            let quoted =
                (ct.state == CtState::Related).then(|| related(&self.flows.table, arrival.packet, frame)).flatten();
            let parts = (&mut self.flows.table, &mut firewall.rules.evaluator);
            accounts.open(parts, quoted.unwrap_or(found), (ct, opens_connection), arrival);
        }
        let (table, cached_in) = (&mut self.flows.table, tracked.is_none().then_some(found.direction));
        let mut decision =
            refusal.unwrap_or_else(|| firewall.filter(shown, ct, (table, found.slot), cached_in, opens_connection));
        let (mut outcome, mut explanation) =
            firewall.outcome_of(decision, frame, refusal.is_none().then_some(ct.state));
        let rule = explanation.rule;
        if matches!(outcome, Outcome::Forward { .. }) && found.slot == SCRATCH && opens_connection {
            (decision.verdict, outcome, explanation.rule) = (Verdict::Drop, Outcome::Drop(DropCause::TableFull), None);
        }
        table[found.slot].note_verdict(decision.verdict, rule, arrival.size().0, ct.state == CtState::Invalid);

        // 9. Carry the verdict out. As in Linux, a first packet that is dropped leaves no connection.
        if decision.verdict == Verdict::Accept {
            self.flows.show_tracked_to_classifier(found, arrival.packet, frame);
        } else if opens_connection {
            self.tracker.disconnect(&mut self.flows.table, found.slot, frame.time);
            self.flows.early_drop.note(&self.flows.table, found.slot);
        }
        if let (Some(how), Some(firewall)) = (decision.reply, &mut self.firewall) {
            let is_sent = firewall.reject(&mut self.flows.table, self.tracker, (found, ct), arrival, how, None);
            self.counts.replies += u64::from(is_sent);
        }
        (outcome, explanation)
    }

    /// Counts a frame's drop and traces it. The engine counts those that it forwards.
    #[inline(always)]
    pub fn count_outcome(&mut self, frame: &Frame, packet: &Packet, outcome: Outcome, explanation: Explanation) {
        match outcome {
            Outcome::Forward { .. } | Outcome::Queued => {}
            Outcome::Drop(cause) => self.counts.drops[cause as usize] += 1,
            Outcome::Linux { .. } => self.counts.gateway.to_linux += 1,
            Outcome::Worker(_) => self.counts.pass_on(frame),
        }
        if let Some(Firewall { traces: Some(traces), gateway, .. }) = &mut self.firewall {
            let routed = gateway.as_ref().and_then(|gateway| gateway.routed).filter(|_| outcome.is_accepted());
            traces.push(Trace { routed, ..Trace::new(frame, packet, outcome, explanation) });
        }
    }

    /// Runs the chains that come before reassembly. Gives the number of the rule that drops the fragment, if one does.
    #[inline(never)]
    fn filter_fragment(&mut self, Arrival { frame, packet, .. }: Arrival) -> Option<u32> {
        let firewall = self.firewall.as_deref_mut().filter(|firewall| firewall.rules.evaluator.filters_fragments())?;
        let gateway = firewall.gateway.as_deref();
        let in_port = gateway.and_then(|gateway| gateway.in_interface(frame, packet)).unwrap_or(frame.in_port);
        let shown = Frame { in_port, ..*frame };
        let routes = gateway.map(|gateway| &*gateway.routes);
        let info = PacketInfo { routes, ..firewall.info(&shown, packet, CtInfo::INVALID, None) };
        let rule = firewall.rules.evaluator.filter_fragment(&info)?;
        Some(firewall.rules.numbers[rule.0 as usize])
    }

    #[inline(never)]
    fn pass_unrouted(&mut self, arrival: Arrival) -> Option<Outcome> {
        self.as_gateway(arrival, |routing| routing.pass_unrouted())?
    }

    #[inline(never)]
    fn route_datagram(&mut self, arrival: Arrival) -> Option<(Outcome, Explanation)> {
        self.as_gateway(arrival, |routing| routing.process())
    }

    #[inline(always)]
    fn as_gateway<T>(&mut self, arrival: Arrival, work: impl FnOnce(&mut Routing) -> T) -> Option<T> {
        let Self { flows, tracker, accesses, counts, firewall: Some(firewall) } = self else { return None };
        let mut gateway = firewall.gateway.take()?;
        let in_port = gateway.in_interface(arrival.frame, arrival.packet).unwrap_or(u8::MAX);
        let shown = Frame { in_port, ..*arrival.frame };
        let result =
            work(&mut Routing { flows, tracker, accesses, counts, firewall, gateway: &mut gateway, arrival, shown });
        firewall.gateway = Some(gateway);
        Some(result)
    }

    #[inline(always)]
    fn is_gateway(&self) -> bool {
        self.firewall.as_ref().is_some_and(|firewall| firewall.gateway.is_some())
    }

    #[inline(always)]
    fn damage(&self, packet: &Packet, frame: &Frame) -> Option<DropCause> {
        self.firewall.as_ref()?;
        if packet.fault.is_some_and(|fault| packet.part == Part::None || !fault.is_above_ip()) {
            return Some(DropCause::Malformed);
        }
        let is_checked = self.tracker.checksums && packet.part != Part::None;
        (is_checked && !checksum::ip_header_is_sound(packet, frame.bytes)).then_some(DropCause::IpChecksum)
    }

    /// Drops a packet before it comes to tracking. It still counts in its flow, if it has one.
    #[inline(never)]
    fn refuse(&mut self, arrival: Arrival, cause: DropCause) -> (Outcome, Explanation) {
        // In a gateway, it may be Linux's or another worker's.
        if arrival.packet.part != Part::None && !self.is_gateway() {
            let found = self.flows.find_or_open(arrival);
            self.tracker.skip(&mut self.flows.table, found.slot, arrival.frame.time);
            self.flows.count(found, arrival);
            self.flows.table[found.slot].note_verdict(Verdict::Drop, None, 1, true);
        }
        (Outcome::Drop(cause), Explanation::default())
    }
}

/// A monitor forwards everything.
#[inline(always)]
pub fn forward_unfiltered(frame: &Frame) -> (Outcome, Explanation) {
    (Outcome::Forward { port: frame.in_port ^ 1, is_rewritten: false }, Explanation::default())
}
