//! The feature database: each flow's share of the requests, in this epoch and in the last few.

use ahash::AHashMap;
use flowcache_packet::Nanos;

/// The paper's K, which includes the current epoch.
pub const EPOCHS: usize = 4;
/// The paper's c, which gives a popularity of zero a logarithm.
const FLOOR: f32 = 1e-15;

/// How long an epoch is. Above zero.
#[derive(Clone, Copy)]
pub enum Epoch {
    Time(Nanos),
    Requests(u64),
}

/// What a predictor is told about a flow.
#[derive(Clone, Copy)]
pub struct Features {
    /// The current epoch's first.
    pub popularities: [f32; EPOCHS],
    /// How much of the current epoch has passed, from 0 to 1.
    pub progress: f32,
}

/// The paper's F. Popularities differ by orders of magnitude, so predictors work with this instead.
pub fn rarity(popularity: f32) -> f32 {
    -(popularity + FLOOR).ln()
}

pub struct History {
    epoch: Epoch,
    /// When the current epoch began, and how far into it we are, in nanoseconds or requests.
    start: Option<u64>,
    elapsed: u64,
    requests: u64,
    counts: AHashMap<u64, [u32; EPOCHS]>,
    totals: [u64; EPOCHS],
}

impl History {
    pub fn new(epoch: Epoch) -> Self {
        Self { epoch, start: None, elapsed: 0, requests: 0, counts: AHashMap::new(), totals: [0; EPOCHS] }
    }

    fn length(&self) -> u64 {
        let (Epoch::Time(length) | Epoch::Requests(length)) = self.epoch;
        length
    }

    /// Moves the clock to the next request. Returns how many epochs have ended, for [`age`](Self::age).
    pub fn tick(&mut self, time: Nanos) -> u64 {
        let now = if matches!(self.epoch, Epoch::Time(_)) { time } else { self.requests };
        let since = now.saturating_sub(*self.start.get_or_insert(now));
        self.elapsed = since % self.length();
        self.start = self.start.map(|start| start + since - self.elapsed);
        self.requests += 1;
        since / self.length()
    }

    /// Makes every count so many epochs older, and forgets the flows that have none left.
    pub fn age(&mut self, epochs: u64) {
        fn shift<T: Default + Copy>(counts: &mut [T; EPOCHS], by: usize) {
            counts.rotate_right(by);
            counts[..by].fill(T::default());
        }
        let by = epochs.min(EPOCHS as u64) as usize;
        shift(&mut self.totals, by);
        self.counts.retain(|_, counts| {
            shift(counts, by);
            *counts != [0; EPOCHS]
        });
        // One busy epoch must not make every later one slow to age.
        let flows = self.counts.len();
        self.counts.shrink_to(4 * flows);
    }

    pub fn count(&mut self, hash: u64) {
        let count = &mut self.counts.entry(hash).or_default()[0];
        *count = count.saturating_add(1);
        self.totals[0] += 1;
    }

    pub fn features(&self, hash: u64) -> Features {
        let counts = self.counts.get(&hash).copied().unwrap_or_default();
        Features {
            popularities: std::array::from_fn(|age| counts[age] as f32 / self.totals[age].max(1) as f32),
            progress: self.elapsed as f32 / self.length() as f32,
        }
    }
}
