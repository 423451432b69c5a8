//! What goes to the model, and what comes back.

use serde::{Deserialize, Serialize};

/// The most sizes that a model may take.
pub const MAX_SIZES: usize = 32;

/// The class of a flow that the model is not sure about.
pub const UNKNOWN: &str = "unknown";

/// A flow's application, and where the answer came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// An index into the run's [`Classes`](crate::Classes), which include "unknown".
    pub class: u16,
    pub source: Source,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Source {
    Model,
    Cache,
}

/// A flow's first sizes, on their way to the model.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    /// No size is zero, so zeros mark the end.
    pub(crate) padded: [i16; MAX_SIZES],
}

impl Request {
    /// Keeps the first [`MAX_SIZES`] of `sizes`.
    pub fn new(sizes: &[i16]) -> Self {
        let mut padded = [0; MAX_SIZES];
        let kept = sizes.len().min(MAX_SIZES);
        padded[..kept].copy_from_slice(&sizes[..kept]);
        Self { padded }
    }

    pub fn sizes(&self) -> &[i16] {
        &self.padded[..self.padded.iter().position(|&size| size == 0).unwrap_or(MAX_SIZES)]
    }
}

/// The model's reply to one [`Request`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Answer {
    pub class: u16,
    /// The model, or a cache that stands in front of it.
    pub source: Source,
}
