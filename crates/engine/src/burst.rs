//! A burst on the way to its flows. Each step runs over the whole burst and prefetches for the next, so that the waits
//! for memory overlap.
//!
//! A *plain* packet may take the fast path. A *simple* one is the commonest IPv4 kind, which [`Columns`] reads by itself.

use bytemuck::Zeroable;
use flowcache_base::cpu::{Vectors, bits};
use flowcache_base::prefetch_queue::PrefetchQueue;
use flowcache_cache::{Cache, Mode};
use flowcache_conntrack::{Flow, SCRATCH, Slot, Table};
use flowcache_packet::protocol::TCP;
use flowcache_packet::transport::TcpNumbers;
use flowcache_packet::{BURST, Columns, Direction, Frame, Key, Keying, Kinds, Packet, Part, checksum};

use crate::arrival::Arrival;
use crate::counts::Counts;
use crate::flows::Flows;

/// Its masks have a bit for each frame.
pub struct ParsedBurst {
    columns: Columns,
    /// That of a frame which [`Columns`] could read is filled in only if it takes the slow path.
    packets: [Packet; BURST],
    hints: [Slot; BURST],
    /// In the flow cache.
    ways: [u8; BURST],
    kinds: Kinds,
    /// Sound and whole, with no IP options, and tracked under the key that they bear. Only these may take the fast path.
    pub plain: u64,
    wide: u64,
    /// Those that can have no flow, and those that the cache did not know.
    pub flowless: u64,
    pub uncached: u64,
    /// The flowless ones that are undamaged, as they are not IP.
    pub not_ip: u64,
    /// The plain ones that are neither TCP nor UDP.
    pub portless: u64,
    /// The plain ones whose flow the lookup did not find.
    pub unknown: u64,
    pub keying: Keying,
    verifies_checksums: bool,
    pub upcoming: PrefetchQueue,
}

impl ParsedBurst {
    pub fn new(keying: Keying, verifies_checksums: bool) -> Self {
        Self {
            columns: Columns::zeroed(),
            packets: [Packet::default(); BURST],
            hints: [SCRATCH; BURST],
            ways: [0; BURST],
            kinds: Kinds::default(),
            plain: 0,
            wide: 0,
            flowless: 0,
            uncached: 0,
            not_ip: 0,
            portless: 0,
            unknown: 0,
            keying,
            verifies_checksums,
            upcoming: PrefetchQueue::new(),
        }
    }

    /// Reads each packet, finds where its flow probably is, and starts loading that.
    #[inline(always)]
    pub fn prepare(&mut self, frames: &[Frame], cache: &Cache, flows: &Flows, counts: &mut Counts, vectors: Vectors) {
        self.upcoming.step();
        self.parse(frames, &flows.table, counts);
        self.probe(frames.len(), cache, &flows.table, vectors);
        if self.verifies_checksums {
            self.verify(frames);
        }
        self.look_up(&flows.table, vectors);
        if let Some(inspector) = &flows.reporter.inspector {
            bits(self.kinds.tcp).for_each(|index| inspector.prefetch(self.hint(index)));
        }
    }

    /// Reads and hashes the simple frames together, and then the others one by one.
    #[inline(always)]
    fn parse(&mut self, frames: &[Frame], table: &Table, counts: &mut Counts) {
        self.kinds = self.columns.read(frames, self.keying, table.hasher());
        (self.plain, self.wide, self.portless) = (self.kinds.simple, 0, 0);
        (self.flowless, self.not_ip) = (self.kinds.arp, self.kinds.arp);
        for index in bits(all(frames.len()) & !self.kinds.simple & !self.kinds.arp) {
            let packet = &mut self.packets[index];
            let has_ports = packet.read(&frames[index], self.keying);
            let is_plain = has_ports || (packet.is_bare() && !packet.is_peculiar());
            let fits = self.columns.put(index, packet, frames[index].bytes, table.hash(&packet.key));
            packet.fault.into_iter().for_each(|fault| counts.faults[fault as usize] += 1);
            self.plain |= u64::from(is_plain && fits) << index;
            self.wide |= u64::from(packet.key.is_wide()) << index;
            self.kinds.tcp |= u64::from(packet.key.protocol() == TCP) << index;
            self.portless |= u64::from(is_plain && !has_ports) << index;
            self.flowless |= u64::from(packet.part == Part::None) << index;
            self.not_ip |= u64::from(packet.part == Part::None && packet.fault.is_none()) << index;
        }
        counts.packets += frames.len() as u64;
        counts.other_packets += u64::from(self.flowless.count_ones());
        counts.bytes += self.columns.wire_bytes(frames.len());
    }

