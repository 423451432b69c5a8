//! Connection tracking: what a packet is to its connection, and how long the flow lasts after it.
//!
//! [`Tracker::track`] takes any packet. [`Tracker::track_steady`] is its short form for the fast path, and gives the
//! same result for the packets that change no state.

use std::hint::select_unpredictable;

use flowcache_packet::protocol::{GRE, ICMP, ICMPV6, NO_NEXT_HEADER, SCTP, TCP, UDP};
use flowcache_packet::transport::SYN;
use flowcache_packet::{CtInfo, CtState, Direction, Fault, Frame, Nanos, Packet, SECOND, checksum, icmp};

use crate::client::is_from_server;
use crate::flow::Flow;
use crate::index::Slot;
use crate::sctp::{Bundle, Sctp};
use crate::status::Status;
use crate::table::{FlowRef, Table};
use crate::tcp::{Effect, Header, Segment, State, Tcp};
use crate::timeouts::Timeouts;

/// An answered UDP connection that is older than this is a stream.
const STREAM_AGE: Nanos = 2 * SECOND;

#[derive(Clone)]
pub struct Tracker {
    pub timeouts: Timeouts,
    /// Whether an ACK may open a TCP connection whose handshake we did not see.
    pub pickup: bool,
    /// Whether a TCP segment outside its window is valid, as with Linux's `nf_conntrack_tcp_be_liberal`.
    pub liberal: bool,
    pub checksums: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Strictness {
    /// A firewall tracks as Linux does.
    Strict,
    /// A monitor takes every packet at its word, since captures lose packets and whole directions.
    Lenient,
}

impl Tracker {
    /// `None` if the packet starts a new connection on the ports of this one. A packet that opens a connection makes its
    /// own direction the original.
    #[inline(always)]
    pub fn track(
        &self,
        strictness: Strictness,
        table: &mut Table,
        found: &mut FlowRef,
        packet: &Packet,
        frame: &Frame,
    ) -> Option<CtInfo> {
        let is_strict = strictness == Strictness::Strict;
        if is_strict && !self.is_sound(packet, frame) {
            self.skip(table, found.slot, frame.time);
            return Some(CtInfo::INVALID);
        }
        if !table[found.slot].status.has(Status::CONNECTED) {
            if is_strict {
                return Some(self.open(table, found, packet, frame));
            }
            self.connect(table, found, frame.time);
        }
        let ct = valid(table[found.slot].status, found.direction);
        match (packet.key.protocol(), strictness) {
            (TCP, Strictness::Strict) => match Segment::read(found.direction, packet, frame.bytes) {
                Some(segment) => self.track_tcp(table, *found, &segment, frame.time),
                None => Some(CtInfo::INVALID),
            },
            (TCP, Strictness::Lenient) => self.track_tcp_leniently(table, *found, packet, frame).then_some(ct),
            (SCTP, Strictness::Strict) => Some(self.track_sctp(table, found, packet, frame)),
            (protocol, _) => {
                self.track_stateless(table, *found, protocol, frame.time);
                Some(ct)
            }
        }
    }

    /// Tracks a sound packet for which [`steady_ct`] has an answer, and gives the flow's new timeout.
    /// `None`, with nothing changed, if there is more to do.
    #[inline(always)]
    pub fn track_steady(
        &self,
        strictness: Strictness,
        flow: &mut Flow,
        direction: Direction,
        packet: &Packet,
        bytes: &[u8],
    ) -> Option<Nanos> {
        let (timeouts, status) = (&self.timeouts, flow.status);
        match packet.key.protocol() {
            TCP => {}
            UDP => {
                return Some(select_unpredictable(status.has(Status::MATURE), timeouts.udp_stream.0, timeouts.udp.0));
            }
            ICMP | ICMPV6 => return Some(timeouts.icmp.0),
            GRE | SCTP => return None,
            _ => return Some(timeouts.other.0),
        }
        let (tcp, is_replied) = (flow.detail::<Tcp>(), status.has(Status::REPLIED));
        tcp.is_steady(packet.tcp_flags).then_some(())?;
        if strictness == Strictness::Lenient {
            return Some(State::Established.lenient_timeout(timeouts, is_replied, true));
        }
        let timeout = tcp.track_steady(&Segment::read_ack(direction, packet, bytes)?, timeouts)?;
        Some(timeout.min(if is_replied { Nanos::MAX } else { timeouts.unacknowledged() }))
    }

