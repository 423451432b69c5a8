//! The control socket, through which `flowcache ctl` and `flowcache top` read and steer a run.

mod client;
mod flows;
mod handler;
mod paths;
pub mod reply;
pub mod request;
mod sampler;
mod server;
mod socket;

pub use client::Client;
pub use handler::Targets;
pub use socket::Socket;