    /// Finds the likely slot of each packet whose flow is in the cache, and starts loading the
    /// table's index for the others.
    #[inline(always)]
    fn probe(&mut self, len: usize, cache: &Cache, table: &Table, vectors: Vectors) {
        self.uncached = all(len);
        if cache.mode() != Mode::Bypass {
            for index in 0..len.min(BURST) {
                // A miss gives SCRATCH, which is always at hand, so no branch has to guess.
                (self.hints[index], self.ways[index]) = cache.probe(self.columns.hashes[index], vectors);
                table.prefetch_line(self.hints[index], Flow::HOT_LINE);
            }
            self.uncached &= vectors.match_all(&self.hints, SCRATCH);
        }
        bits(self.uncached & !self.flowless).for_each(|index| table.prefetch_bucket(self.columns.hashes[index]));
        self.prefetch_other_lines(all(len) & !self.uncached, table);
    }

    /// Sends packets with a wrong checksum to the slow path, which finds out what to do with them.
    #[inline(always)]
    fn verify(&mut self, frames: &[Frame]) {
        let mut unsound = self.columns.wrong_ip_checksums(frames.len()) & self.kinds.simple;
        for index in bits(self.kinds.summed) {
            unsound |=
                u64::from(!checksum::simple_is_sound(&self.columns.outline(index), frames[index].bytes)) << index;
        }
        for index in bits(self.plain & !self.kinds.simple) {
            let (packet, bytes) = (&self.packets[index], frames[index].bytes);
            let is_sound = checksum::ip_header_is_sound(packet, bytes) && checksum::transport_is_sound(packet, bytes);
            unsound |= u64::from(!is_sound) << index;
        }
        self.plain &= !unsound;
    }

    /// Finds the likely slots of the cache's misses in the table's index.
    #[inline(always)]
    fn look_up(&mut self, table: &Table, vectors: Vectors) {
        let missed = self.uncached & !self.flowless;
        for index in bits(missed) {
            self.hints[index] = table.hint(self.columns.hashes[index]);
            table.prefetch_line(self.hints[index], Flow::HOT_LINE);
        }
        self.unknown = if missed == 0 { 0 } else { self.plain & vectors.match_all(&self.hints, SCRATCH) };
        for index in bits(self.unknown) {
            if table.may_be_displaced(self.hash(index)) {
                self.search(index, table);
            }
        }
        self.prefetch_other_lines(missed, table);
    }

    #[cold]
    fn search(&mut self, index: usize, table: &Table) {
        if let Some(found) = table.find(&self.key(index), self.outline(index).flipped, self.hash(index)) {
            (self.hints[index], self.unknown) = (found.slot, self.unknown ^ 1 << index);
        }
    }

    #[inline(always)]
    fn prefetch_other_lines(&self, among: u64, table: &Table) {
        if table.has_bindings() {
            bits(among).for_each(|index| table.prefetch_binding(self.hints[index]));
        }
        bits(among & self.kinds.tcp).for_each(|index| table.prefetch_line(self.hints[index], Flow::DETAIL_LINE));
        bits(among & self.wide).for_each(|index| table.prefetch_line(self.hints[index], Flow::TAIL_LINE));
    }

    /// Starts loading what the slow path and the classifier will need of these packets' flows.
    #[inline(always)]
    pub fn prefetch_for_slow_path(&self, among: u64, flows: &Flows) {
        for slot in bits(among).map(|index| self.hint(index)) {
            flows.table.prefetch_for_change(slot);
            flows.early_drop.prefetch(slot);
            // Where a table is large, each further array costs a walk of the page tables.
            let flow = &flows.table[slot];
            let if_unanswered = if flow.may_be_first(Direction::Reply) { slot } else { SCRATCH };
            flows.prefetch_for_size(if flow.sizes_wanted != 0 { slot } else { SCRATCH });
            flows.table.prefetch_timer(if flow.key().protocol() == TCP { slot } else { if_unanswered });
            flows.reporter.prefetch_in_ports(if_unanswered);
        }
    }

