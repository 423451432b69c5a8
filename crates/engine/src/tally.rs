//! What has become of a burst's frames so far.

use flowcache_packet::BURST;

use crate::burst::{ParsedBurst, all};
use crate::counts::SlowReason;
use crate::unseen::Unseen;

/// Its masks have a bit for each frame.
pub struct Tally {
    pub fast: u64,
    pub accepted: u64,
    pub forwarded: u64,
    /// Those whose flow was where the flow cache said.
    pub probe_hits: u64,
    /// Those that have opened a flow.
    pub openers: u64,
    pub unseen: Unseen,
    /// For those that the fast path has left.
    pub reasons: [SlowReason; BURST],
}

impl Tally {
    /// All the frames count as accepted until they are dropped, but for the `foreign` ones, which are another worker's.
    #[inline(always)]
    pub fn new(burst: &ParsedBurst, len: usize, foreign: u64) -> Self {
        Self {
            fast: 0,
            accepted: all(len) & !foreign,
            forwarded: all(len),
            probe_hits: all(len) & !burst.uncached & !burst.flowless,
            openers: 0,
            unseen: Unseen::default(),
            reasons: [SlowReason::LookupMiss; BURST],
        }
    }
}
