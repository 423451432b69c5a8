//! Exact counts, and decisions that a flow can keep.
//!
//! Each rule and counter has a tally. Judging a packet leaves a trail: the tallies that it adds to.
//! An outcome is a trail with its decision, and counts the packets that took it, so a flow that
//! holds an outcome's number in its memo pays for one addition, however long the trail. The table
//! of outcomes never evicts. When it has no room, packets add to their tallies one by one.

use arrayvec::ArrayVec;
use flowcache_base::memory::{filled, touched};
use flowcache_packet::{CtInfo, Verdict, VerdictId};

use super::generation::Generation;
use super::ids::{VerdictIds, VerdictKey};
use super::successors::Successors;
use crate::{Decision, Hits};

const MAX_TRAIL: usize = 64;
const PROBES: usize = 8;
/// How many counts a running worker adds up between two bursts.
const PART: usize = 256;
/// Odd, and large so that a probe leaves a run of taken slots.
const STRIDE: usize = 0x9e37_79b1;

/// The outcomes that accept valid packets, for a loop that keeps them at hand.
pub struct CachedAccepts<'a> {
    slots: &'a mut [Entry],
    /// The generation's lowest id that accepts.
    first: VerdictId,
}

impl CachedAccepts<'_> {
    /// The hits of a memo that says accept and still holds. The caller adds the packet to them if
    /// it takes that verdict.
    #[inline(always)]
    pub fn find(&mut self, memo: VerdictId, ct: CtInfo, in_port: u8, out_port: u8) -> Option<&mut Hits> {
        let entry = self.slots.get_mut(memo.0.wrapping_sub(self.first.0) as usize)?;
        (entry.key == VerdictKey::new(ct, in_port, out_port)).then_some(&mut entry.hits)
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

/// Where an outcome's trail lies in the pool.
#[derive(Clone, Copy, Default)]
struct Trail {
    start: u32,
    len: u32,
}

pub struct VerdictCache {
    ids: VerdictIds,
    tallies: Box<[Hits]>,
    slots: Box<[Entry]>,
    /// By slot.
    trails: Box<[Trail]>,
    /// Slots below this hold the outcomes whose trail is just their deciding rule.
    direct: usize,
    pool: Vec<u32>,
    /// The trail of the packet in hand.
    trail: ArrayVec<u32, MAX_TRAIL>,
    pub successors: Successors,
}

impl VerdictCache {
    pub fn new(generation: &Generation) -> Self {
        let (ids, tallies, count) = (generation.ids, generation.ruleset.tallies(), generation.ids.len());
        let decision = Decision { verdict: Verdict::Drop, rule: None, reply: None };
        Self {
            ids,
            tallies: filled(Hits::default(), tallies),
            slots: filled(Entry { hits: Hits::default(), decision, key: VerdictKey::FREE }, count),
            trails: filled(Trail::default(), count),
            direct: count / 2,
            pool: touched(4 * count),
            trail: ArrayVec::new(),
            successors: Successors::new(generation),
        }
    }

    #[inline]
    pub fn ids(&self) -> VerdictIds {
        self.ids
    }

    #[inline(always)]
    pub fn recall(&mut self, memo: VerdictId, key: VerdictKey, bytes: u32) -> Option<Decision> {
        let entry = self.slots.get_mut(self.ids.slot(memo))?;
        if entry.key != key {
            return None;
        }
        entry.hits.add(1, bytes.into());
        Some(entry.decision)
    }

    #[inline(always)]
    pub fn cached_accepts(&mut self) -> CachedAccepts<'_> {
        CachedAccepts { slots: &mut self.slots, first: self.ids.id(0, true) }
    }

    /// Adds to the trail, unless that is full.
    #[inline]
    pub fn mark(&mut self, tally: u32) -> bool {
        self.trail.try_push(tally).is_ok()
    }

    /// Counts what the trail had no room for.
    pub fn count(&mut self, tally: u32, bytes: u32) {
        self.tallies[tally as usize].add(1, bytes.into());
    }

    /// Counts the packet in hand along its trail.
    #[inline]
    pub fn settle(&mut self, bytes: u32) {
        self.trail.iter().for_each(|&tally| self.tallies[tally as usize].add(1, bytes.into()));
        self.trail.clear();
    }

    /// Counts the packet in hand, and returns a memo for the packets that follow it.
    #[inline]
    pub fn remember(&mut self, decision: Decision, key: VerdictKey, bytes: u32) -> VerdictId {
        let Some(slot) = self.intern(decision, key) else {
            self.settle(bytes);
            return VerdictId::default();
        };
        self.slots[slot].hits.add(1, bytes.into());
        self.trail.clear();
        self.memo_of(slot, decision, key)
    }

    /// The same after a revalidation, which counts nothing. A void one has no decision.
    #[inline]
    pub fn foresee(&mut self, decision: Option<Decision>, key: VerdictKey) -> VerdictId {
        let memo =
            decision.and_then(|decision| self.intern(decision, key).map(|slot| self.memo_of(slot, decision, key)));
        self.trail.clear();
        memo.unwrap_or_default()
    }

    #[inline]
    fn memo_of(&self, slot: usize, decision: Decision, key: VerdictKey) -> VerdictId {
        self.ids.id(slot, decision.verdict == Verdict::Accept && !key.is_invalid())
    }

    #[inline]
    fn intern(&mut self, decision: Decision, key: VerdictKey) -> Option<usize> {
        let is_direct = matches!((&self.trail[..], decision.rule), ([only], Some(rule)) if *only == rule.0);
        let mix = |hash: u32, word: u32| (hash ^ word).wrapping_mul(STRIDE as u32).rotate_left(15);
        // The last tally is added unmixed, so that neighbouring rules share cache lines.
        let (last, earlier) = self.trail.split_last().unwrap_or((&0, &[]));
        let home = earlier.iter().copied().fold(mix(0, u32::from_le_bytes(key.bytes())), mix) as usize + *last as usize;
        let half = if is_direct { 0 } else { self.direct };
        for probe in 0..PROBES {
            let slot = half + (home.wrapping_add(probe.wrapping_mul(STRIDE)) & (self.direct - 1));
            let entry = &self.slots[slot];
            if entry.key == key && entry.decision == decision {
                if is_direct || self.trail_of(slot).iter().eq(&self.trail) {
                    return Some(slot);
                }
            } else if entry.key == VerdictKey::FREE {
                return self.take(slot, decision, key);
            }
        }
        None
    }

    #[cold]
    fn take(&mut self, slot: usize, decision: Decision, key: VerdictKey) -> Option<usize> {
        if self.pool.len() + self.trail.len() > self.pool.capacity() {
            return None;
        }
        self.trails[slot] = Trail { start: self.pool.len() as u32, len: self.trail.len() as u32 };
        self.pool.extend_from_slice(&self.trail);
        self.slots[slot] = Entry { hits: Hits::default(), decision, key };
        self.successors.register(self.memo_of(slot, decision, key), key);
        Some(slot)
    }

    fn trail_of(&self, slot: usize) -> &[u32] {
        &self.pool[self.trails[slot].start as usize..][..self.trails[slot].len as usize]
    }

    pub fn totals(&self) -> Vec<Hits> {
        let mut totals = vec![Hits::default(); self.tallies.len()];
        (0..).find(|&part| self.add_part(part, &mut totals));
        totals
    }

    /// Adds a few tallies and outcomes to `totals`. True if they were the last.
    pub fn add_part(&self, part: usize, totals: &mut [Hits]) -> bool {
        let tallies = totals.iter_mut().zip(&self.tallies).skip(part * PART).take(PART);
        tallies.for_each(|(total, hits)| total.add(hits.packets, hits.bytes));
        let entries = self.slots.iter().enumerate().skip(part * PART).take(PART);
        for (slot, entry) in entries.filter(|(_, entry)| entry.hits.packets > 0) {
            for &tally in self.trail_of(slot) {
                totals[tally as usize].add(entry.hits.packets, entry.hits.bytes);
            }
        }
        (part + 1) * PART >= self.tallies.len().max(self.slots.len())
    }
}

