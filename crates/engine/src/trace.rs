//! What became of each frame and why, for `--explain` and `--compare`.

use flowcache_packet::{CtState, Frame, Key, Nanos, Outcome, Packet, Part};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trace {
    pub number: u64,
    pub time: Nanos,
    pub in_port: u8,
    pub wire_len: u32,
    /// Its flow, and whether its sender is the second endpoint. `None` if it is not IP.
    pub flow: Option<(Key, bool)>,
    pub tcp_flags: u8,
    pub outcome: Outcome,
    pub explanation: Explanation,
    /// In a gateway, the interface that it leaves by, and its flow as it does so.
    pub routed: Option<(u8, (Key, bool))>,
}

/// What led to an outcome.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Explanation {
    /// `None` if the packet never came to connection tracking.
    pub state: Option<CtState>,
    /// The deciding rule's number.
    pub rule: Option<u32>,
}

impl Trace {
    pub(crate) fn new(frame: &Frame, packet: &Packet, outcome: Outcome, explanation: Explanation) -> Self {
        let (time, Frame { number, in_port, wire_len, .. }) = (frame.timestamp(), *frame);
        let flow = (packet.part != Part::None).then_some((packet.key, packet.flipped));
        Self { number, time, in_port, wire_len, flow, tcp_flags: packet.tcp_flags, outcome, explanation, routed: None }
    }
}
