//! SCTP tracking that gives the answers Linux gives.
//!
//! Each end picks a tag, and every packet to it must bear that tag. A second path of an association
//! shows no handshake, so heartbeats may open a connection and teach us its tags.
//!
//! Side 0 opened the connection and side 1 replies.

use bytemuck::{Pod, Zeroable};
use flowcache_packet::{Nanos, be16, be32};
use strum::VariantArray;

use crate::timeouts::Timeouts;

const DATA: u8 = 0;
const INIT: u8 = 1;
const INIT_ACK: u8 = 2;
const HEARTBEAT: u8 = 4;
const HEARTBEAT_ACK: u8 = 5;
const ABORT: u8 = 6;
const SHUTDOWN: u8 = 7;
const SHUTDOWN_ACK: u8 = 8;
const ERROR: u8 = 9;
const COOKIE_ECHO: u8 = 10;
const COOKIE_ACK: u8 = 11;
const SHUTDOWN_COMPLETE: u8 = 14;

const HEADER: usize = 12;

/// The numbers stand in snapshots.
#[derive(Clone, Copy, PartialEq, Eq, VariantArray)]
pub enum State {
    None,
    Closed,
    CookieWait,
    CookieEchoed,
    Established,
    ShutdownSent,
    ShutdownReceived,
    ShutdownAckSent,
    HeartbeatSent,
}

impl State {
    /// `None` if the chunk cannot come now.
    fn step(self, kind: u8, is_reply: bool) -> Option<Self> {
        use State::*;
        let is_control = matches!(kind, INIT | INIT_ACK | HEARTBEAT..=COOKIE_ACK | SHUTDOWN_COMPLETE);
        Some(match (kind, self, is_reply) {
            _ if !is_control => self,
            (HEARTBEAT, None | HeartbeatSent, _) | (HEARTBEAT_ACK, HeartbeatSent, false) => HeartbeatSent,
            (HEARTBEAT_ACK, HeartbeatSent, true) => Established,
            (_, None | HeartbeatSent, true) => return Option::None,
            (INIT, HeartbeatSent, _) | (INIT_ACK, Closed, true) => CookieWait,
            (SHUTDOWN_ACK, None | HeartbeatSent | ShutdownSent | ShutdownReceived, _) => ShutdownAckSent,
            (_, None | HeartbeatSent, _) | (ABORT, ..) => Closed,
            (COOKIE_ECHO, CookieWait, _) => CookieEchoed,
            (COOKIE_ACK, CookieEchoed, _) => Established,
            (SHUTDOWN, Established, false) => ShutdownSent,
            (SHUTDOWN, Established, true) => ShutdownReceived,
            (INIT, ShutdownSent | ShutdownReceived, false) => Closed,
            (ERROR, CookieEchoed, true) | (SHUTDOWN_COMPLETE, ShutdownAckSent, _) => Closed,
            _ => self,
        })
    }

    fn timeout(self, timeouts: &Timeouts) -> Nanos {
        let span = match self {
            Self::None | Self::Closed => timeouts.sctp_closed,
            Self::CookieWait => timeouts.sctp_cookie_wait,
            Self::CookieEchoed => timeouts.sctp_cookie_echoed,
            Self::Established => timeouts.sctp_established,
            Self::ShutdownSent => timeouts.sctp_shutdown_sent,
            Self::ShutdownReceived => timeouts.sctp_shutdown_recd,
            Self::ShutdownAckSent => timeouts.sctp_shutdown_ack_sent,
            Self::HeartbeatSent => timeouts.sctp_heartbeat_sent,
        };
        span.0
    }
}

#[derive(Clone, Copy)]
struct Chunk {
    kind: u8,
    /// The packet bears its sender's own tag, since the sender does not know its peer's.
    is_reflected: bool,
    /// For INIT and its answer, the tag that the sender has picked.
    picked: Option<u32>,
}

