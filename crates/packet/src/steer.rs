//! The addresses that decide which worker a frame belongs to.

use super::{Frame, Keying, Nanos, Packet, Part, SECOND, icmp};

const WAYS: usize = 4;
/// Together they remember as many datagrams as a monitor does.
const SETS: usize = 2048;

/// A frame's address pair, in no particular order. IPv4 sits in the low bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AddressPair {
    pub addresses: [u128; 2],
    pub is_ipv6: bool,
}

impl AddressPair {
    /// An ICMP error goes by the addresses that it quotes, so that it meets the flow it is about.
    /// Fragments go by their own, so that a datagram stays together until it is whole.
    #[inline]
    pub fn of(packet: &Packet, frame: &Frame) -> Self {
        let is_ipv6 = packet.key.is_ipv6();
        if packet.part == Part::Whole
            && icmp::is_icmp(packet.key.protocol(), is_ipv6)
            && let Some((quoted, ..)) = icmp::quoted_header(packet.transport_bytes(frame.bytes), is_ipv6)
        {
            return Self { addresses: [quoted.source, quoted.destination], is_ipv6 };
        }
        Self { addresses: [packet.key.address_bits(false), packet.key.address_bits(true)], is_ipv6 }
    }
}

/// Where a fragmented datagram of a tunnel is going.
#[derive(Clone, Copy, Default)]
struct Datagram {
    tag: u64,
    expires: Nanos,
    pair: AddressPair,
    awaits_first: bool,
}

/// Steers by the inner packet under `--decap`. Only the first of a tunnel's own fragments shows
/// that, so the others follow it. If one overtakes it, all go by the outer addresses, and the engine
/// does not look inside: it must not matter whether the two ways lead to the same worker.
#[derive(Clone)]
pub struct Steerer {
    keying: Keying,
    hasher: ahash::RandomState,
    datagrams: Vec<[Datagram; WAYS]>,
}

impl Steerer {
    pub fn new(keying: Keying, seed: u64) -> Self {
        Self {
            keying: Keying { tunnel_checksums: false, ..keying },
            hasher: ahash::RandomState::with_seeds(seed, 1, 2, 3),
            datagrams: vec![Default::default(); if keying.decap.is_on() { SETS } else { 0 }],
        }
    }

    /// It must see frames in their order, and with their times. `None` if the frame is not IP.
    #[inline]
    pub fn addresses(&mut self, frame: &Frame) -> Option<AddressPair> {
        self.addresses_of(&self.parse(frame), frame)
    }

    #[inline]
    pub fn parse(&self, frame: &Frame) -> Packet {
        Packet::of(frame, self.keying)
    }

    /// [`Self::addresses`] for a frame that it has parsed.
    #[inline]
    pub fn addresses_of(&mut self, packet: &Packet, frame: &Frame) -> Option<AddressPair> {
        match packet.part {
            Part::None => None,
            Part::FirstFragment | Part::LaterFragment if packet.may_be_tunnel(self.keying) => {
                Some(self.follow(packet, frame))
            }
            _ => Some(AddressPair::of(packet, frame)),
        }
    }

    #[inline(never)]
    fn follow(&mut self, packet: &Packet, frame: &Frame) -> AddressPair {
        let key = &packet.key;
        let ends = [packet.flipped, !packet.flipped].map(|end| key.address_bits(end));
        let protocol = (!key.is_ipv6()).then(|| key.protocol());
        let tag = self.hasher.hash_one((ends, protocol, packet.fragment.id, key.scope()));
        let set = &mut self.datagrams[tag as usize % SETS];
        let way = (0..WAYS).min_by_key(|&way| (set[way].tag != tag, set[way].expires)).unwrap_or(0);
        let known = Some(set[way]).filter(|known| known.tag == tag && frame.time < known.expires);
        let is_first = packet.part == Part::FirstFragment;
        let inner = match known {
            Some(known) if !is_first => return known.pair,
            Some(Datagram { awaits_first: true, .. }) => None,
            _ => packet.inside_fragment(frame, self.keying),
        };
        let pair = AddressPair::of(inner.as_ref().unwrap_or(packet), frame);
        let expires = frame.time.saturating_add(if key.is_ipv6() { 60 } else { 30 } * SECOND);
        set[way] = Datagram { tag, expires, pair, awaits_first: !is_first };
        pair
    }
}
