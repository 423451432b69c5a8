//! Signature-based hit prediction (Wu et al., 2011): SRRIP that learns which insertions are never reused.
//!
//! A packet has no program counter, so its signature is its service port, protocol and TCP flags.

use super::srrip::{DISTANT, LONG, Srrip};
use super::{Access, Place, Policy, Setup, per_entry, row_of};

const SIGNATURE_BITS: u32 = 14;
const MAX_COUNT: u8 = 7;

#[derive(Clone, Copy)]
struct Entry {
    signature: u16,
    was_reused: bool,
}

pub struct Ship {
    srrip: Srrip,
    entries: Box<[Option<Entry>]>,
    counters: Box<[u8]>,
}

impl Policy for Ship {
    fn new(setup: &Setup) -> Self {
        Self { srrip: Srrip::new(setup), entries: per_entry(setup), counters: vec![1; 1 << SIGNATURE_BITS].into() }
    }

    fn hit(&mut self, at: Place, way: usize, access: &Access) {
        self.srrip.hit(at, way, access);
        if let Some(entry) = &mut self.entries[at.index(way)] {
            entry.was_reused = true;
            let counter = &mut self.counters[usize::from(entry.signature)];
            *counter = MAX_COUNT.min(*counter + 1);
        }
    }

    fn miss(&mut self, at: Place, access: &Access) -> Option<usize> {
        let kind = u64::from(access.protocol) << 8 | u64::from(access.tcp_flags);
        let signature = row_of(kind << 16 | u64::from(access.service()), SIGNATURE_BITS);
        let way = self.srrip.insert(at, if self.counters[signature] == 0 { DISTANT } else { LONG });
        let evicted = self.entries[at.index(way)].replace(Entry { signature: signature as u16, was_reused: false });
        if let Some(Entry { signature, was_reused: false }) = evicted {
            let counter = &mut self.counters[usize::from(signature)];
            *counter = counter.saturating_sub(1);
        }
        Some(way)
    }
}