/// A packet whose chunks may stand together.
#[derive(Clone, Copy)]
pub(crate) struct Bundle<'a> {
    tag: u32,
    chunks: &'a [u8],
    /// The snap length hid some of it.
    is_cut: bool,
}

impl<'a> Bundle<'a> {
    pub fn read(bytes: &'a [u8], is_cut: bool, checksums: bool) -> Option<Self> {
        if is_cut {
            return Some(Self { tag: 0, chunks: &[], is_cut });
        }
        let (header, chunks) = bytes.split_first_chunk::<HEADER>()?;
        let bundle = Self { tag: be32(header, 4), chunks, is_cut };
        let is_alone = |kind| matches!(kind, INIT | INIT_ACK | SHUTDOWN_COMPLETE);
        let first = bundle.chunks().next()??.kind;
        let may_follow =
            |chunk: Chunk| !is_alone(first) && !is_alone(chunk.kind) && !matches!(chunk.kind, COOKIE_ECHO | COOKIE_ACK);
        let is_in_order = bundle.chunks().skip(1).all(|chunk| chunk.is_some_and(may_follow));
        let is_intact = || crc32c([&header[..8], &[0; 4], chunks]).to_le_bytes() == header[8..];
        (is_in_order && (!checksums || is_intact())).then_some(bundle)
    }

    /// A chunk without a length is `None`, and the last.
    fn chunks(self) -> impl Iterator<Item = Option<Chunk>> {
        let mut rest = self.chunks;
        std::iter::from_fn(move || {
            let header = rest.first_chunk::<4>()?;
            let (length, picked) = (usize::from(be16(header, 2)), rest.first_chunk::<20>().map(|init| be32(init, 4)));
            rest = rest.get(length.next_multiple_of(4)..).filter(|_| length != 0).unwrap_or_default();
            Some((length != 0).then_some(Chunk { kind: header[0], is_reflected: header[1] & 1 != 0, picked }))
        })
    }

