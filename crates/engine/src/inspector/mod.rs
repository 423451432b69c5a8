//! What an engine notes of a flow for analysts: the health of TCP, and the bytes that may name its server.
//!
//! It changes no verdict, and keeps its state in an array beside the table. The slow path shows it each packet. The fast
//! path shows it a whole run afterwards, and of that only TCP unless there is QUIC about, so plain UDP pays nothing.

mod excerpts;
mod health;

use std::io;

use bytemuck::Zeroable;
use flowcache_base::cpu;
use flowcache_base::memory::Mapped;
use flowcache_conntrack::{SCRATCH, Slot, Table};
use flowcache_packet::protocol::{TCP, UDP};
use flowcache_packet::{Frame, Packet, Part};

use crate::app_proto::recognise;
pub use excerpts::{Excerpt, Excerpts, Kind, Sender, is_quic_initial};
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
    pub has_met_quic: bool,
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

    /// Takes any packet.
    #[inline]
    pub fn observe(&mut self, table: &mut Table, sender: Sender, packet: &Packet, frame: &Frame) {
        match packet.key.protocol() {
            _ if sender.slot == SCRATCH || !packet.key.has_ports() || packet.part == Part::LaterFragment => {}
            TCP => self.observe_segment(table, sender, packet, frame),
            UDP => {
                let (progress, source) =
                    (&mut self.states[sender.slot as usize].progress, Source { table, sender, packet, frame });
                self.has_met_quic |= progress.take_datagram(source, &mut self.excerpts);
            }
            _ => {}
        }
    }

    /// Whether one look at a merged frame tells all that its packets would, each by itself.
    pub fn takes_whole(&self, sender: Sender, packet: &Packet, frame: &Frame) -> bool {
        let State { mut sequence, progress } = self.states[sender.slot as usize];
        if packet.key.protocol() != TCP {
            // In a run of datagrams, QUIC's handshake comes first.
            return progress.is_done() || !excerpts::is_quic_long_header(packet.payload(frame.bytes));
        }
        let segment = Segment::of(packet, frame, sender.is_second);
        progress.is_done() && segment.is_some_and(|segment| sequence.take_in_order(segment))
    }

    /// Takes a TCP segment that is in order and has nothing to be read, as nearly all are. False for any other.
    #[inline(always)]
    pub fn take_steady(&mut self, sender: Sender, packet: &Packet, frame: &Frame) -> bool {
        Segment::of(packet, frame, sender.is_second).is_none_or(|segment| {
            let State { sequence, progress } = &mut self.states[sender.slot as usize];
            ((packet.payload_len == 0) | progress.is_done()) && sequence.take_in_order(segment)
        })
    }

    #[inline(never)]
    fn observe_segment(&mut self, table: &mut Table, sender: Sender, packet: &Packet, frame: &Frame) {
        let Some(segment) = Segment::of(packet, frame, sender.is_second) else { return };
        let State { sequence, progress } = &mut self.states[sender.slot as usize];
        let follows_gap = !sequence.take_in_order(segment) && sequence.take(segment);
        if packet.payload_len == 0 || progress.is_done() {
            return;
        }
        if progress.is_early() {
            recognise(&mut table[sender.slot], packet, frame);
        }
        let source = Source { table, sender, packet, frame };
        progress.take_segment(source, segment.first_byte(), follows_gap, &mut self.excerpts);
    }

    /// That of a TCP flow's current record. Its next one counts from zero.
    pub fn take_health(&mut self, slot: Slot) -> Health {
        let sequence = &mut self.states[slot as usize].sequence;
        let health = sequence.health();
        sequence.clear_counts();
        health
    }
}
