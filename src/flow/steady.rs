//! Tracking for the commonest packets, which only put off their flow's expiry.
//!
//! Each function does what its general counterpart in `tracker` would, and gives the flow's new
//! timeout. For a packet that needs more, it gives `None` and changes nothing.

use super::tcp::{Segment, Tcp};
use super::{Flow, Status, Tracker};
use crate::packet::protocol::TCP;
use crate::packet::{Nanos, Packet};

const ANSWERED: Status = Status::TRACKED.and(Status::REPLIED);

impl Tracker {
    /// For a monitor, and a sound packet of TCP or UDP.
    #[inline(always)]
    pub fn follow_steady(&self, flow: &mut Flow, packet: &Packet) -> Option<Nanos> {
        if packet.key.protocol() != TCP {
            return self.steady_udp(flow);
        }
        let is_steady = flow.status.has(Status::ASSURED) && flow.detail::<Tcp>().is_steady(packet.tcp_flags);
        is_steady.then_some(self.timeouts.tcp_established.0)
    }

    /// The same for a firewall. A packet that this takes is established.
    #[inline(always)]
    pub fn track_steady(&self, flow: &mut Flow, packet: &Packet, frame: &[u8], is_reply: bool) -> Option<Nanos> {
        if packet.key.protocol() != TCP {
            return self.steady_udp(flow);
        }
        if !flow.status.has(ANSWERED.and(Status::ASSURED)) || !flow.detail::<Tcp>().is_steady(packet.tcp_flags) {
            return None;
        }
        flow.detail::<Tcp>().track_steady(&Segment::read_ack(packet, frame)?, is_reply, &self.timeouts)
    }

    #[inline(always)]
    fn steady_udp(&self, flow: &Flow) -> Option<Nanos> {
        let is_stream = flow.status.has(Status::MATURE);
        let timeout = if is_stream { self.timeouts.udp_stream } else { self.timeouts.udp };
        (flow.status.has(ANSWERED) && is_stream == flow.status.has(Status::ASSURED)).then_some(timeout.0)
    }
}
