//! The packets that have been counted, and that the inspector and the classifier have yet to see.
//!
//! Neither changes a verdict at once, so each takes many packets in a loop of its own.

use flowcache_base::cpu::bits;
use flowcache_conntrack::{FlowRef, Status, Table};
use flowcache_packet::{Direction, Frame};

use crate::burst::ParsedBurst;
use crate::flows::Flows;
use crate::inspector::{Inspector, Sender};

/// A bit for each of a burst's plain packets, whose hint must be its flow's slot.
#[derive(Default)]
pub struct Unseen {
    /// By the inspector. A flow's later datagrams matter only if they may be of a QUIC handshake.
    pub segments: u64,
    pub first_datagrams: u64,
    pub later_datagrams: u64,
    /// By the classifier, and those of them that closed their connections.
    pub unlabelled: u64,
    pub closing: u64,
}

impl Unseen {
    /// Call it before any packet that may end a flow. What the class cache answers depends on what it was asked before, so
    /// the classifier sees only the packets that are `earlier`.
    #[inline(always)]
    pub fn show(&mut self, flows: &mut Flows, burst: &ParsedBurst, frames: &[Frame], earlier: u64) {
        let [segments, first, later] =
            [&mut self.segments, &mut self.first_datagrams, &mut self.later_datagrams].map(std::mem::take);
        if let Some(inspector) = &mut flows.reporter.inspector {
            if segments != 0 {
                show_segments(inspector, &mut flows.table, burst, frames, segments);
            }
            if first != 0 || (later != 0 && inspector.has_met_quic) {
                show_datagrams(inspector, &flows.table, burst, frames, [first, later]);
            }
        }
        if self.unlabelled & earlier != 0 {
            burst.upcoming.step();
            self.show_to_classifier(flows, burst, frames, earlier);
        }
    }

    #[inline(never)]
    fn show_to_classifier(&mut self, flows: &mut Flows, burst: &ParsedBurst, frames: &[Frame], earlier: u64) {
        let wanted = self.unlabelled & earlier;
        self.unlabelled &= !earlier;
        for index in bits(wanted) {
            let (slot, packet) = (burst.hint(index), &burst.outline(index));
            // The slow path may since have ended the flow, to make room for an earlier packet's.
            if let Some(direction) = direction(&flows.table, burst, index) {
                flows.show_to_classifier(
                    FlowRef { slot, direction },
                    packet,
                    &frames[index],
                    self.closing >> index & 1 == 1,
                );
            }
        }
    }
}

#[inline(never)]
fn show_segments(inspector: &mut Inspector, table: &mut Table, burst: &ParsedBurst, frames: &[Frame], among: u64) {
    let from_second = senders(table, burst, among);
    for index in bits(among) {
        let sender = Sender { slot: burst.hint(index), is_second: from_second >> index & 1 == 1 };
        inspector.observe_segment(
            table,
            sender,
            burst.tcp_numbers(index),
            &burst.outline(index).as_tcp(),
            &frames[index],
        );
    }
}

#[inline(never)]
fn show_datagrams(
    inspector: &mut Inspector,
    table: &Table,
    burst: &ParsedBurst,
    frames: &[Frame],
    [first, later]: [u64; 2],
) {
    // A flow's first packet bears its key.
    let from_second = burst.flipped() & first | senders(table, burst, later) & later;
    let mut among = first | if inspector.has_met_quic { later } else { 0 };
    while let Some(index) = bits(among).next() {
        let (packet, frame) = (&burst.outline(index), &frames[index]);
        let sender = Sender { slot: burst.hint(index), is_second: from_second >> index & 1 == 1 };
        inspector.observe_datagram(table, sender, packet, frame, first >> index & 1 == 1);
        among = (among | if inspector.has_met_quic { later } else { 0 }) & u64::MAX << index << 1;
    }
}

/// Which of these packets come from the second endpoints of their flows' keys.
#[inline(always)]
fn senders(table: &Table, burst: &ParsedBurst, among: u64) -> u64 {
    if !table.has_bindings() {
        return burst.flipped();
    }
    let is_second =
        |index| direction(table, burst, index).is_some_and(|way| table[burst.hint(index)].is_from_second(way));
    bits(among).fold(0, |mask, index| mask | u64::from(is_second(index)) << index)
}

/// `None` if the packet's slot no longer holds its flow. A translated reply has another key than its flow.
#[inline(always)]
fn direction(table: &Table, burst: &ParsedBurst, index: usize) -> Option<Direction> {
    let (slot, key, flipped) = (burst.hint(index), &burst.key(index), burst.outline(index).flipped);
    let flow = Some(&table[slot]).filter(|flow| flow.status.has(Status::OPEN))?;
    let by_tuple = table.binding(slot).and_then(|binding| binding.direction_of(flow, key, flipped));
    by_tuple.or_else(|| flow.has_key(key).then(|| flow.direction_from(flipped)))
}
