//! DPDK's devices for the live port, and a replay through real mbufs. Without DPDK, `absent.rs` stands for all of this.

mod af_xdp;
mod devargs;
pub(crate) mod devices;
mod driver;
mod eal;
mod installed;
mod layout;
mod memory;
mod replay;
#[cfg(test)]
mod tests;

pub use installed::installed_drivers;
pub use replay::wrap;
