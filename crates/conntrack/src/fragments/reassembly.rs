//! Holds fragments until their datagram is whole, by Linux's rules on overlap.
//!
//! Frames are copied into one ring of bytes in the order they come, and each links to the next of
//! its datagram. When the ring comes round to a frame whose datagram is still waiting, that
//! datagram is given up, so a flood of fragments costs no more memory.

use std::collections::VecDeque;
use std::ops::Range;

use flowcache_base::memory::{filled, touched};
use flowcache_packet::checksum::Sum;
use flowcache_packet::protocol::{
    AUTHENTICATION, DESTINATION_OPTIONS, FRAGMENT, HOP_BY_HOP, ICMPV6, NO_NEXT_HEADER, ROUTING, TCP, UDP,
};
use flowcache_packet::{DropCause, Frame, Nanos, Packet, Part};

use super::counts::FragmentCounts;
use super::datagrams::{Datagrams, Entry};

const MAX_DATAGRAM: u32 = 0xffff;
/// Room for the headers of a reassembled datagram as well as its data.
pub const LONGEST_DATAGRAM: usize = 1 << 17;
/// The largest datagram needs 120 at the smallest MTU in use.
const MAX_PIECES: u16 = 512;
/// How many pieces may be looked at in all to place those of one datagram that come out of order, or again: enough for 32
/// in any order. Its bytes earn more, enough for the largest datagram at the smallest MTU. That keeps tiny pieces cheap.
const FREE_SEARCH: u32 = 512;
const BYTES_PER_SEARCH: u32 = 8;
/// The ring has a piece for this many of its bytes.
const BYTES_PER_PIECE: usize = 512;

struct Piece {
    /// Without its bytes, which lie at `place`: a count of all bytes ever stored.
    frame: Frame<'static>,
    place: Range<u64>,
    /// What it holds of the fragmented data, and where that starts in the frame.
    data: Range<u32>,
    data_start: u32,
    /// Where the run of adjacent pieces that it extended begins.
    run_start: u32,
    next: Option<u64>,
}

/// The piece at offset 0, and where its IP header lies.
#[derive(Clone, Copy)]
struct Head {
    serial: u64,
    network: u32,
}

#[derive(Clone, Copy, Default)]
struct Waiting {
    /// The serial numbers of its oldest and newest piece.
    oldest: u64,
    newest: u64,
    head: Option<Head>,
    /// The furthest end so far, and whether a last fragment has fixed it.
    length: u32,
    has_last: bool,
    received: u32,
    /// Where its lowest piece starts, and where the run that holds its furthest does.
    lowest: u32,
    last_run: u32,
    searched: u32,
    /// Pieces that are linked in without their data.
    refused: u16,
    /// Whether it has pieces without and with ECN.
    ecn: [bool; 2],
    expires: Nanos,
    /// Under the first fragment's key, if that has come.
    totals: FragmentCounts,
}

struct Ring {
    bytes: Vec<u8>,
    pieces: VecDeque<Piece>,
    most_pieces: usize,
    /// The serial number of the front piece.
    front: u64,
    written: u64,
}

/// A datagram's fragments, as they leave the store.
pub struct Datagram<'a> {
    ring: &'a Ring,
    waiting: &'a Waiting,
}

pub struct Reassembly {
    ring: Ring,
    waiting: Datagrams<Waiting>,
}

impl Reassembly {
    pub fn new(memory: usize) -> Self {
        let (most_pieces, bytes) = (memory / BYTES_PER_PIECE, filled(0, memory).into());
        Self {
            ring: Ring { bytes, pieces: touched(most_pieces).into(), most_pieces, front: 0, written: 0 },
            waiting: Datagrams::new(most_pieces),
        }
    }

