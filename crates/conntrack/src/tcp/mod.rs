//! TCP's connection states: strict as in Linux for a firewall, and lenient for a monitor.

pub mod connection;
mod lenient;
mod segment;
mod state;
mod steady;
mod strict;
mod timeout;
mod window;

pub use connection::{LIBERAL, SCALING, SELECTIVE_ACKS, Tcp};
pub(crate) use lenient::Header;
pub use segment::{MAX_SCALE, Segment};
pub use state::{Kind, State};
pub(crate) use strict::Effect;
