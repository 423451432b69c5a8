//! Copies the few payloads that may name a flow's server, for another thread to parse.
//!
//! Only a payload's first bytes are tested here. Each flow has a budget, which looking and copying both use up.

use bytemuck::Zeroable;
use flowcache_base::memory::touched;
use flowcache_classify::is_http_request;
use flowcache_conntrack::{Slot, Table};
use flowcache_packet::{Frame, Packet};

/// A copy costs a unit, and one more for each `UNIT` bytes. So a flow gives at most 12 KiB.
const BUDGET: u8 = 96;
const UNIT: usize = 128;
/// What it costs to look at a payload that is not copied. A hello may follow a greeting, as after STARTTLS.
const LOOK: u8 = 4;
/// A header, the longest name, and the question's type and class.
const DNS_QUESTION: usize = 12 + 255 + 4;
/// A shorter start of a stream may still become anything.
const TELLING: usize = 9;
const DNS_PORT: u16 = 53;
/// For one burst.
const MOST_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The start of a TLS hello or an HTTP request, at this sequence number.
    Start(u32),
    /// Another part of what that side sends.
    Stream(u32),
    ServerHello,
    QuicInitial,
    Dns,
}

#[derive(Clone, Copy, Debug)]
pub struct Excerpt {
    /// As in the flow's records.
    pub flow_id: u64,
    pub slot: Slot,
    pub kind: Kind,
    /// Whether the snap length has cut it.
    pub is_cut: bool,
    len: u16,
}

/// A queue of excerpts and their bytes. Only a lossless one allocates after `new`.
#[derive(Default)]
pub struct Excerpts {
    list: Vec<Excerpt>,
    bytes: Vec<u8>,
    may_grow: bool,
    /// How many have found no room.
    pub lost: u64,
}

impl Excerpts {
    pub(super) fn new(is_lossless: bool) -> Self {
        Self::with_room(MOST_BYTES, is_lossless)
    }

    pub fn with_room(bytes: usize, may_grow: bool) -> Self {
        Self { list: touched(bytes / 64), bytes: touched(bytes), may_grow, lost: 0 }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub fn has_room(&self, len: usize) -> bool {
        self.may_grow || (self.list.len() < self.list.capacity() && self.bytes.len() + len <= self.bytes.capacity())
    }

    pub fn push(&mut self, excerpt: Excerpt, bytes: &[u8]) {
        if !self.has_room(bytes.len()) {
            return self.lost += 1;
        }
        self.list.push(excerpt);
        self.bytes.extend_from_slice(bytes);
    }

    pub fn iter(&self) -> impl Iterator<Item = (Excerpt, &[u8])> {
        let mut rest = &self.bytes[..];
        self.list.iter().map(move |&excerpt| (excerpt, rest.split_off(..excerpt.len.into()).unwrap_or_default()))
    }

    pub fn clear(&mut self) {
        self.list.clear();
        self.bytes.clear();
    }
}

/// A packet and its flow.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub table: &'a Table,
    pub slot: Slot,
    /// Which of the flow's endpoints sent it.
    pub is_from_second: bool,
    pub packet: &'a Packet,
    pub frame: &'a Frame<'a>,
}

impl<'a> Source<'a> {
    #[inline]
    fn payload(self) -> &'a [u8] {
        self.packet.payload(self.frame.bytes)
    }

    #[inline]
    fn is_on_dns_port(self) -> bool {
        self.packet.key.port(false) == DNS_PORT || self.packet.key.port(true) == DNS_PORT
    }

    fn is_from_client(self) -> bool {
        let flow = &self.table[self.slot];
        flow.direction_from(self.is_from_second) == flow.client()
    }
}

/// The budget that a flow has spent, under a bit that says whether its client's stream is being copied.
#[derive(Clone, Copy, Zeroable)]
pub struct Progress(u8);

const COPYING: u8 = 0x80;

impl Progress {
    #[inline(always)]
    pub fn is_done(self) -> bool {
        self.spent() >= BUDGET
    }

