//! The verdict on one whole datagram.

use flowcache_conntrack::{Action, Flow, SCRATCH, Seen, Slot};
use flowcache_packet::{Frame, Nanos, Packet};
use flowcache_rules::{CtState, Decision, Early, Memo, Reject, Subject, Verdict};

use super::outbox::{Emitted, Outbox, Ruling, Trace};
use super::reject::Rejecter;
use super::{FirewallSettings, Rules};
use crate::DropCause;
use crate::ledger::Ledger;
use crate::stages::Arrival;
use crate::visits::Visits;

/// What a datagram took on the wire.
#[derive(Clone, Copy)]
pub(super) struct Load {
    pub packets: u16,
    pub bytes: u32,
    /// The earliest and latest timestamp of its fragments.
    pub span: Option<[Nanos; 2]>,
}

pub struct Gate {
    pub rules: Box<Rules>,
    pub(super) outbox: Outbox,
    pub(super) rejecter: Rejecter,
    pub(super) settings: FirewallSettings,
}

impl Gate {
    /// Judges an unfragmented packet. One whose flow remembers an accept never leaves this function.
    #[inline(always)]
    pub(super) fn pass(&mut self, ledger: &mut Ledger, visits: &mut Visits, arrival: Arrival) -> bool {
        let Arrival { packet, frame, .. } = arrival;
        let load = Load { packets: 1, bytes: frame.wire_len, span: None };
        if self.rules.judge.has_early_chains() || self.outbox.wants_traces() {
            let ruling = self.judge(ledger, visits, arrival, load);
            return self.settle(ledger, frame, packet, ruling);
        }
        let (slot, seen) = track(ledger, arrival);
        let memo = count(ledger, visits, slot, arrival, load).memos[usize::from(packet.flipped)];
        let recalled =
            self.rules.judge.recall(memo, seen.state, seen.is_reply, frame.in_port, self.out_port(frame), load.bytes);
        if recalled.is_some_and(|decision| decision.verdict == Verdict::Accept) {
            ledger.observe(slot, packet, frame);
            return true;
        }
        let ruling = self.rule_on(ledger, slot, arrival, seen, recalled, load);
        self.settle(ledger, frame, packet, ruling)
    }

    /// Judges any whole datagram.
    #[inline(never)]
    pub(super) fn judge(&mut self, ledger: &mut Ledger, visits: &mut Visits, arrival: Arrival, load: Load) -> Ruling {
        let Arrival { packet: shown, frame, .. } = arrival;
        let tracked = shown.as_tracked(frame);
        let arrival = tracked.as_ref().map_or(arrival, |packet| Arrival::new(frame, packet, &ledger.table));
        let subject = self.subject(frame, shown, Seen::outside(CtState::Invalid), None);
        let judge = &mut self.rules.judge;
        let early = if judge.has_early_chains() { judge.before_tracking(&subject) } else { Early::Track };
        let (slot, seen) = match early {
            Early::Track => track(ledger, arrival),
            Early::NoTrack | Early::Stop(_) => (pass_by(ledger, arrival), Seen::outside(CtState::Untracked)),
        };
        let early = if let Early::Stop(decision) = early { Some(decision) } else { None };
        let label = count(ledger, visits, slot, arrival, load).label().map(|label| label.class);
        // What the flow remembers holds only for packets that rules see as tracking does.
        let decision = early.or_else(|| {
            let subject = tracked.is_some().then(|| self.subject(frame, shown, seen, label))?;
            Some(self.rules.judge.decide(&subject, &mut Memo::default()))
        });
        let ruling = self.rule_on(ledger, slot, arrival, seen, decision, load);
        // A packet that was stopped before tracking has no state.
        Ruling { state: ruling.state.filter(|_| early.is_none()), ..ruling }
    }

    /// Runs the rules, unless there is a `decision` already, and carries out what they say.
    #[inline(never)]
    fn rule_on(
        &mut self,
        ledger: &mut Ledger,
        slot: Slot,
        arrival: Arrival,
        seen: Seen,
        decision: Option<Decision>,
        load: Load,
    ) -> Ruling {
        let Arrival { packet, frame, .. } = arrival;
        let flow = &mut ledger.table[slot];
        let Decision { verdict, rule } = decision.unwrap_or_else(|| {
            let subject = self.subject(frame, packet, seen, flow.label().map(|label| label.class));
            self.rules.judge.decide(&subject, &mut flow.memos[usize::from(packet.flipped)])
        });
        let rule = rule.map(|rule| self.rules.numbers[rule.0 as usize]);
        let (action, drop) = match verdict {
            Verdict::Accept if slot == SCRATCH && seen.is_first => (Action::Drop, Some(DropCause::TableFull)),
            Verdict::Accept => (Action::Accept, None),
            Verdict::Drop => (Action::Drop, Some(DropCause::Rule)),
            Verdict::Reject(_) => (Action::Reject, Some(DropCause::Reject)),
        };
        flow.judged(action, rule, load.packets, seen.state == CtState::Invalid);
        if drop.is_none() {
            ledger.observe(slot, packet, frame);
        } else if seen.is_first {
            ledger.tracker.forget(&mut ledger.table, slot, frame.time);
            ledger.eviction.note(&ledger.table, slot);
        }
        if let Verdict::Reject(how) = verdict {
            self.reject(ledger, slot, arrival, seen, how);
        }
        Ruling { drop, state: Some(seen.state), rule: rule.filter(|_| drop != Some(DropCause::TableFull)) }
    }

