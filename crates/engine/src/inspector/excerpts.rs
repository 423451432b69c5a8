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
/// What it costs to look at a payload that is not copied. In a known protocol, a hello may follow a greeting, as after STARTTLS.
const LOOK: u8 = BUDGET / 24;
/// The same while the protocol is unknown. Without its handshake, a connection may be seen from the middle of a message.
const LOOK_AFTER_HANDSHAKE: u8 = BUDGET / 4;
const LOOK_IN_MID_STREAM: u8 = BUDGET / 8;
/// A header, the longest name, and the question's type and class.
const DNS_QUESTION: usize = 12 + 255 + 4;
/// A shorter start of a stream may still become a hello or a request.
const TELLING: usize = 9;
/// DNS, and its two kinds for a LAN.
const DNS_PORTS: [u16; 3] = [53, 5353, 5355];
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

/// A flow, and which endpoint of its key sent a packet.
#[derive(Clone, Copy)]
pub struct Sender {
    pub slot: Slot,
    pub is_second: bool,
}

/// A packet's payload and its flow.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    table: &'a Table,
    sender: Sender,
    payload: &'a [u8],
    ports: [u16; 2],
    /// By the snap length.
    is_cut: bool,
}

impl<'a> Source<'a> {
    #[inline(always)]
    pub fn new(table: &'a Table, sender: Sender, packet: &Packet, frame: &Frame<'a>) -> Self {
        let (payload, ports) = (packet.payload(frame.bytes), [packet.key.port(false), packet.key.port(true)]);
        Self { table, sender, payload, ports, is_cut: payload.len() < packet.payload_len as usize }
    }

    #[inline(always)]
    fn is_on_dns_port(self) -> bool {
        DNS_PORTS.iter().fold(false, |any, port| any | (self.ports[0] == *port) | (self.ports[1] == *port))
    }

    #[inline]
    fn is_from_client(self) -> bool {
        let flow = &self.table[self.sender.slot];
        flow.direction_from(self.sender.is_second) == flow.client()
    }
}

/// Where a segment's payload lies in its stream.
#[derive(Clone, Copy)]
pub struct Place {
    /// The number of its first byte.
    pub seq: u32,
    pub follows_gap: bool,
    pub has_handshake: bool,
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

    #[inline(never)]
    pub fn take_segment(
        &mut self,
        source: Source,
        Place { seq, follows_gap, has_handshake }: Place,
        excerpts: &mut Excerpts,
    ) {
        let (payload, is_first, is_copying) = (source.payload, self.0 == 0, self.0 & COPYING != 0);
        match *payload {
            [22, 3, 0..=4, _, _, 2, _, high, low, ..] => {
                self.0 = 0;
                let len = payload.len().min(9 + usize::from(u16::from_be_bytes([high, low])));
                self.copy(source, Kind::ServerHello, &payload[..len], excerpts);
                self.0 = BUDGET;
            }
            [22, 3, 0..=4, _, _, 1, _, high, low, ref hello @ ..] => {
                let record = usize::from(u16::from_be_bytes([payload[3], payload[4]]));
                let len = usize::from(u16::from_be_bytes([high, low]));
                self.copy_start(source, seq, hello.len() >= len && record >= 4 + len, excerpts);
            }
            _ if is_copying && source.is_from_client() => self.copy(source, Kind::Stream(seq), payload, excerpts),
            [b'A'..=b'Z', ..] if is_http_request(payload) => {
                let is_whole = payload.ends_with(b"\r\n\r\n");
                self.copy_start(source, seq, is_whole, excerpts);
                // A hello may follow in a proxy's tunnel.
                if is_whole && !payload.starts_with(b"CONNECT") {
                    self.0 = BUDGET;
                }
            }
            // The message's length may have come by itself.
            [_, _, _, ..] if source.is_on_dns_port() => {
                self.copy_question(source, &payload[if is_first { 2 } else { 0 }..], excerpts)
            }
            _ if follows_gap && !source.is_cut && source.is_from_client() => {
                self.copy(source, Kind::Stream(seq), payload, excerpts);
                // All of a hello's segments may come backwards.
                self.0 |= if is_first { COPYING } else { 0 };
            }
            [22 | b'A'..=b'Z', ..] if payload.len() < TELLING && !source.is_cut && source.is_from_client() => {
                self.copy_start(source, seq, false, excerpts)
            }
            // Nothing that follows these can be read.
            [23, 3, 1..=3, ..] | [b'S', b'S', b'H', b'-', ..] if is_first => self.0 = BUDGET,
            [b'H', b'T', b'T', b'P', b'/', ..] if is_copying => self.0 = BUDGET,
            _ if source.table[source.sender.slot].app_proto != 0 => self.0 = self.spent() + LOOK,
            _ => self.0 = self.spent() + if has_handshake { LOOK_AFTER_HANDSHAKE } else { LOOK_IN_MID_STREAM },
        }
    }

    /// Says whether later datagrams may be of a QUIC handshake. Only the first and those count, since others may take the
    /// fast path and never come here.
    #[inline(always)]
    pub fn take_datagram(&mut self, source: Source, excerpts: &mut Excerpts) -> bool {
        let (payload, is_first) = (source.payload, self.0 == 0);
        if self.is_done() {
            return false;
        }
        if is_quic_initial(payload) && source.is_from_client() {
            self.copy(source, Kind::QuicInitial, payload, excerpts);
        } else if is_first && (source.is_on_dns_port() || is_plain_query(payload)) {
            self.copy_question(source, payload, excerpts);
        } else if is_first {
            self.0 = if is_quic_long_header(payload) { LOOK } else { BUDGET };
        }
        !self.is_done()
    }

    /// The client's next segments are copied too, if they can add to this one.
    fn copy_start(&mut self, source: Source, seq: u32, is_whole: bool, excerpts: &mut Excerpts) {
        self.copy(source, Kind::Start(seq), source.payload, excerpts);
        self.0 = self.spent() | if !is_whole && !source.is_cut && source.is_from_client() { COPYING } else { 0 };
    }

    fn copy_question(&mut self, source: Source, message: &[u8], excerpts: &mut Excerpts) {
        self.copy(source, Kind::Dns, &message[..message.len().min(DNS_QUESTION)], excerpts);
        self.0 = BUDGET;
    }

    #[inline(never)]
    fn copy(&mut self, source: Source, kind: Kind, bytes: &[u8], excerpts: &mut Excerpts) {
        let Source { table, sender: Sender { slot, .. }, .. } = source;
        let len = bytes.len().min(usize::from(BUDGET - self.spent()) * UNIT);
        self.0 += 1 + (len / UNIT) as u8;
        if len > 0 {
            let flow_id = table[slot].id(table.hash(&table[slot].key()));
            excerpts.push(Excerpt { flow_id, slot, kind, is_cut: source.is_cut, len: len as u16 }, &bytes[..len]);
        }
    }
}

/// A recursive query with one question, which is unmistakable on any port. NetBIOS's look alike, but for a label of 32 bytes.
#[inline]
fn is_plain_query(payload: &[u8]) -> bool {
    matches!(payload, [_, _, 1, 0 | 0x10 | 0x20 | 0x30, 0, 1, 0, 0, 0, 0, 0, 0 | 1, 1..=31, ..])
}

#[inline]
pub fn is_quic_long_header(payload: &[u8]) -> bool {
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
