//! The lane for packets that change nothing but their flow's counts, windows and expiry.
//!
//! Nearly all packets are of that kind. The lane takes them in a loop with no calls, and stops at
//! the first that needs more, having changed nothing for it. That one then goes the general way,
//! which gives the same result for any packet, and the lane starts again after it.

use std::ops::Range;

use flowcache_base::cpu::{Vectors, bits};
use flowcache_cache::Detail;
use flowcache_conntrack::{Flow, Schedule, Stance, Tracker};
use flowcache_packet::protocol::UDP;
use flowcache_packet::{Frame, Nanos, Packet};
use flowcache_rules::{Judge, Welcomes};

use super::ledger::Ledger;
use super::stages::{Arrival, Stages};
use super::visits::Visits;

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
}

/// A monitor accepts everything.
pub struct Free;

impl Pass for Free {
    #[inline(always)]
    fn admit(&mut self, tracker: &Tracker, flow: &mut Flow, arrival: Arrival) -> Option<Nanos> {
        tracker.follow_steady(flow, arrival.packet)
    }
}

/// A firewall accepts what the flow remembers that the rules accept. `out_port` routes a frame.
pub struct Remembered<'a, Route> {
    welcomes: Welcomes<'a>,
    out_port: Route,
    /// Set if the lane stops at an accept that no longer holds.
    lacks_memo: &'a mut bool,
}

impl<'a, Route> Remembered<'a, Route> {
    #[inline(always)]
    pub fn by(judge: &'a mut Judge, out_port: Route, lacks_memo: &'a mut bool) -> impl FnOnce() -> Self {
        move || Self { welcomes: judge.welcomes(), out_port, lacks_memo }
    }
}

impl<Route: Fn(&Frame) -> u8> Pass for Remembered<'_, Route> {
    #[inline(always)]
    fn admit(&mut self, tracker: &Tracker, flow: &mut Flow, Arrival { packet, frame, .. }: Arrival) -> Option<Nanos> {
        let (stance, memo) = (Stance::of(flow, packet), flow.memos[usize::from(packet.flipped)]);
        let Some(hits) = self.welcomes.find(memo, stance.facing, frame.in_port, (self.out_port)(frame)) else {
            *self.lacks_memo = memo.was_welcome();
            return None;
        };
        let timeout = tracker.track_steady(flow, packet, frame.bytes, stance)?;
        hits.add(1, frame.wire_len.into());
        Some(timeout)
    }
}

/// Takes packets from the run's start, and returns the place of the first that it could not.
///
/// The pass is made inside the lane. Copying one that had just been written would wait for every earlier store.
#[inline(always)]
pub fn run<P: Pass>(pass: impl FnOnce() -> P, ledger: &mut Ledger, visits: &mut Visits, run: &Run) -> usize {
    let (end, wanted) = match visits.detail {
        Detail::None => with_vectors::<false, P>(pass, ledger, visits, run),
        Detail::Brief => with_vectors::<true, P>(pass, ledger, visits, run),
        Detail::Full => in_full(pass, ledger, visits, run),
    };
    if wanted != 0 {
        observe(ledger, run, wanted);
    }
    end
}

#[inline(always)]
fn with_vectors<const VISITS: bool, P: Pass>(
    pass: impl FnOnce() -> P,
    ledger: &mut Ledger,
    visits: &mut Visits,
    run: &Run,
) -> (usize, u64) {
    Vectors::with_best(
        ledger,
        #[inline(always)]
        move |ledger, _| lane(pass(), ledger, visits, run, if VISITS { Detail::Brief } else { Detail::None }),
    )
}

/// The policies that read every detail spend their time elsewhere, so one version serves them.
#[inline(never)]
fn in_full<P: Pass>(pass: impl FnOnce() -> P, ledger: &mut Ledger, visits: &mut Visits, run: &Run) -> (usize, u64) {
    lane(pass(), ledger, visits, run, Detail::Full)
}

/// Also says which of the packets the classifier wants to see.
#[inline(always)]
fn lane(pass: impl Pass, ledger: &mut Ledger, visits: &mut Visits, run: &Run, detail: Detail) -> (usize, u64) {
    let (Run { stages, frames, places }, (flows, schedule)) = (run, ledger.table.split());
    let (mut index, visits_behind) = (places.start, places.start.wrapping_sub(visits.len));
    let mut lane =
        Lane { pass, tracker: &ledger.tracker, flows, schedule, stages, visits, visits_behind, detail, wanted: 0 };
    for frame in &frames[places.clone()] {
        let key = stages.outline(index).key;
        // Compiled apart from the rest, UDP over IPv4 keeps what it needs in registers.
        let taken = if (key.protocol() == UDP) & !key.is_wide() {
            lane.take(index, &Packet { tcp_flags: 0, ..stages.outline(index) }, frame)
        } else {
            lane.take(index, &stages.outline(index), frame)
        };
        if taken.is_none() {
            break;
        }
        index += 1;
    }
    if detail != Detail::None {
        lane.visits.len += index - places.start;
    }
    (index, lane.wanted)
}

struct Lane<'a, P> {
    pass: P,
    tracker: &'a Tracker,
    flows: &'a mut [Flow],
    schedule: Schedule<'a>,
    stages: &'a Stages,
    visits: &'a mut Visits,
    /// How many of the burst's earlier frames made no visit.
    visits_behind: usize,
    detail: Detail,
    wanted: u64,
}

impl<P: Pass> Lane<'_, P> {
    #[inline(always)]
    fn take(&mut self, index: usize, packet: &Packet, frame: &Frame) -> Option<()> {
        let arrival = self.stages.arrival_of(packet, frame, index);
        let flow = self.flows.get_mut(arrival.guess as usize)?;
        if !self.stages.is_its_flow(index, packet, flow) || !flow.is_ready(frame.time) || frame.timestamp() < flow.last
        {
            return None;
        }
        let timeout = self.pass.admit(self.tracker, flow, arrival)?;
        self.schedule.set_expiry(flow, arrival.guess, frame.time.saturating_add(timeout));
        if self.detail != Detail::None {
            self.visits.fill(index.wrapping_sub(self.visits_behind), self.detail, flow, arrival.guess, arrival);
        }
        flow.last = frame.timestamp();
        flow.count(packet, 1, frame.wire_len);
        self.wanted |= u64::from(flow.sizes_wanted != 0) << (index % 64);
        Some(())
    }
}

#[inline(never)]
fn observe(ledger: &mut Ledger, &Run { stages, frames, .. }: &Run, wanted: u64) {
    let has_payload = |index| u64::from(stages.outline(index).payload_len != 0) << index;
    let wanted = bits(wanted).fold(0, |mask, index| mask | has_payload(index));
    bits(wanted).for_each(|index| ledger.prefetch_sizes(stages.guess(index)));
    bits(wanted).for_each(|index| ledger.observe(stages.guess(index), &stages.outline(index), &frames[index]));
}
