//! `--explain` and `--compare`, and the filters that choose packets and flows.

mod compare;
mod filter;
mod packets;

pub use compare::{Change, Verdicts};
pub use filter::Filter;
pub use packets::Explainer;
