//! A gateway's taps: each port has one, through which Linux sees that port's link as its own.
//!
//! Taps are persistent, so their addresses and routes outlive a run. [`make`] and [`release`] change the machine, and
//! a run only attaches to what they leave. Poll loops never read or write a tap. They exchange buffers with the
//! [`Relay`], whose thread makes the system calls, and so also runs Linux's network stack.

mod addresses;
mod aliases;
mod device;
mod links;
mod queues;
mod relay;
mod release;
mod scheduler;
mod setup;
mod sys;

pub use aliases::Taken;
pub(crate) use device::follow;
pub use relay::Relay;
pub(crate) use relay::Taps;
pub use release::{Released, release};
pub use setup::{are_made, check_name, make};
pub use sys::{is_attached, open};
