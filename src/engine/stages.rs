//! A burst's way to its flows. Each stage runs over the whole burst and prefetches for the next,
//! so that the waits for memory overlap.

use super::counts::Counts;
use crate::cache::Cache;
use crate::cpu::{Vectors, bits};
use crate::flow::{SCRATCH, Slot, Table};
use crate::packet::{BURST, Frame, Keying, Packet, Part, checksum};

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
    /// A bit for each packet that may take the express lane.
    plain: u64,
    /// The same for frames that can have no flow, and for those that the cache did not know.
    pub flowless: u64,
    pub uncached: u64,
    keying: Keying,
}

impl Stages {
    pub fn new(keying: Keying) -> Self {
        Self {
            packets: [Packet::default(); BURST],
            hashes: [0; BURST],
            guesses: [SCRATCH; BURST],
            plain: 0,
            flowless: 0,
            uncached: 0,
            keying,
        }
    }

    #[inline(always)]
    pub fn parse(&mut self, frames: &[Frame], table: &Table, counts: &mut Counts) {
        let (mut bytes, mut unusual) = (0, 0u64);
        for (index, frame) in frames.iter().enumerate().take(BURST) {
            let packet = &mut self.packets[index];
            if !packet.read(frame, self.keying) {
                unusual |= 1 << index;
            }
            self.hashes[index] = table.hash(&packet.key);
            bytes += u64::from(frame.wire_len);
        }
        self.flowless = 0;
        for index in bits(unusual) {
            let packet = &self.packets[index];
            packet.fault.into_iter().for_each(|fault| counts.faults[fault as usize] += 1);
            self.flowless |= u64::from(packet.part == Part::None) << index;
        }
        counts.other_packets += u64::from(self.flowless.count_ones());
        self.plain = all(frames.len()) & !unusual;
        counts.packets += frames.len() as u64;
        counts.bytes += bytes;
    }

    /// Finds the likely slot of each packet whose flow is in the cache, and starts loading the
    /// table's index for the others, which it returns.
    #[inline(always)]
    pub fn probe(&mut self, len: usize, cache: &Cache, table: &Table, vectors: Vectors) -> u64 {
        let mut misses = all(len);
        if cache.is_worth_probing() {
            misses = 0;
            for index in 0..len.min(BURST) {
                // A miss gives SCRATCH, which is always at hand, so no branch has to guess.
                let slot = cache.probe(self.hashes[index], vectors);
                self.guesses[index] = slot;
                table.prefetch(slot, &self.packets[index].key);
                misses |= u64::from(slot == SCRATCH) << index;
            }
        }
        bits(misses).for_each(|index| table.prefetch_bucket(self.hashes[index]));
        self.uncached = misses;
        misses
    }

    /// Sends packets with a wrong checksum the general way, which finds out what to do with them.
    #[inline(always)]
    pub fn verify(&mut self, frames: &[Frame]) {
        let mut unsound = 0;
        for (index, (frame, packet)) in frames.iter().zip(&self.packets).enumerate() {
            if !checksum::plain_is_sound(packet, frame.bytes) {
                unsound |= 1 << index;
            }
        }
        self.plain &= !unsound;
    }

    /// Finds the likely slots of the cache's misses in the table's index.
    #[inline(always)]
    pub fn look_up(&mut self, misses: u64, table: &Table) {
        for index in bits(misses) {
            self.guesses[index] = table.guess(self.hashes[index]);
            table.prefetch(self.guesses[index], &self.packets[index].key);
        }
    }

    #[inline(always)]
    pub fn arrival<'a>(&'a self, frames: &'a [Frame<'a>], index: usize) -> Arrival<'a> {
        Arrival {
            frame: &frames[index],
            packet: &self.packets[index],
            hash: self.hashes[index],
            guess: self.guesses[index],
        }
    }

    #[inline(always)]
    pub fn may_be_express(&self, index: usize) -> bool {
        self.plain >> index & 1 == 1 && self.guesses[index] != SCRATCH
    }

    /// `None` past the burst's end, and for a packet that is not plain.
    #[inline(always)]
    pub fn plain_arrival<'a>(&'a self, frames: &'a [Frame<'a>], index: usize) -> Option<Arrival<'a>> {
        (index < frames.len().min(BURST) && self.plain >> index & 1 == 1).then(|| self.arrival(frames, index))
    }
}

/// A bit for each of `len` frames.
#[inline(always)]
pub fn all(len: usize) -> u64 {
    u64::MAX.unbounded_shr(u64::BITS - len as u32)
}
