//! A burst's way to its flows. Each stage runs over the whole burst and prefetches for the next,
//! so that the waits for memory overlap.

use arrayvec::ArrayVec;

use super::counts::Counts;
use crate::cache::{Access, Cache};
use crate::flow::{Flow, SCRATCH, Slot, Status, Table};
use crate::packet::{BURST, Frame, Keying, Packet, Part};

/// A packet, and where its flow probably is.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    pub frame: &'a Frame<'a>,
    pub packet: &'a Packet,
    pub hash: u64,
    pub guess: Slot,
}

pub struct Stages {
    packets: [Packet; BURST],
    hashes: [u64; BURST],
    guesses: [Slot; BURST],
    keying: Keying,
}

impl Stages {
    pub fn new(keying: Keying) -> Self {
        Self { packets: [Packet::default(); BURST], hashes: [0; BURST], guesses: [SCRATCH; BURST], keying }
    }

    #[inline(always)]
    pub fn parse(&mut self, frames: &[Frame], table: &Table, counts: &mut Counts) {
        let mut bytes = 0;
        for ((frame, packet), hash) in frames.iter().zip(&mut self.packets).zip(&mut self.hashes) {
            packet.read(frame, self.keying);
            *hash = table.hash(&packet.key);
            bytes += u64::from(frame.wire_len);
            if let Some(fault) = packet.fault {
                counts.faults[fault as usize] += 1;
            }
            if packet.part == Part::None {
                counts.other_packets += 1;
            }
        }
        counts.packets += frames.len() as u64;
        counts.bytes += bytes;
    }

    /// Finds each packet's likely slot, in the cache or else in the table's index.
    #[inline(always)]
    pub fn locate(&mut self, len: usize, cache: &Cache, table: &Table) {
        let len = len.min(BURST);
        let mut misses = 0u64;
        for index in 0..len {
            let hash = self.hashes[index];
            match if cache.is_on() { cache.probe(hash) } else { None } {
                Some(slot) => {
                    self.guesses[index] = slot;
                    table.prefetch(slot, &self.packets[index].key);
                }
                None => {
                    misses |= 1 << index;
                    table.prefetch_bucket(hash);
                }
            }
        }
        while misses != 0 {
            let index = misses.trailing_zeros() as usize % BURST;
            misses &= misses - 1;
            self.guesses[index] = table.guess(self.hashes[index]);
            table.prefetch(self.guesses[index], &self.packets[index].key);
        }
    }

    #[inline(always)]
    pub fn arrivals<'a>(&'a self, frames: &'a [Frame<'a>]) -> impl Iterator<Item = Arrival<'a>> {
        let located = self.hashes.iter().zip(&self.guesses);
        let staged = frames.iter().zip(&self.packets).zip(located);
        staged.map(|((frame, packet), (&hash, &guess))| Arrival { frame, packet, hash, guess })
    }
}

/// The burst's packets as the cache's policy sees them.
pub struct Visits {
    pub accesses: ArrayVec<Access, BURST>,
    pub is_on: bool,
}

impl Visits {
    /// Call before the packet is counted in `flow`.
    #[inline(always)]
    pub fn note(&mut self, flow: &mut Flow, slot: Slot, Arrival { frame, packet, hash, .. }: Arrival) {
        if !self.is_on {
            return;
        }
        let (key, from) = (&packet.key, packet.flipped);
        let gap = (u64::BITS - frame.time.wrapping_sub(flow.last).leading_zeros()) as u8;
        self.accesses.push(Access {
            hash,
            time: frame.time,
            slot,
            packets: flow.recent_packets() + 1,
            addresses: [key.low_address(from), key.low_address(!from)],
            ports: [key.port(from), key.port(!from)],
            length: u16::try_from(frame.wire_len).unwrap_or(u16::MAX),
            protocol: key.protocol(),
            tcp_flags: packet.tcp_flags,
            gap,
            previous_gap: std::mem::replace(&mut flow.gap, gap),
            state: flow.tcp_state() as u8,
            is_reply: from != flow.status.has(Status::CLIENT_IS_SECOND),
        });
    }
}
