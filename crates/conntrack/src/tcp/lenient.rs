//! A monitor's view of TCP, which takes every segment at its word.
//!
//! A capture may repeat, reorder or miss any segment, or a whole direction. So the state only moves forward, and
//! connections on the same ports are told apart as Wireshark does it: by a SYN with another initial sequence number.
//! Each side's `end` holds the number after its SYN, once `max_window` is not 0.

use flowcache_packet::transport::{ACK, SYN};
use flowcache_packet::{Direction, Frame, Packet, Part, be32};

use super::connection::{CLOSED_FIRST, Tcp};
use super::state::{Kind, State};

/// What a monitor reads of a TCP header.
#[derive(Clone, Copy)]
pub struct Header {
    flags: u8,
    seq: u32,
    ack: u32,
}

impl Header {
    /// `None` unless enough of the header is in this frame.
    #[inline]
    pub fn of(packet: &Packet, frame: &Frame) -> Option<Self> {
        let bytes =
            packet.transport_bytes(frame.bytes).first_chunk::<14>().filter(|_| packet.part != Part::LaterFragment)?;
        Some(Self { flags: bytes[13], seq: be32(bytes, 4), ack: be32(bytes, 8) })
    }
}

impl Tcp {
    /// False, with nothing changed, for a SYN that starts another connection. `pass` counts a replay's loops.
    #[inline]
    pub(crate) fn track_leniently(
        &mut self,
        Header { flags, seq, ack }: Header,
        direction: Direction,
        pass: u16,
    ) -> bool {
        let (from, is_syn) = (direction as usize, flags & SYN != 0);
        let first = seq.wrapping_add(is_syn.into());
        let has_restarted = is_syn && self.first_number(from).is_some_and(|known| known != first);
        if flags & (SYN | ACK) == SYN && (has_restarted || self.is_stale(pass)) {
            return false;
        }
        if is_syn || self.first_number(from).is_none() {
            self.set_first_number(from, first);
        }
        if flags & ACK != 0 && self.first_number(from ^ 1).is_none() {
            self.set_first_number(from ^ 1, ack);
        }
        if self.state() == State::None {
            self.last.window = pass;
        }
        if let Some(kind) = Kind::of(flags) {
            // A server may accept a SYN that it refused before.
            let state = if has_restarted && self.state().is_closing() { State::None } else { self.state() };
            self.state = self.state_after(state, kind, from) as u8;
        }
        true
    }

    /// Whether any SYN is a new connection's: this one closed in an earlier pass over the same capture, or comes from a
    /// snapshot that holds no numbers.
    fn is_stale(&self, pass: u16) -> bool {
        let has_numbers = self.first_number(0).or(self.first_number(1)).is_some();
        (self.state().is_closing() && self.last.window != pass) || (self.state() != State::None && !has_numbers)
    }

    fn first_number(&self, side: usize) -> Option<u32> {
        (self.sides[side].max_window != 0).then_some(self.sides[side].end)
    }

    fn set_first_number(&mut self, side: usize, number: u32) {
        (self.sides[side].end, self.sides[side].max_window) = (number, 1);
    }

    fn state_after(&mut self, state: State, kind: Kind, from: usize) -> State {
        use State::*;
        let has_closed_first = self.flags[from] & CLOSED_FIRST != 0;
        match (kind, state) {
            (Kind::Rst, _) => Close,
            (Kind::Syn, None) => SynSent,
            (Kind::Syn, SynSent) if from == 1 => SimultaneousOpen,
            (Kind::SynAck, None | SynSent | SimultaneousOpen) => SynReceived,
            (Kind::Ack, None | SynSent | SimultaneousOpen | SynReceived) => Established,
            (Kind::Fin, _) if !state.is_closing() => {
                self.flags = [0; 2];
                self.flags[from] = CLOSED_FIRST;
                FinWait
            }
            (Kind::Ack, FinWait) if !has_closed_first => CloseWait,
            (Kind::Fin, FinWait | CloseWait) if !has_closed_first => LastAck,
            (Kind::Ack, LastAck) if has_closed_first => TimeWait,
            _ => state,
        }
    }
}
