//! Approximate-key caching with auto-refresh.
//!
//! A *run* is the flows of one key since its label last changed. The n-th inference of a run falls on
//! its flow number max(n, floor(β^(n-1))); the flows between are served from the cache.

use super::{Decision, FlowStart, SavedEntry};
use crate::key::{self, Approximation};
use crate::lru::Lru;
use crate::waiting::Serial;
use crate::{Beta, Request, Settings};

/// The flow of a run, counting from 1, on which its `n`-th inference falls.
pub fn inference_falls_on(n: u32, beta: Beta) -> u64 {
    match beta {
        Beta::Off if n > 1 => u64::MAX,
        Beta::Off => 1,
        Beta::Of(beta) => u64::from(n).max(beta.powi((n - 1).min(i32::MAX as u32) as i32) as u64),
    }
}

struct Entry {
    /// Of the flow that made the entry.
    sizes: Request,
    class: Option<u16>,
    /// The run's flows and inferences so far. Inferences in flight count as if they will agree.
    flows: u64,
    inferences: u32,
    in_flight: Option<Serial>,
}

pub struct AutoRefresh {
    entries: Lru<Entry>,
    key: Approximation,
    beta: Beta,
    seed: u64,
}

impl AutoRefresh {
    pub fn new(settings: &Settings, seed: u64) -> Self {
        Self { entries: Lru::new(settings.entries), key: settings.key(), beta: settings.beta(), seed }
    }

    pub fn sizes_needed(&self) -> usize {
        self.key.sizes_needed()
    }

    fn key_of(&self, sizes: &[i16]) -> u64 {
        key::hash(self.seed, &self.key.apply(sizes))
    }

    pub fn decide(&self, start: FlowStart, tolerance: Option<f32>) -> Decision {
        if !start.whole && start.sizes.len() < self.sizes_needed() {
            return Decision::Wait(self.sizes_needed());
        }
        let Some(entry) = self.entries.peek(self.key_of(start.sizes)) else { return Decision::Infer };
        // A key whose refreshes die out is wrong at most 1 - 1/β of the time.
        let beta = tolerance.map_or(self.beta, |tolerance| Beta::Of(1.0 / (1.0 - f64::from(tolerance))));
        if entry.flows + 1 >= inference_falls_on(entry.inferences.saturating_add(1), beta) {
            return Decision::Infer;
        }
        let serve = entry.class.map(|class| Decision::Serve { class, risk: None });
        let follow = entry.in_flight.map(Decision::Follow);
        // Only a label that is known now can be audited, and a limit relies on audits.
        if tolerance.is_some() { serve.or(follow) } else { follow.or(serve) }.unwrap_or(Decision::Infer)
    }

    pub fn served(&mut self, sizes: &[i16]) {
        if let Some(entry) = self.entries.touch(self.key_of(sizes)) {
            entry.flows += 1;
        }
    }

    pub fn asked(&mut self, sizes: &[i16], serial: Serial) {
        let (key, in_flight) = (self.key_of(sizes), Some(serial));
        if let Some(entry) = self.entries.touch(key) {
            *entry =
                Entry { flows: entry.flows + 1, inferences: entry.inferences.saturating_add(1), in_flight, ..*entry };
        } else {
            self.entries
                .insert(key, Entry { sizes: Request::new(sizes), class: None, flows: 1, inferences: 1, in_flight });
        }
    }

    pub fn saved_entry(&self, number: usize) -> Option<SavedEntry> {
        let &Entry { sizes, class, flows, inferences, .. } = self.entries.get(number)?;
        Some(SavedEntry::Refreshed { sizes, class, flows, inferences })
    }

    pub fn restore(&mut self, saved: &SavedEntry) {
        let &SavedEntry::Refreshed { sizes, class: class @ Some(_), flows, inferences } = saved else { return };
        let key = self.key_of(sizes.sizes());
        if self.entries.peek(key).is_none() {
            self.entries
                .insert(key, Entry { sizes, class, flows: flows.min(u64::MAX / 2), inferences, in_flight: None });
        }
    }

    pub fn learn(&mut self, sizes: &[i16], serial: Serial, class: u16) {
        let Some(entry) = self.entries.peek_mut(self.key_of(sizes)) else { return };
        entry.in_flight.take_if(|latest| *latest == serial);
        if entry.class.replace(class).is_some_and(|before| before != class) {
            (entry.flows, entry.inferences) = (1, 1);
        }
    }
}