    fn reject(
        &mut self,
        ledger: &mut Ledger,
        slot: Slot,
        Arrival { packet, frame, .. }: Arrival,
        seen: Seen,
        how: Reject,
    ) {
        let Some(reply) = self.rejecter.answer(how, packet, frame, ledger.tracker.checksums) else { return };
        let reply = Frame { bytes: &reply, wire_len: reply.len() as u32, ..*frame };
        match (how, seen.state) {
            (Reject::TcpReset, CtState::New | CtState::Established) => {
                ledger.tracker.note_reset(&mut ledger.table, slot, frame.time);
            }
            // An invalid packet does not tie its reset to the connection, so Linux tracks that like any other.
            (Reject::TcpReset, CtState::Invalid) => {
                let reset =
                    Packet { key: packet.key, flipped: !packet.flipped, ..Packet::of(&reply, Default::default()) };
                ledger.tracker.track(&mut ledger.table, slot, &reset, &reply);
            }
            _ => {}
        }
        if !self.settings.dry_run && self.outbox.has_room(1, reply.bytes.len()) {
            ledger.counts.replies += 1;
            self.outbox.emit(Emitted { frame: reply, out_port: frame.in_port, released_by: None });
        }
    }

    /// Only bridge tables see a frame that is not IP.
    pub(super) fn judge_non_ip(&mut self, frame: &Frame, packet: &Packet) -> Ruling {
        if self.settings.drops_non_ip {
            return Ruling::refusal(DropCause::NotIp);
        }
        let subject = self.subject(frame, packet, Seen::outside(CtState::Untracked), None);
        let Decision { verdict, rule } = match self.rules.judge.before_tracking(&subject) {
            Early::Stop(decision) => decision,
            Early::Track | Early::NoTrack => self.rules.judge.decide(&subject, &mut Memo::default()),
        };
        let drop = (verdict != Verdict::Accept).then_some(DropCause::Rule);
        Ruling { drop, state: None, rule: rule.map(|rule| self.rules.numbers[rule.0 as usize]) }
    }

    /// Counts a frame's drop, or says that it is accepted.
    #[inline(always)]
    pub(super) fn settle(&mut self, ledger: &mut Ledger, frame: &Frame, packet: &Packet, ruling: Ruling) -> bool {
        if let Some(cause) = ruling.drop {
            ledger.counts.drops[cause as usize] += 1;
        }
        if self.outbox.wants_traces() {
            self.outbox.trace(frame, packet, ruling);
        }
        ruling.drop.is_none()
    }

    /// Sends on a fragment that was held, unless a dry run has done so already.
    pub(super) fn release(&mut self, frame: Frame, released_by: u64) {
        if !self.settings.dry_run {
            self.outbox.emit(Emitted { frame, out_port: self.out_port(&frame), released_by: Some(released_by) });
        }
    }

    #[inline(always)]
    pub(super) fn out_port(&self, frame: &Frame) -> u8 {
        self.settings.router.as_ref().map_or(frame.in_port ^ 1, |router| router(frame))
    }

    fn subject<'a>(&self, frame: &'a Frame, packet: &'a Packet, seen: Seen, label: Option<u16>) -> Subject<'a> {
        Subject { frame, packet, state: seen.state, is_reply: seen.is_reply, out_port: self.out_port(frame), label }
    }

    /// Hands over the frames that were released or made since the last call.
    #[inline]
    pub fn take_frames(&mut self, take: impl FnMut(Emitted)) {
        self.outbox.take_frames(take);
    }

    pub fn take_traces(&mut self) -> impl Iterator<Item = Trace> {
        self.outbox.take_traces()
    }
}

#[inline(always)]
fn track(ledger: &mut Ledger, arrival: Arrival) -> (Slot, Seen) {
    let Arrival { packet, frame, hash, guess } = arrival;
    let slot = ledger.flow_of(packet, hash, guess, frame);
    match ledger.tracker.track(&mut ledger.table, slot, packet, frame) {
        Some(seen) => (slot, seen),
        None => {
            let slot = ledger.reopen(slot, packet, hash, frame);
            (slot, ledger.tracker.open(&mut ledger.table, slot, packet, frame))
        }
    }
}

/// The flow of a packet that is not tracked.
pub(super) fn pass_by(ledger: &mut Ledger, Arrival { packet, frame, hash, guess }: Arrival) -> Slot {
    let slot = ledger.flow_of(packet, hash, guess, frame);
    ledger.tracker.pass_by(&mut ledger.table, slot, frame.time);
    slot
}

#[inline(always)]
fn count<'a>(ledger: &'a mut Ledger, visits: &mut Visits, slot: Slot, arrival: Arrival, load: Load) -> &'a mut Flow {
    visits.note(&mut ledger.table[slot], slot, arrival);
    load.span.into_iter().flatten().for_each(|timestamp| ledger.table.cover(slot, timestamp));
    ledger.count(slot, arrival.packet, load.packets, load.bytes, arrival.frame)
}
