//! Cached verdicts, and exact counts.
//!
//! Each rule and counter has a *stat*: its packets and bytes. A walk leaves a *hit list*, of the stats that its packet
//! adds to. An entry of the cache is a decision with its hit list, and counts the packets that took it. So a flow that
//! holds the entry's id pays for one addition, however long the list. The cache never evicts. When it has no room,
//! packets add to their stats one by one.

use arrayvec::ArrayVec;
use flowcache_base::memory::{filled, touched};
use flowcache_packet::{CtInfo, Verdict, VerdictId};

use super::generation::Generation;
use super::ids::{VerdictIds, VerdictKey};
use super::successors::Successors;
use crate::ruleset::{Decision, Hits};

const MAX_HIT_LIST: usize = 64;
const PROBES: usize = 8;
/// How many counts a running worker adds up between two bursts.
const PART: usize = 256;
/// Odd, and large so that a probe leaves a run of taken slots.
const STRIDE: usize = 0x9e37_79b1;

/// The cached verdicts that accept valid packets, for a loop that keeps them at hand.
pub struct CachedAccepts<'a> {
    slots: &'a mut [Entry],
    /// The generation's lowest id that accepts.
    first: VerdictId,
}

impl CachedAccepts<'_> {
    /// The hits of a cached verdict that accepts and still holds. The caller adds the packet to them if
    /// it takes that verdict.
    #[inline(always)]
    pub fn find(&mut self, id: VerdictId, ct: CtInfo, in_port: u8, out_port: u8) -> Option<&mut Hits> {
        let entry = self.slots.get_mut(id.0.wrapping_sub(self.first.0) as usize)?;
        (entry.key == VerdictKey::new(ct, in_port, out_port)).then_some(&mut entry.hits)
    }

    /// Counts more packets for a verdict that [`find`](Self::find) has just given.
    pub fn add_packets(&mut self, id: VerdictId, packets: u64) {
        if let Some(entry) = self.slots.get_mut(id.0.wrapping_sub(self.first.0) as usize) {
            entry.hits.add(packets, 0);
        }
    }
}

#[derive(Clone, Copy)]
#[repr(align(32))]
struct Entry {
    hits: Hits,
    decision: Decision,
    key: VerdictKey,
}

const _: () = assert!(size_of::<Entry>() == 32);

/// Where an entry's hit list lies in the pool.
#[derive(Clone, Copy, Default)]
struct HitList {
    start: u32,
    len: u16,
    /// Whether the walk read what only plain acknowledgements share. The fast path need not ask: it takes no other TCP.
    is_for_acknowledgements: bool,
}

pub struct VerdictCache {
    pub ids: VerdictIds,
    stats: Box<[Hits]>,
    slots: Box<[Entry]>,
    /// By slot.
    hit_lists: Box<[HitList]>,
    /// Slots below this hold the entries whose hit list is just their deciding rule.
    direct: usize,
    pool: Vec<u32>,
    /// The hit list of the packet in hand.
    hit_list: ArrayVec<u32, MAX_HIT_LIST>,
    pub successors: Successors,
}

impl VerdictCache {
    pub fn new(generation: &Generation) -> Self {
        let (ids, stats, count) = (generation.ids, generation.ruleset.stat_count(), generation.ids.len());
        let decision = Decision { verdict: Verdict::Drop, rule: None, reply: None };
        Self {
            ids,
            stats: filled(Hits::default(), stats),
            slots: filled(Entry { hits: Hits::default(), decision, key: VerdictKey::FREE }, count),
            hit_lists: filled(HitList::default(), count),
            direct: count / 2,
            pool: touched(4 * count),
            hit_list: ArrayVec::new(),
            successors: Successors::new(generation),
        }
    }

