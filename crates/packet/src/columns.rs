//! A burst's headers, a column for each field, so that vector code reads several packets at once.
//!
//! It reads *simple* frames: well-formed, unfragmented TCP or UDP straight after a bare IPv4
//! header, on Ethernet with at most one tag. For those it gives exactly what [`Packet::read`] gives.
//! The loops over columns have no branches, and the compiler turns them into whatever vector
//! instructions the caller is compiled for.

use std::hint::select_unpredictable as select;

use bytemuck::{Pod, Zeroable};
use flowcache_base::cpu::bit_of_each;

use super::link::{IPV4, VLAN};
use super::protocol::{TCP, UDP};
use super::transport::TcpNumbers;
use super::{BURST, Frame, Key, KeyHasher, Keying, Link, Packet, Part, be16};

/// The widest vector holds this many of a column's words.
const LANES: usize = 8;
/// As much of a frame as the fields of a tagged TCP segment span.
const START: usize = 54;

const ARP: u64 = 0x0806;

// The bits of a frame's marks.
const FLIPPED: u32 = 0;
const SIMPLE: u32 = 1;
const IS_TCP: u32 = 2;
const SUMMED: u32 = 3;
const IS_ARP: u32 = 4;
const HAS_PAYLOAD: u32 = 5;
const UNTAGGED_WITH_TTL: u32 = 6;
/// Where they lie in a [`Shape`].
const MARKS: u32 = 56;

type Column = [u64; BURST];

#[derive(Zeroable)]
#[repr(C, align(64))]
pub struct Columns {
    pub hashes: Column,
    heads: [Column; 2],
    shapes: Column,
    words: Words,
    marks: [u8; BURST],
}

/// Pieces of each frame, as big-endian numbers.
#[derive(Zeroable)]
struct Words {
    /// The VLAN tag if any, the EtherType, and IP's version, service and length.
    first: Column,
    /// IP's identifier, fragment offset, time to live, protocol and checksum.
    second: Column,
    addresses: Column,
    /// The ports, and UDP's length and checksum or TCP's sequence number.
    ports: Column,
    /// TCP's acknowledgement, header length, flags and window.
    control: Column,
    network: [u8; BURST],
    wire_len: [u32; BURST],
}

/// All of a plain packet but its key.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(8))]
struct Shape {
    payload_len: u16,
    transport: u16,
    /// All that follows the IP header, unless that is TCP or UDP.
    header_len: u16,
    tcp_flags: u8,
    marks: u8,
}

/// A bit for each frame of a burst. Only simple frames are in the last two.
#[derive(Clone, Copy, Default)]
pub struct Kinds {
    pub arp: u64,
    pub simple: u64,
    pub tcp: u64,
    /// Its TCP or UDP checksum is in use.
    pub summed: u64,
}

impl Columns {
    /// Reads and hashes the simple ones among the frames.
    #[inline(always)]
    pub fn read(&mut self, frames: &[Frame], keying: Keying, hasher: KeyHasher) -> Kinds {
        let len = frames.len().min(BURST);
        for (index, frame) in frames[..len].iter().enumerate() {
            self.words.take(index, frame);
        }
        if keying.decap.is_on() {
            return Kinds::default();
        }
        let (whole_vectors, vlan_bits) = (len.next_multiple_of(LANES).min(BURST), if keying.vlan { 0x0fff } else { 0 });
        // A closure given to `for_each` might not be inlined, and would then lose the caller's instructions.
        for index in 0..whole_vectors {
            self.check(index);
        }
        for index in 0..whole_vectors {
            self.key(index, vlan_bits, hasher);
        }
        let [simple, arp] =
            [self.marked(SIMPLE), self.marked(IS_ARP)].map(|mask| mask & u64::MAX.unbounded_shr((BURST - len) as u32));
        Kinds { arp, simple, tcp: self.marked(IS_TCP) & simple, summed: self.marked(SUMMED) & simple }
    }

