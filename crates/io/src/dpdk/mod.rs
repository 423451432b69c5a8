//! DPDK's devices for the live port, and a replay through real mbufs. Without DPDK, `absent.rs` stands for all of this.

mod devargs;
pub(crate) mod devices;
mod driver;
mod eal;
mod layout;
mod replay;
#[cfg(test)]
mod tests;

pub use replay::wrap;
