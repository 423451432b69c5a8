//! Connection tracking: what a packet is to its flow, and how long the flow lasts after it.
//!
//! A firewall [tracks](Tracker::track) as Linux does. A monitor only [follows](Tracker::follow):
//! it takes every packet at its word, since captures lose packets and whole directions.

use flowcache_packet::protocol::{GRE, ICMP, ICMPV6, NO_NEXT_HEADER, SCTP, TCP, UDP};
use flowcache_packet::transport::SYN;
use flowcache_packet::{Fault, Frame, Nanos, Packet, SECOND, checksum, icmp};
use flowcache_rules::CtState;

use super::sctp::{Bundle, Sctp};
use super::tcp::{Header, Outcome, Segment, Standing, State, Tcp};
use super::{Slot, Status, Table, Timeouts, is_from_server};

/// An answered UDP connection that is older than this is a stream.
const STREAM_AGE: Nanos = 2 * SECOND;

#[derive(Clone)]
pub struct Tracker {
    pub timeouts: Timeouts,
    /// Whether an ACK may open a TCP connection whose handshake we did not see.
    pub pickup: bool,
    pub checksums: bool,
}

/// What a packet is to its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seen {
    pub state: CtState,
    pub is_reply: bool,
    /// It opened the connection, which must be [forgotten](Tracker::forget) if it is dropped.
    pub is_first: bool,
}

impl Seen {
    pub const fn outside(state: CtState) -> Self {
        Self { state, is_reply: false, is_first: false }
    }
}

const INVALID: Seen = Seen::outside(CtState::Invalid);

impl Tracker {
    /// Readies a new flow for [`Self::follow`], given the sender of its first packet.
    #[inline]
    pub fn start_following(&self, table: &mut Table, slot: Slot, sender_is_second: bool, now: Nanos) {
        connect(table, slot, table[slot].key().protocol(), sender_is_second, now);
    }

    /// False if the packet starts a new connection on the flow's ports. A fragment may have no TCP `header`.
    #[inline(always)]
    pub fn follow(
        &self,
        table: &mut Table,
        slot: Slot,
        packet: &Packet,
        header: Option<Header>,
        frame: &Frame,
    ) -> bool {
        let flow = &mut table[slot];
        let is_reply = packet.flipped != flow.status.has(Status::ORIGIN_IS_SECOND);
        if packet.key.protocol() != TCP {
            self.refresh_datagram(table, slot, packet.key.protocol(), is_reply, frame.time);
            return true;
        }
        let before = flow.tcp_state();
        if header.is_some_and(|header| !flow.detail::<Tcp>().follow(header, is_reply, frame.pass)) {
            return false;
        }
        // A handshake that comes late settles what the ports only suggested.
        if packet.tcp_flags & !(flow.tcp_flags[0] | flow.tcp_flags[1]) & SYN != 0 {
            flow.status.set(Status::CLIENT_IS_SECOND, packet.flipped != is_from_server(packet));
        }
        let (state, replied) = (flow.tcp_state(), is_reply | flow.status.has(Status::REPLIED));
        flow.status.set(Status::REPLIED, replied);
        flow.status.set(Status::ASSURED, replied & (state == State::Established));
        let timeout =
            self.timeouts.of_followed_tcp(state, replied, state == State::Established && before != State::None);
        table.set_expiry(slot, frame.time.saturating_add(timeout));
        true
    }

    /// `None` if the packet starts a new connection on the flow's ports.
    #[inline(always)]
    pub fn track(&self, table: &mut Table, slot: Slot, packet: &Packet, frame: &Frame) -> Option<Seen> {
        let status = table[slot].status;
        if !self.is_sound(packet, frame) {
            self.pass_by(table, slot, frame.time);
            return Some(INVALID);
        }
        if !status.has(Status::TRACKED) {
            return Some(self.open(table, slot, packet, frame));
        }
        let is_reply = packet.flipped != status.has(Status::ORIGIN_IS_SECOND);
        if packet.key.protocol() == TCP {
            let Some(segment) = Segment::read(packet, frame.bytes) else { return Some(INVALID) };
            return self.track_tcp(table, slot, &segment, is_reply, frame.time);
        }
        if packet.key.protocol() == SCTP {
            return Some(self.track_sctp(table, slot, packet, frame));
        }
        self.refresh_datagram(table, slot, packet.key.protocol(), is_reply, frame.time);
        Some(within(status, is_reply))
    }

    #[inline(always)]
    fn is_sound(&self, packet: &Packet, frame: &Frame) -> bool {
        // A snap length that leaves the ports leaves enough.
        let is_readable = packet.fault.is_none_or(|fault| fault == Fault::Snapped && packet.key.has_ports());
        is_readable && (!self.checksums || checksum::transport_is_sound(packet, frame.bytes))
    }

