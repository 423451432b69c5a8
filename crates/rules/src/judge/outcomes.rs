//! Exact counts, and decisions that a flow can keep.
//!
//! Each rule and counter has a tally. Judging a packet leaves a trail: the tallies that it adds to.
//! An outcome is a trail with its decision, and counts the packets that took it, so a flow that
//! holds an outcome's number in its memo pays for one addition, however long the trail. The table
//! of outcomes never evicts. When it has no room, packets add to their tallies one by one.

use arrayvec::ArrayVec;
use flowcache_base::memory::{filled, touched};

use super::heirs::{Heirs, Lineage};
use super::memo::{Facing, FirstWelcome, Generation, Memo, Situation};
use crate::{Decision, Hits, Ruleset, Verdict};

const MIN_OUTCOMES: usize = 1 << 12;
const MAX_OUTCOMES: usize = 1 << 18;
const MAX_TRAIL: usize = 64;
const PROBES: usize = 8;
/// How many counts a running worker adds up between two bursts.
const PART: usize = 256;
/// Odd, and large so that a probe leaves a run of taken slots.
const STRIDE: usize = 0x9e37_79b1;

/// The outcomes that accept valid packets, for a loop that keeps them at hand.
pub struct Welcomes<'a> {
    slots: &'a mut [Outcome],
    first: FirstWelcome,
}

impl Welcomes<'_> {
    /// The hits of a memo that says accept and still holds. The caller adds the packet to them if
    /// it takes that verdict.
    #[inline(always)]
    pub fn find(&mut self, memo: Memo, facing: Facing, in_port: u8, out_port: u8) -> Option<&mut Hits> {
        let outcome = self.slots.get_mut(memo.welcome_slot(self.first))?;
        (outcome.situation == Situation::of(facing, in_port, out_port)).then_some(&mut outcome.hits)
    }
}

#[derive(Clone, Copy)]
#[repr(align(32))]
struct Outcome {
    hits: Hits,
    decision: Decision,
    situation: Situation,
}

const _: () = assert!(size_of::<Outcome>() == 32);

/// Where an outcome's trail lies in the pool.
#[derive(Clone, Copy, Default)]
struct Trail {
    start: u32,
    len: u32,
}

pub struct Outcomes {
    generation: Generation,
    tallies: Box<[Hits]>,
    slots: Box<[Outcome]>,
    /// By slot.
    trails: Box<[Trail]>,
    /// Slots below this hold the outcomes whose trail is just their deciding rule.
    direct: usize,
    pool: Vec<u32>,
    /// The trail of the packet in hand.
    trail: ArrayVec<u32, MAX_TRAIL>,
    pub heirs: Heirs,
}

impl Outcomes {
    /// How many slots the table has for a ruleset.
    pub fn room(ruleset: &Ruleset) -> usize {
        (8 * ruleset.tallies()).next_power_of_two().clamp(MIN_OUTCOMES, MAX_OUTCOMES)
    }

    pub fn new(lineage: &Lineage) -> Self {
        let (generation, tallies, count) =
            (lineage.generation, lineage.ruleset.tallies(), Self::room(&lineage.ruleset));
        let decision = Decision { verdict: Verdict::Drop, rule: None };
        Self {
            generation,
            tallies: filled(Hits::default(), tallies),
            slots: filled(Outcome { hits: Hits::default(), decision, situation: Situation::FREE }, count),
            trails: filled(Trail::default(), count),
            direct: count / 2,
            pool: touched(4 * count),
            trail: ArrayVec::new(),
            heirs: Heirs::new(lineage),
        }
    }

    #[inline]
    pub fn generation(&self) -> Generation {
        self.generation
    }

    #[inline(always)]
    pub fn recall(&mut self, memo: Memo, situation: Situation, bytes: u32) -> Option<Decision> {
        let outcome = self.slots.get_mut(memo.slot(self.generation))?;
        if outcome.situation != situation {
            return None;
        }
        outcome.hits.add(1, bytes.into());
        Some(outcome.decision)
    }

    #[inline(always)]
    pub fn welcomes(&mut self) -> Welcomes<'_> {
        Welcomes { slots: &mut self.slots, first: self.generation.first_welcome() }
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
    pub fn remember(&mut self, decision: Decision, situation: Situation, bytes: u32) -> Memo {
        let Some(slot) = self.intern(decision, situation) else {
            self.settle(bytes);
            return Memo::default();
        };
        self.slots[slot].hits.add(1, bytes.into());
        self.trail.clear();
        self.memo_of(slot, decision, situation)
    }

