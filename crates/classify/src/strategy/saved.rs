//! The stored form of a class cache.

use serde::{Deserialize, Serialize};

use super::risk::Record;
use crate::Request;

/// A part of a cache, as it is stored. Snapshots hold these, so variants may be added at the end but not changed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum SavedEntry {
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

impl SavedEntry {
    pub fn class(&self) -> Option<u16> {
        match *self {
            Self::Refreshed { class, .. } => class,
            Self::Prefix { record, .. } => Some(record.class),
            Self::Weights { .. } => None,
        }
    }
}