    /// Takes a fragment, and returns its datagram if that is now whole. An error refuses this
    /// fragment. Datagrams that are dropped with it, or to make room, go to `give_up`.
    pub fn add(
        &mut self,
        packet: &Packet,
        frame: &Frame,
        timeout: Nanos,
        mut give_up: impl FnMut(Datagram, DropCause),
    ) -> Result<Option<Datagram<'_>>, DropCause> {
        let id = self.waiting.id(packet, frame.in_port);
        let start = u32::from(packet.fragment.offset);
        let data = start..start + (packet.end - packet.fragment.start);
        if lacks_headers(packet, frame) == Some(true) {
            return Err(DropCause::FragmentShort);
        }
        if data.is_empty() || data.end > MAX_DATAGRAM || (packet.fragment.more && !data.end.is_multiple_of(8)) {
            if let Some(entry) = self.waiting.find(&id) {
                self.ring.abandon(entry, DropCause::Malformed, &mut give_up);
            }
            return Err(if packet.part == Part::FirstFragment && data.end < 8 {
                DropCause::FragmentShort
            } else {
                DropCause::Malformed
            });
        }
        // For IPv6, Linux drops only the fragment that disputes the length.
        let disputes =
            |entry: &mut Entry<Waiting>| frame.time < entry.value.expires && entry.value.disputes(packet, &data);
        if packet.key.is_ipv6() && self.waiting.find(&id).is_some_and(disputes) {
            return Err(DropCause::FragmentOverlap);
        }
        let place = self.ring.place_for(frame.bytes.len()).ok_or(DropCause::FragmentMemory)?;
        while self.ring.lacks_room_for(&place) {
            self.pop_front(frame.time, Some(DropCause::FragmentMemory), &mut give_up);
        }
        let (serial, mut run_start) = (self.ring.front + self.ring.pieces.len() as u64, None);
        if let Some(entry) = self.waiting.find(&id) {
            if frame.time >= entry.value.expires {
                self.ring.abandon(entry, DropCause::FragmentTimeout, &mut give_up);
            } else {
                let admitted = entry.value.admit(&mut self.ring, packet, frame, &data);
                if let Some(cause) = admitted.err().filter(|&cause| cause != DropCause::FragmentDuplicate) {
                    self.ring.abandon(entry, cause, &mut give_up);
                }
                run_start = Some(admitted?);
            }
        }
        let entry = match run_start {
            Some(_) => self.waiting.find(&id).ok_or(DropCause::FragmentMemory)?,
            None => self.waiting.push(id, Waiting::new(packet, frame, &data, serial, timeout)),
        };
        entry.is_live = !entry.value.receive(packet, frame, &data, serial);
        let (bare, data_start) = (Frame { bytes: &[], ..*frame }, packet.fragment.start);
        let piece = Piece { frame: bare, place, data, data_start, run_start: run_start.unwrap_or(start), next: None };
        self.ring.push(piece, frame.bytes);
        Ok((!entry.is_live).then_some(Datagram { ring: &self.ring, waiting: &entry.value }))
    }

    /// The datagram that a fragment belongs to, if that is still waiting.
    pub fn datagram_of(&mut self, packet: &Packet, frame: &Frame) -> Option<Datagram<'_>> {
        let id = self.waiting.id(packet, frame.in_port);
        self.waiting.find(&id).map(|entry| Datagram { ring: &self.ring, waiting: &entry.value })
    }

    /// Keeps a fragment that [`Self::add`] has just refused among its datagram's frames, for a caller that passes them all
    /// on. False if no such datagram waits any longer.
    pub fn keep_refused(
        &mut self,
        packet: &Packet,
        frame: &Frame,
        mut give_up: impl FnMut(Datagram, DropCause),
    ) -> bool {
        let id = self.waiting.id(packet, frame.in_port);
        let Some(place) = self.waiting.find(&id).and(self.ring.place_for(frame.bytes.len())) else { return false };
        while self.ring.lacks_room_for(&place) {
            self.pop_front(frame.time, Some(DropCause::FragmentMemory), &mut give_up);
        }
        let Some(entry) = self.waiting.find(&id) else { return false };
        if entry.value.refused == MAX_PIECES {
            self.ring.abandon(entry, DropCause::FragmentMemory, &mut give_up);
            return false;
        }
        entry.value.refused += 1;
        entry.value.link(&mut self.ring);
        let bare = Frame { bytes: &[], ..*frame };
        self.ring.push(Piece { frame: bare, place, data: 0..0, data_start: 0, run_start: !0, next: None }, frame.bytes);
        true
    }

    /// Clears up to `most` pieces that are done with or whose time is up. False once there are no more.
    pub fn expire(&mut self, now: Nanos, most: usize, mut give_up: impl FnMut(Datagram, DropCause)) -> bool {
        (0..most).all(|_| self.pop_front(now, None, &mut give_up))
    }

    /// Frees the oldest piece. If its datagram still has time, only when there is a `cause`.
    fn pop_front(
        &mut self,
        now: Nanos,
        cause: Option<DropCause>,
        give_up: &mut impl FnMut(Datagram, DropCause),
    ) -> bool {
        if self.ring.pieces.is_empty() {
            return false;
        }
        // Datagrams are in the order of their oldest pieces.
        if let Some(entry) = self.waiting.oldest().filter(|entry| entry.value.oldest == self.ring.front) {
            if entry.is_live {
                let is_late = now >= entry.value.expires;
                let Some(cause) = is_late.then_some(DropCause::FragmentTimeout).or(cause) else { return false };
                give_up(Datagram { ring: &self.ring, waiting: &entry.value }, cause);
            }
            self.waiting.drop_oldest();
        }
        self.ring.pieces.pop_front();
        self.ring.front += 1;
        true
    }
}

