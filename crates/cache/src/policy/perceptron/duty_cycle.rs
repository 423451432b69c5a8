//! When the predictor runs. Periods end at fixed packet counts, so bursts do not move them.

use super::thrashing::ThrashDetector;
use crate::{Access, Counts, Mode};

/// With under one miss in this many packets, the flows fit and there is nothing to predict.
const RARE: usize = 64;
/// So many such periods in a row show that it is no mere lull.
const PERIODS_BEFORE_FREEZING: u32 = 8;
/// A bypass lasts this fraction of the thrashing before it, which bounds the hits that it can lose.
const BYPASS_SHARE: usize = 8;
const MAX_BYPASS: usize = 1 << 20;

pub struct DutyCycle {
    pub mode: Mode,
    /// Packets in a period: enough to fill the cache and then use it.
    period: usize,
    left: usize,
    hits: usize,
    /// The entries are left from before a bypass, so this period's hits say little.
    is_warming_up: bool,
    /// Periods in a row in which the flows fitted.
    fitted: u32,
    thrashing: ThrashDetector,
    /// Packets since the last period without thrashing.
    thrashed: usize,
}

impl DutyCycle {
    pub fn new(entries: usize) -> Self {
        let (period, thrashing) = ((2 * entries).max(4096), ThrashDetector::new(entries));
        Self {
            mode: Mode::Replace,
            period,
            left: period,
            hits: 0,
            is_warming_up: true,
            fitted: 0,
            thrashing,
            thrashed: 0,
        }
    }

    /// How many packets the present mode is sure to last.
    #[inline(always)]
    pub fn left_in_period(&self) -> usize {
        self.left
    }

    /// `accesses` may leave out the packets for which the predictor did not run.
    #[inline(always)]
    pub fn count(&mut self, accesses: &[Access], Counts { hits, misses, .. }: Counts) {
        if self.mode == Mode::Replace {
            self.thrashing.watch(accesses);
        }
        self.hits += hits as usize;
        self.left -= (hits + misses) as usize;
        if self.left == 0 {
            self.end_period();
        }
    }

    #[cold]
    fn end_period(&mut self) {
        let (hits, was_bypassed) = (std::mem::take(&mut self.hits), self.mode == Mode::Bypass);
        let is_thrashing = !was_bypassed && self.thrashing.end_period(self.period, hits);
        self.fitted =
            if self.period.saturating_sub(hits) * RARE < self.period { self.fitted.saturating_add(1) } else { 0 };
        let says_little = std::mem::replace(&mut self.is_warming_up, was_bypassed) || was_bypassed;
        (self.mode, self.left) = match is_thrashing {
            _ if says_little => (Mode::Replace, self.period),
            true => (Mode::Bypass, self.next_bypass()),
            false => {
                self.thrashed = 0;
                (if self.fitted >= PERIODS_BEFORE_FREEZING { Mode::Frozen } else { Mode::Replace }, self.period)
            }
        };
    }

    fn next_bypass(&mut self) -> usize {
        let bypass = (self.thrashed / BYPASS_SHARE).clamp(1, MAX_BYPASS);
        self.thrashed = self.thrashed.saturating_add(2 * self.period + bypass);
        bypass
    }
}