    /// For a packet that is part of no connection. It keeps alive only a flow that has none.
    pub fn skip(&self, table: &mut Table, slot: Slot, now: Nanos) {
        if !table[slot].status.has(Status::CONNECTED) {
            self.disconnect(table, slot, now);
        }
    }

    /// Gives the flow a connection in its first state, which the packet's sender has opened.
    #[inline]
    pub fn connect(&self, table: &mut Table, found: &mut FlowRef, now: Nanos) {
        // The last connection's mark has stayed, for the rules that met the packet which ended it.
        if table.mark(found.slot) != 0 {
            table.set_mark(found.slot, 0);
            table[found.slot].invalidate_verdicts();
        }
        let flow = &mut table[found.slot];
        if std::mem::replace(&mut found.direction, Direction::Original).is_reply() {
            flow.reverse();
        }
        flow.status.set(Status::CONNECTED, true);
        flow.clear_detail();
        if flow.key().protocol() == UDP {
            *flow.detail() = now.saturating_add(STREAM_AGE + 1);
        }
    }

    /// Ends the flow's connection. The flow goes on counting.
    pub fn disconnect(&self, table: &mut Table, slot: Slot, now: Nanos) {
        table.unbind(slot);
        table[slot].status.set(Status::CONNECTION, false);
        table.set_expiry(slot, now.saturating_add(self.timeouts.untracked.0));
    }

    /// Takes note that we have reset the flow's TCP connection.
    pub fn note_reset(&self, table: &mut Table, slot: Slot, now: Nanos) {
        if table[slot].status.has(Status::CONNECTED) {
            table[slot].detail::<Tcp>().abort();
            table.set_expiry(slot, now.saturating_add(State::Close.strict_timeout(&self.timeouts)));
        }
    }

    /// Tracking's part of a flow's timer: it brings the connection's age up to date, and says when to do so again.
    pub fn run_timer(flow: &mut Flow, now: Nanos) -> Nanos {
        if flow.key().protocol() != UDP || !flow.status.has(Status::REPLIED) || flow.status.has(Status::MATURE) {
            return Nanos::MAX;
        }
        let matures = *flow.detail::<Nanos>();
        flow.status.set(Status::MATURE, now >= matures);
        if now >= matures { Nanos::MAX } else { matures }
    }

    #[inline(always)]
    fn is_sound(&self, packet: &Packet, frame: &Frame) -> bool {
        // A snap length that leaves the ports leaves enough.
        let is_readable = packet.fault.is_none_or(|fault| fault == Fault::Snapped && packet.key.has_ports());
        is_readable && (!self.checksums || checksum::transport_is_sound(packet, frame.bytes))
    }

    /// Opens a connection for a sound packet, if Linux would.
    #[inline(never)]
    fn open(&self, table: &mut Table, found: &mut FlowRef, packet: &Packet, frame: &Frame) -> CtInfo {
        let (protocol, now) = (packet.key.protocol(), frame.time);
        if protocol == SCTP {
            return self.track_sctp(table, found, packet, frame);
        }
        if let Some(ct) = outside(table, packet, frame) {
            self.skip(table, found.slot, now);
            return ct;
        }
        if protocol == TCP {
            let mut tcp: Tcp = bytemuck::Zeroable::zeroed();
            let segment = Segment::read(Direction::Original, packet, frame.bytes);
            let Some(segment) = segment.filter(|segment| tcp.open(segment, self.pickup)) else {
                self.skip(table, found.slot, now);
                return CtInfo::INVALID;
            };
            self.connect(table, found, now);
            *table[found.slot].detail() = tcp;
            self.track_tcp(table, *found, &segment, now);
        } else {
            self.connect(table, found, now);
            self.track_stateless(table, *found, protocol, now);
        }
        CtInfo::new(CtState::New, Direction::Original)
    }

