//! How a snapshot is cut into sections.

pub const MAGIC: [u8; 8] = *b"FLOWSNAP";
pub const VERSION: u32 = 1;

/// Where the seal stands. It is outside the checksums, so that it can be broken in place.
pub const SEAL_AT: u64 = 12;
/// No packet has passed since the snapshot was taken.
pub const SEALED: [u8; 4] = *b"shut";
pub const UNSEALED: [u8; 4] = *b"open";

/// The longest body that a section may have.
pub const MAX_SECTION: usize = 1 << 20;
/// The longest entry that we write.
pub const MAX_ENTRY: usize = 512;

/// Names a section. A reader skips one that it does not know if its first letter is lower-case.
pub type Tag = [u8; 4];

pub const FLOWS: Tag = *b"FLOW";
pub const WEIGHTS: Tag = *b"pred";
pub const CLASS_CACHE: Tag = *b"clas";
pub const ELEMENTS: Tag = *b"elem";
pub const QUOTAS: Tag = *b"quot";
pub const LABELS: Tag = *b"labl";
pub const END: Tag = *b"ENDS";
