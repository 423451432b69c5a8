//! The classifier, which finds the next rule of a chain that a packet may match.
//!
//! A packet is a point: its addresses, ports, protocol and state, cut into 16-bit lanes. The tests
//! that a rule starts with become a few regions, each a range in every lane (`region`). A rule is
//! skipped if the point lies in none of them. If it lies in one that says all that the rule says,
//! the rule's steps are skipped too.
//!
//! Regions that agree on which of their bits are fixed share a hash table (`subtables`), as in OVS's tuple
//! space search, with merged tuples. A lookup takes one bucket from each table and checks them in a
//! single loop. Unlike a decision tree's, its loads do not wait for each other and it has next to
//! no branch to mispredict. The broad regions that are left go through `bit_vectors`.

mod bit_vectors;
mod region;
mod search;
mod subtables;

pub use search::{Candidate, Index};
