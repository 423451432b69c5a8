//! Token buckets that all workers share without a lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use flowcache_packet::{Nanos, SECOND};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    /// Packets or bytes in each `period`; not 0.
    pub amount: u64,
    pub period: Nanos,
    pub burst: u64,
    pub counts_bytes: bool,
    /// Match what exceeds the rate.
    pub is_over: bool,
}

/// As in Linux, tokens are nanoseconds. The whole state is then one word: the time at which the
/// bucket will be full again. A flood only reads that word, so it does not bounce between cores.
#[repr(align(64))]
pub struct Limit {
    pub rate: Rate,
    packet_cost: Nanos,
    capacity: Nanos,
    full_at: AtomicU64,
}

impl Limit {
    pub fn new(rate: Rate) -> Self {
        let packet_cost = rate.period / rate.amount;
        let capacity = match rate.counts_bytes {
            true => rate.time_for(rate.amount.saturating_add(rate.burst)),
            false => packet_cost.saturating_mul(rate.burst),
        };
        Self { rate, packet_cost, capacity, full_at: AtomicU64::new(0) }
    }

    pub fn matches(&self, now: Nanos, length: u32) -> bool {
        self.matches_by(&self.full_at, now, length)
    }

    /// The same with another bucket, such as an element's.
    #[inline]
    pub fn matches_by(&self, full_at: &AtomicU64, now: Nanos, length: u32) -> bool {
        let cost = if self.rate.counts_bytes { self.rate.time_for(length.into()) } else { self.packet_cost };
        let take = |full_at: Nanos| {
            Some(full_at.max(now).saturating_add(cost)).filter(|full_at| full_at - now <= self.capacity)
        };
        full_at.fetch_update(Relaxed, Relaxed, take).is_ok() != self.rate.is_over
    }
}

impl Rate {
    pub const PERIODS: [(&str, Nanos); 5] = [
        ("second", SECOND),
        ("minute", 60 * SECOND),
        ("hour", 3600 * SECOND),
        ("day", 86_400 * SECOND),
        ("week", 604_800 * SECOND),
    ];

    fn time_for(&self, bytes: u64) -> Nanos {
        (u128::from(self.period) * u128::from(bytes) / u128::from(self.amount)).try_into().unwrap_or(Nanos::MAX)
    }
}
