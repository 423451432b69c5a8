//! Fragments, which lack the ports that would name their flow.
//!
//! A monitor's [`FragmentTracker`] only remembers which flow each datagram belongs to. A firewall must filter the
//! whole datagram, so its [`Reassembly`] holds the fragments until all have come. Both have a fixed size, and give up
//! their oldest datagram when full.

mod counts;
mod datagrams;
mod reassembly;
mod tracker;

pub use counts::FragmentCounts;
pub use reassembly::{Datagram, LONGEST_DATAGRAM, Reassembly};
pub use tracker::{Destination, FragmentTracker};
