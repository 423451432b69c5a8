//! A packet's way when there are rules: checked, reassembled, tracked, judged and counted.

mod gate;
mod outbox;
mod reject;
mod renewal;

use std::sync::Arc;

pub use gate::Gate;
pub use outbox::{Ruling, Trace};

use flowcache_base::memory::touched;
use flowcache_conntrack::{Action, Judgement, SCRATCH, Slot, Table};
use flowcache_packet::{Frame, Keying, Nanos, Packet, Part, checksum};
use flowcache_rules::Judge;

use super::express::{self, Remembered, Run};
use super::fragments::{Datagram, Reassembly, Strays};
use super::ledger::Ledger;
use super::stages::Arrival;
use super::visits::Visits;
use super::{DropCause, Settings};
use gate::Load;
use outbox::Outbox;

/// Room for the headers of a reassembled datagram as well as its data.
const ASSEMBLY: usize = 1 << 17;

/// Tells which port a frame leaves by.
pub type Router = Arc<dyn Fn(&Frame) -> u8 + Send + Sync>;

#[derive(Clone, Default)]
pub struct FirewallSettings {
    /// Forward everything, and only record the verdicts.
    pub dry_run: bool,
    pub drops_non_ip: bool,
    /// Bytes for fragments that wait for the rest of their datagram.
    pub fragment_memory: usize,
    pub wants_traces: bool,
    /// Without it, a frame leaves by the other side of the wire.
    pub router: Option<Router>,
}

/// One worker's copy of a ruleset.
pub struct Rules {
    pub judge: Judge,
    /// For each rule, a number that means the same rule after a reload.
    pub numbers: Arc<[u32]>,
}

pub struct Firewall {
    pub(super) gate: Gate,
    reassembly: Reassembly,
    assembly: Vec<u8>,
    keying: Keying,
    /// The last slot whose memos a change of rules has lapsed.
    lapsed: Slot,
}

impl Firewall {
    pub(super) fn new(rules: Box<Rules>, settings: &Settings) -> Self {
        let memory = settings.firewall.fragment_memory;
        let outbox = Outbox::new(memory + ASSEMBLY, settings.firewall.wants_traces, settings.is_lossless);
        Self {
            gate: Gate { rules, outbox, rejecter: Default::default(), settings: settings.firewall.clone() },
            reassembly: Reassembly::new(memory),
            assembly: touched(ASSEMBLY),
            keying: settings.keying,
            lapsed: SCRATCH,
        }
    }

    pub(super) fn swap_rules(&mut self, rules: &mut Box<Rules>, table: &mut Table) {
        for _ in 0..rules.judge.generation().share_to_lapse(table.capacity()) {
            self.lapsed = self.lapsed % table.capacity() as Slot + 1;
            table[self.lapsed].lapse_memos();
        }
        rules.judge.take_over(&mut self.gate.rules.judge);
        std::mem::swap(&mut self.gate.rules, rules);
    }

    pub(super) fn is_dry_run(&self) -> bool {
        self.gate.settings.dry_run
    }

    /// Runs the express lane, unless every packet must meet early chains or be traced.
    #[inline(always)]
    pub(super) fn express(&mut self, ledger: &mut Ledger, visits: &mut Visits, mut run: Run) -> usize {
        let gate = &mut self.gate;
        if gate.rules.judge.has_early_chains() || gate.outbox.wants_traces() {
            return run.places.start;
        }
        loop {
            let (judge, lacks_memo) = (&mut gate.rules.judge, &mut false);
            run.places.start = match gate.settings.router.as_deref() {
                Some(out_port) => express::run(Remembered::by(judge, out_port, lacks_memo), ledger, visits, &run),
                None => express::run(
                    Remembered::by(judge, |frame: &Frame| frame.in_port ^ 1, lacks_memo),
                    ledger,
                    visits,
                    &run,
                ),
            };
            if !*lacks_memo || !gate.renew(&mut ledger.table, &run) {
                return run.places.start;
            }
        }
    }

    /// True if the frame is accepted now. The caller counts those, and all others are counted here.
    #[inline(always)]
    pub(super) fn handle(&mut self, ledger: &mut Ledger, visits: &mut Visits, arrival: Arrival) -> bool {
        let Arrival { packet, frame, .. } = arrival;
        if packet.part != Part::Whole
            || packet.fault.is_some()
            || packet.is_peculiar()
            || has_bad_header(ledger, packet, frame)
        {
            return self.handle_unusual(ledger, visits, arrival);
        }
        self.gate.pass(ledger, visits, arrival)
    }

