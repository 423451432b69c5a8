//! Class caches: each decides which flows may skip the model.

pub mod refresh;

use super::waiting::Serial;

/// What a cache would do with a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Advice {
    Serve(u16),
    /// Share the answer of an inference in flight.
    Follow(Serial),
    Infer,
}