impl Hits {
    #[inline(always)]
    pub fn add(&mut self, packets: u64, bytes: u64) {
        self.packets += packets;
        self.bytes += bytes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::RuleId;
    use crate::tests::{forward, load};

    const NEW: CtInfo = CtInfo::new(flowcache_packet::CtState::New, flowcache_packet::Direction::Original);

    const ACCEPT: Decision = Decision { verdict: Verdict::Accept, rule: Some(RuleId(0)), reply: None };

    /// The policy has a tally too.
    fn generation(tallies: usize, previous: Option<&Generation>) -> Generation {
        Generation::new(load(&forward("inet", &"accept\n".repeat(tallies - 1))).unwrap().into(), previous)
    }

    fn remember(cache: &mut VerdictCache, trail: &[u32], side: u8) -> VerdictId {
        trail.iter().for_each(|&tally| assert!(cache.mark(tally)));
        cache.remember(ACCEPT, VerdictKey::new(NEW, side, 0), 10)
    }

    #[test]
    fn a_memo_is_void_in_later_generations() {
        let key = VerdictKey::new(NEW, 0, 0);
        let mut newest = generation(1, None);
        let mut memos = vec![VerdictId::default()];
        for _ in 0..4 {
            let mut cache = VerdictCache::new(&newest);
            let memo = remember(&mut cache, &[0], 0);
            assert_eq!(cache.recall(memo, key, 10), Some(ACCEPT));
            assert!(memos.iter().all(|&old| cache.recall(old, key, 10).is_none()));
            memos.push(memo);
            newest = generation(1, Some(&newest));
        }
    }

    #[test]
    fn counts_stay_exact_when_the_outcomes_run_out() {
        let mut cache = VerdictCache::new(&generation(100, None));
        let memos: Vec<_> = (0..25_600).map(|n| remember(&mut cache, &[n % 100, 0], (n / 100) as u8)).collect();
        assert!(memos.contains(&VerdictId::default()));
        let totals = cache.totals();
        assert_eq!(totals[0].packets, 25_600 + 256);
        assert!(totals[1..].iter().all(|&hits| hits == Hits { packets: 256, bytes: 2560 }));
    }
}
