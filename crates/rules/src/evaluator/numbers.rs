//! The numbers that a walk keeps, draws or hashes for a packet.

use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;
use flowcache_packet::{Layer, Part, jhash};

use super::walk::{Purpose, Walk};
use crate::rule::{HashInput, NO_INTERFACE};
use crate::set::MAX_KEY;

/// Linux's priorities for IPv4's two bits of low delay and high throughput.
const PRIORITIES: [u32; 4] = [0, 2, 6, 4];

impl Walk<'_> {
    #[inline(never)]
    pub fn random(&mut self) -> u32 {
        if self.purpose == Purpose::Verdict { self.effects.random.u32(..) } else { 0 }
    }

    /// Routing replaces an IPv4 packet's priority with that of its type of service.
    #[inline(never)]
    pub fn priority(&mut self) -> u32 {
        let packet = self.reader.info.packet;
        let is_routed = self.reader.interfaces[1] != NO_INTERFACE && packet.part != Part::None && !packet.key.is_ipv6();
        if is_routed && !self.effects.changes.has_routed_priority && self.purpose == Purpose::Verdict {
            let header = self.effects.edits().map(|edits| edits.header(Layer::Network));
            let service = header.or(self.reader.bytes_from(Layer::Network)).and_then(|header| header.get(1).copied());
            self.effects.changes.priority = PRIORITIES[usize::from(service.unwrap_or(0) >> 3 & 3)];
            self.effects.changes.has_routed_priority = true;
        }
        self.effects.changes.priority
    }

    pub fn set_priority(&mut self, priority: u32) {
        if self.purpose == Purpose::Verdict {
            self.priority();
            self.effects.changes.priority = priority;
        }
    }

    pub fn next_in_sequence(&mut self, id: u32, modulus: u32) -> Option<u128> {
        self.reader.is_per_packet = true;
        let sequence = Some(&self.ruleset.sequences[id as usize]).filter(|_| self.purpose == Purpose::Verdict)?;
        sequence.fetch_update(Relaxed, Relaxed, |number| Some((number + 1) % modulus)).ok().map(u128::from)
    }

    /// Each part of a concatenation is filled up to whole words.
    pub fn jhash(&mut self, inputs: &[HashInput], seed: u32) -> Option<u128> {
        let mut words = ArrayVec::<u32, { 4 * MAX_KEY }>::new();
        for &HashInput { selector, len, is_big_endian } in inputs {
            self.note_use_of(&[selector]);
            let value = self.read(&selector)?;
            let bytes = if is_big_endian { (value << (128 - 8 * len)).swap_bytes() } else { value };
            words.extend((0..len.div_ceil(4)).map(|word| (bytes >> (32 * word)) as u32));
        }
        let len = if let [only] = inputs { only.len.into() } else { 4 * words.len() as u32 };
        Some(jhash(&words, len, seed).into())
    }
}
