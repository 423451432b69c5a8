//! Checked views of a frame's bytes, down to its flow key, and the words in which the layers above speak of a packet:
//! its [`CtInfo`], its [`Verdict`] and its [`Outcome`].
//!
//! A [`Frame`] borrows its bytes from a port, and a [`Packet`] is 80 bytes of offsets and key that were read from it.
//! [`Columns`] reads a whole burst's commonest frames with vector instructions, and [`Packet::read`] reads any frame. Neither
//! allocates or can fail. Only the [`Steerer`] keeps anything, a fixed table of tunnels' fragments whose oldest entry goes
//! when it is full.

pub mod build;
pub mod checksum;
mod columns;
mod ct;
mod decap;
mod fault;
pub mod forwarding;
pub mod fragmenting;
mod frame;
pub mod frame_change;
mod hash;
mod header_edits;
pub mod icmp;
mod ipv4;
mod ipv6;
mod jhash;
mod key;
mod link;
mod outcome;
mod packet;
mod parse;
mod plain_ipv6;
pub mod protocol;
pub mod rewrite;
mod scope;
mod steer;
#[cfg(test)]
mod tests;
mod tracked;
mod translation;
pub mod transport;
mod tunnel;
pub mod tuple;
mod verdict;
mod view;

pub use columns::{Columns, Kinds};
pub use ct::{CtInfo, CtState, Direction};
pub use decap::Decap;
pub use fault::Fault;
pub use frame::{BURST, Burst, Frame, Link, Nanos, SECOND};
pub use hash::KeyHasher;
pub use header_edits::{Layer, Rewrite};
pub use jhash::{jhash, jhash2};
pub use key::{Endpoint, Key, KeyParts, Keying, address_of, bits_of};
pub use outcome::{DropCause, Outcome, TAPS, URGENT_TAPS, WORKERS};
pub use packet::{Fragment, Packet, Part};
pub use scope::{Scope, Tunnel, TunnelKind};
pub use steer::{AddressPair, Steerer};
pub use translation::Translation;
pub use tuple::Tuple;
pub use verdict::{Verdict, VerdictId};
pub use view::{be16, be32};