    #[inline(never)]
    fn handle_unusual(&mut self, ledger: &mut Ledger, visits: &mut Visits, arrival: Arrival) -> bool {
        let only_fragment = arrival.packet.as_only_fragment();
        let arrival = Arrival { packet: only_fragment.as_ref().unwrap_or(arrival.packet), ..arrival };
        let Arrival { packet, frame, .. } = arrival;
        let ruling = match (packet.part, packet.fault) {
            (Part::None, None) => self.gate.judge_non_ip(frame, packet),
            (Part::None, Some(_)) => Ruling::refusal(DropCause::Malformed),
            (_, Some(fault)) if !fault.is_above_ip() => refuse(ledger, arrival, DropCause::Malformed),
            _ if has_bad_header(ledger, packet, frame) => refuse(ledger, arrival, DropCause::IpChecksum),
            (Part::Whole, _) => {
                self.gate.judge(ledger, visits, arrival, Load { packets: 1, bytes: frame.wire_len, span: None })
            }
            (Part::FirstFragment | Part::LaterFragment, _) => match self.hold(ledger, visits, arrival) {
                Ok(()) => return false,
                Err(cause) => refuse(ledger, arrival, cause),
            },
        };
        self.gate.settle(ledger, frame, packet, ruling)
    }

    /// Holds a fragment, and judges its datagram if that is now whole.
    fn hold(
        &mut self,
        ledger: &mut Ledger,
        visits: &mut Visits,
        Arrival { packet, frame, .. }: Arrival,
    ) -> Result<(), DropCause> {
        let (gate, keying) = (&mut self.gate, self.keying);
        let timeout = ledger.tracker.timeouts.of_fragments(packet.key.is_ipv6());
        let lose = |datagram: Datagram, cause| give_up(gate, ledger, &datagram, cause, keying);
        let Some(datagram) = self.reassembly.add(packet, frame, timeout, lose)? else { return Ok(()) };
        let Strays { packets, bytes, start, end, .. } = datagram.totals();
        if !gate.outbox.has_room(packets.into(), datagram.frames().map(|piece| piece.bytes.len()).sum()) {
            give_up(gate, ledger, &datagram, DropCause::FragmentMemory, keying);
            return Ok(());
        }
        let read = |whole| Some((whole, Packet::of_reassembled(&whole, datagram.frames(), keying)?));
        let whole = datagram.assemble(&mut self.assembly, frame).and_then(read);
        let Some((whole, packet)) = whole.filter(|(_, packet)| packet.part == Part::Whole) else {
            give_up(gate, ledger, &datagram, DropCause::Malformed, keying);
            return Ok(());
        };
        let arrival = Arrival::new(&whole, &packet, &ledger.table);
        let ruling = gate.judge(ledger, visits, arrival, Load { packets, bytes, span: Some([start, end]) });
        for piece in datagram.frames() {
            if gate.settle(ledger, &piece, &packet, ruling) {
                ledger.counts.accepted += 1;
                gate.release(piece, frame.number);
            }
        }
        Ok(())
    }

    /// Gives up on at most `most` fragments whose time is up. False once there are no more.
    #[inline]
    pub(super) fn expire(&mut self, ledger: &mut Ledger, now: Nanos, most: usize) -> bool {
        self.reassembly
            .expire(now, most, |datagram, cause| give_up(&mut self.gate, ledger, &datagram, cause, self.keying))
    }
}

#[inline(always)]
fn has_bad_header(ledger: &Ledger, packet: &Packet, frame: &Frame) -> bool {
    ledger.tracker.checksums && !checksum::ip_header_is_sound(packet, frame.bytes)
}

/// Counts a packet that is dropped before it comes to the rules.
fn refuse(ledger: &mut Ledger, arrival: Arrival, cause: DropCause) -> Ruling {
    let (Arrival { packet, frame, .. }, slot) = (arrival, gate::pass_by(ledger, arrival));
    ledger.count(slot, packet, 1, frame.wire_len, frame).judged(Action::Drop, None, 1, true);
    Ruling::refusal(cause)
}

fn give_up(gate: &mut Gate, ledger: &mut Ledger, datagram: &Datagram, cause: DropCause, keying: Keying) {
    let totals = datagram.totals();
    ledger.report_strays(totals, Judgement { action: Action::Drop, rule: None, dropped: totals.packets.into() });
    if !gate.outbox.wants_traces() {
        ledger.counts.drops[cause as usize] += u64::from(totals.packets);
        return;
    }
    for piece in datagram.frames() {
        gate.settle(ledger, &piece, &Packet::of(&piece, keying), Ruling::refusal(cause));
    }
}
