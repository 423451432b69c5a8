//! Where a packet found its flow. Latencies are kept for each case.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    CacheHit,
    TableHit,
    NewFlow,
    /// It is not IP, or too damaged to have a flow.
    NoFlow,
}

impl Lookup {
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
pub struct Lookups {
    pub(crate) flowless: u64,
    pub(crate) openers: u64,
    pub(crate) uncached: u64,
}

impl Lookups {
    /// The frames of each of [`Lookup::ALL`], in a burst of `len`.
    #[inline]
    pub fn masks(self, len: usize) -> [u64; Lookup::ALL.len()] {
        let known = crate::burst::all(len) & !self.flowless & !self.openers;
        [known & !self.uncached, known & self.uncached, self.openers & !self.flowless, self.flowless]
    }
}