/// Whether a first IPv6 fragment ends before its transport header does. `None` if that does not apply.
fn lacks_headers(packet: &Packet, frame: &Frame) -> Option<bool> {
    let mut at =
        (packet.key.is_ipv6() && packet.part == Part::FirstFragment).then_some(packet.fragment.start as usize)?;
    let mut next = *frame.bytes.get(at - 8)?;
    let needed = loop {
        let unit = match next {
            HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS => 8,
            AUTHENTICATION => 4,
            NO_NEXT_HEADER => return None,
            TCP => break 20,
            UDP | ICMPV6 => break 8,
            _ => break 1,
        };
        if at + 8 > packet.end as usize {
            return Some(true);
        }
        let [following, length] = *frame.bytes.get(at..)?.first_chunk()?;
        (next, at) = (following, at + 8 + unit * usize::from(length));
    };
    Some(at + needed > packet.end as usize)
}

fn uses_ecn(packet: &Packet, frame: &Frame) -> bool {
    let bits = if packet.key.is_ipv6() { 0x30 } else { 0x03 };
    frame.bytes.get(packet.network as usize + 1).is_some_and(|byte| byte & bits != 0)
}

impl Waiting {
    #[inline]
    fn new(packet: &Packet, frame: &Frame, data: &Range<u32>, serial: u64, timeout: Nanos) -> Self {
        Self {
            oldest: serial,
            newest: serial,
            length: data.end,
            has_last: !packet.fragment.more,
            lowest: data.start,
            last_run: data.start,
            expires: frame.time.saturating_add(timeout),
            totals: FragmentCounts::new(packet, frame),
            ..Self::default()
        }
    }

    /// Takes the data of a piece that has been linked in. True if the datagram is now whole.
    #[inline]
    fn receive(&mut self, packet: &Packet, frame: &Frame, data: &Range<u32>, serial: u64) -> bool {
        self.ecn[usize::from(uses_ecn(packet, frame))] = true;
        self.received += data.end - data.start;
        if packet.part == Part::FirstFragment {
            self.head = Some(Head { serial, network: packet.network });
            (self.totals.key, self.totals.flipped) = (packet.key, packet.flipped);
        }
        self.has_last && self.received == self.length
    }

