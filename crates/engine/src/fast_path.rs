//! The fast path, for packets that change nothing but their flow's counts, windows and expiry.
//!
//! Nearly all packets are of that kind. It takes them in a loop with no calls, and stops at the first that needs more,
//! having changed nothing for it. [`FastPath::forward`] is the list of steps. The rest of this file only has the loop
//! compiled for each kind of engine and processor.

use std::ops::Range;

use flowcache_base::cpu::{Vectors, bits};
use flowcache_cache::Detail;
use flowcache_conntrack::{Binding, Flow, FlowRef, SCRATCH, Strictness, Timers, Tracker, steady_ct};
use flowcache_packet::protocol::UDP;
use flowcache_packet::{Frame, Packet};
use flowcache_rules::{CachedAccepts, Evaluator};

use crate::accesses::Accesses;
use crate::burst::{ParsedBurst, all};
use crate::counts::SlowReason;
use crate::firewall::Firewall;
use crate::flows::Flows;
use crate::router::{ByFrame, Router};

/// The packet at which the fast path stopped, and why. That may be the end of the burst.
pub type Stop = (usize, SlowReason);

struct FastPath<'a, R> {
    burst: &'a ParsedBurst,
    flows: &'a mut [Flow],
    timers: Timers<'a>,
    tracker: &'a Tracker,
    bindings: &'a [Binding],
    /// A firewall's cached verdicts.
    accepts: Option<CachedAccepts<'a>>,
    router: R,
    accesses: &'a mut Accesses,
    /// How many of the burst's earlier frames made no access.
    accesses_behind: usize,
    detail: Detail,
    /// The packets that the classifier wants to see.
    unlabelled: u64,
}

impl<R: Router> FastPath<'_, R> {
    #[inline(always)]
    fn forward(&mut self, index: usize, packet: &Packet, frame: &Frame) -> Result<(), SlowReason> {
        // 1. Check that the lookup found the packet's own flow, and that no timer is due.
        let arrival = self.burst.arrival_of(packet, frame, index);
        let flow = self.flows.get_mut(arrival.hint as usize).ok_or(SlowReason::LookupMiss)?;
        let flipped =
            self.router.sender(self.burst, index, arrival, flow, self.bindings).ok_or(SlowReason::LookupMiss)?;
        if !flow.is_ready(frame.time) || frame.timestamp() < flow.last {
            return Err(SlowReason::Timer);
        }

        // 2. Find the packet's state and direction.
        let ct = steady_ct(flow, &Packet { flipped, ..*packet }).ok_or(SlowReason::StateChange)?;

        // 3. In a firewall, find its way out, and check that the flow has a cached accept for all that.
        let (strictness, rule_hits) = match &mut self.accepts {
            None => (Strictness::Lenient, None),
            Some(accepts) => {
                let way = self.router.route(index, arrival, flow, ct.direction, self.bindings);
                let (ports, id) = (way.ok_or(SlowReason::NoCachedVerdict)?, flow.cached_verdicts[ct.direction]);
                let hits = accepts.find(id, ct, ports, frame, || self.burst.plain_packet(index));
                (Strictness::Strict, Some(hits.ok_or(SlowReason::NoCachedVerdict)?))
            }
        };

        // 4. Track the connection, and put off its expiry. Nothing can fail after this.
        let timeout = self.tracker.track_steady(strictness, flow, ct.direction, packet, frame.bytes);
        self.timers.set_expiry(flow, arrival.hint, frame.time.saturating_add(timeout.ok_or(SlowReason::StateChange)?));

        // 5. Count the packet for its rules, the flow cache and its flow.
        rule_hits.into_iter().for_each(|hits| hits.add(1, frame.wire_len.into()));
        if self.detail != Detail::None {
            let found = FlowRef { slot: arrival.hint, direction: ct.direction };
            self.accesses.fill(index.wrapping_sub(self.accesses_behind), self.detail, flow, found, arrival);
        }
        flow.last = frame.timestamp();
        flow.count(ct.direction, packet, 1, frame.wire_len);
        self.unlabelled |= u64::from(flow.sizes_wanted != 0) << (index % 64);
        Ok(())
    }
}

