//! Connection tracking: what a packet is to its connection, and how long the flow lasts after it.

use flowcache_packet::protocol::{GRE, ICMP, ICMPV6, NO_NEXT_HEADER, SCTP, TCP, UDP};
use flowcache_packet::transport::SYN;
use flowcache_packet::{CtInfo, CtState, Direction, Fault, Frame, Nanos, Packet, SECOND, checksum, icmp};

use crate::client::is_from_server;
use crate::flow::Flow;
use crate::index::Slot;
use crate::sctp::{Bundle, Sctp};
use crate::status::Status;
use crate::table::{FlowRef, Table};
use crate::tcp::{Effect, Header, LIBERAL, Segment, State, Tcp};
use crate::timeouts::Timeouts;
use crate::timers::Entry;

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
        let (slot, was_connected) = (found.slot, table[found.slot].status.has(Status::CONNECTED));
        if strictness == Strictness::Strict {
            let unsound = (!self.is_sound(packet, frame)).then_some(CtInfo::INVALID);
            if let Some(ct) = unsound.or_else(|| (!was_connected).then(|| outside(table, packet, frame))?) {
                self.skip(table, slot, frame.time);
                return Some(ct);
            }
            if packet.key.protocol() == SCTP {
                return Some(self.track_sctp(table, found, packet, frame));
            }
        }
        let (ct, is_passed_over) =
            self.track_in_entry(strictness, &mut table.entry(slot), &mut found.direction, packet, frame)?;
        table.has_passed_over |= is_passed_over;
        match (was_connected, table[slot].status.has(Status::CONNECTED)) {
            (false, true) => table.clear_mark(slot),
            (true, false) => table.unbind(slot),
            _ => {}
        }
        Some(ct)
    }

    /// All that tracking does in the flow's own entry, for a sound packet that may open a connection and is not a
    /// firewall's SCTP. Also says whether a valid packet did not refresh its connection.
    #[inline(always)]
    pub fn track_in_entry(
        &self,
        strictness: Strictness,
        flow: &mut Entry,
        direction: &mut Direction,
        packet: &Packet,
        frame: &Frame,
    ) -> Option<(CtInfo, bool)> {
        let (protocol, now) = (packet.key.protocol(), frame.time);
        if protocol == TCP && strictness == Strictness::Strict {
            return self.track_tcp(flow, direction, packet, frame);
        }
        if !flow.status.has(Status::CONNECTED) {
            connect(flow, direction, now);
        }
        let ct = (valid(flow.status, *direction), false);
        if protocol == TCP {
            return self.track_tcp_leniently(flow, *direction, packet, frame).then_some(ct);
        }
        self.track_stateless(flow, *direction, protocol, now);
        Some(ct)
    }

    /// For a packet that is part of no connection. It keeps alive only a flow that has none.
    pub fn skip(&self, table: &mut Table, slot: Slot, now: Nanos) {
        if !table[slot].status.has(Status::CONNECTED) {
            self.disconnect(table, slot, now);
        }
    }

    /// Gives the flow a connection in its first state, which the packet's sender has opened.
    pub fn connect(&self, table: &mut Table, found: &mut FlowRef, now: Nanos) {
        table.clear_mark(found.slot);
        connect(&mut table[found.slot], &mut found.direction, now);
    }

    /// Ends the flow's connection. The flow goes on counting.
    #[inline]
    pub fn disconnect(&self, table: &mut Table, slot: Slot, now: Nanos) {
        table.unbind(slot);
        self.disconnect_entry(&mut table.entry(slot), now);
    }

    #[inline(always)]
    fn disconnect_entry(&self, flow: &mut Entry, now: Nanos) {
        flow.status.set(Status::CONNECTION, false);
        flow.set_expiry(now.saturating_add(self.timeouts.untracked.0));
    }

    /// Takes note that we have reset the flow's TCP connection.
    pub fn note_reset(&self, table: &mut Table, slot: Slot, now: Nanos) {
        if table[slot].status.has(Status::CONNECTED) {
            table[slot].detail::<Tcp>().abort();
            table.entry(slot).set_expiry(now.saturating_add(State::Close.strict_timeout(&self.timeouts)));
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

    /// Opens the connection too, if the flow has none and Linux would.
    #[inline(always)]
    fn track_tcp(
        &self,
        flow: &mut Entry,
        direction: &mut Direction,
        packet: &Packet,
        frame: &Frame,
    ) -> Option<(CtInfo, bool)> {
        let (is_first, now, invalid) =
            (!flow.status.has(Status::CONNECTED), frame.time, Some((CtInfo::INVALID, false)));
        let segment = Segment::read(if is_first { Direction::Original } else { *direction }, packet, frame.bytes);
        let Some(segment) = segment.filter(|segment| !is_first || segment.may_open(self.pickup)) else {
            if is_first {
                self.disconnect_entry(flow, now);
            }
            return invalid;
        };
        if is_first {
            connect(flow, direction, now);
            flow.detail::<Tcp>().open(&segment);
        }
        let (status, remaining) = (flow.status, flow.expires().saturating_sub(now));
        let is_replied = status.has(Status::REPLIED) | direction.is_reply();
        let tcp = flow.detail::<Tcp>();
        if self.liberal {
            tcp.flags = tcp.flags.map(|flags| flags | LIBERAL);
        }
        let effect = tcp.track(&segment, status, remaining, &self.timeouts);
        match effect {
            Effect::Refresh { timeout, assures } => {
                flow.status.set(Status::ASSURED, status.has(Status::ASSURED) | assures);
                flow.status.set(Status::REPLIED, is_replied);
                flow.set_expiry(now.saturating_add(timeout));
            }
            Effect::Pass => flow.status.set(Status::REPLIED, is_replied),
            Effect::Refused => self.disconnect_entry(flow, now),
            Effect::Invalid => return invalid,
            Effect::InvalidClose { timeout } => {
                flow.set_expiry(now.saturating_add(timeout));
                return invalid;
            }
            Effect::Reopen => return None,
        }
        Some((valid(status, *direction), effect == Effect::Pass))
    }

    /// False if the segment starts a new connection.
    #[inline(always)]
    fn track_tcp_leniently(&self, flow: &mut Entry, direction: Direction, packet: &Packet, frame: &Frame) -> bool {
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
        flow.set_expiry(frame.time.saturating_add(state.lenient_timeout(&self.timeouts, is_replied, is_steady)));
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
            Some(timeout) => table.entry(slot).set_expiry(now.saturating_add(timeout)),
            None => table.has_passed_over = true,
        }
        valid(status, found.direction)
    }

    #[inline(always)]
    fn track_stateless(&self, flow: &mut Entry, direction: Direction, protocol: u8, now: Nanos) {
        let (timeouts, replied) = (&self.timeouts, flow.status.has(Status::REPLIED));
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
                flow.advance_timer(matures);
            }
        }
        flow.set_expiry(now.saturating_add(timeout.0));
    }
}

#[inline(always)]
fn connect(flow: &mut Flow, direction: &mut Direction, now: Nanos) {
    if std::mem::replace(direction, Direction::Original).is_reply() {
        flow.reverse();
    }
    flow.status.set(Status::CONNECTED, true);
    flow.clear_detail();
    if flow.key().protocol() == UDP {
        *flow.detail() = now.saturating_add(STREAM_AGE + 1);
    }
}

/// A valid packet of a connection that had `status` before it.
#[inline(always)]
pub(crate) const fn valid(status: Status, direction: Direction) -> CtInfo {
    let is_established = direction.is_reply() | status.has(Status::REPLIED);
    CtInfo::new(if is_established { CtState::Established } else { CtState::New }, direction)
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
