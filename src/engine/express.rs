//! The lane for packets that change nothing but their flow's counts, windows and expiry.
//!
//! Nearly all packets are of that kind. The lane takes them in a tight loop, and stops at the first
//! that needs more, having changed nothing for it. That one then goes the general way, which gives
//! the same result for any packet, and the lane starts again after it.

use std::ops::Range;

use super::ledger::Ledger;
use super::stages::{Arrival, Stages};
use super::visits::Visits;
use crate::cache::Detail;
use crate::cpu::{Vectors, bits};
use crate::flow::{Flow, Stance, Tracker};
use crate::packet::{Frame, Nanos, Packet};
use crate::rules::{Judge, Subject};

/// Some plain packets in a row.
pub struct Run<'a> {
    pub stages: &'a Stages,
    pub frames: &'a [Frame<'a>],
    pub places: Range<usize>,
}

/// What lets a packet into the lane.
pub trait Pass {
    /// Tracks and accepts the packet, and gives its flow's new timeout. Or else changes nothing.
    fn admit(&mut self, tracker: &Tracker, flow: &mut Flow, arrival: Arrival) -> Option<Nanos>;

    /// Says whether a packet that was not admitted deserves another try.
    fn reconsider(&mut self, _flow: &mut Flow, _packet: impl FnOnce() -> Packet, _frame: &Frame) -> bool {
        false
    }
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
        let (stance, memo) = (Stance::of(flow, packet), flow.memos[usize::from(packet.flipped)]);
        let hits =
            self.judge.remembered_accept(memo, stance.state, stance.is_reply, frame.side, (self.out_side)(frame))?;
        let timeout = tracker.track_steady(flow, packet, frame.bytes, stance)?;
        hits.add(1, frame.wire_len.into());
        Some(timeout)
    }

    /// Asks the rules again about a flow that they accepted before, as every flow needs after a
    /// reload. While they still accept it, its record has nothing to learn, so its other cache
    /// lines stay cold.
    #[inline(never)]
    fn reconsider(&mut self, flow: &mut Flow, packet: impl FnOnce() -> Packet, frame: &Frame) -> bool {
        let (packet, out_side) = (&packet(), (self.out_side)(frame));
        let (&Stance { state, is_reply, .. }, sender) = (Stance::of(flow, packet), usize::from(packet.flipped));
        let memo = flow.memos[sender];
        if !memo.was_welcome() || self.judge.remembered_accept(memo, state, is_reply, frame.side, out_side).is_some() {
            return false;
        }
        let label = self.judge.tests_labels().then(|| flow.label()).flatten().map(|label| label.class);
        flow.memos[sender] = self.judge.rehearse(&Subject { frame, packet, state, is_reply, out_side, label });
        flow.memos[sender].was_welcome()
    }
}

/// Takes packets from the run's start, and returns the place of the first that it could not.
#[inline(always)]
pub fn run(pass: impl Pass, ledger: &mut Ledger, visits: &mut Visits, run: Run) -> usize {
    let (end, wanted) = match visits.detail {
        Detail::None => with_vectors::<false, false>(pass, ledger, visits, &run),
        Detail::Brief => with_vectors::<true, false>(pass, ledger, visits, &run),
        Detail::Full => lane::<true, true>(pass, ledger, visits, &run),
    };
    if wanted != 0 {
        observe(ledger, &run, wanted);
    }
    end
}

#[inline(always)]
fn with_vectors<const VISITS: bool, const FULL: bool>(
    pass: impl Pass,
    ledger: &mut Ledger,
    visits: &mut Visits,
    run: &Run,
) -> (usize, u64) {
    Vectors::with_best(
        ledger,
        #[inline(always)]
        move |ledger, _| lane::<VISITS, FULL>(pass, ledger, visits, run),
    )
}

/// Also says which of the packets the classifier wants to see.
#[inline(always)]
fn lane<const VISITS: bool, const FULL: bool>(
    mut pass: impl Pass,
    ledger: &mut Ledger,
    visits: &mut Visits,
    &Run { stages, frames, ref places }: &Run,
) -> (usize, u64) {
    let (flows, mut schedule) = ledger.table.split();
    let (mut index, mut wanted, frames) = (places.start, 0, &frames[..places.end]);
    let visits_behind = index.wrapping_sub(visits.len);
    while let Some(frame) = frames.get(index) {
        let packet = &stages.outline(index);
        let arrival = stages.arrival_of(packet, frame, index);
        let Some(flow) = flows.get_mut(arrival.guess as usize) else { break };
        let is_its_flow =
            flow.has_head(packet.key.head) && (!packet.key.is_wide() || flow.has_key(stages.wide_key(index)));
        if !is_its_flow || !flow.is_ready(frame.time) {
            break;
        }
        let Some(timeout) = pass.admit(&ledger.tracker, flow, arrival) else {
            std::hint::cold_path();
            if pass.reconsider(flow, move || stages.plain_packet(index), frame) {
                continue;
            }
            break;
        };
        schedule.set_expiry(flow, arrival.guess, frame.time.saturating_add(timeout));
        if VISITS {
            let detail = if FULL { Detail::Full } else { Detail::Brief };
            visits.fill(index.wrapping_sub(visits_behind), detail, flow, arrival.guess, arrival);
        }
        flow.count(packet, 1, frame.wire_len, frame.time);
        wanted |= u64::from(flow.sizes_wanted != 0) << (index % 64);
        index += 1;
    }
    if VISITS {
        visits.len += index - places.start;
    }
    (index, wanted)
}

#[inline(never)]
fn observe(ledger: &mut Ledger, &Run { stages, frames, .. }: &Run, wanted: u64) {
    let with_payload =
        bits(wanted).fold(0, |mask, index| mask | u64::from(stages.outline(index).payload_len != 0) << index);
    bits(with_payload).for_each(|index| ledger.prefetch_sizes(stages.guess(index)));
    bits(with_payload).for_each(|index| ledger.observe(stages.guess(index), &stages.outline(index), &frames[index]));
}
