//! The lane for packets that change nothing but their flow's counts, windows and expiry.
//!
//! Nearly all packets are of that kind. The lane takes them in a loop with no calls, and stops at
//! the first that needs more, having changed nothing for it. That one then goes the general way,
//! which gives the same result for any packet, and the lane starts again after it.

use super::ledger::Ledger;
use super::stages::{Arrival, Stages};
use super::visits::Visits;
use crate::cache::Detail;
use crate::cpu::bits;
use crate::flow::{Flow, Status, Tracker};
use crate::packet::{Frame, Nanos};
use crate::rules::{CtState, Judge};

/// What lets a packet into the lane.
pub trait Pass {
    /// Tracks and accepts the packet, and gives its flow's new timeout. Or else changes nothing.
    fn admit(&mut self, tracker: &Tracker, flow: &mut Flow, arrival: Arrival) -> Option<Nanos>;
}

/// A monitor accepts everything.
pub struct Free;

impl Pass for Free {
    #[inline(always)]
    fn admit(&mut self, tracker: &Tracker, flow: &mut Flow, arrival: Arrival) -> Option<Nanos> {
        tracker.follow_steady(flow, arrival.packet)
    }
}

/// A firewall accepts what the flow remembers that the rules accept. `out_side` routes a frame.
pub struct Remembered<'a, Route> {
    pub judge: &'a mut Judge,
    pub out_side: Route,
}

impl<Route: Fn(&Frame) -> u8> Pass for Remembered<'_, Route> {
    #[inline(always)]
    fn admit(&mut self, tracker: &Tracker, flow: &mut Flow, Arrival { packet, frame, .. }: Arrival) -> Option<Nanos> {
        let is_reply = packet.flipped != flow.status.has(Status::ORIGIN_IS_SECOND);
        let state = if flow.status.has(Status::REPLIED) { CtState::Established } else { CtState::New };
        let memo = flow.memos[usize::from(packet.flipped)];
        let hits = self.judge.remembered_accept(memo, state, is_reply, frame.side, (self.out_side)(frame))?;
        let timeout = tracker.track_steady(flow, packet, frame.bytes, is_reply)?;
        hits.add(1, frame.wire_len.into());
        Some(timeout)
    }
}

/// Takes the burst's packets from `start` on, and returns the index of the first that it could not.
#[inline(always)]
pub fn run(
    pass: impl Pass,
    ledger: &mut Ledger,
    visits: &mut Visits,
    stages: &Stages,
    frames: &[Frame],
    start: usize,
) -> usize {
    let (end, wanted) = match visits.detail {
        Detail::None => lane::<false, false>(pass, ledger, visits, stages, frames, start),
        Detail::Brief => lane::<true, false>(pass, ledger, visits, stages, frames, start),
        Detail::Full => lane::<true, true>(pass, ledger, visits, stages, frames, start),
    };
    if wanted != 0 {
        observe(ledger, stages, frames, wanted);
    }
    end
}

/// Also says which of the packets the classifier wants to see.
#[inline(never)]
fn lane<const VISITS: bool, const FULL: bool>(
    mut pass: impl Pass,
    ledger: &mut Ledger,
    visits: &mut Visits,
    stages: &Stages,
    frames: &[Frame],
    start: usize,
) -> (usize, u64) {
    let (flows, mut schedule) = ledger.table.split();
    let (mut index, mut wanted, visited) = (start, 0, visits.len);
    while let Some(arrival) = stages.plain_arrival(frames, index) {
        let Arrival { packet, frame, guess: slot, .. } = arrival;
        let Some(flow) = flows.get_mut(slot as usize) else { break };
        if !flow.has_key(&packet.key) || !flow.is_ready(frame.time) {
            break;
        }
        let Some(timeout) = pass.admit(&ledger.tracker, flow, arrival) else { break };
        schedule.set_expiry(flow, slot, frame.time.saturating_add(timeout));
        if VISITS {
            let detail = if FULL { Detail::Full } else { Detail::Brief };
            visits.fill(visited + (index - start), detail, flow, slot, arrival);
        }
        flow.count(packet, 1, frame.wire_len, frame.time);
        wanted |= u64::from((flow.sizes_wanted != 0) & (packet.payload_len != 0)) << index;
        index += 1;
    }
    if VISITS {
        visits.len += index - start;
    }
    (index, wanted)
}

#[inline(never)]
fn observe(ledger: &mut Ledger, stages: &Stages, frames: &[Frame], wanted: u64) {
    let arrivals = || bits(wanted).map(|index| stages.arrival(frames, index));
    arrivals().for_each(|arrival| ledger.prefetch_sizes(arrival.guess));
    arrivals().for_each(|arrival| ledger.observe(arrival.guess, arrival.packet, arrival.frame));
}
