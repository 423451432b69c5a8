//! The shortcut's steps in a wire or a monitor.

use flowcache_conntrack::{FlowRef, Status, Strictness};
use flowcache_packet::{CtState, Direction, DropCause, Frame, Packet, Verdict};
use flowcache_rules::VerdictKey;

use super::{Shortcut, make_ready};
use crate::arrival::Arrival;
use crate::firewall::Firewall;
use crate::flows::Flows;

impl Shortcut<'_> {
    /// `None` if the packet needs the whole slow path. At most its flow has then been opened.
    #[inline(always)]
    pub(super) fn take(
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
                match known {
                    Some((decision, hits)) if decision.verdict != Verdict::Reject => {
                        hits.add(1, frame.wire_len.into());
                        let rule = decision.rule.map(|rule| rules.numbers[rule.0 as usize]);
                        flow.note_verdict(decision.verdict, rule, 1, ct.state == CtState::Invalid);
                        Some(decision.verdict)
                    }
                    _ => None,
                }
            }
        };
        let Some(verdict) = verdict else {
            flow.roll_back(before);
            return None;
        };

        // 3. Count it, for the flow cache and in its flow.
        self.count(flows, FlowRef { slot, direction }, index, arrival, verdict == Verdict::Accept);

        // 4. Carry the verdict out. As in Linux, a first packet that is dropped leaves no connection.
        if verdict != Verdict::Accept {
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
        make_ready(flows, slot, frame)?;
        Some(FlowRef { slot, direction: flows.table[slot].direction_from(packet.flipped) })
    }
}