    /// Readies a packet for the slow path.
    #[inline(always)]
    pub fn arrival<'a>(&'a mut self, frames: &'a [Frame<'a>], index: usize) -> Arrival<'a> {
        if self.kinds.simple >> index & 1 == 1 {
            self.packets[index] = self.columns.outline(index);
        } else if self.kinds.arp >> index & 1 == 1 {
            self.packets[index] = Packet::default();
        }
        self.arrival_of(&self.packets[index], &frames[index], index)
    }

    #[inline(always)]
    pub fn arrival_of<'a>(&self, packet: &'a Packet, frame: &'a Frame<'a>, index: usize) -> Arrival<'a> {
        Arrival {
            frame,
            packet,
            hash: self.hash(index),
            hint: self.hint(index),
            way: self.ways[index % BURST],
            fragments: None,
        }
    }

    #[inline(always)]
    pub fn tcp(&self) -> u64 {
        self.kinds.tcp
    }

    #[inline(always)]
    pub fn wide(&self) -> u64 {
        self.wide
    }

    #[inline(always)]
    pub fn flipped(&self) -> u64 {
        self.columns.flipped()
    }

    #[inline(always)]
    pub fn with_payload(&self) -> u64 {
        self.columns.with_payload()
    }

    /// The plain ones that a gateway has least to check of: simple, with no VLAN tag, and with a TTL above 1.
    #[inline(always)]
    pub fn untagged_with_ttl(&self) -> u64 {
        self.plain & self.kinds.simple & self.columns.untagged_with_ttl()
    }

    /// The plain frames that are UDP under a key that is not wide. A flow's are all among them, or none is.
    #[inline(always)]
    pub fn narrow_udp(&self) -> u64 {
        self.plain & !self.kinds.tcp & !self.portless & !self.wide
    }

    /// The frames whose flow is probably that of the one at `index`.
    #[inline(always)]
    pub fn of_same_flow(&self, index: usize, vectors: Vectors) -> u64 {
        vectors.match_all(&self.hints, self.hint(index))
    }

    /// A plain packet without its key's tail, which is all that the fast path reads.
    #[inline(always)]
    pub fn outline(&self, index: usize) -> Packet {
        self.columns.outline(index)
    }

    #[inline(always)]
    pub fn tcp_numbers(&self, index: usize) -> TcpNumbers {
        self.columns.tcp_numbers(index)
    }

    #[inline(always)]
    pub fn hint(&self, index: usize) -> Slot {
        self.hints[index % BURST]
    }

    #[inline(always)]
    pub fn set_hint(&mut self, index: usize, slot: Slot) {
        self.hints[index % BURST] = slot;
    }

    #[inline(always)]
    pub fn hash(&self, index: usize) -> u64 {
        self.columns.hashes[index % BURST]
    }

    /// Whether the flow has the key of this outline's packet.
    #[inline(always)]
    pub fn is_its_flow(&self, index: usize, outline: &Packet, flow: &Flow) -> bool {
        flow.has_head(outline.key.head) && (!outline.key.is_wide() || flow.has_key(&self.packets[index % BURST].key))
    }

    /// A plain packet's whole key.
    #[inline(always)]
    pub fn key(&self, index: usize) -> Key {
        let key = self.outline(index).key;
        if key.is_wide() { self.packets[index % BURST].key } else { key }
    }

    /// All of a plain packet.
    #[inline(always)]
    pub fn plain_packet(&self, index: usize) -> Packet {
        if self.kinds.simple >> index & 1 == 1 { self.outline(index) } else { self.packets[index] }
    }
}

/// A bit for each of `len` frames.
#[inline(always)]
pub fn all(len: usize) -> u64 {
    u64::MAX.unbounded_shr(u64::BITS - len as u32)
}

/// Where a packet may find its flow. The last is for one that is not IP, or too damaged to have a flow.
/// Latencies are kept for each.
pub const LOOKUPS: [&str; 4] = ["cache_hit", "table_hit", "new_flow", "no_flow"];

/// A bit for each frame of a burst.
#[derive(Clone, Copy)]
pub struct Lookups {
    pub(crate) flowless: u64,
    pub(crate) openers: u64,
    pub(crate) uncached: u64,
}

impl Lookups {
    /// The frames of each of [`LOOKUPS`], in a burst of `len`.
    #[inline]
    pub fn masks(self, len: usize) -> [u64; LOOKUPS.len()] {
        let known = all(len) & !self.flowless & !self.openers;
        [known & !self.uncached, known & self.uncached, self.openers & !self.flowless, self.flowless]
    }
}
