//! The slow path's step for fragments. A firewall reassembles each datagram, and a monitor finds each fragment's flow.

use flowcache_base::memory::touched;
use flowcache_conntrack::Strictness;
use flowcache_conntrack::fragments::{
    Datagram, Destination, FragmentCounts, FragmentTracker, LONGEST_DATAGRAM, Reassembly,
};
use flowcache_packet::protocol::{ICMP, ICMPV6, SCTP, TCP, UDP};
use flowcache_packet::{DropCause, Frame, Key, Keying, Nanos, Outcome, Packet, Part, Verdict};

use crate::arrival::Arrival;
use crate::settings::Settings;
use crate::slow_path::{SlowPath, forward_unfiltered};
use crate::trace::Explanation;

pub struct Defrag {
    store: Store,
    keying: Keying,
}

enum Store {
    Monitor(FragmentTracker),
    /// With room to put one datagram together.
    Firewall(Reassembly, Vec<u8>),
}

impl Defrag {
    pub fn new(settings: &Settings, strictness: Strictness) -> Self {
        let store = match strictness {
            Strictness::Lenient => Store::Monitor(FragmentTracker::new()),
            Strictness::Strict => {
                Store::Firewall(Reassembly::new(settings.firewall.fragment_memory), touched(LONGEST_DATAGRAM))
            }
        };
        Self { store, keying: settings.keying }
    }

    /// A firewall gives no outcome here: it holds the fragment, or has sent it on with the rest of its datagram.
    #[inline(never)]
    pub fn add(&mut self, path: &mut SlowPath, fragment: Arrival) -> Result<Option<Outcome>, DropCause> {
        match &mut self.store {
            Store::Monitor(tracker) => {
                follow_through_tunnel(tracker, path, fragment, self.keying);
                Ok(Some(forward_unfiltered(fragment.frame).0))
            }
            Store::Firewall(reassembly, buffer) => {
                reassemble(reassembly, buffer, path, fragment, self.keying).map(|()| None)
            }
        }
    }

    /// Gives up on at most `most` fragments whose time is up. False once there are no more.
    #[inline]
    pub fn expire(&mut self, path: &mut SlowPath, now: Nanos, most: usize) -> bool {
        match &mut self.store {
            Store::Monitor(tracker) => tracker.expire(now, most, |counts| path.flows.report_fragments(counts, None)),
            Store::Firewall(reassembly, _) => {
                reassembly.expire(now, most, |datagram, cause| give_up(path, &datagram, cause, self.keying))
            }
        }
    }
}

/// Holds a fragment. Once its datagram is whole, all its fragments get the datagram's outcome.
fn reassemble(
    reassembly: &mut Reassembly,
    buffer: &mut Vec<u8>,
    path: &mut SlowPath,
    Arrival { packet, frame, .. }: Arrival,
    keying: Keying,
) -> Result<(), DropCause> {
    let packet =
        &Packet { part: if packet.part == Part::Whole { Part::FirstFragment } else { packet.part }, ..*packet };
    let timeout = path.tracker.timeouts.of_fragments(packet.key.is_ipv6());
    let lose = |datagram: Datagram, cause| give_up(path, &datagram, cause, keying);
    let Some(datagram) = reassembly.add(packet, frame, timeout, lose)? else { return Ok(()) };
    let (totals, bytes) = (datagram.totals(), datagram.frames().map(|piece| piece.bytes.len()).sum());
    if !path.firewall.as_ref().is_some_and(|firewall| firewall.outbox.has_room(totals.packets.into(), bytes)) {
        give_up(path, &datagram, DropCause::FragmentMemory, keying);
        return Ok(());
    }
    let read = |whole| Some((whole, Packet::of_reassembled(&whole, datagram.frames(), keying)?));
    let whole = datagram.assemble(buffer, frame).and_then(read);
    let Some((whole, packet)) = whole.filter(|(_, packet)| packet.part == Part::Whole) else {
        give_up(path, &datagram, DropCause::Malformed, keying);
        return Ok(());
    };
    if let Some(gateway) = path.firewall.as_mut().and_then(|firewall| firewall.gateway.as_mut()) {
        gateway.reassembled.read(&datagram, keying);
    }
    path.firewall.iter_mut().for_each(|firewall| firewall.rules.evaluator.set_reassembled(true));
    let (outcome, explanation) = process(path, &whole, &packet, Some(&totals));
    path.firewall.iter_mut().for_each(|firewall| firewall.rules.evaluator.set_reassembled(false));
    let first_if_rewritten = matches!(outcome, Outcome::Forward { is_rewritten: true, .. })
        .then(|| datagram.frames().map(|piece| Packet::of(&piece, keying)).find(|piece| piece.fragment.offset == 0))
        .flatten();
    for piece in datagram.frames() {
        path.count_outcome(&piece, &packet, outcome, explanation);
        path.counts.accepted += u64::from(outcome.is_accepted());
        if let Some(firewall) = &mut path.firewall
            && let Some(port) = firewall.way_out(outcome, piece.in_port)
        {
            let mut bytes = piece.bytes;
            if let Some(first) = &first_if_rewritten {
                buffer.clear();
                buffer.extend_from_slice(bytes);
                firewall.rules.evaluator.rewrite().apply_to_fragment(buffer, &Packet::of(&piece, keying), first);
                bytes = buffer;
            }
            firewall.send(Frame { bytes, ..piece }, port, Some(frame.number));
        }
    }
    Ok(())
}

