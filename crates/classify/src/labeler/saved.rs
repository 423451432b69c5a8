//! A class cache in pieces, for a restart.

use serde::{Deserialize, Serialize};

use super::Labeler;
use crate::strategy::Piece;

/// One key of a class cache, or some of what it has learned about all keys. It holds sizes and not hashes, so
/// it suits any seed, worker and number of entries. Pieces may be restored in any order, or left out.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedLabel(Piece);

impl Labeler {
    /// Stands for the model's file, the strategy and its key. Saved labels suit only the same identity.
    pub fn identity(&self) -> u64 {
        self.identity
    }

    /// Looks at as many places from `from` on as `out` has spare capacity, appends their pieces, and returns the
    /// place to go on from. `None` after the last. The cache may be used in between.
    pub fn saved_labels(&self, from: usize, out: &mut Vec<SavedLabel>) -> Option<usize> {
        let end = from + out.capacity() - out.len();
        for number in from..end {
            match self.cache.piece(number, self.tick())? {
                Piece::Prefix { length: 0, .. } => {}
                piece => out.push(SavedLabel(piece)),
            }
        }
        Some(end)
    }

    /// Takes a piece that was saved under this labeler's identity. One that makes no sense is passed over.
    pub fn restore_label(&mut self, saved: &SavedLabel) {
        if saved.0.class().is_none_or(|class| usize::from(class) < self.model.numbers.len()) {
            self.cache.restore(&saved.0, self.tick());
        }
    }
}
