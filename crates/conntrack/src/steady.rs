//! Tracking's short form for the fast path. It gives what [`Tracker::track`] does for the packets that change no state.

use std::hint::select_unpredictable;

use flowcache_packet::protocol::{GRE, ICMP, ICMPV6, SCTP, TCP, UDP};
use flowcache_packet::{CtInfo, CtState, Direction, Nanos, Packet};

use crate::flow::Flow;
use crate::status::Status;
use crate::tcp::{Segment, State, Tcp};
use crate::timeouts::Timeouts;
use crate::tracker::{Strictness, Tracker, valid};

/// Each method takes a sound packet for which [`steady_ct`] has an answer, and gives the flow's new timeout. It gives
/// `None`, with nothing changed, if there is more to do.
pub struct SteadyTracker {
    timeouts: Timeouts,
    /// An established connection's timeout, by whether it has had a reply, and by [`Tcp::symptoms`].
    tcp: [[Nanos; Tcp::SYMPTOMS]; 2],
}

impl SteadyTracker {
    pub fn new(Tracker { timeouts, .. }: &Tracker, strictness: Strictness) -> Self {
        let timeout = |is_replied, symptoms| match strictness {
            Strictness::Lenient => State::Established.lenient_timeout(timeouts, is_replied, true),
            Strictness::Strict if is_replied => State::Established.timeout_with(symptoms, timeouts),
            Strictness::Strict => State::Established.timeout_with(symptoms, timeouts).min(timeouts.unacknowledged()),
        };
        let tcp = [false, true].map(|is_replied| std::array::from_fn(|symptoms| timeout(is_replied, symptoms)));
        Self { timeouts: timeouts.clone(), tcp }
    }

    #[inline(always)]
    pub fn track_tcp(&self, flow: &mut Flow, segment: &Segment) -> Option<Nanos> {
        let tcp = flow.detail::<Tcp>();
        let symptoms = tcp.track_steady(segment).then(|| tcp.symptoms())?;
        Some(self.tcp[usize::from(flow.status.has(Status::REPLIED))][symptoms])
    }

    /// A monitor takes a segment at its word.
    #[inline(always)]
    pub fn track_tcp_leniently(&self, flow: &Flow) -> Nanos {
        self.tcp[usize::from(flow.status.has(Status::REPLIED))][0]
    }

    #[inline(always)]
    pub fn track_other(&self, flow: &Flow, packet: &Packet) -> Option<Nanos> {
        let Timeouts { udp, udp_stream, icmp, other, .. } = &self.timeouts;
        match packet.key.protocol() {
            UDP => Some(select_unpredictable(flow.status.has(Status::MATURE), udp_stream.0, udp.0)),
            ICMP | ICMPV6 => Some(icmp.0),
            GRE | SCTP | TCP => None,
            _ => Some(other.0),
        }
    }
}

/// What a valid packet of this direction is to its connection. `None` if the flow has no connection, if the packet would be the
/// first reply or the one that assures it, or if it is TCP and anything but a plain acknowledgement on an established
/// connection.
#[inline(always)]
pub fn steady_ct(flow: &Flow, direction: Direction, packet: &Packet) -> Option<CtInfo> {
    /// By protocol, direction and status. One load replaces some thirty instructions.
    static STEADY: [[[Option<CtState>; 256]; 2]; 2] = {
        let (mut all, mut index) = ([[[None; 256]; 2]; 2], 0);
        while index < 1024 {
            let (is_tcp, direction, status) =
                (index >= 512, Direction::reply_if(index & 256 != 0), Status(index as u8));
            let is_known = status.has(Status::CONNECTED) && (status.has(Status::REPLIED) || !direction.is_reply());
            let assures = if is_tcp { Status::REPLIED } else { Status::MATURE };
            if is_known && status.has(Status::ASSURED) == status.has(assures) {
                all[is_tcp as usize][direction as usize][status.0 as usize] = Some(valid(status, direction).state);
            }
            index += 1;
        }
        all
    };
    let is_tcp = packet.key.protocol() == TCP;
    if is_tcp && !flow.tcp().is_steady(packet.tcp_flags) {
        return None;
    }
    Some(CtInfo::new(STEADY[usize::from(is_tcp)][direction][usize::from(flow.status.0)]?, direction))
}