    /// Whether a fragment contradicts what is known of the datagram's length.
    fn disputes(&self, packet: &Packet, data: &Range<u32>) -> bool {
        (self.has_last && data.end > self.length) || (!packet.fragment.more && data.end < self.length)
    }

    /// Links in a further piece, and says where its run starts.
    fn admit(&mut self, ring: &mut Ring, packet: &Packet, frame: &Frame, data: &Range<u32>) -> Result<u32, DropCause> {
        if self.disputes(packet, data) {
            return Err(DropCause::FragmentOverlap);
        }
        if data.start < self.length && self.lowest < data.end {
            self.check_overlap(ring, packet, data)?;
        }
        let run_start = if data.start == self.length { self.last_run } else { data.start };
        if data.end > self.length {
            (self.length, self.last_run) = (data.end, run_start);
        }
        (self.lowest, self.has_last) = (self.lowest.min(data.start), self.has_last || !packet.fragment.more);
        if self.totals.packets == MAX_PIECES || !self.totals.add(frame) {
            return Err(DropCause::FragmentMemory);
        }
        self.link(ring);
        Ok(run_start)
    }

    /// Makes the ring's next piece its newest.
    fn link(&mut self, ring: &mut Ring) {
        let serial = ring.front + ring.pieces.len() as u64;
        ring.pieces[(self.newest - ring.front) as usize].next = Some(serial);
        self.newest = serial;
    }

    /// Linux lets a fragment repeat part of a run that came in order, and nothing else.
    fn check_overlap(&mut self, ring: &Ring, packet: &Packet, data: &Range<u32>) -> Result<(), DropCause> {
        self.searched += u32::from(self.totals.packets);
        if self.searched > FREE_SEARCH + self.received / BYTES_PER_SEARCH {
            return Err(DropCause::FragmentMemory);
        }
        let mut held = ring.chain(self.oldest);
        let Some(touched) = held.find(|piece| piece.data.start < data.end && data.start < piece.data.end) else {
            return Ok(());
        };
        // A run's later pieces came later.
        let run = held.filter(|piece| piece.run_start == touched.run_start);
        let is_inside = touched.run_start <= data.start && data.end <= run.last().unwrap_or(touched).data.end;
        // We could not pass on the news if a repeat were the first to say where the datagram ends.
        let is_repeat = is_inside && (packet.fragment.more || self.has_last);
        Err(if is_repeat { DropCause::FragmentDuplicate } else { DropCause::FragmentOverlap })
    }
}

impl Ring {
    /// The next `len` bytes that do not straddle the ring's end.
    fn place_for(&self, len: usize) -> Option<Range<u64>> {
        let (len, size) = (len as u64, self.bytes.len() as u64);
        let start = if self.written % size + len > size { self.written.next_multiple_of(size) } else { self.written };
        (len <= size).then_some(start..start + len)
    }

    fn lacks_room_for(&self, place: &Range<u64>) -> bool {
        let would_overwrite = |oldest: &Piece| place.end - oldest.place.start > self.bytes.len() as u64;
        self.pieces.len() == self.most_pieces || self.pieces.front().is_some_and(would_overwrite)
    }

    fn span(&self, place: &Range<u64>) -> Range<usize> {
        let start = (place.start % self.bytes.len() as u64) as usize;
        start..start + (place.end - place.start) as usize
    }

    fn push(&mut self, piece: Piece, bytes: &[u8]) {
        let span = self.span(&piece.place);
        self.bytes[span].copy_from_slice(bytes);
        self.written = piece.place.end;
        self.pieces.push_back(piece);
    }

    fn abandon(&self, entry: &mut Entry<Waiting>, cause: DropCause, give_up: &mut impl FnMut(Datagram, DropCause)) {
        entry.is_live = false;
        give_up(Datagram { ring: self, waiting: &entry.value }, cause);
    }

