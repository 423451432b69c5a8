//! Reads a flow's first bytes for the name of its server, and for what its TLS hellos say.
//!
//! The bytes are a stranger's. An [`Inspection`] takes them in any order, keeps a bounded number until a hello or a request
//! is whole, and gives only printable ASCII. It allocates and decrypts, so it never runs on a poll loop. A hello that a snap
//! length has cut still gives whatever it shows.

pub mod build;
mod dns;
mod findings;
mod http;
mod inspection;
mod ja4;
mod pieces;
mod quic;
#[cfg(test)]
mod tests;
mod tls;

pub use findings::Findings;
pub use inspection::Inspection;
