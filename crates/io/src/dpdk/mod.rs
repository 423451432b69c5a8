//! DPDK's devices for the live port, and a [`replay`] through real mbufs.

#[cfg(feature = "dpdk")]
mod devargs;
#[cfg(feature = "dpdk")]
pub(crate) mod devices;
#[cfg(feature = "dpdk")]
mod driver;
#[cfg(feature = "dpdk")]
mod eal;
#[cfg(feature = "dpdk")]
mod layout;
#[cfg_attr(not(feature = "dpdk"), path = "absent.rs")]
pub mod replay;
#[cfg(test)]
#[cfg(feature = "dpdk")]
mod tests;
