//! The characteristic-time model of LRU: an entry stays for a fixed time after its last use, and that
//! time is whatever fills the cache. Time is counted in requests.

use ahash::HashMap;

/// The point at which an increasing function of positive numbers reaches `target`. Infinite if it never does.
pub fn solve(target: f64, rising: impl Fn(f64) -> f64) -> f64 {
    let (mut low, mut high): (f64, f64) = (1e-3, 1e18);
    if rising(high) <= target {
        return f64::INFINITY;
    }
    for _ in 0..32 {
        let middle = (low * high).sqrt();
        *if rising(middle) < target { &mut low } else { &mut high } = middle;
    }
    high
}

/// The chance that an item of this request rate is cached, for independent requests.
pub fn occupancy(rate: f64, time: f64) -> f64 {
    -(-rate * time).exp_m1()
}

pub fn characteristic_time(rates: &[f64], entries: usize) -> f64 {
    solve(entries as f64, |time| rates.iter().map(|&rate| occupancy(rate, time)).sum())
}

/// For independent requests, whose `rates` sum to 1.
pub fn hit_rate(rates: &[f64], entries: usize) -> f64 {
    let time = characteristic_time(rates, entries);
    rates.iter().map(|&rate| rate * occupancy(rate, time)).sum()
}

/// Gaps are binned by their logarithm, in steps of about 2%.
const BINS_PER_OCTAVE: f64 = 32.0;

/// An item's first and latest request, counting from 1, and how many it has had.
struct Span {
    first: u64,
    latest: u64,
    count: u64,
}

/// The same model with the gaps between an item's requests as they were observed. Real requests come in
/// bursts, which independent requests lack, so this is the one to plan with.
#[derive(Default)]
pub struct Gaps {
    items: HashMap<u64, Span>,
    /// For each bin, the number of gaps and their sum.
    bins: Vec<(f64, f64)>,
    requests: u64,
}

impl Gaps {
    pub fn add(&mut self, item: u64) {
        self.requests += 1;
        let Span { latest, count, .. } =
            self.items.entry(item).or_insert(Span { first: self.requests, latest: 0, count: 0 });
        if *count > 0 {
            let gap = (self.requests - *latest) as f64;
            let bin = (gap.log2() * BINS_PER_OCTAVE) as usize;
            self.bins.resize(self.bins.len().max(bin + 1), (0.0, 0.0));
            self.bins[bin] = (self.bins[bin].0 + 1.0, self.bins[bin].1 + gap);
        }
        (*latest, *count) = (self.requests, *count + 1);
    }

    pub fn requests(&self) -> u64 {
        self.requests
    }

    /// Each item's share of the requests.
    pub fn rates(&self) -> Vec<f64> {
        let mut counts: Vec<u64> = self.items.values().map(|span| span.count).collect();
        counts.sort_unstable();
        counts.into_iter().map(|count| count as f64 / self.requests as f64).collect()
    }

    /// The hit rate of a cache that never evicts.
    pub fn best_hit_rate(&self) -> f64 {
        1.0 - self.items.len() as f64 / self.requests as f64
    }

    pub fn hit_rate(&self, entries: usize) -> f64 {
        let bins = || self.bins.iter().filter(|&&(count, _)| count > 0.0).map(|&(count, sum)| (count, sum / count));
        // The mean number of items in a window of this length. An item is absent from the windows
        // that fit inside one of its gaps.
        let distinct = |time: f64| {
            let (time, all) = (time.min(self.requests as f64), self.requests as f64);
            let absent: f64 = bins().map(|(count, gap)| count * (gap - time).max(0.0)).sum::<f64>()
                + self.edges().map(|edge| (edge - time).max(0.0)).sum::<f64>();
            self.items.len() as f64 - absent / (all - time + 1.0)
        };
        let time = solve(entries as f64, distinct);
        bins().filter(|&(_, gap)| gap <= time).fold(0.0, |hits, (count, _)| hits + count) / self.requests as f64
    }

    /// Each item's gaps from the start to its first request, and from its last to the end.
    fn edges(&self) -> impl Iterator<Item = f64> {
        self.items.values().flat_map(|span| [span.first, self.requests + 1 - span.latest]).map(|gap| gap as f64)
    }
}

#[cfg(test)]
mod tests {
    use flowcache_classify::key::extend_hash;
    use flowcache_classify::lru::Lru;

    use super::*;

    fn observe(requests: &[i16], entries: usize) -> (Gaps, f64) {
        let (mut gaps, mut lru, mut hits) = (Gaps::default(), Lru::new(entries), 0.0);
        for key in requests.iter().map(|&item| extend_hash(0, item)) {
            gaps.add(key);
            match lru.touch(key) {
                Some(()) => hits += 1.0,
                None => _ = lru.insert(key, ()),
            }
        }
        (gaps, hits / requests.len() as f64)
    }

    #[test]
    fn both_models_fit_independent_requests_and_only_gaps_fit_bursts() {
        let mut rng = fastrand::Rng::with_seed(1);
        let skewed: Vec<i16> = (0..100_000).map(|_| (rng.f64().powi(4) * 2000.0) as i16).collect();
        let drifting: Vec<i16> = (0..100_000).map(|now| (now / 20 + rng.i32(0..150)) as i16).collect();
        for entries in [30, 100, 1000] {
            let (gaps, simulated) = observe(&skewed, entries);
            assert!((gaps.hit_rate(entries) - simulated).abs() < 0.01);
            assert!((hit_rate(&gaps.rates(), entries) - simulated).abs() < 0.01);
            let (gaps, simulated) = observe(&drifting, entries);
            assert!((gaps.hit_rate(entries) - simulated).abs() < 0.02);
            assert!(hit_rate(&gaps.rates(), entries) < simulated / 2.0);
            assert!((gaps.hit_rate(10_000) - gaps.best_hit_rate()).abs() < 1e-9);
        }
    }
}
