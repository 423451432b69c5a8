//! The snapshot file, which carries flows and what was learnt from one run to the next.
//!
//! `docs/restart.md` defines the format. Nothing here knows how the dataplane lays out its memory.

mod entries;
mod reader;
mod report;
mod set_change;
#[cfg(test)]
mod tests;
mod writer;

pub use entries::*;
pub use reader::{Outline, read};
pub use report::{Report, Restored};
pub use set_change::SetChange;
pub use writer::{Section, Writer};

const MAGIC: [u8; 8] = *b"FLOWSNAP";
const VERSION: u32 = 1;

/// Where the seal stands. It is outside the checksums, so that it can be broken in place.
pub const SEAL_AT: u64 = 12;
/// No packet has passed since the snapshot was taken.
const SEALED: [u8; 4] = *b"shut";
pub const UNSEALED: [u8; 4] = *b"open";

/// The longest body that a section may have.
const MAX_SECTION: usize = 1 << 20;
/// The longest entry that we write.
const MAX_ENTRY: usize = 512;

/// Names a section. A reader skips one that it does not know if its first letter is lower-case.
type Tag = [u8; 4];

const FLOWS: Tag = *b"FLOW";
const WEIGHTS: Tag = *b"pred";
const CLASS_CACHE: Tag = *b"clas";
const LABELS: Tag = *b"labl";
const END: Tag = *b"ENDS";

/// What a section holds.
pub trait Item: serde::Serialize {
    const TAG: Tag;
}

impl Item for Flow<'_> {
    const TAG: Tag = FLOWS;
}

impl Item for Weight {
    const TAG: Tag = WEIGHTS;
}

impl Item for Cached {
    const TAG: Tag = CLASS_CACHE;
}

impl Item for LabelName<'_> {
    const TAG: Tag = LABELS;
}

impl Item for Run {
    const TAG: Tag = END;
}
