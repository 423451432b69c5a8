//! The ways that a packet can take to its flow, by which latencies are kept.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    CacheHit,
    TableHit,
    NewFlow,
    /// It is not IP, or too damaged to have a flow.
    NoFlow,
}

impl Path {
    pub const ALL: [Self; 4] = [Self::CacheHit, Self::TableHit, Self::NewFlow, Self::NoFlow];

    pub fn name(self) -> &'static str {
        match self {
            Self::CacheHit => "cache_hit",
            Self::TableHit => "table_hit",
            Self::NewFlow => "new_flow",
            Self::NoFlow => "no_flow",
        }
    }
}

/// A bit for each frame of a burst.
#[derive(Clone, Copy)]
pub struct Paths {
    pub(super) flowless: u64,
    pub(super) openers: u64,
    pub(super) uncached: u64,
}

impl Paths {
    /// The frames that took each of [`Path::ALL`], in a burst of `len`.
    #[inline]
    pub fn masks(self, len: usize) -> [u64; Path::ALL.len()] {
        let known = super::stages::all(len) & !self.flowless & !self.openers;
        [known & !self.uncached, known & self.uncached, self.openers & !self.flowless, self.flowless]
    }
}