fn give_up(path: &mut SlowPath, datagram: &Datagram, cause: DropCause, keying: Keying) {
    path.flows.report_fragments(datagram.totals(), Some(Verdict::Drop));
    if path.firewall.as_ref().is_some_and(|firewall| firewall.traces.is_none()) {
        path.counts.drops[cause as usize] += u64::from(datagram.totals().packets);
        return;
    }
    for piece in datagram.frames() {
        path.count_outcome(&piece, &Packet::of(&piece, keying), Outcome::Drop(cause), Explanation::default());
    }
}

/// A tunnel's own fragments go to the flow inside, unless one overtook the first: see `Steerer`.
fn follow_through_tunnel(tracker: &mut FragmentTracker, path: &mut SlowPath, fragment: Arrival, keying: Keying) {
    let Arrival { packet: outer, frame, .. } = fragment;
    let Some(inner) = outer.inside_fragment(frame, keying).filter(|_| !tracker.awaits(outer, frame.time)) else {
        follow(tracker, path, frame, outer, keying);
        return;
    };
    let flow = follow(tracker, path, frame, &inner, keying);
    let timeout = path.tracker.timeouts.of_fragments(outer.key.is_ipv6());
    tracker.first(outer, frame, timeout, |counts| path.flows.report_fragments(counts, None));
    tracker.redirect(outer, flow.unwrap_or((inner.key, inner.flipped)));
}

/// Counts a packet in its datagram's flow, if that is known yet. Returns the key and sender that a later fragment was given.
fn follow(
    tracker: &mut FragmentTracker,
    path: &mut SlowPath,
    frame: &Frame,
    packet: &Packet,
    keying: Keying,
) -> Option<(Key, bool)> {
    // IPv6 names only the next header, which may be another extension.
    let needs_first = packet.key.is_ipv6() || matches!(packet.key.protocol(), TCP | UDP | SCTP | ICMP | ICMPV6);
    if packet.part == Part::Whole || !(needs_first || packet.may_be_tunnel(keying)) {
        process(path, frame, packet, None);
        return None;
    }
    let timeout = path.tracker.timeouts.of_fragments(packet.key.is_ipv6());
    let give_up = |counts| path.flows.report_fragments(counts, None);
    let Destination { key, flipped, header, counts } = match packet.part {
        Part::FirstFragment => tracker.first(packet, frame, timeout, give_up),
        _ => tracker.later(packet, frame, timeout, give_up)?,
    };
    match header.filter(|_| packet.payload_len == 0) {
        // Tracking reads a header that came in pieces as a segment of its own.
        Some(header) => {
            let (tcp_flags, end) = (header[13], header.len() as u32);
            let segment = Packet { key, flipped, part: Part::Whole, tcp_flags, end, ..Packet::default() };
            process(path, &Frame { bytes: &header, ..*frame }, &segment, counts.as_ref())
        }
        None => process(path, frame, &Packet { key, flipped, ..*packet }, counts.as_ref()),
    };
    Some((key, flipped))
}

#[inline(never)]
fn process(
    path: &mut SlowPath,
    frame: &Frame,
    packet: &Packet,
    fragments: Option<&FragmentCounts>,
) -> (Outcome, Explanation) {
    path.process_datagram(Arrival { fragments, ..Arrival::new(frame, packet, &path.flows.table) }, |_, result| result)
}