    /// For a packet that is part of no connection. It keeps alive only a flow that has none.
    pub fn pass_by(&self, table: &mut Table, slot: Slot, now: Nanos) {
        if !table[slot].status.has(Status::TRACKED) {
            table.set_expiry(slot, now.saturating_add(self.timeouts.untracked.0));
        }
    }

    /// Ends the flow's connection. The flow goes on counting.
    pub fn forget(&self, table: &mut Table, slot: Slot, now: Nanos) {
        table[slot].status.set(Status::CONNECTION, false);
        table.set_expiry(slot, now.saturating_add(self.timeouts.untracked.0));
    }

    /// Takes note that we have reset the flow's TCP connection.
    pub fn note_reset(&self, table: &mut Table, slot: Slot, now: Nanos) {
        if table[slot].status.has(Status::TRACKED) {
            table[slot].detail::<Tcp>().abort();
            table.set_expiry(slot, now.saturating_add(self.timeouts.of_tcp(State::Close)));
        }
    }

    /// Brings the flow's age up to date, and says when to do so again.
    pub fn review(&self, table: &mut Table, slot: Slot, now: Nanos) -> Nanos {
        let flow = &mut table[slot];
        if flow.key().protocol() != UDP || !flow.status.has(Status::REPLIED) || flow.status.has(Status::MATURE) {
            return Nanos::MAX;
        }
        let matures = *flow.detail::<Nanos>();
        flow.status.set(Status::MATURE, now >= matures);
        if now >= matures { Nanos::MAX } else { matures }
    }

    /// Tracks a sound packet of a flow that has no connection.
    #[inline(never)]
    pub fn open(&self, table: &mut Table, slot: Slot, packet: &Packet, frame: &Frame) -> Seen {
        let (protocol, now) = (packet.key.protocol(), frame.time);
        if protocol == SCTP {
            return self.track_sctp(table, slot, packet, frame);
        }
        if let Some(seen) = outside(table, packet, frame) {
            self.pass_by(table, slot, now);
            return seen;
        }
        if protocol == TCP {
            let mut tcp: Tcp = bytemuck::Zeroable::zeroed();
            let segment = Segment::read(packet, frame.bytes).filter(|segment| tcp.open(segment, self.pickup));
            let Some(segment) = segment else {
                self.pass_by(table, slot, now);
                return INVALID;
            };
            connect(table, slot, protocol, packet.flipped, now);
            *table[slot].detail() = tcp;
            self.track_tcp(table, slot, &segment, false, now);
        } else {
            connect(table, slot, protocol, packet.flipped, now);
            self.refresh_datagram(table, slot, protocol, false, now);
        }
        Seen { state: CtState::New, is_reply: false, is_first: true }
    }

    #[inline(always)]
    fn track_tcp(&self, table: &mut Table, slot: Slot, segment: &Segment, is_reply: bool, now: Nanos) -> Option<Seen> {
        let flow = &mut table[slot];
        let status = flow.status;
        let standing = Standing {
            is_reply,
            replied: status.has(Status::REPLIED),
            assured: status.has(Status::ASSURED),
            remaining: flow.expires().saturating_sub(now),
        };
        match flow.detail::<Tcp>().track(segment, standing, &self.timeouts) {
            Outcome::Refresh { timeout, assures } => {
                flow.status.set(Status::ASSURED, standing.assured | assures);
                flow.status.set(Status::REPLIED, standing.replied | is_reply);
                table.set_expiry(slot, now.saturating_add(timeout));
            }
            Outcome::Pass => flow.status.set(Status::REPLIED, standing.replied | is_reply),
            Outcome::Refused => self.forget(table, slot, now),
            Outcome::Invalid => return Some(INVALID),
            Outcome::InvalidClose { timeout } => {
                table.set_expiry(slot, now.saturating_add(timeout));
                return Some(INVALID);
            }
            Outcome::Reopen => return None,
        }
        Some(within(status, is_reply))
    }

    /// Opens the connection too, if the flow has none.
    #[inline(never)]
    fn track_sctp(&self, table: &mut Table, slot: Slot, packet: &Packet, frame: &Frame) -> Seen {
        let (status, now) = (table[slot].status, frame.time);
        let is_first = !status.has(Status::TRACKED);
        let is_reply = !is_first && packet.flipped != status.has(Status::ORIGIN_IS_SECOND);
        let is_cut = frame.bytes.len() < packet.end as usize;
        let effect = Bundle::read(packet.transport_bytes(frame.bytes), is_cut, self.checksums).and_then(|bundle| {
            if is_first {
                let sctp = Sctp::open(bundle)?;
                connect(table, slot, SCTP, packet.flipped, now);
                *table[slot].detail() = sctp;
            }
            table[slot].detail::<Sctp>().track(bundle, is_reply, &self.timeouts)
        });
        let Some(effect) = effect else {
            if is_first {
                self.forget(table, slot, now);
            }
            return INVALID;
        };
        table[slot].status.set(Status::REPLIED, status.has(Status::REPLIED) | is_reply);
        table[slot].status.set(Status::ASSURED, status.has(Status::ASSURED) | effect.assures);
        if let Some(timeout) = effect.timeout {
            table.set_expiry(slot, now.saturating_add(timeout));
        }
        Seen { is_first, ..within(status, is_reply) }
    }

