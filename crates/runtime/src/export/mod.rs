//! The way out of the workers: a ring from each to the export thread, and a queue from there to each export.

mod outputs;
mod queue;
mod ring;

pub use outputs::Outputs;
pub use queue::ExportQueue;
pub use ring::{Batch, Fence, Producer, rings};
