//! What every other crate may need, and what knows nothing of packets.

pub mod cpu;
pub mod locks;
pub mod memory;
pub mod units;
