//! The table's index: from a key's hash to the slots that may hold it.
//!
//! A bucket is one cache line of eight tags and slots, and there is a bucket for every four
//! flows. The hash's top bits pick the bucket and its low 16 are the tag. An entry that finds its
//! bucket full goes to the next one with room, and each bucket that it passes counts it, so a
//! search stops at the first bucket that nothing has passed. Removal leaves no tombstones.

use std::io;

use bytemuck::Zeroable;

use super::Slot;
use crate::cpu;
use crate::memory::Mapped;

const FLOWS_PER_BUCKET: usize = 4;
pub const BYTES_PER_FLOW: usize = size_of::<Bucket>() / FLOWS_PER_BUCKET;

#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
struct Bucket {
    /// 0 marks a free way.
    tags: [u16; 8],
    slots: [Slot; 8],
    passed: u32,
}

const _: () = assert!(size_of::<Bucket>() == 64);

pub struct Index {
    buckets: Mapped<Bucket>,
}

#[inline(always)]
fn tag(hash: u64) -> u16 {
    (hash as u16).max(1)
}

/// The ways of a tag match, lowest first. The remainder spares their users a bounds check.
#[inline(always)]
fn ways(matches: u32) -> impl Iterator<Item = usize> {
    cpu::bits(matches.into()).map(|way| way % 8)
}

impl Index {
    pub fn new(flows: usize) -> io::Result<Self> {
        Ok(Self { buckets: Mapped::zeroed(flows.div_ceil(FLOWS_PER_BUCKET))? })
    }

    #[inline(always)]
    fn home(&self, hash: u64) -> usize {
        (((hash >> 32) * self.buckets.len() as u64) >> 32) as usize
    }

    /// Every bucket once, from the hash's own.
    #[inline(always)]
    fn path(&self, hash: u64) -> impl Iterator<Item = usize> + use<> {
        let (home, len) = (self.home(hash), self.buckets.len());
        (home..home + len).map(move |at| if at < len { at } else { at - len })
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        cpu::prefetch_address(self.buckets.as_ptr().wrapping_add(self.home(hash)).cast());
    }

    /// The likeliest slot for `hash`, from its own bucket alone.
    #[inline(always)]
    pub fn guess(&self, hash: u64) -> Option<Slot> {
        let bucket = &self.buckets[self.home(hash)];
        ways(cpu::match_short_tags(&bucket.tags, tag(hash))).next().map(|way| bucket.slots[way])
    }

    #[inline]
    pub fn find(&self, hash: u64, is_wanted: impl Fn(Slot) -> bool) -> Option<Slot> {
        for at in self.path(hash) {
            let bucket = &self.buckets[at];
            let mut slots = ways(cpu::match_short_tags(&bucket.tags, tag(hash))).map(|way| bucket.slots[way]);
            let found = slots.find(|&slot| is_wanted(slot));
            if found.is_some() || bucket.passed == 0 {
                return found;
            }
        }
        None
    }

    /// There is always room, as the index has two ways for every slot of the table.
    #[inline]
    pub fn insert(&mut self, hash: u64, slot: Slot) {
        for at in self.path(hash) {
            let bucket = &mut self.buckets[at];
            if let Some(way) = ways(cpu::match_short_tags(&bucket.tags, 0)).next() {
                (bucket.tags[way], bucket.slots[way]) = (tag(hash), slot);
                return;
            }
            bucket.passed += 1;
        }
    }

    /// `slot` must have been inserted under `hash`.
    #[inline]
    pub fn remove(&mut self, hash: u64, slot: Slot) {
        for at in self.path(hash) {
            let bucket = &mut self.buckets[at];
            if let Some(way) =
                ways(cpu::match_short_tags(&bucket.tags, tag(hash))).find(|&way| bucket.slots[way] == slot)
            {
                bucket.tags[way] = 0;
                return;
            }
            bucket.passed -= 1;
        }
    }
}