    /// The same after a rehearsal, which counts nothing. A void one has no decision.
    #[inline]
    pub fn foresee(&mut self, decision: Option<Decision>, situation: Situation) -> Memo {
        let memo = decision
            .and_then(|decision| self.intern(decision, situation).map(|slot| self.memo_of(slot, decision, situation)));
        self.trail.clear();
        memo.unwrap_or_default()
    }

    #[inline]
    fn memo_of(&self, slot: usize, decision: Decision, situation: Situation) -> Memo {
        Memo::new(self.generation, slot, decision.verdict == Verdict::Accept && !situation.is_invalid())
    }

    #[inline]
    fn intern(&mut self, decision: Decision, situation: Situation) -> Option<usize> {
        let is_direct = matches!((&self.trail[..], decision.rule), ([only], Some(rule)) if *only == rule.0);
        let mix = |hash: u32, word: u32| (hash ^ word).wrapping_mul(STRIDE as u32).rotate_left(15);
        // The last tally is added unmixed, so that neighbouring rules share cache lines.
        let (last, earlier) = self.trail.split_last().unwrap_or((&0, &[]));
        let home =
            earlier.iter().copied().fold(mix(0, u32::from_le_bytes(situation.bytes())), mix) as usize + *last as usize;
        let half = if is_direct { 0 } else { self.direct };
        for probe in 0..PROBES {
            let slot = half + (home.wrapping_add(probe.wrapping_mul(STRIDE)) & (self.direct - 1));
            let outcome = &self.slots[slot];
            if outcome.situation == situation && outcome.decision == decision {
                if is_direct || self.trail_of(slot).iter().eq(&self.trail) {
                    return Some(slot);
                }
            } else if outcome.situation == Situation::FREE {
                return self.take(slot, decision, situation);
            }
        }
        None
    }

    #[cold]
    fn take(&mut self, slot: usize, decision: Decision, situation: Situation) -> Option<usize> {
        if self.pool.len() + self.trail.len() > self.pool.capacity() {
            return None;
        }
        self.trails[slot] = Trail { start: self.pool.len() as u32, len: self.trail.len() as u32 };
        self.pool.extend_from_slice(&self.trail);
        self.slots[slot] = Outcome { hits: Hits::default(), decision, situation };
        self.heirs.register(self.memo_of(slot, decision, situation), situation);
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
        let outcomes = self.slots.iter().enumerate().skip(part * PART).take(PART);
        for (slot, outcome) in outcomes.filter(|(_, outcome)| outcome.hits.packets > 0) {
            for &tally in self.trail_of(slot) {
                totals[tally as usize].add(outcome.hits.packets, outcome.hits.bytes);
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
    use crate::tests::{forward, load};
    use crate::{CtState, RuleId};

    const ACCEPT: Decision = Decision { verdict: Verdict::Accept, rule: Some(RuleId(0)) };

    /// The policy has a tally too.
    fn lineage(tallies: usize, previous: Option<&Lineage>) -> Lineage {
        Lineage::new(load(&forward("inet", &"accept\n".repeat(tallies - 1))).unwrap().into(), previous)
    }

    fn remember(outcomes: &mut Outcomes, trail: &[u32], side: u8) -> Memo {
        trail.iter().for_each(|&tally| assert!(outcomes.mark(tally)));
        outcomes.remember(ACCEPT, Situation::new(CtState::New, false, side, 0), 10)
    }

    #[test]
    fn a_memo_is_void_in_later_generations() {
        let situation = Situation::new(CtState::New, false, 0, 0);
        let mut newest = lineage(1, None);
        let mut memos = vec![Memo::default()];
        for _ in 0..4 {
            let mut outcomes = Outcomes::new(&newest);
            let memo = remember(&mut outcomes, &[0], 0);
            assert_eq!(outcomes.recall(memo, situation, 10), Some(ACCEPT));
            assert!(memos.iter().all(|&old| outcomes.recall(old, situation, 10).is_none()));
            memos.push(memo);
            newest = lineage(1, Some(&newest));
        }
    }

    #[test]
    fn counts_stay_exact_when_the_outcomes_run_out() {
        let mut outcomes = Outcomes::new(&lineage(100, None));
        let memos: Vec<_> = (0..25_600).map(|n| remember(&mut outcomes, &[n % 100, 0], (n / 100) as u8)).collect();
        assert!(memos.contains(&Memo::default()));
        let totals = outcomes.totals();
        assert_eq!(totals[0].packets, 25_600 + 256);
        assert!(totals[1..].iter().all(|&hits| hits == Hits { packets: 256, bytes: 2560 }));
    }
}
