//! The generations of a run's rules. Each reload makes one.

use std::sync::Arc;

use super::diff::affected_area;
use super::ids::VerdictIds;
use crate::index::Area;
use crate::ruleset::Ruleset;

/// A flow that has been silent for more reloads than this meets the rules afresh.
const MOST_ANCESTORS: usize = 64;
/// The bounds of the verdict cache's size.
const FEWEST_IDS: usize = 1 << 12;
const MOST_IDS: usize = 1 << 18;

/// A ruleset's place among those that a run has had. All workers' evaluators for it are made from one.
#[derive(Clone)]
pub struct Generation {
    pub(super) ids: VerdictIds,
    pub(super) ruleset: Arc<Ruleset>,
    /// The generations whose cached verdicts can have successors, newest first.
    pub(super) ancestors: Arc<[Ancestor]>,
    pub(super) is_first: bool,
}

#[derive(Clone)]
pub(super) struct Ancestor {
    pub ids: VerdictIds,
    /// By all the changes since.
    pub affected: Area,
}

impl Generation {
    /// Its evaluators will honour no cached verdict of `previous`, which must be that of the evaluators that they
    /// replace.
    pub fn new(ruleset: Arc<Ruleset>, previous: Option<&Self>) -> Self {
        let count = (8 * ruleset.stat_count()).next_power_of_two().clamp(FEWEST_IDS, MOST_IDS);
        Self {
            ids: VerdictIds::after(previous.map(|previous| previous.ids), count),
            ancestors: previous.map(|previous| previous.ancestors_of(&ruleset)).unwrap_or_default(),
            is_first: previous.is_none(),
            ruleset,
        }
    }

    fn ancestors_of(&self, next: &Ruleset) -> Arc<[Ancestor]> {
        let Some(area) = affected_area(&self.ruleset, next) else { return Arc::default() };
        let parent = Ancestor { ids: self.ids, affected: Area::default() };
        let widen = |mut ancestor: Ancestor| ancestor.affected.add(&area).map(|()| ancestor);
        std::iter::once(parent).chain(self.ancestors.iter().cloned()).map_while(widen).take(MOST_ANCESTORS).collect()
    }
}
