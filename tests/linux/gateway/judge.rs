//! Decides whether flowcache did with a datagram what Linux did.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use flowcache_packet::{DropCause, TAPS};

use super::network::{GATEWAY, TWIN, place_of};
use super::reference::{Hits, LEFT, Sent};
use super::rulesets::{FEW_PORTS, Freedom, Ruleset};
use crate::compare::reassembled;
use crate::exceptions::is_reply_comparable;
use crate::ip::{self, ICMP, ICMPV6, Layout, TCP, UDP};
use crate::traffic::routed::Turn;

const ETHERNET: usize = 14;

/// What a router did with one datagram.
#[derive(Default)]
pub struct Fate {
    pub sent: Sent,
    pub hits: Hits,
    /// Only flowcache's.
    pub cause: Option<DropCause>,
    pub opens_translation: bool,
}

impl Fate {
    pub fn forwarded(&self) -> impl Iterator<Item = &(u8, Vec<u8>)> {
        self.sent.iter().filter(|(port, frame)| *port < TAPS && !is_answer(frame))
    }

    fn answers(&self) -> impl Iterator<Item = &(u8, Vec<u8>)> {
        self.sent.iter().filter(|(port, frame)| *port < TAPS && is_answer(frame))
    }

    /// The port of the forwarded datagram, and its frame as it would be in one piece.
    pub fn whole(&self) -> Option<(u8, Vec<u8>)> {
        let (port, first) = self.forwarded().next()?;
        let pieces: Vec<_> = self.forwarded().map(|(_, frame)| frame[ETHERNET..].to_vec()).enumerate().collect();
        let (_, mut datagram) = reassembled(&pieces, true).pop_first()?;
        // Whether Linux's fragments keep DF depends on how it happened to store them.
        if datagram[0] >> 4 == 4 && pieces.len() > 1 {
            datagram[6] = 0;
        }
        ip::seal(&mut datagram);
        Some((*port, [&link_header(first)[..], &datagram].concat()))
    }
}

/// No packet comes with a TTL so high that it would leave with the router's own.
fn is_answer(frame: &[u8]) -> bool {
    frame[ETHERNET + Layout::of(&frame[ETHERNET..]).unwrap().hop_limit] == 64
}

/// Each router chooses among next hops by a hash of its own.
fn link_header(frame: &[u8]) -> [u8; ETHERNET] {
    let mut header = *frame.first_chunk().unwrap();
    if header[5] == TWIN {
        header[5] = GATEWAY;
    }
    header
}

pub type End = (IpAddr, Option<u16>);

/// Where a datagram has the ports of its source and its destination. An ICMP query's identifier is its source's.
fn port_places(datagram: &[u8]) -> [Option<usize>; 2] {
    let Layout { protocol, transport, is_ipv6, .. } = Layout::of(datagram).unwrap();
    let places = match (protocol, is_ipv6) {
        (TCP | UDP, _) => [Some(transport), Some(transport + 2)],
        (ICMP, false) | (ICMPV6, true) => [Some(transport + 4), None],
        _ => [None; 2],
    };
    places.map(|place| place.filter(|at| at + 2 <= datagram.len()))
}

pub fn ends(datagram: &[u8]) -> [End; 2] {
    let (addresses, places) = (Layout::of(datagram).unwrap().ends, port_places(datagram));
    [0, 1].map(|end| (addresses[end], places[end].map(|at| ip::get16(datagram, at))))
}

/// A frame without its source, its ports and its checksums, and what each checksum comes to.
fn apart_from_choices(frame: &[u8]) -> (Vec<u8>, [u16; 2]) {
    let (mut frame, layout) = (frame.to_vec(), Layout::of(&frame[ETHERNET..]).unwrap());
    let datagram = &mut frame[ETHERNET..];
    let checksum = ip::checksum_place(layout.protocol).map(|at| layout.transport + at);
    let checksum = checksum.filter(|&at| layout.protocol != UDP || ip::get16(datagram, at) != 0);
    let sums = [
        if layout.is_ipv6 { 0 } else { ip::sum(&[&datagram[..layout.transport]]) },
        checksum.map_or(0, |_| ip::segment_sum(layout.ends, layout.protocol, &datagram[layout.transport..])),
    ];
    port_places(datagram).into_iter().chain([checksum]).flatten().for_each(|at| ip::put16(datagram, at, 0));
    datagram[layout.addresses.start..][..layout.addresses.len() / 2].fill(0);
    ip::seal(datagram);
    (frame, sums)
}

