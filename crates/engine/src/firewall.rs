//! What a firewall has and a monitor lacks: the rules, and the frames and traces that filtering gives rise to.

use flowcache_conntrack::fragments::LONGEST_DATAGRAM;
use flowcache_conntrack::{Flow, FlowRef, SCRATCH, Slot, Status, Strictness, Table, Tracker, related};
use flowcache_packet::{
    CtInfo, CtState, Direction, DropCause, Frame, Outcome, Packet, TAPS, URGENT_TAPS, Verdict, VerdictId, WORKERS,
    checksum,
};
use flowcache_rules::{Decision, Evaluator, PacketInfo, Reject, ct_status};

use crate::arrival::Arrival;

use crate::gateway::Gateway;
use crate::outbox::{Emitted, Outbox};
use crate::record::label_of;
use crate::reject::{IcmpError, Rejecter, reset_frame};
use crate::rules::{NextRules, Rules};
use crate::settings::{FirewallSettings, Settings};
use crate::trace::{Explanation, Trace};

pub struct Firewall {
    pub rules: Box<Rules>,
    pub(crate) next_rules: Option<NextRules>,
    pub(crate) settings: FirewallSettings,
    pub(crate) gateway: Option<Box<Gateway>>,
    pub(crate) outbox: Outbox,
    pub(crate) rejecter: Rejecter,
    /// `None` unless every packet is traced.
    pub(crate) traces: Option<Vec<Trace>>,
    /// The last slot whose cached verdicts a reload has invalidated.
    invalidated: Slot,
}

impl Firewall {
    pub(crate) fn new(mut rules: Box<Rules>, Settings { firewall, is_lossless, seed, .. }: &Settings) -> Self {
        rules.evaluator.random().seed(*seed);
        Self {
            rules,
            next_rules: None,
            settings: firewall.clone(),
            gateway: firewall.gateway.as_ref().map(|settings| Box::new(Gateway::new(settings, *seed))),
            outbox: Outbox::new(firewall.fragment_memory + LONGEST_DATAGRAM, *is_lossless),
            rejecter: Rejecter::default(),
            traces: firewall.wants_traces.then(Vec::new),
            invalidated: SCRATCH,
        }
    }

    pub(crate) fn swap_rules(&mut self, rules: &mut Box<Rules>, table: &mut Table) {
        for _ in 0..rules.evaluator.ids().share_to_invalidate(table.capacity()) {
            self.invalidated = self.invalidated % table.capacity() as Slot + 1;
            table[self.invalidated].invalidate_verdicts();
        }
        std::mem::swap(self.rules.evaluator.random(), rules.evaluator.random());
        std::mem::swap(&mut self.rules, rules);
    }

    /// Takes a step towards having no flow hold a verdict that a change of a set has retired.
    #[inline]
    pub(crate) fn sweep(&mut self, table: &mut Table) {
        for slot in self.rules.evaluator.flows_to_sweep(table.used()) {
            table[slot].cached_verdicts.iter_mut().for_each(|id| self.rules.evaluator.forget_if_retired(id));
        }
    }

    /// Runs the chains that come before tracking. Gives their decision if it is final, and whether to track the packet.
    #[inline(always)]
    pub(crate) fn run_raw_chains(&mut self, frame: &Frame, packet: &Packet) -> (Option<Decision>, bool) {
        if !self.rules.evaluator.has_raw_chains() {
            return (None, true);
        }
        let info = self.info(frame, packet, CtInfo::INVALID, None);
        let (decision, state) = self.rules.evaluator.run_raw_chains(&info);
        let refusal = Some(decision).filter(|decision| decision.verdict != Verdict::Accept);
        (refusal, refusal.is_none() && state != CtState::Untracked)
    }

    /// Runs the other chains, unless the flow has a verdict for that direction which still holds.
    #[inline(always)]
    pub(crate) fn filter(
        &mut self,
        Arrival { frame, packet, .. }: Arrival,
        ct: CtInfo,
        (table, slot): (&mut Table, Slot),
        cached_in: Option<Direction>,
        opens_connection: bool,
    ) -> Decision {
        let info = self.info(frame, packet, ct, Some(&table[slot]));
        if self.rules.evaluator.reads_connections() {
            return self.filter_with_connection(info, table, slot, cached_in, opens_connection);
        }
        self.decide(&info, &mut table[slot], cached_in)
    }

