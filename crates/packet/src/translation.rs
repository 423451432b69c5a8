//! What NAT makes of a connection's addresses and ports.

use crate::key::Endpoint;

/// The ends that the original direction's packets bear as they leave. For ICMP, the source's port is the identifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Translation {
    pub source: Endpoint,
    pub destination: Endpoint,
    /// Whether the source was taken from an interface, so that the connection ends when that address goes.
    pub is_masqueraded: bool,
}
