//! What every other crate may need, and what knows nothing of packets.
//!
//! `cpu` chooses among AVX-512, AVX2 and the baseline once, and `memory` maps the large zeroed arrays that tables are made
//! of, on huge pages where there are some. Those arrays never grow: a mapping that the system refuses is an error at the
//! start. These two modules hold the packet path's `unsafe` code.

pub mod cpu;
pub mod locks;
pub mod memory;
pub mod prefetch_queue;
pub mod text;
pub mod time;
pub mod units;
