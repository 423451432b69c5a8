//! Where a packet found its flow. Latencies are kept for each case.

/// Where a packet may find its flow. The last is for one that is not IP, or too damaged to have a flow.
pub const LOOKUPS: [&str; 4] = ["cache_hit", "table_hit", "new_flow", "no_flow"];

/// A bit for each frame of a burst.
#[derive(Clone, Copy)]
pub struct Lookups {
    pub(crate) flowless: u64,
    pub(crate) openers: u64,
    pub(crate) uncached: u64,
}

impl Lookups {
    /// The frames of each of [`LOOKUPS`], in a burst of `len`.
    #[inline]
    pub fn masks(self, len: usize) -> [u64; LOOKUPS.len()] {
        let known = crate::burst::all(len) & !self.flowless & !self.openers;
        [known & !self.uncached, known & self.uncached, self.openers & !self.flowless, self.flowless]
    }
}
