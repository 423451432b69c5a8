//! The generations of a run's rules. Each reload makes one.

use std::sync::Arc;

use super::ids::VerdictIds;
use crate::ruleset::Ruleset;

/// The bounds of the verdict cache's size.
const FEWEST_IDS: usize = 1 << 12;
const MOST_IDS: usize = 1 << 18;

/// A ruleset's place among those that a run has had. All workers' evaluators for it are made from one.
#[derive(Clone)]
pub struct Generation {
    pub(super) ids: VerdictIds,
    pub(super) ruleset: Arc<Ruleset>,
}

impl Generation {
    pub fn ruleset(&self) -> &Ruleset {
        &self.ruleset
    }

    /// Its evaluators will honour no cached verdict of `previous`, which must be that of the evaluators that they
    /// replace.
    pub fn new(ruleset: Arc<Ruleset>, previous: Option<&Self>) -> Self {
        let count = (8 * ruleset.stat_count()).next_power_of_two().clamp(FEWEST_IDS, MOST_IDS);
        Self { ids: VerdictIds::after(previous.map(|previous| previous.ids), count), ruleset }
    }
}
