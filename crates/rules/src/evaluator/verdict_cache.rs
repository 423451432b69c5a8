//! Cached verdicts, and exact counts.
//!
//! Each rule and counter has a *stat*: its packets and bytes. A walk leaves a *hit list*, of the stats that its packet
//! adds to. An entry of the cache is a decision with its hit list, and counts the packets that took it. So a flow that
//! holds the entry's id pays for one addition, however long the list. The cache evicts only `volatile` verdicts. When it has no room,
//! packets add to their stats one by one.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;

use arrayvec::ArrayVec;
use flowcache_base::memory::{filled, touched};
use flowcache_packet::{CtInfo, Frame, Nanos, Packet, Verdict, VerdictId};

use super::generation::Generation;
use super::ids::{VerdictIds, VerdictKey};
use super::residual::ResidualTest;
use super::volatile::Volatile;
use super::wildcards::{KeyTest, MOST_KEY_TESTS};
use crate::rule::is_unusual_segment;
use crate::ruleset::{Decision, Hits, Ruleset};

const MAX_HIT_LIST: usize = 64;
/// For one entry, and for all. Entries with the same tests share them.
const MAX_RESIDUAL_TESTS: usize = 8;
const RESIDUAL_TESTS: usize = 512;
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
    conditions: &'a Conditions,
}