    #[inline(always)]
    fn spent(self) -> u8 {
        self.0 & !COPYING
    }

    /// `seq` is the number of the payload's first byte.
    #[inline(never)]
    pub fn take_segment(&mut self, source: Source, seq: u32, follows_gap: bool, excerpts: &mut Excerpts) {
        let (payload, is_first, is_from_client) = (source.payload(), self.0 == 0, source.is_from_client());
        let is_hello = matches!(payload, [22, 3, 0..=4, _, _, 1, ..]);
        if let &[22, 3, 0..=4, _, _, 2, _, high, low, ..] = payload {
            self.0 = 0;
            let len = payload.len().min(9 + usize::from(u16::from_be_bytes([high, low])));
            self.copy(source, Kind::ServerHello, &payload[..len], excerpts);
            self.0 = BUDGET;
        } else if self.0 & COPYING != 0 && is_from_client {
            self.copy(source, Kind::Stream(seq), payload, excerpts);
        } else if is_hello || is_http_request(payload) {
            self.copy(source, Kind::Start(seq), payload, excerpts);
            self.0 |= if is_from_client { COPYING } else { 0 };
        } else if source.is_on_dns_port() && payload.len() > 2 {
            // The message's length may have come by itself.
            self.copy_question(source, &payload[if is_first { 2 } else { 0 }..], excerpts);
        } else if is_from_client && follows_gap {
            self.copy(source, Kind::Stream(seq), payload, excerpts);
        } else if is_from_client && is_first && payload.len() < TELLING && !source.is_on_dns_port() {
            self.copy(source, Kind::Start(seq), payload, excerpts);
            self.0 |= COPYING;
        } else {
            let is_answered = self.0 & COPYING != 0 && payload.starts_with(b"HTTP/");
            self.0 = if is_answered { BUDGET } else { self.spent() + LOOK };
        }
    }

    /// Says whether the datagram may be of a QUIC handshake.
    #[inline]
    pub fn take_datagram(&mut self, source: Source, excerpts: &mut Excerpts) -> bool {
        let payload = source.payload();
        if self.is_done() || payload.is_empty() {
            return false;
        }
        if is_quic_initial(payload) && source.is_from_client() {
            self.copy(source, Kind::QuicInitial, payload, excerpts);
        } else if source.is_on_dns_port() {
            self.copy_question(source, payload, excerpts);
        } else if !is_quic_long_header(payload) && self.0 == 0 {
            self.0 = BUDGET;
        }
        !self.is_done()
    }

    fn copy_question(&mut self, source: Source, message: &[u8], excerpts: &mut Excerpts) {
        self.copy(source, Kind::Dns, &message[..message.len().min(DNS_QUESTION)], excerpts);
        self.0 = BUDGET;
    }

    #[inline(never)]
    fn copy(&mut self, source: Source, kind: Kind, bytes: &[u8], excerpts: &mut Excerpts) {
        let Source { table, slot, packet, .. } = source;
        let len = bytes.len().min(usize::from(BUDGET - self.spent()) * UNIT);
        self.0 += 1 + (len / UNIT) as u8;
        if len > 0 {
            let flow_id = table[slot].id(table.hash(&table[slot].key()));
            let is_cut = source.payload().len() < packet.payload_len as usize;
            excerpts.push(Excerpt { flow_id, slot, kind, is_cut, len: len as u16 }, &bytes[..len]);
        }
    }
}

#[inline]
fn is_quic_long_header(payload: &[u8]) -> bool {
    matches!(
        payload,
        [0x80..=0xff, 0, 0, 0, 1, ..] | [0x80..=0xff, 0x6b, 0x33, 0x43, 0xcf, ..] | [0xc0..=0xff, 0xff, 0, 0, ..]
    )
}

/// Version 2 numbers its types of packet differently.
#[inline]
pub fn is_quic_initial(payload: &[u8]) -> bool {
    is_quic_long_header(payload) && payload[0] >> 4 & 3 == u8::from(payload[1] == 0x6b)
}
