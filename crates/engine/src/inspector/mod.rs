//! What an engine notes of a flow for analysts: the health of TCP, and the bytes that may name its server.
//!
//! It changes no verdict, and keeps its state in an array beside the table. The slow path shows it each packet. The fast
//! path shows it a whole run afterwards, and of that only TCP unless there is QUIC about, so plain UDP pays nothing.

mod excerpts;
mod health;

use std::io;

use bytemuck::Zeroable;
use flowcache_base::cpu::{self, bits};
use flowcache_base::memory::Mapped;
use flowcache_conntrack::{SCRATCH, Slot, Table};
use flowcache_packet::protocol::{TCP, UDP};
use flowcache_packet::{Frame, Part};

use crate::burst::ParsedBurst;
use excerpts::Progress;
pub use excerpts::{Excerpt, Excerpts, Kind, Source};
pub use health::Health;
use health::{Segment, Sequence};

#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(32))]
struct State {
    sequence: Sequence,
    progress: Progress,
}

const _: () = assert!(size_of::<State>() == 32);

pub struct Inspector {
    states: Mapped<State>,
    pub excerpts: Excerpts,
    /// Once a flow has opened with a long header of QUIC, later UDP datagrams may hold the rest of a hello.
    has_met_quic: bool,
}

impl Inspector {
    pub fn new(slots: usize, is_lossless: bool) -> io::Result<Self> {
        Ok(Self { states: Mapped::zeroed(slots)?, excerpts: Excerpts::new(is_lossless), has_met_quic: false })
    }

    #[inline]
    pub fn begin_flow(&mut self, slot: Slot, next: Slot) {
        self.states[slot as usize] = State::zeroed();
        self.prefetch(next);
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: Slot) {
        cpu::prefetch_address(self.states.as_ptr().wrapping_add(slot as usize).cast());
    }

    /// Takes a packet of the slow path.
    #[inline]
    pub fn observe(&mut self, source: Source) {
        let Source { slot, packet, .. } = source;
        match packet.key.protocol() {
            _ if slot == SCRATCH || !packet.key.has_ports() || packet.part == Part::LaterFragment => {}
            TCP => self.observe_segment(&source),
            UDP => self.has_met_quic |= self.states[slot as usize].progress.take_datagram(source, &mut self.excerpts),
            _ => {}
        }
    }

    /// Takes the packets at `places`, which the fast path has forwarded.
    #[inline(never)]
    pub fn observe_run(&mut self, table: &Table, burst: &ParsedBurst, frames: &[Frame], places: u64) {
        // A translated reply has another key than its flow.
        let sender = |index, slot, flipped| match table.binding(slot) {
            None => flipped,
            Some(_) => table[slot].is_from_second(table.direction_of(slot, &burst.key(index), flipped)),
        };
        for index in bits(places & burst.tcp()) {
            let (slot, packet, frame) = (burst.hint(index), &burst.outline(index), &frames[index]);
            let is_from_second = sender(index, slot, packet.flipped);
            let is_steady = Segment::of(packet, frame, is_from_second).is_none_or(|segment| {
                let State { sequence, progress } = &mut self.states[slot as usize];
                (packet.payload_len == 0 || progress.is_done()) && sequence.take_in_order(segment)
            });
            if !is_steady {
                self.observe_segment(&Source { table, slot, is_from_second, packet: &burst.outline(index), frame });
            }
        }
        for index in bits(if self.has_met_quic { places & !burst.tcp() } else { 0 }) {
            let (slot, packet, frame) = (burst.hint(index), &burst.outline(index), &frames[index]);
            if excerpts::is_quic_initial(packet.payload(frame.bytes)) {
                let packet = &burst.outline(index);
                self.observe(Source {
                    table,
                    slot,
                    is_from_second: sender(index, slot, packet.flipped),
                    packet,
                    frame,
                });
            }
        }
    }

    #[inline(never)]
    fn observe_segment(&mut self, &source: &Source) {
        let Some(segment) = Segment::of(source.packet, source.frame, source.is_from_second) else { return };
        let State { sequence, progress } = &mut self.states[source.slot as usize];
        let follows_gap = !sequence.take_in_order(segment) && sequence.take(segment);
        if source.packet.payload_len != 0 && !progress.is_done() {
            progress.take_segment(source, segment.first_byte(), follows_gap, &mut self.excerpts);
        }
    }

    /// That of a TCP flow's current record. Its next one counts from zero.
    pub fn take_health(&mut self, slot: Slot) -> Health {
        let sequence = &mut self.states[slot as usize].sequence;
        let health = sequence.health();
        sequence.clear_counts();
        health
    }
}