    /// Of the first `len` frames. The bits of those that are not simple mean nothing.
    #[inline(always)]
    pub fn wrong_ip_checksums(&self, len: usize) -> u64 {
        let (words, mut are_wrong) = (&self.words, [0; BURST]);
        let halves = |word: u64| (word >> 32) + (word & 0xffff_ffff);
        let quarters = |word: u64| (word >> 16) + (word & 0xffff);
        for (index, is_wrong) in are_wrong.iter_mut().enumerate().take(len.next_multiple_of(LANES)) {
            let sum = (words.first[index] & 0xffff_ffff) + halves(words.second[index]) + halves(words.addresses[index]);
            *is_wrong = u8::from(quarters(quarters(quarters(sum))) != 0xffff);
        }
        bit_of_each(&are_wrong, 0)
    }

    /// The length on the wire of the first `len` frames, simple or not.
    #[inline(always)]
    pub fn wire_bytes(&self, len: usize) -> u64 {
        self.words.wire_len.iter().take(len).map(|&len| u64::from(len)).sum()
    }

    /// Finds a frame's shape, and the marks that become [`Kinds`].
    #[inline(always)]
    fn check(&mut self, index: usize) {
        let words = &self.words;
        let (first, second, ports) = (words.first[index], words.second[index], words.ports[index]);
        let (control, transport) = (words.control[index] >> 16 & 0xffff, u64::from(words.network[index]) + 20);
        let (ip_len, protocol) = (first & 0xffff, second >> 16 & 0xff);
        let (is_tcp, is_udp) = (protocol == u64::from(TCP), protocol == u64::from(UDP));
        let header_len = if is_tcp { control >> 12 << 2 } else { 8 };
        let least = if is_tcp { header_len } else { ports >> 16 & 0xffff };
        let is_simple = (first >> 24 & 0xff_ffff == u64::from(IPV4) << 8 | 0x45)
            & (second >> 32 & 0x3fff == 0)
            & (is_tcp & (least >= 20) | is_udp & (least >= 8))
            & (20 + least <= ip_len)
            & (transport - 20 + ip_len <= words.wire_len[index].into());
        let (payload_len, tcp_flags) = (ip_len.wrapping_sub(20 + header_len), if is_tcp { control & 0xff } else { 0 });
        let mark = |is_set: bool, mark: u32| if is_set { 1 << (MARKS + mark) } else { 0 };
        let marks = mark(is_simple, SIMPLE)
            | mark(is_tcp, IS_TCP)
            | mark(is_tcp | (ports & 0xffff != 0), SUMMED)
            | mark(first >> 32 & 0xffff == ARP, IS_ARP)
            | mark(payload_len != 0, HAS_PAYLOAD)
            | mark(is_simple & (transport == 34) & (second & 0xfe00_0000 != 0), UNTAGGED_WITH_TTL);
        self.shapes[index] = payload_len & 0xffff | transport << 16 | header_len << 32 | tcp_flags << 48 | marks;
    }

    #[inline(always)]
    fn key(&mut self, index: usize, vlan_bits: u16, hasher: KeyHasher) {
        let words = &self.words;
        let (addresses, ports) = (words.addresses[index], words.ports[index]);
        let source = addresses >> 32 << 32 | ports >> 48 << 16;
        let destination = addresses << 32 | ports >> 16 & 0xffff_0000;
        let tag = words.first[index] >> 48 & u64::from(vlan_bits);
        let vlan = select(u64::from(words.network[index]) > 14, tag, 0) as u16;
        let (head, flipped) = Key::narrow_head(source, destination, (words.second[index] >> 16) as u8, vlan);
        [self.heads[0][index], self.heads[1][index]] = head;
        self.hashes[index] = hasher.hash_head(head);
        self.shapes[index] |= u64::from(flipped) << (MARKS + FLIPPED);
        self.marks[index] = (self.shapes[index] >> MARKS) as u8;
    }

    /// The frames that have one mark.
    #[inline(always)]
    fn marked(&self, mark: u32) -> u64 {
        bit_of_each(&self.marks, mark)
    }

