//! The slow path's shortcut, for plain TCP and UDP that opens or changes a connection under a verdict that is known.
//!
//! Most of the slow path's packets are of that kind. The shortcut leaves out every step that they do not need, and gives the
//! same result. It ends no flow, so the inspector and the classifier can see its packets later, with the fast path's.
//! `wire.rs` has the steps of a wire or a monitor, and `gateway.rs` those of a gateway.

mod gateway;
mod wire;

use flowcache_base::cpu::bits;
use flowcache_conntrack::{FlowRef, Slot, Tracker};
use flowcache_packet::protocol::TCP;
use flowcache_packet::{BURST, Frame, Packet};

use crate::accesses::Accesses;
use crate::arrival::Arrival;
use crate::burst::ParsedBurst;
use crate::counts::Counts;
use crate::firewall::Firewall;
use crate::flows::Flows;
use crate::labels::closes_connection;
use crate::tally::Tally;

/// The parts of an engine whose rules need neither accounts nor labels.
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
            Some(firewall) if firewall.gateway.is_none() => {
                self.take(flows, Some(firewall), index % BURST, packet, frame)
            }
            Some(firewall) => self.take_routed(flows, firewall, index % BURST, *packet, frame),
        }
    }

    /// Counts a tracked packet, for the flow cache and in its flow, and sets it aside for the inspector and the classifier.
    #[inline(always)]
    fn count(&mut self, flows: &mut Flows, found: FlowRef, index: usize, arrival: Arrival, is_accepted: bool) {
        let (Arrival { frame, packet, hint, .. }, FlowRef { slot, direction }, bit) = (arrival, found, 1 << index);
        let flow = &mut flows.table[slot];
        self.accesses.index = index;
        self.accesses.push(flow, found, arrival);
        let (is_flows_first, is_sides_first) = (flow.recent_packets() == 0, flow.may_be_first(direction));
        flow.last = frame.timestamp();
        flow.count(direction, packet, 1, frame.wire_len);
        let (is_closing, unseen) = (closes_connection(flow, packet), &mut self.tally.unseen);
        let is_wanted = is_accepted & (flow.sizes_wanted != 0) & ((packet.payload_len != 0) | is_closing);
        unseen.closing |= if is_closing { bit } else { 0 };
        unseen.unlabelled |= if is_wanted { bit } else { 0 };
        *match packet.key.protocol() {
            TCP => &mut unseen.segments,
            _ if is_flows_first => &mut unseen.first_datagrams,
            _ => &mut unseen.later_datagrams,
        } |= bit;
        self.tally.probe_hits &= if slot == hint { !0 } else { !bit };
        self.burst.set_hint(index, slot);
        if is_sides_first {
            let is_from_second = flow.is_from_second(direction);
            flows.reporter.note_in_port(slot, is_from_second, frame);
        }
    }
}

/// `None` if the flow's timer or record needs the slow path.
#[inline(always)]
fn make_ready(flows: &mut Flows, slot: Slot, frame: &Frame) -> Option<()> {
    if flows.table[slot].is_timer_due(frame.time) {
        flows.run_timer_if_silent(slot, frame.time);
    }
    let flow = &flows.table[slot];
    (flow.is_ready(frame.time) && frame.timestamp() >= flow.last).then_some(())
}
