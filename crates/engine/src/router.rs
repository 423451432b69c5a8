//! Where the fast path sends a packet.

use flowcache_conntrack::{Binding, Flow};
use flowcache_packet::{Direction, Frame};

use crate::arrival::Arrival;
use crate::burst::ParsedBurst;
use crate::counts::SlowReason;

/// What the fast path asks about where a packet goes.
pub trait Router {
    /// Whether, once a packet is left for this reason, the hints no longer tell which later packets must wait for it.
    #[inline(always)]
    fn distrusts_hints(&self, _: SlowReason) -> bool {
        false
    }

    /// The packet's direction, if it is the flow's.
    #[inline(always)]
    fn direction(
        &self,
        burst: &ParsedBurst,
        index: usize,
        arrival: Arrival,
        flow: &Flow,
        _: &[Binding],
    ) -> Option<Direction> {
        burst.is_its_flow(index, arrival.packet, flow).then(|| flow.direction_from(arrival.packet.flipped))
    }

    /// The interfaces by which it comes in and leaves, unless it needs the slow path.
    fn route(&mut self, index: usize, arrival: Arrival, way: Direction, all: &[Binding]) -> Option<[u8; 2]>;
}

/// A wire's, or a replay's that goes by its sides.
pub struct ByFrame<F>(pub F);

impl<F: Fn(&Frame) -> u8> Router for ByFrame<F> {
    #[inline(always)]
    fn route(&mut self, _: usize, Arrival { frame, .. }: Arrival, _: Direction, _: &[Binding]) -> Option<[u8; 2]> {
        Some([frame.in_port, self.0(frame)])
    }
}
