//! A worker: its poll loop, and the commands by which other threads reach it.

mod command;
mod datapath;
mod handle;
mod poll_loop;
mod stats;
mod yielding;

pub use command::Mailbox;
pub use datapath::Datapath;
pub use handle::Workers;
pub use poll_loop::{Settings, Worker};
pub use stats::PollStats;
