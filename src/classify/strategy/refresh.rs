//! Approximate-key caching with auto-refresh.
//!
//! A *run* is the flows of one key since its label last changed. The n-th inference of a run falls on
//! its flow number max(n, floor(β^(n-1))); the flows between are served from the cache.

use super::Advice;
use crate::classify::Beta;
use crate::classify::lru::Lru;
use crate::classify::waiting::Serial;

/// The flow of a run, counting from 1, on which its `n`-th inference falls.
pub fn inference_falls_on(n: u32, beta: Beta) -> u64 {
    match beta {
        Beta::Off if n > 1 => u64::MAX,
        Beta::Off => 1,
        Beta::Of(beta) => u64::from(n).max(beta.powi(n as i32 - 1) as u64),
    }
}

#[derive(Default)]
struct Entry {
    class: Option<u16>,
    /// The run's flows and inferences so far. Inferences in flight count as if they will agree.
    flows: u64,
    inferences: u32,
    in_flight: Option<Serial>,
}

pub struct AutoRefresh {
    entries: Lru<Entry>,
    beta: Beta,
}

impl AutoRefresh {
    pub fn new(entries: usize, beta: Beta) -> Self {
        Self { entries: Lru::new(entries), beta }
    }

    pub fn advise(&self, key: u64) -> Advice {
        let Some(entry) = self.entries.peek(key) else { return Advice::Infer };
        if entry.flows + 1 >= inference_falls_on(entry.inferences + 1, self.beta) {
            return Advice::Infer;
        }
        entry.in_flight.map(Advice::Follow).or(entry.class.map(Advice::Serve)).unwrap_or(Advice::Infer)
    }

    /// Counts a flow that skipped the model.
    pub fn served(&mut self, key: u64) {
        if let Some(entry) = self.entries.touch(key) {
            entry.flows += 1;
        }
    }

    /// Counts a flow that went to the model.
    pub fn asked(&mut self, key: u64, serial: Serial) {
        let in_flight = Some(serial);
        match self.entries.touch(key) {
            Some(entry) => {
                *entry = Entry { flows: entry.flows + 1, inferences: entry.inferences + 1, in_flight, ..*entry }
            }
            None => self.entries.insert(key, Entry { class: None, flows: 1, inferences: 1, in_flight }),
        }
    }

    pub fn learn(&mut self, key: u64, serial: Serial, class: u16) {
        let Some(entry) = self.entries.peek_mut(key) else { return };
        entry.in_flight.take_if(|latest| *latest == serial);
        if entry.class.replace(class).is_some_and(|before| before != class) {
            (entry.flows, entry.inferences) = (1, 1);
        }
    }
}
