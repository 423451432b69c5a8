//! The slow path's shortcut, for plain TCP and UDP that opens or changes a connection under a verdict that is known.
//!
//! Most of the slow path's packets are of that kind. [`Shortcut::take`] leaves out every step that they do not need, and gives
//! the same result. It ends no flow, so the inspector and the classifier can see its packets later, with the fast path's.

use flowcache_base::cpu::bits;
use flowcache_conntrack::{FlowRef, Status, Strictness, Tracker};
use flowcache_packet::protocol::TCP;
use flowcache_packet::{BURST, CtState, Direction, DropCause, Frame, Packet, Verdict};
use flowcache_rules::VerdictKey;

use crate::accesses::Accesses;
use crate::arrival::Arrival;
use crate::burst::ParsedBurst;
use crate::counts::Counts;
use crate::firewall::Firewall;
use crate::flows::Flows;
use crate::labels::closes_connection;
use crate::tally::Tally;

/// The parts of a monitor's or a wire's engine, whose rules need neither accounts nor labels.
pub struct Shortcut<'a> {
    pub burst: &'a mut ParsedBurst,
    pub tracker: &'a Tracker,
    pub accesses: &'a mut Accesses,
    pub counts: &'a mut Counts,
    pub tally: &'a mut Tally,
}

impl Shortcut<'_> {
    /// Takes the packets in order, as far as it can. Gives the rest.
    #[inline(always)]
    pub fn take_first(
        mut self,
        flows: &mut Flows,
        mut firewall: Option<&mut Firewall>,
        frames: &[Frame],
        mut among: u64,
    ) -> u64 {
        let (eligible, udp) = (self.burst.plain & !self.burst.portless, self.burst.narrow_udp());
        let tcp = self.burst.tcp() & !self.burst.wide();
        while let Some(index) = bits(among & among.wrapping_neg() & eligible).next() {
            let (firewall, frame) = (firewall.as_deref_mut(), &frames[index]);
            let taken = match (udp >> index & 1, tcp >> index & 1) {
                (1, _) => self.take_as(flows, firewall, index, frame, |burst| burst.outline(index).as_narrow_udp()),
                (_, 1) => self.take_as(flows, firewall, index, frame, |burst| burst.outline(index).as_narrow_tcp()),
                _ => self.take_as(flows, firewall, index, frame, |burst| burst.plain_packet(index)),
            };
            if taken.is_none() {
                break;
            }
            self.counts.slow_path[self.tally.reasons[index] as usize] += 1;
            among &= among - 1;
        }
        among
    }

    /// It is compiled once for each kind of `packet`.
    #[inline(never)]
    fn take_as(
        &mut self,
        flows: &mut Flows,
        firewall: Option<&mut Firewall>,
        index: usize,
        frame: &Frame,
        packet: impl FnOnce(&ParsedBurst) -> Packet,
    ) -> Option<()> {
        let packet = &packet(self.burst);
        match firewall {
            None => self.take(flows, None, index % BURST, packet, frame),
            Some(firewall) => self.take(flows, Some(firewall), index % BURST, packet, frame),
        }
    }

    /// `None` if the packet needs the whole slow path. At most its flow has then been opened.
    #[inline(always)]
    fn take(
        &mut self,
        flows: &mut Flows,
        firewall: Option<&mut Firewall>,
        index: usize,
        packet: &Packet,
        frame: &Frame,
    ) -> Option<()> {
        let (arrival, bit) = (self.burst.arrival_of(packet, frame, index), 1 << index);
        let strictness = if firewall.is_some() { Strictness::Strict } else { Strictness::Lenient };

        // 1. Find its flow, or open one in a free slot.
        let FlowRef { slot, direction } = self.find_or_open(flows, arrival, bit)?;
        let has_mark = flows.table.mark(slot) != 0;
        let flow = &mut flows.table.entry(slot);
        let is_first = !flow.status.has(Status::CONNECTED);
        (!is_first || (direction == Direction::Original && !has_mark)).then_some(())?;

        // 2. Track its connection, and find the verdict on that. The raw chains come before tracking, so undo it without one.
        let (before, client) = (flow.tracked(), flow.client());
        let (ct, _) = self.tracker.track_in_entry(strictness, flow, &mut { direction }, packet, frame)?;
        let verdict = match firewall {
            None => (flow.client() == client).then_some(Verdict::Accept),
            Some(firewall) => {
                let key = VerdictKey::new(ct, frame.in_port, firewall.out_port(frame));
                let (rules, whole) = (&mut *firewall.rules, || self.burst.plain_packet(index));
                let known =
                    rules.evaluator.known_verdict(key, frame, (packet, whole), &mut flow.cached_verdicts[direction]);
                known.filter(|(decision, _)| decision.verdict != Verdict::Reject).map(|(decision, hits)| {
                    hits.add(1, frame.wire_len.into());
                    let rule = decision.rule.map(|rule| rules.numbers[rule.0 as usize]);
                    flow.note_verdict(decision.verdict, rule, 1, ct.state == CtState::Invalid);
                    decision.verdict
                })
            }
        };
        let Some(verdict) = verdict else {
            flow.roll_back(before);
            return None;
        };

        // 3. Count it, for the flow cache and in its flow.
        self.accesses.index = index;
        self.accesses.push(flow, FlowRef { slot, direction }, arrival);
        let (is_flows_first, is_sides_first) = (flow.recent_packets() == 0, flow.may_be_first(direction));
        flow.last = frame.timestamp();
        flow.count(direction, packet, 1, frame.wire_len);
        let (is_closing, is_unlabelled) = (closes_connection(flow, packet), flow.sizes_wanted != 0);
        self.tally.unseen.closing |= if is_closing { bit } else { 0 };
        *match packet.key.protocol() {
            TCP => &mut self.tally.unseen.segments,
            _ if is_flows_first => &mut self.tally.unseen.first_datagrams,
            _ => &mut self.tally.unseen.later_datagrams,
        } |= bit;
        self.tally.probe_hits &= if slot == arrival.hint { !0 } else { !bit };
        self.burst.set_hint(index, slot);
        if is_sides_first {
            flows.reporter.note_in_port(slot, packet.flipped, frame);
        }

        // 4. Carry the verdict out. As in Linux, a first packet that is dropped leaves no connection.
        if verdict == Verdict::Accept {
            self.tally.unseen.unlabelled |=
                if is_unlabelled & ((packet.payload_len != 0) | is_closing) { bit } else { 0 };
        } else {
            self.counts.drops[DropCause::Rule as usize] += 1;
            (self.tally.accepted, self.tally.forwarded) = (self.tally.accepted ^ bit, self.tally.forwarded ^ bit);
            if is_first && ct.state == CtState::New {
                self.tracker.disconnect(&mut flows.table, slot, frame.time);
            }
        }
        flows.early_drop.note(&flows.table, slot);
        Some(())
    }

    /// `None` if there is no room for a new flow, or if the flow's timer or record needs attention.
    #[inline(always)]
    fn find_or_open(
        &mut self,
        flows: &mut Flows,
        Arrival { frame, packet, hash, hint, .. }: Arrival,
        bit: u64,
    ) -> Option<FlowRef> {
        let is_hinted = flows.table[hint].status.has(Status::OPEN) && flows.table[hint].has_key(&packet.key);
        let found = if is_hinted { Some(hint) } else { flows.table.find_by_key(&packet.key, hash) };
        let Some(slot) = found else {
            let slot = flows.open_if_room(packet, hash, frame)?;
            self.tally.openers |= bit;
            return Some(FlowRef { slot, direction: Direction::Original });
        };
        if flows.table[slot].is_timer_due(frame.time) {
            flows.run_timer_if_silent(slot, frame.time);
        }
        let flow = &flows.table[slot];
        let is_ready = flow.is_ready(frame.time) && frame.timestamp() >= flow.last;
        is_ready.then(|| FlowRef { slot, direction: flow.direction_from(packet.flipped) })
    }
}