    fn piece(&self, serial: u64) -> &Piece {
        &self.pieces[(serial - self.front) as usize]
    }

    fn chain(&self, oldest: u64) -> impl Iterator<Item = &Piece> {
        std::iter::successors(Some(self.piece(oldest)), |piece| piece.next.map(|serial| self.piece(serial)))
    }

    fn frame(&self, piece: &Piece) -> Frame<'_> {
        Frame { bytes: &self.bytes[self.span(&piece.place)], ..piece.frame }
    }
}

impl Datagram<'_> {
    /// Its fragments, in the order they came.
    pub fn frames(&self) -> impl Iterator<Item = Frame<'_>> {
        self.ring.chain(self.waiting.oldest).map(|piece| self.ring.frame(piece))
    }

    pub fn has_first_fragment(&self) -> bool {
        self.waiting.head.is_some()
    }

    /// Their counts, under the first fragment's key if that has come.
    pub fn totals(&self) -> FragmentCounts {
        self.waiting.totals
    }

    /// The whole datagram as one frame, built in `buffer` and timed as `last` is. `None` if it is too long for IP, or
    /// only some of its pieces use ECN (RFC 3168).
    pub fn assemble<'a>(&self, buffer: &'a mut Vec<u8>, last: &Frame) -> Option<Frame<'a>> {
        let head = self.waiting.head.filter(|_| self.waiting.ecn != [true; 2])?;
        let piece = self.ring.piece(head.serial);
        let (first, data_start) = (self.ring.frame(piece), piece.data_start as usize);
        let (network, length) = (head.network as usize, self.waiting.length as usize);
        buffer.clear();
        buffer.extend_from_slice(&first.bytes[..first.bytes.len().min(data_start)]);
        let headers = if self.waiting.totals.key.is_ipv6() {
            unfragment_ipv6(buffer, network, length)?
        } else {
            unfragment_ipv4(buffer, network..data_start, length)?
        };
        let mut captured = if buffer.len() == headers { headers + length } else { buffer.len() };
        buffer.resize(headers + length, 0);
        for piece in self.ring.chain(self.waiting.oldest) {
            let data = self.ring.frame(piece).bytes.get(piece.data_start as usize..).unwrap_or_default();
            let (at, len) = (headers + piece.data.start as usize, data.len().min(piece.data.len()));
            buffer[at..at + len].copy_from_slice(&data[..len]);
            // After a piece that the snap length cut, nothing is known.
            if len < piece.data.len() {
                captured = captured.min(at + len);
            }
        }
        Some(Frame {
            bytes: &buffer[..captured],
            wire_len: buffer.len() as u32,
            time: last.time,
            skew: last.skew,
            ..first
        })
    }
}

/// Turns a first fragment's headers into those of the whole, and says how long they are.
fn unfragment_ipv4(headers: &mut [u8], ip: Range<usize>, length: usize) -> Option<usize> {
    let total = u16::try_from(ip.len() + length).ok()?;
    let header = &mut headers[ip.start..];
    header[2..4].copy_from_slice(&total.to_be_bytes());
    header[6] &= 0x40;
    header[10..12].fill(0);
    let checksum = Sum::default().with(header).field();
    header[10..12].copy_from_slice(&checksum);
    Some(ip.end)
}

/// The same for IPv6, whose headers end with the fragment header.
fn unfragment_ipv6(headers: &mut Vec<u8>, network: usize, length: usize) -> Option<usize> {
    let end = headers.len() - 8;
    let (mut link, mut at) = (network + 6, network + 40);
    while at < end {
        (link, at) = (at, at + if headers[link] == FRAGMENT { 8 } else { 8 + 8 * usize::from(headers[at + 1]) });
    }
    headers[link] = headers[end];
    headers.truncate(end);
    let payload = u16::try_from(end - network - 40 + length).ok()?;
    headers[network + 4..network + 6].copy_from_slice(&payload.to_be_bytes());
    Some(end)
}
