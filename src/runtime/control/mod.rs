//! The control socket, through which `flowcache ctl` and `flowcache top` read and steer a run.

mod client;
mod commands;
mod flows;
mod places;
pub mod reply;
pub mod request;
mod sampler;
mod server;
mod socket;

pub use client::Client;
pub use socket::Socket;