    /// The plain packets whose sender is their key's second endpoint. Other frames' bits mean nothing.
    #[inline(always)]
    pub fn flipped(&self) -> u64 {
        self.marked(FLIPPED)
    }

    /// The same for those with a payload.
    #[inline(always)]
    pub fn with_payload(&self) -> u64 {
        self.marked(HAS_PAYLOAD)
    }

    /// The simple frames that have no VLAN tag, and a TTL above 1.
    #[inline(always)]
    pub fn untagged_with_ttl(&self) -> u64 {
        self.marked(UNTAGGED_WITH_TTL)
    }

    /// Enters a packet that was read another way. False if its outline cannot hold it.
    #[inline(always)]
    pub fn put(&mut self, index: usize, packet: &Packet, frame: &[u8], hash: u64) -> bool {
        let index = index % BURST;
        let header_len = packet.end.wrapping_sub(packet.transport).wrapping_sub(packet.payload_len);
        let shape = Shape {
            payload_len: packet.payload_len as u16,
            transport: packet.transport as u16,
            header_len: header_len as u16,
            tcp_flags: packet.tcp_flags,
            marks: u8::from(packet.payload_len != 0) << HAS_PAYLOAD | u8::from(packet.flipped) << FLIPPED,
        };
        [self.heads[0][index], self.heads[1][index]] = packet.key.head;
        (self.shapes[index], self.hashes[index]) = (bytemuck::cast(shape), hash);
        self.marks[index] = shape.marks;
        let words = frame.get(packet.transport as usize..).and_then(TcpNumbers::words);
        [self.words.ports[index], self.words.control[index]] = words.unwrap_or_default();
        packet.payload_len | packet.transport | header_len <= u16::MAX.into()
            && (words.is_some() || packet.key.protocol() != TCP)
    }

    /// Those of a plain TCP segment.
    #[inline(always)]
    pub fn tcp_numbers(&self, index: usize) -> TcpNumbers {
        TcpNumbers::of_words([self.words.ports[index % BURST], self.words.control[index % BURST]])
    }

    /// A plain packet, without its key's tail. Once inlined, it loads only the fields that are used.
    #[inline(always)]
    pub fn outline(&self, index: usize) -> Packet {
        let index = index % BURST;
        let shape: &Shape = bytemuck::cast_ref(&self.shapes[index]);
        let key = Key { head: [self.heads[0][index], self.heads[1][index]], tail: [0; 4] };
        let (transport, payload_len) = (u32::from(shape.transport), u32::from(shape.payload_len));
        Packet {
            key,
            flipped: shape.marks >> FLIPPED & 1 == 1,
            part: Part::Whole,
            tcp_flags: shape.tcp_flags,
            network: transport.wrapping_sub(if key.is_ipv6() { 40 } else { 20 }),
            transport,
            end: transport + u32::from(shape.header_len) + payload_len,
            payload_len,
            ..Packet::default()
        }
    }
}

const _: () = assert!(cfg!(target_endian = "little"), "`check` builds a `Shape` by shifting");

impl Words {
    #[inline(always)]
    fn take(&mut self, index: usize, frame: &Frame) {
        let start = match frame.bytes.first_chunk() {
            Some(start) if frame.link == Link::Ethernet => start,
            _ => {
                std::hint::cold_path();
                &[0; START]
            }
        };
        let network = 14 + select(be16(start, 12) == VLAN, 4, 0);
        let word = |at: usize| u64::from_be_bytes(*start[at..].first_chunk().unwrap_or(&[0; 8]));
        self.first[index] = word(network - 4);
        self.second[index] = word(network + 4);
        self.addresses[index] = word(network + 12);
        self.ports[index] = word(network + 20);
        self.control[index] = word(network + 28);
        (self.network[index], self.wire_len[index]) = (network as u8, frame.wire_len);
    }
}

