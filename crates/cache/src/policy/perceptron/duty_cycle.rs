//! When the predictor runs. Periods end at fixed packet counts, so bursts do not move them.

use super::thrashing::ThrashDetector;
use crate::Access;

/// Periods that the predictor gets to show a gain, and the length of its first back-off.
const TRIAL: u32 = 16;
const MAX_BACKOFF: u32 = 256;
/// A bypass lasts this fraction of the thrashing before it, which bounds the hits that it can lose.
const BYPASS_SHARE: usize = 128;
const MAX_BYPASS: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Predict,
    /// The predictor gains nothing over LRU, as when every flow fits, so recency alone decides.
    Lru,
    /// Hardly anything hits, so packets bypass the cache.
    Bypass,
}

pub struct DutyCycle {
    /// Packets in a period: enough to fill the cache and then use it.
    period: usize,
    left: usize,
    thrashing: ThrashDetector,
    /// Periods in a row that have ended with the predictor not ahead of LRU.
    tried: u32,
    /// Periods of plain LRU to come.
    lru_periods: u32,
    backoff: u32,
    /// Packets since the last period without thrashing.
    thrashed: usize,
    phase: Phase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Bypass,
    /// The entries are left from before the bypass, so this period's hits say little.
    WarmUp,
    Active,
}

impl DutyCycle {
    pub fn new(entries: usize) -> Self {
        let period = (2 * entries).max(4096);
        let phase = Phase::WarmUp;
        Self {
            period,
            left: period,
            thrashing: ThrashDetector::new(entries),
            tried: 0,
            lru_periods: 0,
            backoff: TRIAL,
            thrashed: 0,
            phase,
        }
    }

    #[inline(always)]
    pub fn mode(&self) -> Mode {
        match (self.phase, self.lru_periods) {
            (Phase::Bypass, _) => Mode::Bypass,
            (_, 0) => Mode::Predict,
            _ => Mode::Lru,
        }
    }

    /// How many packets the present mode is sure to last.
    #[inline(always)]
    pub fn left_in_period(&self) -> usize {
        self.left
    }

    #[inline(always)]
    pub fn count(&mut self, accesses: &[Access], hits: u64, is_enabled: bool) {
        if self.phase != Phase::Bypass {
            self.thrashing.count(accesses, hits);
        }
        self.left -= accesses.len();
        if self.left == 0 {
            self.end_period(is_enabled);
        }
    }

    #[cold]
    fn end_period(&mut self, is_enabled: bool) {
        match self.mode() {
            Mode::Predict => self.check_predictor(is_enabled),
            Mode::Lru => self.lru_periods -= 1,
            Mode::Bypass => {}
        }
        let is_thrashing = self.phase != Phase::Bypass && self.thrashing.end_period(self.period);
        (self.phase, self.left) = match self.phase {
            Phase::Bypass => (Phase::WarmUp, self.period),
            Phase::WarmUp => (Phase::Active, self.period),
            Phase::Active if is_thrashing => (Phase::Bypass, self.next_bypass()),
            Phase::Active => {
                self.thrashed = 0;
                (Phase::Active, self.period)
            }
        };
    }

    fn check_predictor(&mut self, is_enabled: bool) {
        if is_enabled {
            (self.tried, self.backoff) = (0, TRIAL.max(self.backoff - 1));
        } else if self.tried < TRIAL {
            self.tried += 1;
        } else {
            (self.tried, self.lru_periods) = (0, self.backoff);
            self.backoff = MAX_BACKOFF.min(2 * self.backoff);
        }
    }

    fn next_bypass(&mut self) -> usize {
        let bypass = (self.thrashed / BYPASS_SHARE).clamp(1, MAX_BYPASS);
        self.thrashed = self.thrashed.saturating_add(2 * self.period + bypass);
        bypass
    }
}
