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
use flowcache_packet::{Frame, Packet, Part};

use crate::burst::ParsedBurst;
pub use excerpts::{Excerpt, Excerpts, Kind};
use excerpts::{Progress, Source};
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
    pub fn observe(&mut self, table: &Table, slot: Slot, packet: &Packet, frame: &Frame) {
        match packet.key.protocol() {
            _ if slot == SCRATCH || !packet.key.has_ports() || packet.part == Part::LaterFragment => {}
            TCP => self.observe_segment(table, slot, packet, frame),
            UDP => {
                let (source, progress) =
                    (Source { table, slot, packet, frame }, &mut self.states[slot as usize].progress);
                self.has_met_quic |= progress.take_datagram(source, &mut self.excerpts);
            }
            _ => {}
        }
    }

    /// Takes the packets at `places`, which the fast path has forwarded.
    #[inline(never)]
    pub fn observe_run(&mut self, table: &Table, burst: &ParsedBurst, frames: &[Frame], places: u64) {
        for index in bits(places & burst.tcp()) {
            self.observe_segment(table, burst.hint(index), &burst.outline(index), &frames[index]);
        }
        for index in bits(if self.has_met_quic { places & !burst.tcp() } else { 0 }) {
            let (slot, packet, frame) = (burst.hint(index), &burst.outline(index), &frames[index]);
            if excerpts::is_quic_initial(packet.payload(frame.bytes)) {
                self.states[slot as usize]
                    .progress
                    .take_datagram(Source { table, slot, packet, frame }, &mut self.excerpts);
            }
        }
    }

    #[inline(always)]
    fn observe_segment(&mut self, table: &Table, slot: Slot, packet: &Packet, frame: &Frame) {
        let (Some(segment), State { sequence, progress }) =
            (Segment::of(packet, frame), &mut self.states[slot as usize])
        else {
            return;
        };
        let follows_gap = sequence.take(segment);
        if packet.payload_len != 0 && !progress.is_done() {
            progress.take_segment(
                Source { table, slot, packet, frame },
                segment.first_byte(),
                follows_gap,
                &mut self.excerpts,
            );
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