#[cfg(test)]
mod tests {
    use flowcache_base::cpu::{Vectors, at_each_level};
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::checksum::{ip_header_is_sound, simple_is_sound, transport_is_sound};
    use crate::{build, transport};

    prop_compose! {
        /// TCP and UDP, tagged or not, and whether it must be read as simple. Most have a byte changed or are cut short.
        fn frame()(
            ends in prop::array::uniform2((0..3_u8, 0..3_u16)),
            (is_udp, size, tags) in (any::<bool>(), 8..40_usize, vec(any::<u16>(), 0..3)),
            (harm, place, byte) in (0..6, 12..50_usize, any::<u8>()),
        ) -> (Vec<u8>, bool) {
            let [from, to] = ends.map(|(host, port)| format!("10.0.0.{host}:{}", port << 7));
            let bytes = match is_udp {
                true => build::udp(&from, &to, size),
                false => build::tcp(&from, &to, transport::ACK, 1, 2, size),
            };
            let mut bytes = tags.iter().fold(build::summed(bytes), |bytes, &tag| build::tagged(&bytes, tag));
            match harm {
                0 => bytes[place] = byte,
                1 => bytes[place] ^= 1 << (byte % 8),
                2 => bytes.truncate(place + 10),
                3 => bytes[12 + 4 * tags.len()..][..2].copy_from_slice(&[8, 6]),
                _ => {}
            }
            let is_simple = harm > 3 && tags.len() < 2 && bytes.len() >= 60;
            (bytes, is_simple)
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 600, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn every_level_of_vector_instructions_reads_what_the_parser_does(
            burst in vec(frame(), 0..=BURST),
            (vlan, seed) in any::<(bool, u64)>(),
        ) {
            let frames: Vec<_> = burst.iter().map(|(bytes, _)| build::frame(bytes, 0)).collect();
            let (keying, hasher) = (Keying { vlan, ..Keying::default() }, KeyHasher::new(seed));
            at_each_level(|| {
                let mut columns = Columns::zeroed();
                let kinds = Vectors::with_best(
                    &mut columns,
                    #[inline(always)]
                    |columns, _| columns.read(&frames, keying, hasher),
                );
                assert_eq!(kinds.simple.unbounded_shr(frames.len() as u32), 0);
                assert!((0..burst.len()).all(|index| kinds.simple >> index & 1 == 1 || !burst[index].1));
                for index in flowcache_base::cpu::bits(kinds.arp) {
                    assert_eq!(format!("{:?}", Packet::of(&frames[index], keying)), format!("{:?}", Packet::default()));
                }
                for index in flowcache_base::cpu::bits(kinds.simple) {
                    let (mut packet, bytes) = (Packet::default(), frames[index].bytes);
                    assert!(packet.read(&frames[index], keying));
                    // Nothing reads the fragment fields of a whole IPv4 packet.
                    packet.fragment = Default::default();
                    assert_eq!(format!("{:?}", columns.outline(index)), format!("{packet:?}"));
                    assert_eq!(columns.hashes[index], hasher.hash(&packet.key));
                    assert_eq!(kinds.tcp >> index & 1 == 1, packet.key.protocol() == TCP);
                    let is_sound = columns.wrong_ip_checksums(frames.len()) >> index & 1 == 0;
                    assert_eq!(is_sound, ip_header_is_sound(&packet, bytes));
                    assert_eq!(columns.flipped() >> index & 1 == 1, packet.flipped);
                    assert_eq!(columns.with_payload() >> index & 1 == 1, packet.payload_len != 0);
                    assert_eq!(columns.untagged_with_ttl() >> index & 1 == 1, packet.network == 14 && bytes[22] > 1);
                    assert_eq!(Some(columns.tcp_numbers(index)), TcpNumbers::of(&packet, bytes));
                    let is_sound = kinds.summed >> index & 1 == 0 || simple_is_sound(&packet, bytes);
                    assert_eq!(is_sound, transport_is_sound(&packet, bytes));
                }
            });
        }
    }
}
