//! How frames are read, and what goes into a key besides addresses, ports and protocol.

use crate::decap::Decap;

#[derive(Clone, Copy, Debug)]
pub struct Keying {
    pub vlan: bool,
    /// Whether an IP length of 0 was left for a NIC to fill in, as in captures, rather than wrong.
    pub offloaded_lengths: bool,
    pub decap: Decap,
    pub tunnel_id: bool,
    /// Whether to check the outer checksums, which no later stage sees.
    pub tunnel_checksums: bool,
}

impl Default for Keying {
    fn default() -> Self {
        Self { vlan: true, offloaded_lengths: true, decap: Decap::default(), tunnel_id: true, tunnel_checksums: false }
    }
}