/// An answer without what Linux chooses freely. Its way back is compared only if its host is a neighbour.
fn answer_essence(turn: &Turn, (port, frame): &(u8, Vec<u8>)) -> (Option<(u8, [u8; ETHERNET])>, Vec<u8>) {
    let mut datagram = frame[ETHERNET..].to_vec();
    let layout = Layout::of(&datagram).unwrap();
    assert_eq!(ip::segment_sum(layout.ends, layout.protocol, &datagram[layout.transport..]), 0xffff);
    if layout.is_ipv6 {
        datagram[1] &= 0xf0;
        ip::put16(&mut datagram, 2, 0);
    } else {
        assert_eq!(ip::sum(&[&datagram[..layout.transport]]), 0xffff);
        ip::put16(&mut datagram, 4, 0);
    }
    // Linux's `reject` quotes a packet whose TTL it has already lowered.
    if let Some(start) = layout.quote(&datagram) {
        ip::put16(&mut datagram, layout.transport + 2, 0);
        datagram[start + layout.hop_limit] = 0;
        if !layout.is_ipv6 {
            ip::put16(&mut datagram, start + 10, 0);
        }
    }
    ip::seal(&mut datagram);
    ((place_of(layout.ends[1]).0 == turn.link).then(|| (*port, link_header(frame))), datagram)
}

/// Whether an error quotes other ends than its packet had. Linux tracks its own error about an invalid packet, and may take it
/// for another connection's.
fn misquotes(turn: &Turn, answer: &[u8]) -> bool {
    Layout::of(answer).unwrap().quote(answer).is_some_and(|start| ends(&answer[start..]) != ends(&turn.datagram))
}

/// How the two agreed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Agreement {
    Forwarded,
    /// But for a port or an address that either was free to choose.
    Chosen,
    Answered,
    Dropped,
    LeftToLinux,
}

#[derive(Default)]
pub struct Judge {
    /// By protocol and source, what Linux has translated it to, and whether at random.
    mappings: HashMap<(u8, End), BTreeSet<(End, bool)>>,
}

