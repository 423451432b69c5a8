//! What an engine notes of a flow for analysts: the health of TCP, and the bytes that may name its server.
//!
//! It changes no verdict, and keeps its state in an array beside the table. It sees all of TCP, but of UDP only a
//! flow's first datagram and what may be a QUIC handshake.

mod excerpts;
mod health;

use std::io;

use bytemuck::Zeroable;
use flowcache_base::cpu;
use flowcache_base::memory::Mapped;
use flowcache_conntrack::{SCRATCH, Slot, Table};
use flowcache_packet::protocol::{TCP, UDP};
use flowcache_packet::transport::TcpNumbers;
use flowcache_packet::{Frame, Packet, Part};

use crate::app_proto::recognise;
pub use excerpts::{Excerpt, Excerpts, Kind, Sender};
use excerpts::{Place, Progress, Source};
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

    #[inline(always)]
    pub fn begin_flow(&mut self, slot: Slot, next: Slot) {
        self.states[slot as usize] = State::zeroed();
        self.prefetch(next);
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: Slot) {
        cpu::prefetch_address(self.states.as_ptr().wrapping_add(slot as usize).cast());
    }

    /// Takes any packet, which may be its flow's first.
    #[inline(never)]
    pub fn observe(&mut self, table: &mut Table, sender: Sender, packet: &Packet, frame: &Frame, is_first: bool) {
        match packet.key.protocol() {
            _ if sender.slot == SCRATCH || !packet.key.has_ports() || packet.part == Part::LaterFragment => {}
            TCP => {
                let Some(&tcp_flags) = frame.bytes.get(packet.transport as usize + 13) else { return };
                // The parser leaves out the flags of a header that is cut short.
                let packet = &Packet { tcp_flags, ..*packet };
                let numbers = TcpNumbers::of(packet, frame.bytes);
                numbers.into_iter().for_each(|numbers| self.observe_segment(table, sender, numbers, packet, frame));
            }
            UDP => self.observe_datagram(table, sender, packet, frame, is_first),
            _ => {}
        }
    }

    #[inline(always)]
    pub fn observe_datagram(&mut self, table: &Table, sender: Sender, packet: &Packet, frame: &Frame, is_first: bool) {
        if is_first || (self.has_met_quic && excerpts::is_quic_initial(packet.payload(frame.bytes))) {
            let progress = &mut self.states[sender.slot as usize].progress;
            self.has_met_quic |= progress.take_datagram(Source::new(table, sender, packet, frame), &mut self.excerpts);
        }
    }

    /// Whether one look at a merged frame tells all that its packets would, each by itself.
    pub fn takes_whole(&self, sender: Sender, packet: &Packet, frame: &Frame) -> bool {
        let State { mut sequence, progress } = self.states[sender.slot as usize];
        if packet.key.protocol() != TCP {
            // In a run of datagrams, QUIC's handshake comes first.
            return progress.is_done() || !excerpts::is_quic_long_header(packet.payload(frame.bytes));
        }
        let numbers = TcpNumbers::of(packet, frame.bytes).filter(|_| progress.is_done());
        numbers.is_some_and(|numbers| sequence.take_in_order(sender.is_second, numbers, packet.payload_len, true))
    }

    /// Takes a plain acknowledgement that is in order and has nothing to be read, as most are. False for any other, and then
    /// for the flow's later ones too, until that one has been [observed](Self::observe_segment).
    #[inline(always)]
    pub fn take_steady(&mut self, sender: Sender, numbers: TcpNumbers, len: u32) -> bool {
        let State { sequence, progress } = &mut self.states[sender.slot as usize];
        sequence.take_in_order(sender.is_second, numbers, len, (len == 0) | progress.is_done())
    }

    #[inline(always)]
    pub fn observe_segment(
        &mut self,
        table: &mut Table,
        sender: Sender,
        numbers: TcpNumbers,
        packet: &Packet,
        frame: &Frame,
    ) {
        let segment = Segment::new(numbers, packet, frame, sender.is_second);
        let State { sequence, progress } = &mut self.states[sender.slot as usize];
        let follows_gap = sequence.take(segment);
        if (packet.payload_len != 0) & !progress.is_done() {
            recognise(&mut table[sender.slot], packet, frame);
            let place = Place { seq: segment.first_byte(), follows_gap, has_handshake: sequence.has_handshake() };
            progress.take_segment(Source::new(table, sender, packet, frame), place, &mut self.excerpts);
        }
    }

    /// That of a TCP flow's current record. Its next one counts from zero.
    #[inline]
    pub fn take_health(&mut self, slot: Slot) -> Health {
        let sequence = &mut self.states[slot as usize].sequence;
        let health = sequence.health();
        sequence.clear_counts();
        health
    }
}