    #[inline(always)]
    fn track_tcp(
        &self,
        table: &mut Table,
        FlowRef { slot, direction }: FlowRef,
        segment: &Segment,
        now: Nanos,
    ) -> Option<CtInfo> {
        let flow = &mut table[slot];
        let (status, remaining) = (flow.status, flow.expires().saturating_sub(now));
        let is_replied = status.has(Status::REPLIED) | direction.is_reply();
        let tcp = flow.detail::<Tcp>();
        if self.liberal {
            tcp.flags = tcp.flags.map(|flags| flags | crate::tcp::LIBERAL);
        }
        match tcp.track(segment, status, remaining, &self.timeouts) {
            Effect::Refresh { timeout, assures } => {
                flow.status.set(Status::ASSURED, status.has(Status::ASSURED) | assures);
                flow.status.set(Status::REPLIED, is_replied);
                table.set_expiry(slot, now.saturating_add(timeout));
            }
            Effect::Pass => {
                flow.status.set(Status::REPLIED, is_replied);
                table.has_passed_over = true;
            }
            Effect::Refused => self.disconnect(table, slot, now),
            Effect::Invalid => return Some(CtInfo::INVALID),
            Effect::InvalidClose { timeout } => {
                table.set_expiry(slot, now.saturating_add(timeout));
                return Some(CtInfo::INVALID);
            }
            Effect::Reopen => return None,
        }
        Some(valid(status, direction))
    }

    /// False if the segment starts a new connection.
    #[inline(always)]
    fn track_tcp_leniently(
        &self,
        table: &mut Table,
        FlowRef { slot, direction }: FlowRef,
        packet: &Packet,
        frame: &Frame,
    ) -> bool {
        let flow = &mut table[slot];
        let (before, header) = (flow.tcp_state(), Header::of(packet, frame));
        if header.is_some_and(|header| !flow.detail::<Tcp>().track_leniently(header, direction, frame.pass)) {
            return false;
        }
        // A handshake that comes late settles what the ports only suggested.
        if packet.tcp_flags & !(flow.tcp_flags[0] | flow.tcp_flags[1]) & SYN != 0 {
            flow.set_client(if is_from_server(packet) { !direction } else { direction });
        }
        let (state, is_replied) = (flow.tcp_state(), direction.is_reply() | flow.status.has(Status::REPLIED));
        flow.status.set(Status::REPLIED, is_replied);
        flow.status.set(Status::ASSURED, is_replied & (state == State::Established));
        let is_steady = state == State::Established && before != State::None;
        table.set_expiry(slot, frame.time.saturating_add(state.lenient_timeout(&self.timeouts, is_replied, is_steady)));
        true
    }

    /// Opens the connection too, if the flow has none.
    #[inline(never)]
    fn track_sctp(&self, table: &mut Table, found: &mut FlowRef, packet: &Packet, frame: &Frame) -> CtInfo {
        let (slot, status, now) = (found.slot, table[found.slot].status, frame.time);
        let (is_first, is_cut) = (!status.has(Status::CONNECTED), frame.bytes.len() < packet.end as usize);
        let effect = Bundle::read(packet.transport_bytes(frame.bytes), is_cut, self.checksums).and_then(|bundle| {
            if is_first {
                let sctp = Sctp::open(bundle)?;
                self.connect(table, found, now);
                *table[slot].detail() = sctp;
            }
            table[slot].detail::<Sctp>().track(bundle, found.direction.is_reply(), &self.timeouts)
        });
        let Some(effect) = effect else {
            if is_first {
                self.disconnect(table, slot, now);
            }
            return CtInfo::INVALID;
        };
        table[slot].status.set(Status::REPLIED, status.has(Status::REPLIED) | found.direction.is_reply());
        table[slot].status.set(Status::ASSURED, status.has(Status::ASSURED) | effect.assures);
        match effect.timeout {
            Some(timeout) => table.set_expiry(slot, now.saturating_add(timeout)),
            None => table.has_passed_over = true,
        }
        valid(status, found.direction)
    }