impl CachedAccepts<'_> {
    /// The hits of a cached verdict that accepts and holds for this packet, which comes in and leaves by `ports`. The
    /// caller adds the packet to them if it takes that verdict.
    #[inline(always)]
    pub fn find(
        &mut self,
        id: VerdictId,
        ct: CtInfo,
        [in_port, out_port]: [u8; 2],
        frame: &Frame,
        packet: impl FnOnce() -> Packet,
    ) -> Option<&mut Hits> {
        let (key, slot) = (VerdictKey::new(ct, in_port, out_port), id.0.wrapping_sub(self.first.0) as usize);
        if self.slots.get(slot).is_some_and(|entry| entry.key == key) {
            return Some(&mut self.slots[slot].hits);
        }
        std::hint::cold_path();
        id.was_accept().then_some(())?;
        // A flow that was revalidated ahead needs no packet to be put together.
        let slot = match self.conditions.slot_of(id) {
            slot if self.slots.get(slot)?.key == key => slot,
            _ => self.conditions.slot_for(self.slots, id, key, frame, &packet())?,
        };
        Some(&mut self.slots.get_mut(slot)?.hits)
    }

    /// The hits of a cached verdict that has no residual tests, and so treats a flow's packets alike.
    pub fn unconditional(&mut self, id: VerdictId) -> Option<&mut Hits> {
        let slot = self.conditions.slot_of(id);
        self.conditions.walks.get(slot)?.residual_tests.is_empty().then(|| &mut self.slots[slot].hits)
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

/// What an entry keeps of its walk. The lists are places in their pools.
#[derive(Clone, Default)]
struct CachedWalk {
    hit_list: Range<u32>,
    residual_tests: Range<u16>,
    /// Whether the walk read what only plain acknowledgements share. The fast path need not ask: it takes no other TCP.
    is_for_acknowledgements: bool,
    is_volatile: bool,
}

/// What tells whether an entry holds for a packet, besides its key.
struct Conditions {
    ids: VerdictIds,
    ruleset: Arc<Ruleset>,
    /// By slot.
    walks: Box<[CachedWalk]>,
    residual_tests: Vec<ResidualTest>,
    /// The next generation's ids, while flows are revalidated ahead, and by their slots the ids that they stand for.
    next: Option<(VerdictIds, Box<[VerdictId]>)>,
}

impl Conditions {
    /// Out of range if the id is empty or stale.
    #[inline]
    fn slot_of(&self, id: VerdictId) -> usize {
        let own = self.next.as_ref().and_then(|(ids, predecessors)| predecessors.get(ids.slot(id)));
        self.ids.slot(*own.unwrap_or(&id))
    }

    #[inline(never)]
    fn slot_for(
        &self,
        slots: &[Entry],
        id: VerdictId,
        key: VerdictKey,
        frame: &Frame,
        packet: &Packet,
    ) -> Option<usize> {
        let slot = self.slot_of(id);
        let passes = || ResidualTest::all_hold(self.residual_tests_of(slot), &self.ruleset, frame, packet);
        let own_key = slots.get(slot)?.key;
        (own_key == key || own_key == key.with_residual_tests() && passes()).then_some(slot)
    }

    fn residual_tests_of(&self, slot: usize) -> &[ResidualTest] {
        let Range { start, end } = self.walks[slot].residual_tests;
        &self.residual_tests[start.into()..end.into()]
    }

    /// Gives the tests a place in the pool, unless they have one.
    fn pool(&mut self, tests: &[ResidualTest]) -> Option<Range<u16>> {
        let pool = &mut self.residual_tests;
        let start = (0..=pool.len()).find(|&start| pool[start..].starts_with(tests)).or_else(|| {
            (pool.len() + tests.len() <= pool.capacity()).then(|| pool.extend_from_slice(tests))?;
            Some(pool.len() - tests.len())
        })?;
        Some(start as u16..(start + tests.len()) as u16)
    }
}

/// What the walk of the packet in hand has met so far.
#[derive(Default)]
pub struct Trail {
    hit_list: ArrayVec<u32, MAX_HIT_LIST>,
    residual_tests: ArrayVec<ResidualTest, MAX_RESIDUAL_TESTS>,
    /// If its verdict is volatile, when the first element that it has found expires.
    pub holds_until: Option<Nanos>,
    /// These two are of a walk for a wildcard, which has a trail of its own.
    pub key_tests: ArrayVec<KeyTest, MOST_KEY_TESTS>,
    pub is_for_one_packet: bool,
}

pub struct VerdictCache {
    pub ids: VerdictIds,
    stats: Box<[Hits]>,
    slots: Box<[Entry]>,
    conditions: Conditions,
    /// Slots below this hold the entries whose hit list is just their deciding rule.
    direct: usize,
    pool: Vec<u32>,
    pub trail: Trail,
    pub volatile: Volatile,
    /// Every packet has to take the slow path, to be counted in its account.
    is_off: bool,
    is_being_read: Cell<bool>,
    /// Lent to the previous generation's cache.
    predecessors: Box<[VerdictId]>,
}

impl VerdictCache {
    pub fn new(Generation { ids, ruleset }: &Generation) -> Self {
        let (ids, count) = (*ids, ids.len());
        let decision = Decision { verdict: Verdict::Drop, rule: None, reply: None };
        let (walks, residual_tests) = (filled(CachedWalk::default(), count), touched(RESIDUAL_TESTS));
        Self {
            ids,
            stats: filled(Hits::default(), ruleset.stat_count()),
            slots: filled(Entry { hits: Hits::default(), decision, key: VerdictKey::FREE }, count),
            conditions: Conditions { ids, ruleset: ruleset.clone(), walks, residual_tests, next: None },
            direct: count / 2,
            pool: touched(4 * count),
            trail: Trail::default(),
            volatile: Volatile::new(),
            is_being_read: Cell::new(false),
            is_off: ruleset.shared.counts_packets,
            predecessors: filled(VerdictId::default(), count),
        }
    }

    /// The slot of a cached verdict, if that holds for this sound packet.
    #[inline(always)]
    pub fn find(
        &self,
        id: VerdictId,
        key: VerdictKey,
        frame: &Frame,
        (packet, whole): (&Packet, impl FnOnce() -> Packet),
    ) -> Option<usize> {
        let slot = match self.slots.get(self.ids.slot(id)) {
            Some(entry) if entry.key == key => self.ids.slot(id),
            Some(entry) if entry.key != key.with_residual_tests() => return None,
            _ if id.number() == 0 => return None,
            _ => self.conditions.slot_for(&self.slots, id, key, frame, &whole())?,
        };
        (!(is_unusual_segment(packet) && self.conditions.walks[slot].is_for_acknowledgements)).then_some(slot)
    }

    /// The decision in a slot, and the hits to which a packet that takes it must be added.
    #[inline(always)]
    pub fn entry(&mut self, slot: usize) -> (Decision, &mut Hits) {
        let Entry { hits, decision, .. } = &mut self.slots[slot];
        (*decision, hits)
    }

    /// Counts a packet for the verdict in a slot, in place of any walk that has begun.
    #[inline(always)]
    pub fn take(&mut self, slot: usize, bytes: u32) -> Decision {
        self.forget_hits();
        let (decision, hits) = self.entry(slot);
        hits.add(1, bytes.into());
        decision
    }

    pub fn await_next(&mut self, next: &mut Self) {
        self.conditions.next = Some((next.ids, std::mem::take(&mut next.predecessors)));
    }

    /// Makes an accept of the next generation stand for one of this, unless it stands for another.
    pub fn honour(&mut self, next: VerdictId, own: VerdictId) -> bool {
        let predecessors = self.conditions.next.as_mut().filter(|_| next.was_accept());
        let predecessor = predecessors.and_then(|(ids, predecessors)| predecessors.get_mut(ids.slot(next)));
        predecessor.filter(|known| [own, VerdictId::default()].contains(known)).map(|known| *known = own).is_some()
    }

    #[inline(always)]
    pub fn cached_accepts(&mut self) -> CachedAccepts<'_> {
        CachedAccepts { slots: &mut self.slots, first: self.ids.id(0, true), conditions: &self.conditions }
    }

    /// Adds to the hit list, unless that is full.
    #[inline]
    pub fn note_hit(&mut self, stat: u32) -> bool {
        self.trail.hit_list.try_push(stat).is_ok()
    }

    /// The same for the residual tests.
    pub fn note_test(&mut self, test: ResidualTest) -> bool {
        self.trail.residual_tests.contains(&test) || self.trail.residual_tests.try_push(test).is_ok()
    }

    #[inline]
    pub fn forget_hits(&mut self) {
        self.trail.hit_list.clear();
        self.trail.residual_tests.clear();
        self.trail.holds_until = None;
    }

    /// Counts what the hit list had no room for.
    pub fn count(&mut self, stat: u32, bytes: u32) {
        self.stats[stat as usize].add(1, bytes.into());
    }

    /// Counts the packet in hand in each stat of its hit list.
    #[inline]
    pub fn count_uncached(&mut self, bytes: u32) {
        self.trail.hit_list.iter().for_each(|&stat| self.stats[stat as usize].add(1, bytes.into()));
        self.forget_hits();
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
        self.forget_hits();
        self.id_of(slot, decision, key)
    }

    /// The same after a walk that counts nothing. One whose verdict cannot be cached has no decision.
    #[inline]
    pub fn insert_uncounted(&mut self, decision: Option<(Decision, bool)>, key: VerdictKey) -> VerdictId {
        let id = decision.and_then(|(decision, is_for_acknowledgements)| {
            self.intern(decision, key, is_for_acknowledgements).map(|slot| self.id_of(slot, decision, key))
        });
        self.forget_hits();
        id.unwrap_or_default()
    }

    #[inline]
    fn id_of(&self, slot: usize, decision: Decision, key: VerdictKey) -> VerdictId {
        self.ids.id(slot, decision.verdict == Verdict::Accept && !key.is_invalid())
    }

    #[inline]
    fn intern(&mut self, decision: Decision, key: VerdictKey, is_for_acknowledgements: bool) -> Option<usize> {
        let Trail { hit_list, residual_tests, holds_until, .. } = &self.trail;
        let is_volatile = holds_until.is_some();
        if let Some(until) = *holds_until {
            (until > self.volatile.horizon).then_some(())?;
            self.volatile.until = self.volatile.until.min(until);
        }
        let key = if residual_tests.is_empty() { key } else { key.with_residual_tests() };
        let is_direct = !is_for_acknowledgements
            && !is_volatile
            && residual_tests.is_empty()
            && matches!((&hit_list[..], decision.rule), ([only], Some(rule)) if *only == rule.0);
        let mix = |hash: u32, word: u32| (hash ^ word).wrapping_mul(STRIDE as u32).rotate_left(15);
        // The last stat is added unmixed, so that neighbouring rules share cache lines.
        let (last, earlier) = hit_list.split_last().unwrap_or((&0, &[]));
        let round = if is_volatile { self.volatile.round } else { 0 };
        let home = earlier.iter().copied().fold(mix(round << 20, u32::from_le_bytes(key.bytes())), mix) as usize
            + *last as usize;
        let half = if is_direct { 0 } else { self.direct };
        for probe in 0..PROBES {
            let slot = half + (home.wrapping_add(probe.wrapping_mul(STRIDE)) & (self.direct - 1));
            let entry = &self.slots[slot];
            if entry.key == key && entry.decision == decision {
                let is_alike = || {
                    self.conditions.walks[slot].is_for_acknowledgements == is_for_acknowledgements
                        && self.conditions.walks[slot].is_volatile == is_volatile
                        && self.hit_list_of(slot).iter().eq(hit_list)
                        && self.conditions.residual_tests_of(slot) == &residual_tests[..]
                };
                if is_direct || is_alike() {
                    return Some(slot);
                }
            } else if entry.key == VerdictKey::FREE {
                return self.occupy(slot, Entry { hits: Hits::default(), decision, key }, is_for_acknowledgements);
            }
        }
        None
    }

    #[cold]
    fn occupy(&mut self, slot: usize, entry: Entry, is_for_acknowledgements: bool) -> Option<usize> {
        let is_volatile = self.trail.holds_until.is_some();
        (!self.is_off && (!is_volatile || self.volatile.has_room())).then_some(())?;
        let residual_tests = self.conditions.pool(&self.trail.residual_tests)?;
        let is_same = |list: &&Range<u32>| self.pool[list.start as usize..list.end as usize] == *self.trail.hit_list;
        let hit_list = match self.volatile.hit_lists.iter().find(is_same) {
            Some(earlier) => earlier.clone(),
            None => {
                let (start, end) = (self.pool.len(), self.pool.len() + self.trail.hit_list.len());
                (end <= self.pool.capacity()).then(|| self.pool.extend_from_slice(&self.trail.hit_list))?;
                self.volatile.hit_lists.extend(is_volatile.then_some(start as u32..end as u32));
                start as u32..end as u32
            }
        };
        is_volatile.then(|| self.volatile.add(slot));
        self.conditions.walks[slot] = CachedWalk { hit_list, residual_tests, is_for_acknowledgements, is_volatile };
        self.slots[slot] = entry;
        Some(slot)
    }

    pub fn retire_volatile(&mut self) {
        self.volatile.retire().iter().for_each(|&slot| self.slots[slot as usize].key = VerdictKey::RETIRED);
    }

    pub fn is_retired(&self, id: VerdictId) -> bool {
        self.slots.get(self.ids.slot(id)).is_some_and(|entry| entry.key == VerdictKey::RETIRED)
    }

    /// Frees the slots of a sweep that has ended. That waits while the next generation's ids may stand for them, and while
    /// the counts are being added up, since it moves their hits.
    pub fn free_swept(&mut self) {
        while let Some(slot) =
            (self.conditions.next.is_none() && !self.is_being_read.get()).then(|| self.volatile.take_swept()).flatten()
        {
            self.slots[slot].key = VerdictKey::FREE;
            let (Hits { packets, bytes }, list) =
                (std::mem::take(&mut self.slots[slot].hits), &self.conditions.walks[slot].hit_list);
            self.pool[list.start as usize..list.end as usize]
                .iter()
                .for_each(|&stat| self.stats[stat as usize].add(packets, bytes));
        }
    }

    fn hit_list_of(&self, slot: usize) -> &[u32] {
        let Range { start, end } = self.conditions.walks[slot].hit_list;
        &self.pool[start as usize..end as usize]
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
        self.is_being_read.set((part + 1) * PART < self.stats.len().max(self.slots.len()));
        !self.is_being_read.get()
    }
}

#[cfg(test)]
mod tests {
    use flowcache_packet::build;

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
        let (key, bytes) = (VerdictKey::new(NEW, 0, 0), build::udp("10.0.0.1:1", "10.0.0.2:2", 0));
        let (frame, packet) = (&build::frame(&bytes, 0), &build::parse(&bytes));
        let mut newest = generation(1, None);
        let mut ids = vec![VerdictId::default()];
        for _ in 0..4 {
            let mut cache = VerdictCache::new(&newest);
            let id = insert(&mut cache, &[0], 0);
            assert_eq!(cache.find(id, key, frame, (packet, || *packet)).map(|slot| cache.take(slot, 1)), Some(ACCEPT));
            assert!(ids.iter().all(|&old| cache.find(old, key, frame, (packet, || *packet)).is_none()));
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