    #[inline(always)]
    fn decide(&mut self, info: &PacketInfo, flow: &mut Flow, cached_in: Option<Direction>) -> Decision {
        let mut uncached = VerdictId::default();
        self.rules
            .evaluator
            .decide(info, cached_in.map_or(&mut uncached, |direction| &mut flow.cached_verdicts[direction]))
    }

    /// The same for rules that read more of a connection, or set its mark.
    #[inline(never)]
    fn filter_with_connection(
        &mut self,
        info: PacketInfo,
        table: &mut Table,
        slot: Slot,
        cached_in: Option<Direction>,
        opens_connection: bool,
    ) -> Decision {
        let error =
            (info.ct.state == CtState::Related).then(|| info.packet.as_tracked(info.frame).unwrap_or(*info.packet));
        let quoted = error.and_then(|error| related(table, &error, info.frame));
        let connection = quoted.map_or(slot, |quoted| quoted.slot);
        let flow = &table[connection];
        let tuples = quoted.map(|_| {
            [Direction::Original, Direction::Reply].map(|direction| flow.key().tuple(flow.is_from_second(direction)))
        });
        let info = PacketInfo { tuples: tuples.as_ref(), ..with_connection(info, table, connection, opens_connection) };
        let decision = self.decide(&info, &mut table[slot], cached_in);
        if let Some(mark) = self.rules.evaluator.take_ct_mark() {
            table.set_mark(connection, mark);
            table[connection].invalidate_verdicts();
        }
        decision
    }

    /// Otherwise such a frame is simply forwarded.
    #[inline(always)]
    pub(crate) fn judges_non_ip(&self) -> bool {
        self.gateway.is_some() || self.settings.drops_non_ip || self.rules.evaluator.filters_non_ip()
    }

    #[inline(never)]
    pub(crate) fn filter_non_ip(&mut self, frame: &Frame, packet: &Packet) -> (Outcome, Explanation) {
        if self.settings.drops_non_ip {
            return (Outcome::Drop(DropCause::NotIp), Explanation::default());
        }
        let info = self.info(frame, packet, CtInfo::UNTRACKED, None);
        let refusal = self.run_raw_chains(frame, packet).0;
        let decision = refusal.unwrap_or_else(|| self.rules.evaluator.decide(&info, &mut VerdictId::default()));
        self.outcome_of(decision, frame, None)
    }

    #[inline(always)]
    pub(crate) fn outcome_of(
        &mut self,
        decision: Decision,
        frame: &Frame,
        state: Option<CtState>,
    ) -> (Outcome, Explanation) {
        let is_rewritten = self.rules.evaluator.end_packet();
        let outcome = match decision.verdict {
            Verdict::Accept => Outcome::Forward { port: self.out_port(frame), is_rewritten },
            Verdict::Drop => Outcome::Drop(DropCause::Rule),
            Verdict::Reject => Outcome::Drop(DropCause::Reject),
        };
        (outcome, Explanation { state, rule: decision.rule.map(|rule| self.rules.numbers[rule.0 as usize]) })
    }

    #[inline(always)]
    pub(crate) fn out_port(&self, frame: &Frame) -> u8 {
        self.settings.router.as_ref().map_or(frame.in_port ^ 1, |router| router(frame))
    }

