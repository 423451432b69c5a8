//! Spares a reload the walk for every flow that it cannot affect.
//!
//! Such flows, if they shared a memo, share its successor too: see [`amendment`]. The first of them to come is
//! rehearsed, and so names the memo's *heir*. The others only check that they lie outside the affected area.

use std::sync::Arc;

use flowcache_base::memory::filled;
use flowcache_packet::Key;

use super::memo::{Generation, Memo, Situation};
use super::outcomes::Outcomes;
use crate::index::Area;
use crate::{Ruleset, amendment};

/// A flow that has been silent for more reloads than this is judged afresh.
const MOST_ANCESTORS: usize = 64;
const WILLS: usize = 1 << 14;

/// A ruleset's place among those that a run has had. All workers' judges for it are made from one.
#[derive(Clone)]
pub struct Lineage {
    pub(super) generation: Generation,
    pub(super) ruleset: Arc<Ruleset>,
    /// The generations whose memos can have heirs, newest first.
    ancestors: Arc<[Ancestor]>,
    is_first: bool,
}

#[derive(Clone)]
struct Ancestor {
    generation: Generation,
    /// By all the changes since.
    affected: Area,
}

impl Lineage {
    /// Its judges will honour no memo of `previous`, which must be that of the judges that they replace.
    pub fn new(ruleset: Arc<Ruleset>, previous: Option<&Self>) -> Self {
        Self {
            generation: Generation::after(previous.map(|previous| previous.generation), Outcomes::room(&ruleset)),
            ancestors: previous.map(|previous| previous.ancestors_of(&ruleset)).unwrap_or_default(),
            is_first: previous.is_none(),
            ruleset,
        }
    }

    fn ancestors_of(&self, next: &Ruleset) -> Arc<[Ancestor]> {
        let Some(area) = amendment::affected_area(&self.ruleset.program, &next.program) else { return Arc::default() };
        let parent = Ancestor { generation: self.generation, affected: Area::default() };
        let widen = |mut ancestor: Ancestor| ancestor.affected.add(&area).map(|()| ancestor);
        std::iter::once(parent).chain(self.ancestors.iter().cloned()).map_while(widen).take(MOST_ANCESTORS).collect()
    }
}

/// A memo that some judge handed out. The flows that hold it do not know which situation it was for.
#[derive(Clone, Copy)]
struct Will {
    memo: Memo,
    situation: Situation,
    /// Void unless the present judge named it.
    heir: Memo,
    /// Where the memo's generation stands among that judge's ancestors.
    ancestor: u32,
}

/// A sound packet of TCP or UDP, and the outdated memo of its flow.
#[derive(Clone, Copy)]
pub struct Claim<'a> {
    pub memo: Memo,
    pub situation: Situation,
    pub key: &'a Key,
    pub flipped: bool,
}

pub struct Heirs {
    generation: Generation,
    ancestors: Arc<[Ancestor]>,
    /// A worker has one table, which each of its judges hands to the next. A collision only costs walks.
    wills: Box<[Will]>,
}

impl Heirs {
    pub fn new(&Lineage { generation, ref ancestors, is_first, .. }: &Lineage) -> Self {
        let blank = Will { memo: Memo::default(), situation: Situation::FREE, heir: Memo::default(), ancestor: 0 };
        Self { generation, ancestors: ancestors.clone(), wills: filled(blank, if is_first { WILLS } else { 0 }) }
    }

    pub fn take_over(&mut self, previous: &mut Self) {
        std::mem::swap(&mut self.wills, &mut previous.wills);
    }

    /// Call it for every new memo, as its number may have had an earlier life.
    pub fn register(&mut self, memo: Memo, situation: Situation) {
        if let Some(will) = self.wills.get_mut(memo.place(WILLS)) {
            *will = Will { memo, situation, heir: Memo::default(), ancestor: 0 };
        }
    }

    #[inline(always)]
    pub fn find(&self, claim: Claim) -> Option<Memo> {
        let will = self.will(claim).filter(|will| self.generation.has_issued(will.heir))?;
        self.ancestors.get(will.ancestor as usize)?.spares(claim).then_some(will.heir)
    }

    /// Takes note of the memo that a rehearsal gave the claim's packet.
    #[inline]
    pub fn name(&mut self, claim: Claim, heir: Memo) {
        if self.will(claim).is_some_and(|will| !self.generation.has_issued(will.heir))
            && let Some(ancestor) = self.ancestors.iter().position(|older| older.generation.has_issued(claim.memo))
            && self.ancestors[ancestor].spares(claim)
        {
            let will = &mut self.wills[claim.memo.place(WILLS)];
            (will.heir, will.ancestor) = (heir, ancestor as u32);
        }
    }

    /// A flow whose situation has changed since it got its memo says nothing about the others that hold it.
    #[inline(always)]
    fn will(&self, claim: Claim) -> Option<&Will> {
        self.wills
            .get(claim.memo.place(WILLS))
            .filter(|will| will.memo == claim.memo && will.situation == claim.situation)
    }
}

impl Ancestor {
    #[inline(always)]
    fn spares(&self, claim: Claim) -> bool {
        !self.affected.holds(claim.key, claim.flipped, claim.situation.state())
    }
}