    /// For the protocols that have no states.
    #[inline(always)]
    fn refresh_datagram(&self, table: &mut Table, slot: Slot, protocol: u8, is_reply: bool, now: Nanos) {
        let (flow, timeouts) = (&mut table[slot], &self.timeouts);
        let replied = flow.status.has(Status::REPLIED);
        let (timeout, is_stream) = match protocol {
            UDP if flow.status.has(Status::MATURE) => (timeouts.udp_stream, true),
            UDP => (timeouts.udp, false),
            GRE if replied => (timeouts.gre_stream, true),
            GRE => (timeouts.gre, false),
            ICMP | ICMPV6 => (timeouts.icmp, false),
            _ => (timeouts.other, false),
        };
        flow.status.set(Status::ASSURED, is_stream);
        if !replied && is_reply {
            flow.status.set(Status::REPLIED, true);
            if protocol == UDP {
                let matures = *flow.detail::<Nanos>();
                table.review_by(slot, matures);
            }
        }
        table.set_expiry(slot, now.saturating_add(timeout.0));
    }
}

#[inline]
fn connect(table: &mut Table, slot: Slot, protocol: u8, origin_is_second: bool, now: Nanos) {
    let flow = &mut table[slot];
    flow.status.set(Status::TRACKED, true);
    flow.status.set(Status::ORIGIN_IS_SECOND, origin_is_second);
    flow.clear_detail();
    if protocol == UDP {
        *flow.detail() = now.saturating_add(STREAM_AGE + 1);
    }
}

/// A valid packet of a connection that had `status` before it.
#[inline(always)]
fn within(status: Status, is_reply: bool) -> Seen {
    let state = if is_reply | status.has(Status::REPLIED) { CtState::Established } else { CtState::New };
    Seen { state, is_reply, is_first: false }
}

/// `None` for a packet that may open a connection.
#[inline]
fn outside(table: &Table, packet: &Packet, frame: &Frame) -> Option<Seen> {
    match (packet.key.protocol(), packet.key.is_ipv6()) {
        (ICMP, false) | (ICMPV6, true) => icmp_outside(table, packet, frame),
        (ICMP | ICMPV6, _) | (NO_NEXT_HEADER, true) => Some(INVALID),
        _ => None,
    }
}

/// `None` for a query.
fn icmp_outside(table: &Table, packet: &Packet, frame: &Frame) -> Option<Seen> {
    let icmp_type = *packet.transport_bytes(frame.bytes).first()?;
    match (packet.key.is_ipv6(), icmp_type) {
        (false, 8 | 13 | 15 | 17) | (true, 128 | 139) => None,
        (true, 130..=136 | 143 | 151 | 152) => Some(Seen::outside(CtState::Untracked)),
        (true, icmp::REDIRECT_V6) if !is_from_neighbour(packet, frame) => Some(INVALID),
        _ => Some(related(table, packet, frame).unwrap_or(INVALID)),
    }
}

/// Whether a redirect has code 0, a link-local source and a hop limit that no router has lowered.
fn is_from_neighbour(packet: &Packet, frame: &Frame) -> bool {
    let is_link_local = packet.key.address_bits(packet.flipped) >> 118 == 0xfe80 >> 6;
    let hop_limit = frame.bytes.get(packet.network as usize + 7);
    is_link_local && hop_limit == Some(&255) && packet.transport_bytes(frame.bytes).get(1) == Some(&0)
}

/// An error is related if it quotes a live connection and goes to the quoted packet's sender.
fn related(table: &Table, packet: &Packet, frame: &Frame) -> Option<Seen> {
    let (quoted, sender_is_second) = icmp::quoted_key(packet, frame.bytes)?;
    let flow = &table[table.find(&quoted, table.hash(&quoted))?];
    let is_live = flow.status.has(Status::TRACKED) && frame.time < flow.expires();
    let goes_to_sender = quoted.address_bits(sender_is_second) == packet.key.address_bits(!packet.flipped);
    let is_reply = sender_is_second == flow.status.has(Status::ORIGIN_IS_SECOND);
    (is_live && goes_to_sender).then_some(Seen { state: CtState::Related, is_reply, is_first: false })
}
