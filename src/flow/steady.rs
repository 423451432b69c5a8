//! Tracking for the commonest packets, which only put off their flow's expiry.
//!
//! Each function does what its general counterpart in `tracker` would, and gives the flow's new
//! timeout. For a packet that needs more, it gives `None` and changes nothing.

use std::hint::select_unpredictable;

use super::tcp::{Segment, Tcp};
use super::{Flow, Status, Tracker};
use crate::packet::protocol::TCP;
use crate::packet::{Nanos, Packet};

impl Tracker {
    /// For a monitor, and a sound packet of TCP or UDP.
    #[inline(always)]
    pub fn follow_steady(&self, flow: &mut Flow, packet: &Packet) -> Option<Nanos> {
        let is_reply = packet.flipped != flow.status.has(Status::ORIGIN_IS_SECOND);
        if packet.key.protocol() != TCP {
            return self.steady_udp(flow, is_reply);
        }
        let cap = self.steady_tcp_cap(flow, packet, is_reply)?;
        Some(self.timeouts.tcp_established.0.min(cap))
    }

    /// The same for a firewall. A packet that this takes is established if its flow has had a reply,
    /// and otherwise new.
    #[inline(always)]
    pub fn track_steady(&self, flow: &mut Flow, packet: &Packet, frame: &[u8], is_reply: bool) -> Option<Nanos> {
        if packet.key.protocol() != TCP {
            return self.steady_udp(flow, is_reply);
        }
        let (cap, segment) = (self.steady_tcp_cap(flow, packet, is_reply)?, Segment::read_ack(packet, frame)?);
        Some(flow.detail::<Tcp>().track_steady(&segment, is_reply, &self.timeouts)?.min(cap))
    }

    /// The longest timeout that a steady segment can give its connection.
    #[inline(always)]
    fn steady_tcp_cap(&self, flow: &mut Flow, packet: &Packet, is_reply: bool) -> Option<Nanos> {
        let replied = flow.status.has(Status::REPLIED);
        let is_steady =
            keeps_status(flow.status, is_reply, replied) && flow.detail::<Tcp>().is_steady(packet.tcp_flags);
        is_steady.then_some(if replied { Nanos::MAX } else { self.timeouts.tcp_unacknowledged.0 })
    }

    #[inline(always)]
    fn steady_udp(&self, flow: &Flow, is_reply: bool) -> Option<Nanos> {
        let is_stream = flow.status.has(Status::MATURE);
        let timeout = select_unpredictable(is_stream, self.timeouts.udp_stream.0, self.timeouts.udp.0);
        keeps_status(flow.status, is_reply, is_stream).then_some(timeout)
    }
}

/// Whether a packet finds a connection, and is neither its first reply nor the one that assures it.
#[inline(always)]
fn keeps_status(status: Status, is_reply: bool, assures: bool) -> bool {
    status.has(Status::TRACKED) & (status.has(Status::REPLIED) | !is_reply) & (status.has(Status::ASSURED) == assures)
}
