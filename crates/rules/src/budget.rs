//! The memory that one ruleset may take while it is compiled.
//!
//! Each part is charged an estimate before it is built, and nothing is given back. So the sum stands for the peak of
//! compiling, and the finished ruleset takes less.

use std::cell::Cell;

pub const DEFAULT_MEMORY: usize = 2 << 30;

/// Bytes for each byte of text: as read, and as it is cleaned up.
pub const TEXT: usize = 3;
pub const LINE: usize = 12;
/// A command, declaration or rule.
pub const ITEM: usize = 768;
/// A value or statement.
pub const VALUE: usize = 224;

pub struct Budget {
    pub limit: usize,
    pub used: Cell<usize>,
}

impl Budget {
    pub fn new(limit: usize) -> Self {
        Self { limit, used: Cell::new(0) }
    }

    /// `None` once too much has been asked for.
    pub fn take(&self, bytes: usize) -> Option<()> {
        self.used.set(self.used.get().saturating_add(bytes));
        (!self.is_spent()).then_some(())
    }

    pub fn is_spent(&self) -> bool {
        self.used.get() > self.limit
    }

    pub fn refusal(&self) -> String {
        let (count, unit) = if self.limit < 1 << 20 { (self.limit, "bytes") } else { (self.limit >> 20, "MiB") };
        format!("the ruleset needs over {count} {unit} of memory; --rule-memory raises that limit")
    }
}