    fn has(self, kinds: &[u8]) -> bool {
        self.chunks().flatten().any(|chunk| kinds.contains(&chunk.kind))
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Sctp {
    /// The tag that each side's packets must bear; 0 while it is unknown.
    pub tags: [u32; 2],
    pub state: u8,
    /// A bit for each side that has sent an INIT in this handshake.
    pub inits: u8,
    /// The bit of the side whose last heartbeat bore a strange tag.
    pub stranger: u8,
    /// Not 0 once the snap length has hidden a chunk. From then on every packet is taken on trust.
    pub is_blind: u8,
}

/// A valid packet's effect.
pub(crate) struct Effect {
    /// `None` if the connection's expiry stays.
    pub timeout: Option<Nanos>,
    pub assures: bool,
}

impl Sctp {
    /// The connection that a first packet opens. That packet then goes to [`Self::track`].
    pub(crate) fn open(bundle: Bundle) -> Option<Self> {
        let mut sctp = Self::zeroed();
        for chunk in bundle.chunks().flatten() {
            match chunk.kind {
                INIT => sctp.tags[1] = chunk.picked?,
                HEARTBEAT => sctp.tags[0] = bundle.tag,
                // The answer to a packet from nowhere reflects its tag.
                SHUTDOWN_ACK => sctp.tags[1] = bundle.tag,
                INIT_ACK | HEARTBEAT_ACK | SHUTDOWN | ERROR | COOKIE_ECHO => {}
                _ => return None,
            }
        }
        Some(sctp)
    }

    /// `None` if the packet is invalid.
    pub(crate) fn track(&mut self, bundle: Bundle, is_reply: bool, timeouts: &Timeouts) -> Option<Effect> {
        self.is_blind |= u8::from(bundle.is_cut);
        if self.is_blind != 0 {
            return Some(Effect { timeout: Some(timeouts.sctp_established.0), assures: is_reply });
        }
        let from = usize::from(is_reply);
        let own_rules = [INIT, HEARTBEAT, HEARTBEAT_ACK, ABORT, SHUTDOWN_ACK, COOKIE_ECHO, SHUTDOWN_COMPLETE];
        if bundle.tag != self.tags[from] && !bundle.has(&own_rules) {
            return None;
        }
        let (mut refreshes, mut assures) = (true, false);
        for chunk in bundle.chunks().flatten() {
            if !self.accepts_tag(bundle.tag, chunk, from) {
                if !refreshes || bundle.has(&[DATA]) {
                    return None;
                }
                refreshes = self.take_strange_tag(bundle.tag, chunk, from)?;
                if !refreshes {
                    continue;
                }
            }
            let old = self.state();
            let new = old.step(chunk.kind, is_reply)?;
            self.follow_handshake(chunk, from)?;
            // Or a client that keeps trying would hold its entry for ever.
            refreshes &= !(chunk.kind == INIT && old == State::Closed);
            assures |= new == State::Established;
            self.state = new as u8;
        }
        Some(Effect { timeout: refreshes.then(|| self.state().timeout(timeouts)), assures })
    }

    pub fn state(&self) -> State {
        State::VARIANTS[usize::from(self.state)]
    }

    /// The rules of RFC 9260, section 8.5.1. A heartbeat supplies a tag that is unknown.
    fn accepts_tag(&mut self, tag: u32, chunk: Chunk, from: usize) -> bool {
        let expected = self.tags[from];
        match chunk.kind {
            INIT => return tag == 0,
            ABORT | SHUTDOWN_COMPLETE => return tag == self.tags[from ^ usize::from(chunk.is_reflected)],
            COOKIE_ECHO => return tag == expected,
            HEARTBEAT | HEARTBEAT_ACK if expected == 0 => self.tags[from] = tag,
            HEARTBEAT | HEARTBEAT_ACK if tag == expected => self.stranger = 0,
            HEARTBEAT | HEARTBEAT_ACK => return false,
            _ => {}
        }
        true
    }

    /// A heartbeat with a strange tag passes but changes nothing. If the peer answers it, a new
    /// association has the ports, and we take its tag: then this is true.
    fn take_strange_tag(&mut self, tag: u32, chunk: Chunk, from: usize) -> Option<bool> {
        match chunk.kind {
            HEARTBEAT => self.stranger = 1 << from,
            HEARTBEAT_ACK if self.stranger == 1 << (from ^ 1) => {
                (self.stranger, self.tags[from], self.tags[from ^ 1]) = (0, tag, 0);
            }
            _ => return None,
        }
        Some(chunk.kind == HEARTBEAT_ACK)
    }

    /// Learns the tags. An answer may change one only if it answers the one INIT that is open.
    fn follow_handshake(&mut self, chunk: Chunk, from: usize) -> Option<()> {
        let (own, peer, known) = (1 << from, 1 << (from ^ 1), self.tags[from ^ 1]);
        match chunk.kind {
            INIT if chunk.picked? != known || self.state() == State::None => {
                self.inits = if self.inits == own | peer { own } else { self.inits | own };
            }
            INIT_ACK if chunk.picked? != known => {
                let is_free = if self.inits & peer == 0 { known == 0 } else { self.inits == peer };
                is_free.then_some(())?;
            }
            COOKIE_ACK => {
                self.inits = 0;
                return Some(());
            }
            _ => return Some(()),
        }
        self.tags[from ^ 1] = chunk.picked?;
        Some(())
    }
}

fn crc32c(parts: [&[u8]; 3]) -> u32 {
    const TABLE: [u32; 256] = {
        let (mut table, mut step) = ([0; 256], 0);
        while step < 256 * 8 {
            let crc = if step % 8 == 0 { step as u32 / 8 } else { table[step / 8] };
            table[step / 8] = (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78);
            step += 1;
        }
        table
    };
    !parts.into_iter().flatten().fold(!0, |crc, &byte| crc >> 8 ^ TABLE[usize::from(crc as u8 ^ byte)])
}