    /// A packet that `is_exception` takes no verdict that is only for acknowledgements.
    #[inline(always)]
    pub fn lookup(&mut self, id: VerdictId, key: VerdictKey, is_exception: bool, bytes: u32) -> Option<Decision> {
        let entry = self.slots.get_mut(self.ids.slot(id))?;
        if entry.key != key || is_exception && self.hit_lists[self.ids.slot(id)].is_for_acknowledgements {
            return None;
        }
        entry.hits.add(1, bytes.into());
        Some(entry.decision)
    }

    #[inline(always)]
    pub fn cached_accepts(&mut self) -> CachedAccepts<'_> {
        CachedAccepts { slots: &mut self.slots, first: self.ids.id(0, true) }
    }

    /// Adds to the hit list, unless that is full.
    #[inline]
    pub fn note_hit(&mut self, stat: u32) -> bool {
        self.hit_list.try_push(stat).is_ok()
    }

    #[inline]
    pub fn forget_hits(&mut self) {
        self.hit_list.clear();
    }

    /// Counts what the hit list had no room for.
    pub fn count(&mut self, stat: u32, bytes: u32) {
        self.stats[stat as usize].add(1, bytes.into());
    }

    /// Counts the packet in hand in each stat of its hit list.
    #[inline]
    pub fn count_uncached(&mut self, bytes: u32) {
        self.hit_list.iter().for_each(|&stat| self.stats[stat as usize].add(1, bytes.into()));
        self.hit_list.clear();
    }

    /// Counts the packet in hand, and caches its verdict for the packets that follow it.
    #[inline]
    pub fn insert(
        &mut self,
        decision: Decision,
        key: VerdictKey,
        is_for_acknowledgements: bool,
        bytes: u32,
    ) -> VerdictId {
        let Some(slot) = self.intern(decision, key, is_for_acknowledgements) else {
            self.count_uncached(bytes);
            return VerdictId::default();
        };
        self.slots[slot].hits.add(1, bytes.into());
        self.hit_list.clear();
        self.id_of(slot, decision, key)
    }

    /// The same after a walk that counts nothing. One whose verdict cannot be cached has no decision.
    #[inline]
    pub fn insert_uncounted(&mut self, decision: Option<(Decision, bool)>, key: VerdictKey) -> VerdictId {
        let id = decision.and_then(|(decision, is_for_acknowledgements)| {
            self.intern(decision, key, is_for_acknowledgements).map(|slot| self.id_of(slot, decision, key))
        });
        self.hit_list.clear();
        id.unwrap_or_default()
    }

    #[inline]
    fn id_of(&self, slot: usize, decision: Decision, key: VerdictKey) -> VerdictId {
        self.ids.id(slot, decision.verdict == Verdict::Accept && !key.is_invalid())
    }

    #[inline]
    fn intern(&mut self, decision: Decision, key: VerdictKey, is_for_acknowledgements: bool) -> Option<usize> {
        let is_direct = !is_for_acknowledgements
            && matches!((&self.hit_list[..], decision.rule), ([only], Some(rule)) if *only == rule.0);
        let mix = |hash: u32, word: u32| (hash ^ word).wrapping_mul(STRIDE as u32).rotate_left(15);
        // The last stat is added unmixed, so that neighbouring rules share cache lines.
        let (last, earlier) = self.hit_list.split_last().unwrap_or((&0, &[]));
        let home = earlier.iter().copied().fold(mix(0, u32::from_le_bytes(key.bytes())), mix) as usize + *last as usize;
        let half = if is_direct { 0 } else { self.direct };
        for probe in 0..PROBES {
            let slot = half + (home.wrapping_add(probe.wrapping_mul(STRIDE)) & (self.direct - 1));
            let entry = &self.slots[slot];
            if entry.key == key && entry.decision == decision {
                let is_alike = || self.hit_lists[slot].is_for_acknowledgements == is_for_acknowledgements;
                if is_direct || is_alike() && self.hit_list_of(slot).iter().eq(&self.hit_list) {
                    return Some(slot);
                }
            } else if entry.key == VerdictKey::FREE {
                return self.occupy(slot, decision, key, is_for_acknowledgements);
            }
        }
        None
    }

    #[cold]
    fn occupy(
        &mut self,
        slot: usize,
        decision: Decision,
        key: VerdictKey,
        is_for_acknowledgements: bool,
    ) -> Option<usize> {
        if self.pool.len() + self.hit_list.len() > self.pool.capacity() {
            return None;
        }
        self.hit_lists[slot] =
            HitList { start: self.pool.len() as u32, len: self.hit_list.len() as u16, is_for_acknowledgements };
        self.pool.extend_from_slice(&self.hit_list);
        self.slots[slot] = Entry { hits: Hits::default(), decision, key };
        self.successors.register(self.id_of(slot, decision, key), key);
        Some(slot)
    }

    fn hit_list_of(&self, slot: usize) -> &[u32] {
        &self.pool[self.hit_lists[slot].start as usize..][..self.hit_lists[slot].len as usize]
    }

    pub fn totals(&self) -> Vec<Hits> {
        let mut totals = vec![Hits::default(); self.stats.len()];
        (0..).find(|&part| self.add_part(part, &mut totals));
        totals
    }

    /// Adds a few stats and entries to `totals`. True if they were the last.
    pub fn add_part(&self, part: usize, totals: &mut [Hits]) -> bool {
        let stats = totals.iter_mut().zip(&self.stats).skip(part * PART).take(PART);
        stats.for_each(|(total, hits)| total.add(hits.packets, hits.bytes));
        let entries = self.slots.iter().enumerate().skip(part * PART).take(PART);
        for (slot, entry) in entries.filter(|(_, entry)| entry.hits.packets > 0) {
            for &stat in self.hit_list_of(slot) {
                totals[stat as usize].add(entry.hits.packets, entry.hits.bytes);
            }
        }
        (part + 1) * PART >= self.stats.len().max(self.slots.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::RuleId;
    use crate::tests::{forward, load};

    const NEW: CtInfo = CtInfo::new(flowcache_packet::CtState::New, flowcache_packet::Direction::Original);

    const ACCEPT: Decision = Decision { verdict: Verdict::Accept, rule: Some(RuleId(0)), reply: None };

    /// The policy has a stat too.
    fn generation(stats: usize, previous: Option<&Generation>) -> Generation {
        Generation::new(load(&forward("inet", &"accept\n".repeat(stats - 1))).unwrap().into(), previous)
    }

    fn insert(cache: &mut VerdictCache, hit_list: &[u32], in_port: u8) -> VerdictId {
        hit_list.iter().for_each(|&stat| assert!(cache.note_hit(stat)));
        cache.insert(ACCEPT, VerdictKey::new(NEW, in_port, 0), false, 10)
    }

    #[test]
    fn a_cached_verdict_is_stale_in_later_generations() {
        let key = VerdictKey::new(NEW, 0, 0);
        let mut newest = generation(1, None);
        let mut ids = vec![VerdictId::default()];
        for _ in 0..4 {
            let mut cache = VerdictCache::new(&newest);
            let id = insert(&mut cache, &[0], 0);
            assert_eq!(cache.lookup(id, key, false, 10), Some(ACCEPT));
            assert!(ids.iter().all(|&old| cache.lookup(old, key, false, 10).is_none()));
            ids.push(id);
            newest = generation(1, Some(&newest));
        }
    }

    #[test]
    fn counts_stay_exact_when_the_cache_is_full() {
        let mut cache = VerdictCache::new(&generation(100, None));
        let ids: Vec<_> = (0..25_600).map(|n| insert(&mut cache, &[n % 100, 0], (n / 100) as u8)).collect();
        assert!(ids.contains(&VerdictId::default()));
        let totals = cache.totals();
        assert_eq!(totals[0].packets, 25_600 + 256);
        assert!(totals[1..].iter().all(|&hits| hits == Hits { packets: 256, bytes: 2560 }));
    }
}