    #[inline(always)]
    fn track_stateless(&self, table: &mut Table, FlowRef { slot, direction }: FlowRef, protocol: u8, now: Nanos) {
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
        if !replied && direction.is_reply() {
            flow.status.set(Status::REPLIED, true);
            if protocol == UDP {
                let matures = *flow.detail::<Nanos>();
                table.advance_timer(slot, matures);
            }
        }
        table.set_expiry(slot, now.saturating_add(timeout.0));
    }
}

/// A valid packet of a connection that had `status` before it.
#[inline(always)]
const fn valid(status: Status, direction: Direction) -> CtInfo {
    let is_established = direction.is_reply() | status.has(Status::REPLIED);
    CtInfo::new(if is_established { CtState::Established } else { CtState::New }, direction)
}

/// What a valid packet is to its connection. `None` if the flow has no connection, or if the packet
/// would be the first reply or the one that assures it.
#[inline(always)]
pub fn steady_ct(flow: &Flow, packet: &Packet) -> Option<CtInfo> {
    /// By protocol, status and sender. One load replaces some thirty instructions.
    static STEADY: [[[Option<CtInfo>; 2]; 256]; 2] = {
        let (mut all, mut index) = ([[[None; 2]; 256]; 2], 0);
        while index < 1024 {
            let (is_tcp, status, from_second) = (index >= 512, Status((index / 2) as u8), index % 2 == 1);
            let direction = Direction::reply_if(from_second != status.has(Status::ORIGINAL_IS_SECOND));
            let is_known = status.has(Status::CONNECTED) && (status.has(Status::REPLIED) || !direction.is_reply());
            let assures = if is_tcp { Status::REPLIED } else { Status::MATURE };
            if is_known && status.has(Status::ASSURED) == status.has(assures) {
                all[is_tcp as usize][status.0 as usize][from_second as usize] = Some(valid(status, direction));
            }
            index += 1;
        }
        all
    };
    STEADY[usize::from(packet.key.protocol() == TCP)][usize::from(flow.status.0)][usize::from(packet.flipped)]
}

/// `None` for a packet that may open a connection.
#[inline]
fn outside(table: &Table, packet: &Packet, frame: &Frame) -> Option<CtInfo> {
    match (packet.key.protocol(), packet.key.is_ipv6()) {
        (ICMP, false) | (ICMPV6, true) => icmp_outside(table, packet, frame),
        (ICMP | ICMPV6, _) | (NO_NEXT_HEADER, true) => Some(CtInfo::INVALID),
        _ => None,
    }
}

/// `None` for a query.
fn icmp_outside(table: &Table, packet: &Packet, frame: &Frame) -> Option<CtInfo> {
    let icmp_type = *packet.transport_bytes(frame.bytes).first()?;
    match (packet.key.is_ipv6(), icmp_type) {
        (false, 8 | 13 | 15 | 17) | (true, 128 | 139) => None,
        (true, 130..=136 | 143 | 151 | 152) => Some(CtInfo::UNTRACKED),
        (true, icmp::REDIRECT_V6) if !is_from_neighbour(packet, frame) => Some(CtInfo::INVALID),
        _ => Some(
            related(table, packet, frame)
                .map_or(CtInfo::INVALID, |found| CtInfo::new(CtState::Related, found.direction)),
        ),
    }
}

/// Whether a redirect has code 0, a link-local source and a hop limit that no router has lowered.
fn is_from_neighbour(packet: &Packet, frame: &Frame) -> bool {
    let is_link_local = packet.key.address_bits(packet.flipped) >> 118 == 0xfe80 >> 6;
    let hop_limit = frame.bytes.get(packet.network as usize + 7);
    is_link_local && hop_limit == Some(&255) && packet.transport_bytes(frame.bytes).get(1) == Some(&0)
}

/// An error is related if it quotes a live connection and goes to the quoted packet's sender. Gives that connection, and
/// the direction in which the error travels.
pub fn related(table: &Table, packet: &Packet, frame: &Frame) -> Option<FlowRef> {
    let (quoted, from_second) = icmp::quoted_key(packet, frame.bytes)?;
    // The quoted packet is as it left, so a reply to it bears one of the connection's tuples.
    let FlowRef { slot, direction } = table.find(&quoted, !from_second, table.hash(&quoted))?;
    let is_live = table[slot].status.has(Status::CONNECTED) && frame.time < table[slot].expires();
    let goes_to_sender = quoted.address_bits(from_second) == packet.key.address_bits(!packet.flipped);
    (is_live && goes_to_sender).then_some(FlowRef { slot, direction })
}
