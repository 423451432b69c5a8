//! The class caches that are fast enough for a poll loop. Each decides which flows may skip the model.
//!
//! A flow may ask several times as its packets come, so `decide` counts nothing. The flow is counted
//! once it is served or sent to the model.

pub mod adaptive;
pub mod control;
mod decision;
pub mod refresh;
mod risk;
mod saved;
mod table;

pub use decision::{Decision, FlowStart};
pub use saved::SavedEntry;

use super::waiting::Serial;
use super::{Settings, Strategy};
use adaptive::Adaptive;
use control::Tolerance;
use refresh::AutoRefresh;

pub enum Cache {
    None,
    AutoRefresh(AutoRefresh),
    Adaptive(Box<Adaptive>),
}

impl Cache {
    pub fn new(settings: &Settings, seed: u64) -> Self {
        match settings.strategy() {
            Strategy::Adaptive => Self::Adaptive(Box::new(Adaptive::new(settings.entries, seed))),
            Strategy::AutoRefresh => Self::AutoRefresh(AutoRefresh::new(settings, seed)),
            _ => Self::None,
        }
    }

    /// The fewest sizes on which the cache may serve a flow.
    #[inline]
    pub fn least_sizes(&self) -> usize {
        match self {
            Self::None => usize::MAX,
            Self::AutoRefresh(cache) => cache.sizes_needed(),
            Self::Adaptive(_) => 1,
        }
    }

    /// `tolerance` is the highest risk to take, where a limit sets one. `tick` counts flows.
    #[inline(always)]
    pub fn decide(&mut self, start: FlowStart, tolerance: Option<&Tolerance>, tick: u32) -> Decision {
        match self {
            Self::None => Decision::Infer,
            Self::AutoRefresh(cache) => cache.decide(start, tolerance.map(|tolerance| tolerance.risk)),
            Self::Adaptive(cache) => match tolerance {
                Some(tolerance) => cache.decide(start, tolerance, tick),
                None => Decision::Infer,
            },
        }
    }

    /// Counts the flow of the latest decision, which skipped the model.
    #[inline]
    pub fn served(&mut self, start: FlowStart) {
        match self {
            Self::None => {}
            Self::AutoRefresh(cache) => cache.served(start.sizes),
            Self::Adaptive(cache) => cache.served(),
        }
    }

    /// Counts a flow that went to the model.
    pub fn asked(&mut self, sizes: &[i16], serial: Serial) {
        match self {
            Self::None => {}
            Self::AutoRefresh(cache) => cache.asked(sizes, serial),
            Self::Adaptive(cache) => cache.asked(sizes, serial),
        }
    }

    /// `None` past the last.
    pub fn saved_entry(&self, number: usize, tick: u32) -> Option<SavedEntry> {
        match self {
            Self::None => None,
            Self::AutoRefresh(cache) => cache.saved_entry(number),
            Self::Adaptive(cache) => cache.saved_entry(number, tick),
        }
    }

    pub fn restore(&mut self, saved: &SavedEntry, tick: u32) {
        match self {
            Self::None => {}
            Self::AutoRefresh(cache) => cache.restore(saved),
            Self::Adaptive(cache) => cache.restore(saved, tick),
        }
    }

    /// Takes the model's answer for the flow that asked at `tick`.
    pub fn learn(&mut self, sizes: &[i16], serial: Serial, tick: u32, class: u16) {
        match self {
            Self::None => {}
            Self::AutoRefresh(cache) => cache.learn(sizes, serial, class),
            Self::Adaptive(cache) => cache.learn(sizes, serial, tick, class),
        }
    }
}
