//! When the predictor stands down. Reviews fall at fixed packet counts, so bursts do not move them.

use super::futility::Futility;
use crate::Access;

/// Periods that the predictor gets to show a gain, and the length of its first rest.
const TRIAL: u32 = 16;
const LONGEST_REST: u32 = 256;
/// A sleep lasts this fraction of the futile run before it, which bounds the hits that it can lose.
const SLEEP_SHARE: usize = 128;
const LONGEST_SLEEP: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Predict,
    /// The predictor gains nothing over LRU, as when every flow fits, so recency alone decides.
    Rest,
    /// Hardly anything hits, so packets pass the cache by.
    Sleep,
}

pub struct Duty {
    /// Packets between reviews: enough to fill the cache and then use it.
    period: usize,
    left: usize,
    futility: Futility,
    /// Periods in a row that have ended with the predictor not trusted.
    tried: u32,
    /// Periods of rest to come.
    resting: u32,
    next_rest: u32,
    /// Packets since the last period that was not futile.
    futile: usize,
    wakefulness: Wakefulness,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Wakefulness {
    Asleep,
    /// The entries are left from before the sleep, so this period's hits say little.
    Waking,
    Awake,
}

impl Duty {
    pub fn new(entries: usize) -> Self {
        let period = (2 * entries).max(4096);
        let wakefulness = Wakefulness::Waking;
        Self {
            period,
            left: period,
            futility: Futility::new(entries),
            tried: 0,
            resting: 0,
            next_rest: TRIAL,
            futile: 0,
            wakefulness,
        }
    }

    #[inline(always)]
    pub fn mode(&self) -> Mode {
        match (self.wakefulness, self.resting) {
            (Wakefulness::Asleep, _) => Mode::Sleep,
            (_, 0) => Mode::Predict,
            _ => Mode::Rest,
        }
    }

    /// How many packets the present mode is sure to last.
    #[inline(always)]
    pub fn until_review(&self) -> usize {
        self.left
    }

    #[inline(always)]
    pub fn note(&mut self, accesses: &[Access], hits: u64, is_trusted: bool) {
        if self.wakefulness != Wakefulness::Asleep {
            self.futility.note(accesses, hits);
        }
        self.left -= accesses.len();
        if self.left == 0 {
            self.review(is_trusted);
        }
    }

    #[cold]
    fn review(&mut self, is_trusted: bool) {
        match self.mode() {
            Mode::Predict => self.review_predictor(is_trusted),
            Mode::Rest => self.resting -= 1,
            Mode::Sleep => {}
        }
        let is_futile = self.wakefulness != Wakefulness::Asleep && self.futility.judge(self.period);
        (self.wakefulness, self.left) = match self.wakefulness {
            Wakefulness::Asleep => (Wakefulness::Waking, self.period),
            Wakefulness::Waking => (Wakefulness::Awake, self.period),
            Wakefulness::Awake if is_futile => (Wakefulness::Asleep, self.next_sleep()),
            Wakefulness::Awake => {
                self.futile = 0;
                (Wakefulness::Awake, self.period)
            }
        };
    }

    fn review_predictor(&mut self, is_trusted: bool) {
        if is_trusted {
            (self.tried, self.next_rest) = (0, TRIAL.max(self.next_rest - 1));
        } else if self.tried < TRIAL {
            self.tried += 1;
        } else {
            (self.tried, self.resting) = (0, self.next_rest);
            self.next_rest = LONGEST_REST.min(2 * self.next_rest);
        }
    }

    fn next_sleep(&mut self) -> usize {
        let sleep = (self.futile / SLEEP_SHARE).clamp(1, LONGEST_SLEEP);
        self.futile = self.futile.saturating_add(2 * self.period + sleep);
        sleep
    }
}
