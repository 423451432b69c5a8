//! The class caches that are fast enough for a poll loop. Each decides which flows may skip the model.
//!
//! A flow may ask several times as its packets come, so `advise` counts nothing. The flow is counted
//! once its fate is settled.

pub mod adaptive;
pub mod control;
pub mod refresh;
mod risk;
mod table;

use serde::{Deserialize, Serialize};

use super::waiting::Serial;
use super::{Request, Settings, Strategy};
use adaptive::Adaptive;
use control::Tolerance;
use refresh::AutoRefresh;
use risk::Record;

/// What a flow has shown so far.
#[derive(Clone, Copy, Debug)]
pub struct Start<'a> {
    pub sizes: &'a [i16],
    /// The model would see exactly these sizes, as the flow has ended or the model reads no more.
    pub whole: bool,
}

/// What a cache would do with a flow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Advice {
    Serve {
        class: u16,
        /// The chance that the class is wrong, if the cache can tell.
        risk: Option<f32>,
    },
    /// Share the answer of an inference in flight.
    Follow(Serial),
    /// It takes this many sizes to say.
    Wait(usize),
    Infer,
}

/// A part of a cache, as it is stored. Snapshots hold these, so variants may be added at the end but not changed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Piece {
    Refreshed {
        sizes: Request,
        class: Option<u16>,
        flows: u64,
        inferences: u32,
    },
    /// The record's tick counts from the time of saving. A key of no sizes stands for a free slot.
    Prefix {
        sizes: [i16; 10],
        length: u8,
        record: Record,
    },
    /// For one `design` of the risk's features: weights, each with its squared gradient.
    Weights {
        design: u8,
        block: u16,
        weights: [(f32, f32); 8],
    },
}

impl Piece {
    pub fn class(&self) -> Option<u16> {
        match *self {
            Self::Refreshed { class, .. } => class,
            Self::Prefix { record, .. } => Some(record.class),
            Self::Weights { .. } => None,
        }
    }
}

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
    pub fn least_sizes(&self) -> usize {
        match self {
            Self::None => usize::MAX,
            Self::AutoRefresh(cache) => cache.sizes_needed(),
            Self::Adaptive(_) => 1,
        }
    }

    /// `tolerance` is the highest risk to take, where a limit sets one. `tick` counts flows.
    #[inline(always)]
    pub fn advise(&mut self, start: Start, tolerance: Option<&Tolerance>, tick: u32) -> Advice {
        match self {
            Self::None => Advice::Infer,
            Self::AutoRefresh(cache) => cache.advise(start, tolerance.map(|tolerance| tolerance.risk)),
            Self::Adaptive(cache) => match tolerance {
                Some(tolerance) => cache.advise(start, tolerance, tick),
                None => Advice::Infer,
            },
        }
    }

    /// Counts the flow that was last advised, as it skipped the model.
    pub fn served(&mut self, start: Start) {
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
    pub fn piece(&self, number: usize, tick: u32) -> Option<Piece> {
        match self {
            Self::None => None,
            Self::AutoRefresh(cache) => cache.piece(number),
            Self::Adaptive(cache) => cache.piece(number, tick),
        }
    }

    pub fn restore(&mut self, piece: &Piece, tick: u32) {
        match self {
            Self::None => {}
            Self::AutoRefresh(cache) => cache.restore(piece),
            Self::Adaptive(cache) => cache.restore(piece, tick),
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
