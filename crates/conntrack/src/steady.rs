//! Tracking for the commonest packets, which only put off their flow's expiry.
//!
//! Each function does what its general counterpart in `tracker` would, and gives the flow's new
//! timeout. For a packet that needs more, it gives `None` and changes nothing.

use std::hint::select_unpredictable;

use flowcache_packet::protocol::TCP;
use flowcache_packet::transport::{FIN, RST, SYN};
use flowcache_packet::{Nanos, Packet};
use flowcache_rules::{CtState, Facing};

use super::tcp::{Segment, State, Tcp};
use super::{Flow, Status, Tracker};

/// What a flow's status says of a packet from one of its ends.
#[derive(Clone, Copy)]
#[repr(C, align(4))]
pub struct Stance {
    /// If the packet turns out to be steady.
    pub facing: Facing,
    /// Whether it finds a connection, and is neither its first reply nor the one that assures it.
    keeps_udp: bool,
    keeps_tcp: bool,
}

/// By status, then by sender. One load replaces some thirty instructions.
static STANCES: [[Stance; 2]; 256] = {
    let (mut stances, mut bits) = ([[Stance::work_out(Status(0), false); 2]; 256], 0);
    while bits < 256 {
        stances[bits] = [Stance::work_out(Status(bits as u8), false), Stance::work_out(Status(bits as u8), true)];
        bits += 1;
    }
    stances
};

impl Stance {
    #[inline(always)]
    pub fn of(flow: &Flow, packet: &Packet) -> &'static Self {
        &STANCES[usize::from(flow.status.0)][usize::from(packet.flipped)]
    }

    /// Whether a packet of TCP or UDP looks steady, as far as the flow's hot line tells.
    #[inline(always)]
    pub fn seems_steady(&self, packet: &Packet) -> bool {
        let keeps_tcp = self.keeps_tcp & (packet.tcp_flags & (SYN | FIN | RST) == 0);
        select_unpredictable(packet.key.protocol() == TCP, keeps_tcp, self.keeps_udp)
    }

    const fn work_out(status: Status, is_from_second: bool) -> Self {
        let (is_reply, replied) = (is_from_second != status.has(Status::ORIGIN_IS_SECOND), status.has(Status::REPLIED));
        let (is_known, assured) = (status.has(Status::TRACKED) && (replied || !is_reply), status.has(Status::ASSURED));
        Self {
            facing: Facing::new(if replied { CtState::Established } else { CtState::New }, is_reply),
            keeps_udp: is_known && assured == status.has(Status::MATURE),
            keeps_tcp: is_known && assured == replied,
        }
    }
}

impl Tracker {
    /// For a monitor, and a sound packet of TCP or UDP.
    #[inline(always)]
    pub fn follow_steady(&self, flow: &mut Flow, packet: &Packet) -> Option<Nanos> {
        let stance = Stance::of(flow, packet);
        if packet.key.protocol() != TCP {
            return self.steady_udp(flow, stance);
        }
        let is_replied = flow.status.has(Status::REPLIED);
        is_steady_tcp(flow, packet, stance).then(|| self.timeouts.of_followed_tcp(State::Established, is_replied, true))
    }

    /// The same for a firewall.
    #[inline(always)]
    pub fn track_steady(&self, flow: &mut Flow, packet: &Packet, frame: &[u8], stance: &Stance) -> Option<Nanos> {
        if packet.key.protocol() != TCP {
            return self.steady_udp(flow, stance);
        }
        is_steady_tcp(flow, packet, stance).then_some(())?;
        let segment = Segment::read_ack(packet, frame)?;
        let cap = if flow.status.has(Status::REPLIED) { Nanos::MAX } else { self.timeouts.unacknowledged() };
        Some(flow.detail::<Tcp>().track_steady(&segment, stance.facing.is_reply(), &self.timeouts)?.min(cap))
    }

    #[inline(always)]
    fn steady_udp(&self, flow: &Flow, stance: &Stance) -> Option<Nanos> {
        let timeout =
            select_unpredictable(flow.status.has(Status::MATURE), self.timeouts.udp_stream.0, self.timeouts.udp.0);
        stance.keeps_udp.then_some(timeout)
    }
}

#[inline(always)]
fn is_steady_tcp(flow: &mut Flow, packet: &Packet, stance: &Stance) -> bool {
    stance.keeps_tcp && flow.detail::<Tcp>().is_steady(packet.tcp_flags)
}