impl Judge {
    pub fn compare(&self, turn: &Turn, rules: &Ruleset, linux: &Fate, ours: &Fate) -> Result<Agreement, &'static str> {
        if ours.sent.iter().any(|(port, _)| *port == TAPS) {
            let is_unchanged = |(port, frame): &(u8, Vec<u8>)| {
                *port == TAPS && turn.pieces.iter().any(|piece| *piece == frame[ETHERNET..])
            };
            require(ours.sent.iter().all(is_unchanged), "a packet for Linux was changed")?;
            require(linux.forwarded().count() == 0, "a packet was left to Linux for no reason")?;
            return Ok(Agreement::LeftToLinux);
        }
        if ours.cause == Some(DropCause::NotInLinux) && linux.forwarded().count() == 0 {
            return Ok(Agreement::Dropped);
        }
        // Linux runs its last chains before it finds that a tuple is taken.
        if ours.cause == Some(DropCause::NatExhausted) && ours.hits.is_subset(&linux.hits) && linux.sent.is_empty() {
            return Ok(Agreement::Dropped);
        }
        require(!linux.hits.contains(LEFT), "a packet for Linux was not given to it")?;
        // Linux shows an ingress chain even what is not fit to be routed.
        let is_unfit = matches!(ours.cause, Some(DropCause::Malformed | DropCause::Martian | DropCause::FragmentShort));
        let is_excused = |name: &String| is_unfit && name.starts_with("ingress");
        require(linux.hits.symmetric_difference(&ours.hits).all(is_excused), "other rules matched")?;
        Self::compare_answers(turn, linux, ours)?;
        let (theirs, own) = match (linux.whole(), ours.whole()) {
            (None, None) => return Ok(if ours.sent.is_empty() { Agreement::Dropped } else { Agreement::Answered }),
            (Some(theirs), Some(own)) if theirs.0 == own.0 => (theirs.1, own.1),
            _ => return Err("it left by another port, or by none"),
        };
        let lengths = |fate: &Fate| fate.forwarded().map(|(_, frame)| frame.len()).collect::<Vec<_>>();
        let [their_lengths, own_lengths] = [linux, ours].map(lengths);
        if turn.pieces == [turn.datagram.clone()] {
            require(their_lengths == own_lengths, "it left in other fragments")?;
        }
        if theirs == own {
            return Ok(Agreement::Forwarded);
        }
        require(ours.opens_translation && apart_from_choices(&theirs) == apart_from_choices(&own), "its bytes differ")?;
        self.compare_choices(turn, freedoms(rules, linux), [&theirs, &own].map(|frame| ends(&frame[ETHERNET..])))?;
        Ok(Agreement::Chosen)
    }

    fn compare_answers(turn: &Turn, linux: &Fate, ours: &Fate) -> Result<(), &'static str> {
        let [theirs, own] =
            [linux, ours].map(|fate| fate.answers().map(|answer| answer_essence(turn, answer)).collect::<Vec<_>>());
        // No namespace can lift Linux's limit on its answers to IPv4 packets that have no route.
        let is_limited = theirs.is_empty() && ours.cause == Some(DropCause::NoRoute) && turn.datagram[0] >> 4 == 4;
        let is_unknown =
            theirs.is_empty() && ours.cause == Some(DropCause::Reject) && !is_reply_comparable(&turn.datagram);
        // Linux also quotes a packet as rules have changed it.
        let is_edited = ours.hits.iter().any(|name| {
            name.starts_with("edit") || (name.starts_with("clamp") && ours.cause == Some(DropCause::Reject))
        });
        // Its errors pass NAT, which drops one whose quote is too short.
        let is_short = theirs.is_empty() && Layout::of(&turn.datagram).unwrap().transport + 8 > turn.datagram.len();
        let is_odd = matches!((&theirs[..], &own[..]), ([(_, theirs)], [(_, own)]) if (is_edited || misquotes(turn, theirs)) && !misquotes(turn, own));
        // Linux routes its answers, so one to a forged source may take any way, or none.
        require(
            theirs == own || is_limited || is_unknown || is_short || is_odd || turn.is_spoofed,
            "the answers differ",
        )
    }

    /// The two routers' ends are Linux's and then ours.
    fn compare_choices(
        &self,
        turn: &Turn,
        [snat, dnat]: [Freedom; 2],
        both: [[End; 2]; 2],
    ) -> Result<(), &'static str> {
        let [[their_source, their_destination], [own_source, own_destination]] = both;
        let is_within = |freedom: &Freedom, (_, port): End| {
            freedom.ports.clone().zip(port).is_none_or(|(ports, port)| ports.contains(&port))
        };
        require(
            their_destination == own_destination || (dnat.is_random && is_within(&dnat, own_destination)),
            "the destination's port differs",
        )?;
        let (protocol, source) = (Layout::of(&turn.datagram).unwrap().protocol, ends(&turn.datagram)[0]);
        let band = |(_, port): End| {
            port.filter(|_| snat.ports.is_none() && matches!(protocol, TCP | UDP)).map(|port| (port / 512).min(2))
        };
        require(
            is_within(&snat, own_source) && band(own_source) == band(their_source),
            "the port is out of its range",
        )?;

        let earlier = self.mappings.get(&(protocol, source)).cloned().unwrap_or_default();
        let is_earlier = |end: End| !snat.is_random && earlier.iter().any(|(mapped, _)| *mapped == end);
        // Among several, or after `random`, the two may go back to different ones.
        if (earlier.len() > 1 || earlier.iter().any(|(_, is_random)| *is_random))
            && [their_source, own_source].into_iter().any(is_earlier)
        {
            return Ok(());
        }
        require(their_source.0 == own_source.0, "the source's address differs")?;
        let is_no_accident = snat.ports != Some(FEW_PORTS) && their_source.1 >= Some(1024);
        require(
            their_source == own_source || !(is_earlier(their_source) && is_no_accident),
            "an earlier mapping was not kept",
        )?;
        let is_moved = their_source.1 != source.1 && own_source.1 != source.1;
        // If a query comes in with a tuple that NAT has given out, Linux renumbers it before it gets to `snat`.
        let is_given_out = matches!(protocol, ICMP | ICMPV6)
            && self.mappings.iter().any(|((of, _), all)| *of == protocol && all.iter().any(|(end, _)| *end == source));
        require(
            their_source == own_source || is_moved || is_given_out || snat.is_random || dnat.is_random,
            "only one kept the source's port",
        )
    }

    /// Takes note of a turn after all have been compared.
    pub fn remember(&mut self, turn: &Turn, rules: &Ruleset, linux: &Fate, ours: &Fate) {
        let (Layout { protocol, .. }, [source, _]) = (Layout::of(&turn.datagram).unwrap(), ends(&turn.datagram));
        if let Some((_, frame)) = linux.whole().filter(|_| ours.opens_translation) {
            let [mapped, _] = ends(&frame[ETHERNET..]);
            if mapped.0 != source.0 {
                self.mappings
                    .entry((protocol, source))
                    .or_default()
                    .insert((mapped, freedoms(rules, linux)[0].is_random));
            }
        }
    }
}

/// Those of the statements that translated a packet's source and destination.
fn freedoms(rules: &Ruleset, fate: &Fate) -> [Freedom; 2] {
    [false, true].map(|is_dnat| {
        let hits = fate.hits.iter().filter(|name| name.starts_with("dnat") == is_dnat);
        let mut freedoms = hits.filter_map(|name| rules.freedoms.get(name));
        freedoms.find(|freedom| freedom.is_random || freedom.ports.is_some()).cloned().unwrap_or_default()
    })
}

fn require(holds: bool, difference: &'static str) -> Result<(), &'static str> {
    holds.then_some(()).ok_or(difference)
}
