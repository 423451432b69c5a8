//! Joins a gateway's workers to Linux, which is its control plane.
//!
//! Each of Linux's routes, ruleset and connections is followed on a thread of its own, so that none waits for another.
//! Whichever finds something that we do not model tells `status`, and then Linux forwards everything. `hand_over` gives it
//! our open connections.

mod connections;
mod ctnetlink;
mod dynamic_sets;
mod element_text;
mod elements;
mod followed_sets;
mod hand_over;
mod ip_versions;
mod listing;
mod nfnetlink;
mod nft;
mod nft_events;
mod preview;
mod ruleset;
mod service;
mod status;
mod sysctls;

pub use nft::Nft;
pub use preview::{Preview, preview};
pub use service::start;
