//! A class cache entry by entry, for a restart.

use serde::{Deserialize, Serialize};

use super::Labeler;
use crate::strategy::SavedEntry;

/// One key of a class cache, or some of what it has learned about all keys. It holds sizes and not hashes, so
/// it suits any seed, worker and number of entries. Entries may be restored in any order, or left out.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedLabel(SavedEntry);

impl Labeler {
    /// Stands for the model's file, the strategy and its key. Saved labels suit only the same identity.
    pub fn identity(&self) -> u64 {
        self.identity
    }

    /// Looks at as many places from `from` on as `out` has spare capacity, appends their entries, and returns the
    /// place to go on from. `None` after the last. The cache may be used in between.
    pub fn saved_labels(&self, from: usize, out: &mut Vec<SavedLabel>) -> Option<usize> {
        let end = from + out.capacity() - out.len();
        for number in from..end {
            match self.cache.saved_entry(number, self.tick())? {
                SavedEntry::Prefix { length: 0, .. } => {}
                saved => out.push(SavedLabel(saved)),
            }
        }
        Some(end)
    }

    /// Takes an entry that was saved under this labeler's identity. One that makes no sense is passed over.
    pub fn restore_label(&mut self, saved: &SavedLabel) {
        if saved.0.class().is_none_or(|class| usize::from(class) < self.model.numbers.len()) {
            self.cache.restore(&saved.0, self.tick());
        }
    }
}
