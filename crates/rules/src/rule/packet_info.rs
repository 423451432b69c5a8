//! All that the rules are told of a packet.

use flowcache_packet::{CtInfo, Frame, Packet, Tuple};
use flowcache_route::Routes;

/// The bits of `ct status`.
pub mod ct_status {
    pub const SEEN_REPLY: u16 = 2;
    pub const ASSURED: u16 = 4;
    /// Every packet but the connection's first has it.
    pub const CONFIRMED: u16 = 8;
    pub const SNAT: u16 = 16;
    pub const DNAT: u16 = 32;
    /// Those that can change while a connection's state does not.
    pub(crate) const CHANGING: u16 = SEEN_REPLY | ASSURED | CONFIRMED;
}

/// A packet, with what connection tracking and routing know of it. For an ICMP error, the connection is the one that it
/// quotes.
#[derive(Clone, Copy)]
pub struct PacketInfo<'a> {
    pub frame: &'a Frame<'a>,
    /// Addresses and ports are read from its key, which a gateway translates between stages.
    pub packet: &'a Packet,
    pub ct: CtInfo,
    pub out_port: u8,
    /// An index into [`crate::Context::labels`].
    pub label: Option<u16>,
    pub ct_mark: u32,
    pub ct_status: u16,
    /// The original and the reply tuple as their packets arrive, unless they follow from the packet's key.
    pub tuples: Option<&'a [Tuple; 2]>,
    /// A gateway's.
    pub routes: Option<&'a Routes>,
    /// The lower MTU of the packet's route and the route back to its source. 0 where there are no routes.
    pub mtu: u16,
}

impl<'a> PacketInfo<'a> {
    #[inline(always)]
    pub fn new(frame: &'a Frame<'a>, packet: &'a Packet, ct: CtInfo, out_port: u8) -> Self {
        Self { frame, packet, ct, out_port, label: None, ct_mark: 0, ct_status: 0, tuples: None, routes: None, mtu: 0 }
    }
}
