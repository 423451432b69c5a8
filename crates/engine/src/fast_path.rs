//! The fast path, for packets that change nothing but their flow's counts, windows and expiry.
//!
//! Nearly all packets are of that kind. It takes a burst's in one loop with no calls. It changes nothing for a packet that
//! needs more, and leaves that and the later ones of its flow to the slow path. [`FastPath::forward`] is the list of steps.
//! The rest of this file only has the loop compiled for each kind of engine and processor.

use flowcache_base::cpu::{Vectors, bits};
use flowcache_cache::Detail;
use flowcache_conntrack::{Binding, Flow, FlowRef, Status, Strictness, Timers, Tracker, steady_ct};
use flowcache_packet::{BURST, Direction, Frame, Packet};
use flowcache_rules::{CachedAccepts, Evaluator};

use crate::accesses::Accesses;
use crate::burst::ParsedBurst;
use crate::counts::SlowReason;
use crate::firewall::Firewall;
use crate::flows::Flows;
use crate::router::{ByFrame, Router};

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
            self.accesses.fill(index, self.detail, flow, found, arrival);
        }
        flow.last = frame.timestamp();
        flow.count(ct.direction, packet, 1, frame.wire_len);
        self.unlabelled |= u64::from(flow.sizes_wanted != 0) << (index % 64);
        Ok(())
    }
}

/// Some of a burst's plain packets, on their way through the fast path.
pub struct Run<'a> {
    pub burst: &'a ParsedBurst,
    pub frames: &'a [Frame<'a>],
    pub among: u64,
    /// It stops at the first packet that it leaves.
    pub is_in_order: bool,
    pub tracker: &'a Tracker,
    /// Gets the reason of each packet that is left.
    pub reasons: &'a mut [SlowReason; BURST],
}

impl Run<'_> {
    /// Forwards those that it can. Says which, and which of them the classifier wants to see.
    #[inline(always)]
    pub fn forward(
        mut self,
        flows: &mut Flows,
        firewall: Option<&mut Firewall>,
        accesses: &mut Accesses,
    ) -> (u64, u64) {
        let other_port = ByFrame(|frame: &Frame| frame.in_port ^ 1);
        let (taken, unlabelled) = match firewall {
            _ if self.among == 0 => return (0, 0),
            None => self.specialise(flows, accesses, || None, other_port),
            Some(Firewall { rules, gateway: Some(gateway), .. }) => {
                self.specialise(flows, accesses, || Some(&mut rules.evaluator), &mut **gateway)
            }
            Some(Firewall { rules, settings, .. }) => match settings.router.as_deref() {
                Some(router) => self.specialise(flows, accesses, || Some(&mut rules.evaluator), ByFrame(router)),
                None => self.specialise(flows, accesses, || Some(&mut rules.evaluator), other_port),
            },
        };
        if let Some(inspector) = &mut flows.reporter.inspector {
            inspector.observe_run(&mut flows.table, self.burst, self.frames, taken);
        }
        (taken, unlabelled)
    }

    /// `evaluator` is a closure, so that monitors and firewalls each get a loop of their own.
    #[inline(always)]
    fn specialise<'a>(
        &mut self,
        flows: &mut Flows,
        accesses: &mut Accesses,
        evaluator: impl FnOnce() -> Option<&'a mut Evaluator>,
        router: impl Router,
    ) -> (u64, u64) {
        match accesses.fast_detail {
            Detail::None => Vectors::with_best(
                flows,
                #[inline(always)]
                move |flows, vectors| self.take(flows, accesses, evaluator(), router, vectors, Detail::None),
            ),
            Detail::Brief => Vectors::with_best(
                flows,
                #[inline(always)]
                move |flows, vectors| self.take(flows, accesses, evaluator(), router, vectors, Detail::Brief),
            ),
            // The policies that read every detail spend their time elsewhere, so one version serves them.
            Detail::Full => Vectors::with_baseline(
                flows,
                #[inline(always)]
                move |flows, vectors| self.take(flows, accesses, evaluator(), router, vectors, Detail::Full),
            ),
        }
    }

    #[inline(always)]
    fn take<R: Router>(
        &mut self,
        flows: &mut Flows,
        accesses: &mut Accesses,
        evaluator: Option<&mut Evaluator>,
        router: R,
        vectors: Vectors,
        detail: Detail,
    ) -> (u64, u64) {
        let (&mut Self { burst, among, tracker, .. }, (flows, timers, bindings)) = (&mut *self, flows.table.split());
        let accepts = evaluator.map(Evaluator::cached_accepts);
        let mut path =
            FastPath { burst, flows, timers, tracker, bindings, accepts, router, accesses, detail, unlabelled: 0 };
        // In a loop of its own, UDP over IPv4 keeps what it needs in registers, and no branch has to guess the protocol.
        let udp = if self.is_in_order && among & !burst.narrow_udp() != 0 { 0 } else { among & burst.narrow_udp() };
        self.take_each(
            &mut path,
            udp,
            vectors,
            #[inline(always)]
            |index| burst.outline(index).as_narrow_udp(),
        );
        self.take_each(
            &mut path,
            among ^ udp,
            vectors,
            #[inline(always)]
            |index| burst.outline(index),
        );
        (self.among, path.unlabelled)
    }

    #[inline(always)]
    fn take_each<R: Router>(
        &mut self,
        path: &mut FastPath<R>,
        mut waiting: u64,
        vectors: Vectors,
        outline: impl Fn(usize) -> Packet,
    ) {
        let frames = self.frames;
        while let Some((index, frame)) = bits(waiting).next().and_then(|index| Some((index, frames.get(index)?))) {
            let Err(reason) = path.forward(index, &outline(index), frame) else {
                waiting &= waiting - 1;
                continue;
            };
            std::hint::cold_path();
            if self.is_in_order {
                (self.among, self.reasons[index]) = (self.among & !waiting, reason);
                return;
            }
            // After a wrong hint, nothing tells which of the later packets are the flow's translated replies.
            let is_lost = R::TRANSLATES && reason == SlowReason::LookupMiss;
            let left = waiting & if is_lost { u64::MAX } else { path.burst.of_same_flow(index, vectors) };
            bits(left).for_each(|index| self.reasons[index] = reason);
            (waiting, self.among) = (waiting ^ left, self.among ^ left);
        }
    }
}

/// Shows the classifier some packets that the fast path has taken.
#[inline(never)]
pub fn show_to_classifier(flows: &mut Flows, burst: &ParsedBurst, frames: &[Frame], unlabelled: u64) {
    let has_payload = |index| u64::from(burst.outline(index).payload_len != 0) << index;
    let wanted = bits(unlabelled).fold(0, |mask, index| mask | has_payload(index));
    bits(wanted).for_each(|index| flows.prefetch_for_size(burst.hint(index)));
    for index in bits(wanted) {
        let (slot, packet, frame) = (burst.hint(index), &burst.outline(index), &frames[index]);
        let flow = &flows.table[slot];
        // The slow path may since have ended the flow, to make room for an earlier packet's.
        if flow.status.has(Status::OPEN) && flow.last >= frame.timestamp() {
            // A translated reply has another key than its flow.
            let is_reply = flow.direction_from(packet.flipped).is_reply() | !burst.is_its_flow(index, packet, flow);
            flows.show_to_classifier(FlowRef { slot, direction: Direction::reply_if(is_reply) }, packet, frame);
        }
    }
}
