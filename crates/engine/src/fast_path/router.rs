//! Where the fast path sends a packet.

use flowcache_conntrack::{Binding, Flow};
use flowcache_packet::{Direction, Frame};

use crate::arrival::Arrival;
use crate::burst::ParsedBurst;

/// What the fast path asks about where a packet goes.
pub trait Router {
    /// Whether a flow's two directions may have different keys.
    const TRANSLATES: bool = false;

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
    fn route(
        &mut self,
        index: usize,
        arrival: Arrival,
        flow: &Flow,
        way: Direction,
        all: &[Binding],
    ) -> Option<[u8; 2]>;
}

/// A wire's, or a replay's that goes by its sides.
pub struct ByFrame<F>(pub F);

impl<F: Fn(&Frame) -> u8> Router for ByFrame<F> {
    #[inline(always)]
    fn route(
        &mut self,
        _: usize,
        Arrival { frame, .. }: Arrival,
        _: &Flow,
        _: Direction,
        _: &[Binding],
    ) -> Option<[u8; 2]> {
        Some([frame.in_port, self.0(frame)])
    }
}
