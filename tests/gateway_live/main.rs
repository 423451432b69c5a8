//! `run --route` in namespaces, with Linux as its control plane and real daemons beside it.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

#[path = "../common/mod.rs"]
mod common;
mod daemons;
mod floods;
mod forwarding;
mod obstacles;
mod ruleset;
mod sets;
mod site;
mod taps;
mod traffic;
