//! The table's index: from a key's hash to the slots that may hold it.
//!
//! A bucket is one cache line of eight tags and slots, and there is a bucket for every four
//! flows. The hash's top bits pick the bucket and its low 16 are the tag. An entry that finds its
//! bucket full goes to the next one with room, and each bucket that it passes counts it, so a
//! search stops at the first bucket that nothing has passed. Removal leaves no tombstones.
//!
//! Someone who knows the seed can make keys collide. So an entry stays within a few buckets of its
//! own, and few may share a tag there. That bounds every search, and an insertion can fail.

use std::io;

use bytemuck::Zeroable;
use flowcache_base::cpu;
use flowcache_base::memory::Mapped;

pub type Slot = u32;

/// An entry outside the index, which stands for "no slot" and serves a packet that gets none.
pub const SCRATCH: Slot = 0;

const FLOWS_PER_BUCKET: usize = 4;
/// Chance fills so many buckets in a row about once in a million million insertions into a full table.
const LONGEST_PATH: usize = 16;
/// An entry passes fewer than this many with its own tag.
pub const MOST_TWINS: usize = 8;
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

/// What keeps an entry out.
#[derive(PartialEq, Eq)]
enum Crowd {
    Twins,
    Neighbours,
}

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

    /// The buckets where a hash may be, from its own on.
    #[inline(always)]
    fn path(&self, hash: u64) -> impl Iterator<Item = usize> + use<> {
        let (home, len) = (self.home(hash), self.buckets.len());
        (home..home + len.min(LONGEST_PATH)).map(move |at| if at < len { at } else { at - len })
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        cpu::prefetch_address(self.buckets.as_ptr().wrapping_add(self.home(hash)).cast());
    }

    /// The likeliest slot for `hash`, from its own bucket alone, or else `SCRATCH`. A mispredicted branch here would
    /// stop a burst's waits for its buckets from overlapping.
    #[inline(always)]
    pub fn hint(&self, hash: u64) -> Slot {
        let bucket = &self.buckets[self.home(hash)];
        let matches = cpu::match_short_tags(&bucket.tags, tag(hash));
        std::hint::select_unpredictable(matches != 0, bucket.slots[matches.trailing_zeros() as usize % 8], SCRATCH)
    }

    /// Whether an entry for `hash` may lie beyond its own bucket.
    #[inline(always)]
    pub fn may_be_displaced(&self, hash: u64) -> bool {
        self.buckets[self.home(hash)].passed != 0
    }

    #[inline(always)]
    fn after(&self, at: usize) -> usize {
        if at + 1 < self.buckets.len() { at + 1 } else { 0 }
    }

    #[inline(always)]
    pub fn find(&self, hash: u64, is_wanted: impl Fn(Slot) -> bool) -> Option<Slot> {
        let mut at = self.home(hash);
        for _ in 0..LONGEST_PATH {
            let bucket = &self.buckets[at];
            for way in ways(cpu::match_short_tags(&bucket.tags, tag(hash))) {
                if is_wanted(bucket.slots[way]) {
                    return Some(bucket.slots[way]);
                }
            }
            if bucket.passed == 0 {
                break;
            }
            at = self.after(at);
        }
        None
    }

    /// False if the index is crowded at this hash.
    #[inline(always)]
    pub fn try_insert(&mut self, hash: u64, slot: Slot) -> bool {
        let home = self.home(hash);
        let in_home = ways(cpu::match_short_tags(&self.buckets[home].tags, 0)).next().map(|way| (home, way));
        let Some((at, way)) = in_home.or_else(|| self.pass_to_vacancy(hash)) else { return false };
        let bucket = &mut self.buckets[at];
        (bucket.tags[way], bucket.slots[way]) = (tag(hash), slot);
        true
    }

    #[cold]
    fn pass_to_vacancy(&mut self, hash: u64) -> Option<(usize, usize)> {
        let (at, way) = self.vacancy(hash).ok()?;
        self.path(hash).take_while(|&passed| passed != at).for_each(|passed| self.buckets[passed].passed += 1);
        Some((at, way))
    }

    /// Whether keys that collide leave no place for this hash.
    #[inline]
    pub fn is_crowded(&self, hash: u64) -> bool {
        self.vacancy(hash).is_err()
    }

    /// Where the index is crowded, the slots that are in the way.
    pub fn colliding(&self, hash: u64) -> impl Iterator<Item = Slot> {
        let only_twins = self.vacancy(hash) == Err(Crowd::Twins);
        self.path(hash).flat_map(move |at| {
            let bucket = &self.buckets[at];
            let (twins, free) =
                (cpu::match_short_tags(&bucket.tags, tag(hash)), cpu::match_short_tags(&bucket.tags, 0));
            ways(if only_twins { twins } else { !free & 0xff }).map(|way| bucket.slots[way])
        })
    }

    /// The first free way on the hash's path, and its bucket.
    #[inline(always)]
    fn vacancy(&self, hash: u64) -> Result<(usize, usize), Crowd> {
        let mut twins = 0;
        for at in self.path(hash) {
            let tags = &self.buckets[at].tags;
            if let Some(way) = ways(cpu::match_short_tags(tags, 0)).next() {
                return Ok((at, way));
            }
            twins += ways(cpu::match_short_tags(tags, tag(hash))).count();
            if twins >= MOST_TWINS {
                return Err(Crowd::Twins);
            }
        }
        Err(Crowd::Neighbours)
    }

    /// `slot` must have been inserted under `hash`.
    #[inline]
    pub fn remove(&mut self, hash: u64, slot: Slot) {
        let mut at = self.home(hash);
        for _ in 0..LONGEST_PATH {
            let bucket = &mut self.buckets[at];
            if let Some(way) =
                ways(cpu::match_short_tags(&bucket.tags, tag(hash))).find(|&way| bucket.slots[way] == slot)
            {
                bucket.tags[way] = 0;
                return;
            }
            bucket.passed -= 1;
            at = self.after(at);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn hashes_that_share_a_bucket_spill_over_a_bounded_path_and_leave_no_trace() {
        // The last bucket's path wraps round.
        let (mut index, hash) = (Index::new(4096).unwrap(), |slot: Slot| u64::MAX << 32 | u64::from(slot));
        let held: Vec<Slot> = (1..1000).filter(|&slot| index.try_insert(hash(slot), slot)).collect();
        assert_eq!(held.len(), 8 * LONGEST_PATH);
        assert!(index.is_crowded(hash(1000)) && index.colliding(hash(1000)).eq(held.iter().copied()));
        for &slot in &held {
            assert_eq!(index.find(hash(slot), |found| found == slot), Some(slot));
            index.remove(hash(slot), slot);
            assert_eq!(index.find(hash(slot), |_| true), None);
        }
        assert!(index.buckets.iter().all(|bucket| bucket.passed == 0 && bucket.tags == [0; 8]));
    }

    #[test]
    fn equal_hashes_cost_few_comparisons_and_keep_no_neighbour_out() {
        let (mut index, compared) = (Index::new(4096).unwrap(), Cell::new(0));
        assert_eq!((1..1000).filter(|&slot| index.try_insert(7, slot)).count(), MOST_TWINS);
        assert!(index.try_insert(8, 1000));
        assert_eq!(index.find(7, |_| compared.replace(compared.get() + 1) == usize::MAX), None);
        assert_eq!((compared.get(), index.colliding(7).count()), (MOST_TWINS, MOST_TWINS));
    }
}
