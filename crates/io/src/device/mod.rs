//! What every kind of live device has in common: how it is named, its buffers and its queues.

pub mod buffer;
mod bulk_queue;
pub mod driver;
pub mod heap;
pub mod intake;
pub mod kind;
pub mod merged;
pub mod offload;
pub mod options;
pub mod ring;
pub mod sizing;
