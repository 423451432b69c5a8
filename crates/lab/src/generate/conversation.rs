//! One made-up flow between a client and a server, a packet at a time.

use fastrand::Rng;
use flowcache_packet::transport::{ACK, FIN, PSH, SYN};

use super::Blend;
use super::framer::{End, Segment, Tcp};

const SERVER_SUBNET: u8 = 0;
/// So many of the largest frames still fit the peer's window.
const LONGEST_RUN: u8 = 4;

/// The packet that comes next.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Request,
    Answer,
    Confirm,
    Data,
    Close,
    CloseToo,
    ConfirmClose,
    Over,
}

pub struct Conversation {
    number: u64,
    /// The client's and the server's next sequence number.
    sequences: [u32; 2],
    step: Step,
    is_tcp: bool,
    is_ipv6: bool,
    server_sent_last: bool,
    /// Packets of data in a row from that end.
    run: u8,
}

impl Conversation {
    pub fn new(number: u64, blend: &Blend, random: &mut Rng) -> Self {
        let (is_tcp, is_ipv6) = (random.f64() < blend.tcp, random.f64() < blend.ipv6);
        let sequences = [random.u32(..), random.u32(..)];
        Self { number, sequences, step: Step::Request, is_tcp, is_ipv6, server_sent_last: false, run: 0 }
    }

    pub fn is_open(&self) -> bool {
        self.step == Step::Data
    }

    pub fn is_over(&self) -> bool {
        self.step == Step::Over
    }

    /// Whether one end is waiting for the other, in the opening or the closing.
    pub fn owes_answer(&self) -> bool {
        matches!(self.step, Step::Answer | Step::Confirm | Step::CloseToo | Step::ConfirmClose)
    }

    /// For an open flow. UDP just falls silent.
    pub fn end(&mut self) {
        self.step = if self.is_tcp { Step::Close } else { Step::Over };
    }

    pub fn next_segment(&mut self, blend: &Blend, random: &mut Rng) -> Segment {
        let (from_server, flags, next) = match self.step {
            Step::Request => (false, SYN, Step::Answer),
            Step::Answer => (true, SYN | ACK, if self.is_tcp { Step::Confirm } else { Step::Data }),
            Step::Confirm => (false, ACK, Step::Data),
            Step::Data => self.next_data(random),
            Step::Close => (false, FIN | ACK, Step::CloseToo),
            Step::CloseToo => (true, FIN | ACK, Step::ConfirmClose),
            Step::ConfirmClose | Step::Over => (false, ACK, Step::Over),
        };
        self.step = next;
        let mut segment = self.header(from_server, flags);
        if !self.is_tcp || flags & PSH != 0 {
            segment = segment.filled_to(blend.size(random));
        }
        let sequence = &mut self.sequences[usize::from(from_server)];
        *sequence = sequence.wrapping_add(u32::from(segment.payload_len) + u32::from(flags & (SYN | FIN) != 0));
        segment
    }

    /// Either end sends. Half of the answers to data are bare acknowledgements.
    fn next_data(&mut self, random: &mut Rng) -> (bool, u8, Step) {
        let is_answer = self.run == LONGEST_RUN || random.bool();
        self.server_sent_last ^= is_answer;
        let is_bare = is_answer && self.run > 0 && random.bool();
        self.run = if is_answer { u8::from(!is_bare) } else { self.run + 1 };
        (self.server_sent_last, if is_bare { ACK } else { ACK | PSH }, Step::Data)
    }

    fn header(&self, from_server: bool, flags: u8) -> Segment {
        let ends = [End::client(self.number), End::server(SERVER_SUBNET, self.number)];
        let (sender, receiver) = (usize::from(from_server), usize::from(!from_server));
        let acknowledged = if flags & ACK != 0 { self.sequences[receiver] } else { 0 };
        let tcp = self.is_tcp.then_some(Tcp { flags, sequence: self.sequences[sender], acknowledged });
        Segment { from: ends[sender], to: ends[receiver], is_ipv6: self.is_ipv6, tcp, payload_len: 0 }
    }
}
