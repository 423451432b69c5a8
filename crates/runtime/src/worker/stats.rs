//! What a poll loop counts and times itself, beside its engine's counts.

use std::mem::swap;

use flowcache_base::cpu::bits;
use flowcache_engine::Engine;
use flowcache_export::summary::{Latencies, Totals};
use flowcache_io::Losses;
use flowcache_packet::{Frame, Nanos, SECOND};

use crate::clock::{Clock, Schedule};

pub struct PollStats {
    pub clock: Clock,
    /// Since the last reading.
    pub latencies: Latencies,
    pub packets: u64,
    /// Accepted fragments that found the transmit queue full.
    pub unsent: u64,
    /// The port's, as of the latest command.
    pub losses: Losses,
    /// The frame number after which the timing starts afresh.
    pub warm_up: Option<u64>,
    pub started: Nanos,
    /// When it stopped polling, and how many flows were open then.
    pub stopped: Option<(Nanos, u64)>,
}

impl PollStats {
    pub fn new(clock: Clock, warm_up: u64) -> Self {
        let (latencies, losses, warm_up) = (Latencies::default(), Losses::default(), (warm_up > 0).then_some(warm_up));
        Self { clock, latencies, packets: 0, unsent: 0, losses, warm_up, started: 0, stopped: None }
    }

    /// If the warm-up is over with this burst, starts the timing afresh and says when.
    #[inline]
    pub fn end_warm_up(&mut self, frames: &[Frame]) -> Option<Nanos> {
        self.warm_up.take_if(|last| frames[0].number > *last)?;
        self.latencies.paths.iter_mut().for_each(|path| path.reset());
        self.started = self.clock.now();
        Some(self.started)
    }

    /// Counts and times the frames that the engine has just processed, and returns the time.
    #[inline]
    pub fn record(&mut self, engine: &Engine, frames: &[Frame], received: Nanos, schedule: Option<&Schedule>) -> Nanos {
        let decided = self.clock.now();
        let taken = self.latencies.paths.iter_mut().zip(engine.lookups().masks(frames.len()));
        for (latency, mask) in taken.filter(|&(_, mask)| mask != 0) {
            match schedule {
                None => latency.saturating_record_n(decided - received, mask.count_ones().into()),
                Some(schedule) => bits(mask).for_each(|index| {
                    latency.saturating_record(decided.saturating_sub(schedule.due(&frames[index], decided)))
                }),
            }
        }
        self.packets += frames.len() as u64;
        decided
    }

    /// The same for one merged frame.
    pub fn record_merged(&mut self, engine: &Engine, packets: u16, received: Nanos) -> Nanos {
        let decided = self.clock.now();
        for (latency, mask) in self.latencies.paths.iter_mut().zip(engine.lookups().masks(1)) {
            if mask != 0 {
                latency.saturating_record_n(decided - received, packets.into());
            }
        }
        self.packets += u64::from(packets);
        decided
    }

    /// Copies its counts and the engine's into empty `totals`, and swaps histograms with them.
    pub fn read_into(&mut self, totals: &mut Totals, engine: &mut Engine) {
        engine.add_counts(&mut totals.counts);
        totals.losses = Losses { transmit_full: self.losses.transmit_full + self.unsent, ..self.losses };
        let (now, open_flows) = self.stopped.unwrap_or_else(|| (self.clock.now(), engine.table().len() as u64));
        (totals.seconds, totals.open_flows) = ((now - self.started) as f64 / SECOND as f64, open_flows);
        // What is timed during a warm-up will be thrown away.
        if self.warm_up.is_none() || self.stopped.is_some() {
            swap(&mut self.latencies.paths, &mut totals.latencies.paths);
        }
        engine.label_times().into_iter().for_each(|times| swap(times, &mut totals.latencies.label));
    }
}