/// Forwards the burst's packets from `start` on, for as long as it can.
#[inline(always)]
pub fn run(
    burst: &ParsedBurst,
    frames: &[Frame],
    start: usize,
    flows: &mut Flows,
    tracker: &Tracker,
    firewall: Option<&mut Firewall>,
    accesses: &mut Accesses,
) -> Stop {
    let run = &Run { burst, frames, places: start..burst.end_of_plain(start), tracker };
    let other_port = ByFrame(|frame: &Frame| frame.in_port ^ 1);
    let gateway = firewall.as_ref().and_then(|firewall| firewall.gateway.as_ref());
    let is_foreign = gateway.is_some_and(|gateway| gateway.foreign >> (start % 64) & 1 == 1);
    let (stop, unlabelled) = match firewall {
        _ if run.places.is_empty() => return (start, SlowReason::Unusual),
        _ if burst.hint(start) == SCRATCH && !is_foreign => return (start, SlowReason::LookupMiss),
        None => run.specialise(flows, accesses, || None, other_port),
        Some(Firewall { rules, gateway: Some(gateway), .. }) => {
            run.specialise(flows, accesses, || Some(&mut rules.evaluator), &mut **gateway)
        }
        Some(Firewall { rules, settings, .. }) => match settings.router.as_deref() {
            Some(router) => run.specialise(flows, accesses, || Some(&mut rules.evaluator), ByFrame(router)),
            None => run.specialise(flows, accesses, || Some(&mut rules.evaluator), other_port),
        },
    };
    if let Some(inspector) = &mut flows.reporter.inspector {
        inspector.observe_run(&flows.table, burst, frames, all(stop.0) & !all(start));
    }
    if unlabelled != 0 {
        run.show_to_classifier(flows, unlabelled);
    }
    stop
}

/// Some plain packets in a row.
struct Run<'a> {
    burst: &'a ParsedBurst,
    frames: &'a [Frame<'a>],
    places: Range<usize>,
    tracker: &'a Tracker,
}

impl Run<'_> {
    /// `evaluator` is a closure, so that monitors and firewalls each get a loop of their own.
    #[inline(always)]
    fn specialise<'a>(
        &self,
        flows: &mut Flows,
        accesses: &mut Accesses,
        evaluator: impl FnOnce() -> Option<&'a mut Evaluator>,
        router: impl Router,
    ) -> (Stop, u64) {
        match accesses.fast_detail {
            Detail::None => Vectors::with_best(
                flows,
                #[inline(always)]
                move |flows, _| self.take(flows, accesses, evaluator(), router, Detail::None),
            ),
            Detail::Brief => Vectors::with_best(
                flows,
                #[inline(always)]
                move |flows, _| self.take(flows, accesses, evaluator(), router, Detail::Brief),
            ),
            // The policies that read every detail spend their time elsewhere, so one version serves them.
            Detail::Full => Vectors::with_baseline(
                flows,
                #[inline(always)]
                move |flows, _| self.take(flows, accesses, evaluator(), router, Detail::Full),
            ),
        }
    }

    /// Also says which of the packets the classifier wants to see.
    #[inline(always)]
    fn take(
        &self,
        flows: &mut Flows,
        accesses: &mut Accesses,
        evaluator: Option<&mut Evaluator>,
        router: impl Router,
        detail: Detail,
    ) -> (Stop, u64) {
        let (&Self { burst, frames, ref places, tracker }, (flows, timers, bindings)) = (self, flows.table.split());
        let accepts = evaluator.map(Evaluator::cached_accepts);
        let (mut index, mut reason, accesses_behind) =
            (places.start, SlowReason::Unusual, places.start.wrapping_sub(accesses.len));
        let mut path = FastPath {
            burst,
            flows,
            timers,
            tracker,
            bindings,
            accepts,
            router,
            accesses,
            accesses_behind,
            detail,
            unlabelled: 0,
        };
        for frame in &frames[places.clone()] {
            if path.router.skips(index) {
                (index, path.accesses_behind) = (index + 1, path.accesses_behind.wrapping_add(1));
                continue;
            }
            let key = burst.outline(index).key;
            // Compiled apart from the rest, UDP over IPv4 keeps what it needs in registers.
            let taken = if (key.protocol() == UDP) & !key.is_wide() {
                path.forward(index, &Packet { tcp_flags: 0, ..burst.outline(index) }, frame)
            } else {
                path.forward(index, &burst.outline(index), frame)
            };
            if let Err(why) = taken {
                std::hint::cold_path();
                reason = why;
                break;
            }
            index += 1;
        }
        if detail != Detail::None {
            path.accesses.len = index.wrapping_sub(path.accesses_behind);
        }
        ((index, reason), path.unlabelled)
    }

    #[inline(never)]
    fn show_to_classifier(&self, flows: &mut Flows, unlabelled: u64) {
        let Self { burst, frames, .. } = self;
        let has_payload = |index| u64::from(burst.outline(index).payload_len != 0) << index;
        let wanted = bits(unlabelled).fold(0, |mask, index| mask | has_payload(index));
        bits(wanted).for_each(|index| flows.prefetch_sizes(burst.hint(index)));
        for index in bits(wanted) {
            let (slot, packet) = (burst.hint(index), &burst.outline(index));
            let direction = flows.table.direction_of(slot, &burst.key(index), packet.flipped);
            flows.show_to_classifier(FlowRef { slot, direction }, packet, &frames[index]);
        }
    }
}