    #[inline(always)]
    pub(crate) fn info<'a>(
        &self,
        frame: &'a Frame,
        packet: &'a Packet,
        ct: CtInfo,
        flow: Option<&Flow>,
    ) -> PacketInfo<'a> {
        let label = flow.and_then(|flow| Self::label(&self.rules.evaluator, flow));
        PacketInfo { label, ..PacketInfo::new(frame, packet, ct, self.out_port(frame)) }
    }

    /// The label lies in a cache line that UDP does not otherwise need, so it is read only for rules that test it.
    #[inline(always)]
    pub(crate) fn label(evaluator: &Evaluator, flow: &Flow) -> Option<u16> {
        evaluator.tests_labels().then(|| label_of(flow))?.map(|label| label.class)
    }

    /// The number of the way by which a frame of this outcome is sent, if it is.
    #[inline(always)]
    pub(crate) fn way_out(&self, outcome: Outcome, in_port: u8) -> Option<u8> {
        match outcome {
            Outcome::Forward { port, .. } => Some(port),
            Outcome::Linux { is_urgent } if self.gateway.as_ref()?.is_live() => {
                Some(in_port + if is_urgent { URGENT_TAPS } else { TAPS })
            }
            Outcome::Worker(worker) => Some(WORKERS + worker),
            Outcome::Linux { .. } | Outcome::Queued | Outcome::Drop(_) => None,
        }
    }

    /// Answers a rejected packet, and says whether it did. Only a gateway has a `source` for its errors.
    #[inline(never)]
    pub(crate) fn reject(
        &mut self,
        table: &mut Table,
        tracker: &Tracker,
        (found, ct): (FlowRef, CtInfo),
        Arrival { packet, frame, .. }: Arrival,
        how: Reject,
        source: Option<u128>,
    ) -> bool {
        let bytes = match how {
            _ if tracker.checksums && !checksum::transport_is_sound(packet, frame.bytes) => None,
            Reject::TcpReset => reset_frame(packet, frame),
            Reject::Icmp { v4_code, v6_code } => {
                self.rejecter.error(IcmpError::unreachable(v4_code, v6_code), source, packet, frame)
            }
        };
        let Some(bytes) = bytes else { return false };
        let reply = Frame { bytes: &bytes, wire_len: bytes.len() as u32, ..*frame };
        match (how, ct.state) {
            (Reject::TcpReset, CtState::New | CtState::Established) => {
                tracker.note_reset(table, found.slot, frame.time)
            }
            // An invalid packet does not tie its reset to the connection, so Linux tracks that like any other.
            (Reject::TcpReset, CtState::Invalid) if source.is_none() => {
                let (back, reset) =
                    (&mut FlowRef { direction: !found.direction, ..found }, Packet::of(&reply, Default::default()));
                tracker.track(Strictness::Strict, table, back, &reset, &reply);
            }
            _ => {}
        }
        self.send(reply, frame.in_port, None)
    }

    /// Sends a router's error back to the neighbour that the packet came from, and says whether it did.
    pub(crate) fn send_error(&mut self, error: IcmpError, source: u128, packet: &Packet, frame: &Frame) -> bool {
        let Some(bytes) = self.rejecter.error(error, Some(source), packet, frame) else { return false };
        self.send(Frame { bytes: &bytes, wire_len: bytes.len() as u32, ..*frame }, frame.in_port, None)
    }

    /// Queues a frame that is not in the burst, and says whether it did. A dry run sends none.
    pub(crate) fn send(&mut self, frame: Frame, out_port: u8, released_by: Option<u64>) -> bool {
        let is_sent = !self.settings.dry_run && self.outbox.has_room(1, frame.bytes.len());
        if is_sent {
            self.outbox.push(Emitted { frame, out_port, released_by });
        }
        is_sent
    }

    /// Hands over the fragments that were released, and the replies that were made, since the last call.
    #[inline]
    pub fn take_frames(&mut self, take: impl FnMut(Emitted)) {
        self.outbox.take_frames(take);
    }

    #[inline]
    pub fn take_traces(&mut self) -> impl Iterator<Item = Trace> {
        self.traces.iter_mut().flat_map(|traces| traces.drain(..))
    }
}

/// Adds what the table knows of the packet's connection, short of any translation.
pub(crate) fn with_connection<'a>(
    info: PacketInfo<'a>,
    table: &Table,
    slot: Slot,
    opens_connection: bool,
) -> PacketInfo<'a> {
    let status = table[slot].status;
    let bit = |is_set: bool, bit: u16| if is_set { bit } else { 0 };
    // A reset that refuses its connection has already ended it.
    let ct_status = bit(status.has(Status::REPLIED) || info.ct.state == CtState::Established, ct_status::SEEN_REPLY)
        | bit(status.has(Status::ASSURED), ct_status::ASSURED)
        | bit(!opens_connection, ct_status::CONFIRMED);
    PacketInfo { ct_mark: table.mark(slot), ct_status, ..info }
}
