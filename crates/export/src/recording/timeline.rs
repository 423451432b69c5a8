//! A run's figures over time, in bounded memory.
//!
//! Every sample counts from the start, and an interval is the difference of two. So dropping a
//! sample joins two intervals and loses no packet: that is how a long run stays small.

use flowcache_packet::SECOND;
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::histograms::gain;
use crate::summary::{Latency, Totals};

const MOST_INTERVALS: usize = 300;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Traffic {
    pub packets: u64,
    pub bytes: u64,
    /// In a dry run, also those that would have been.
    pub dropped: u64,
    pub flows: u64,
    pub cache_hits: u64,
    pub cache_misses: u64,
    pub cache_probe_hits: u64,
    pub labelled: u64,
    pub inferences: u64,
}

impl Traffic {
    fn combine(self, other: Self, combine: fn(u64, u64) -> u64) -> Self {
        Self {
            packets: combine(self.packets, other.packets),
            bytes: combine(self.bytes, other.bytes),
            dropped: combine(self.dropped, other.dropped),
            flows: combine(self.flows, other.flows),
            cache_hits: combine(self.cache_hits, other.cache_hits),
            cache_misses: combine(self.cache_misses, other.cache_misses),
            cache_probe_hits: combine(self.cache_probe_hits, other.cache_probe_hits),
            labelled: combine(self.labelled, other.labelled),
            inferences: combine(self.inferences, other.inferences),
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Interval {
    /// In seconds since the first poll.
    pub start: f64,
    pub end: f64,
    #[serde(flatten)]
    pub traffic: Traffic,
    pub open_flows: u64,
    pub latency_ns: Latency,
}

/// Everything from the start until `seconds`.
#[derive(Clone)]
pub struct Sample {
    pub seconds: f64,
    pub traffic: Traffic,
    pub open_flows: u64,
    latency: Histogram<u64>,
}

impl Default for Sample {
    fn default() -> Self {
        let latency = Histogram::new_with_max(60 * SECOND, 2).expect("the bounds are valid");
        Self { seconds: 0.0, traffic: Traffic::default(), open_flows: 0, latency }
    }
}

impl Sample {
    pub fn of(totals: &Totals) -> Self {
        let Totals { counts, losses, .. } = totals;
        let traffic = Traffic {
            packets: counts.packets + losses.handover_full,
            bytes: counts.bytes,
            dropped: counts.drops.iter().sum::<u64>() + losses.transmit_full + losses.handover_full,
            flows: counts.flows,
            cache_hits: counts.cache.hits,
            cache_misses: counts.cache.misses,
            cache_probe_hits: counts.probe_hits,
            labelled: counts.classifier.flows.saturating_sub(counts.classifier.shed),
            inferences: counts.classifier.inferences,
        };
        let mut sample = Self { seconds: totals.seconds, traffic, open_flows: totals.open_flows, ..Self::default() };
        totals.latencies.paths.iter().for_each(|path| sample.add_latencies(path));
        sample
    }

    pub fn add_latencies(&mut self, latencies: &Histogram<u64>) {
        for row in latencies.iter_recorded() {
            self.latency.saturating_record_n(row.value_iterated_to(), row.count_at_value());
        }
    }

    /// Several workers' samples as one.
    pub fn sum(samples: &[Self]) -> Self {
        samples.iter().fold(Self::default(), |mut sum, sample| {
            sum.seconds = sum.seconds.max(sample.seconds);
            sum.traffic = sum.traffic.combine(sample.traffic, u64::saturating_add);
            sum.open_flows += sample.open_flows;
            sum.latency += &sample.latency;
            sum
        })
    }

    fn since(&self, earlier: &Self) -> Interval {
        Interval {
            start: earlier.seconds,
            end: self.seconds,
            traffic: self.traffic.combine(earlier.traffic, u64::saturating_sub),
            open_flows: self.open_flows,
            latency_ns: Latency::of(&gain(&self.latency, &earlier.latency)),
        }
    }
}

#[derive(Default)]
pub struct Timeline {
    /// In order of time. Only the last may be so close to the one before that more than [`MOST_INTERVALS`] would fit.
    samples: Vec<Sample>,
}

impl Timeline {
    pub fn push(&mut self, sample: Sample) {
        // A warm-up has packets but no latencies, and its end sets the clock back.
        if sample.traffic.packets > 0 && sample.latency.is_empty() {
            return;
        }
        let (spacing, mut kept) = (sample.seconds / MOST_INTERVALS as f64, 0.0);
        self.samples.retain(|earlier| {
            let stays = earlier.seconds - kept >= spacing && earlier.seconds < sample.seconds;
            kept = if stays { earlier.seconds } else { kept };
            stays
        });
        self.samples.push(sample);
    }

    pub fn intervals(&self) -> Vec<Interval> {
        let origin = Sample::default();
        let mut samples: Vec<_> = std::iter::once(&origin).chain(&self.samples).collect();
        // A sliver at the end would have wild rates.
        if let [.., before, cut, last] = samples[..]
            && last.seconds - cut.seconds < (cut.seconds - before.seconds) / 2.0
        {
            samples.remove(samples.len() - 2);
        }
        samples.windows(2).map(|pair| pair[1].since(pair[0])).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_run_keeps_few_even_intervals_every_packet_and_its_one_spike() {
        let (mut timeline, mut sample) = (Timeline::default(), Sample::default());
        for second in 1..=20_000 {
            (sample.seconds, sample.traffic.packets) = (second as f64, second * 10);
            sample.latency.record_n(if second == 7_777 { 5_000_000 } else { 200 }, 10).unwrap();
            timeline.push(sample.clone());
        }
        let intervals = timeline.intervals();
        assert!((MOST_INTERVALS / 2..=MOST_INTERVALS).contains(&intervals.len()), "{}", intervals.len());
        assert!(intervals.iter().all(|interval| interval.end - interval.start < 250.0));
        assert_eq!(intervals.iter().map(|interval| interval.traffic.packets).sum::<u64>(), 200_000);
        assert!(intervals.iter().all(|interval| interval.latency_ns.count == interval.traffic.packets));
        let spikes: Vec<_> = intervals.iter().filter(|interval| interval.latency_ns.max > 200).collect();
        assert!(matches!(spikes[..], [spike] if spike.start < 7_777.0 && spike.end >= 7_777.0));
    }
}
