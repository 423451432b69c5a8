//! Takes a burst's packets through the fast path's steps, in loops that are compiled for each kind of engine and processor.

use flowcache_base::cpu::{Vectors, bits};
use flowcache_cache::Detail;
use flowcache_conntrack::SteadyTracker;
use flowcache_packet::{BURST, Frame};
use flowcache_rules::Evaluator;

use super::steps::FastPath;
use crate::accesses::Accesses;
use crate::burst::ParsedBurst;
use crate::counts::SlowReason;
use crate::firewall::Firewall;
use crate::flows::Flows;
use crate::router::{ByFrame, Router};

/// In a loop of its own, each kind of packet keeps what it needs in registers, and no branch has to guess the protocol.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    NarrowUdp,
    Tcp,
    Other,
}

/// Some of a burst's plain packets, on their way through the fast path.
pub struct Run<'a> {
    pub burst: &'a ParsedBurst,
    pub frames: &'a [Frame<'a>],
    pub among: u64,
    /// It stops at the first packet that it leaves.
    pub is_in_order: bool,
    pub tracker: &'a SteadyTracker,
    /// Gets the reason of each packet that is left.
    pub reasons: &'a mut [SlowReason; BURST],
}

/// The packets that it has forwarded, and those of them that the inspector and the classifier have yet to see.
#[derive(Default)]
pub struct Taken {
    pub all: u64,
    pub uninspected: u64,
    pub unlabelled: u64,
}

impl Run<'_> {
    /// Forwards those that it can.
    #[inline(always)]
    pub fn forward(mut self, flows: &mut Flows, firewall: Option<&mut Firewall>, accesses: &mut Accesses) -> Taken {
        let other_port = ByFrame(|frame: &Frame| frame.in_port ^ 1);
        match firewall {
            _ if self.among == 0 => Taken::default(),
            None => self.specialise(flows, accesses, || None, other_port),
            Some(Firewall { rules, gateway: Some(gateway), .. }) => {
                let taken = self.specialise(flows, accesses, || Some(&mut rules.evaluator), gateway.cached_hops());
                Vectors::with_best(
                    &mut **gateway,
                    #[inline(always)]
                    |gateway, _| gateway.forward(self.burst, &flows.table, taken.all),
                );
                taken
            }
            Some(Firewall { rules, settings, .. }) => match settings.router.as_deref() {
                Some(router) => self.specialise(flows, accesses, || Some(&mut rules.evaluator), ByFrame(router)),
                None => self.specialise(flows, accesses, || Some(&mut rules.evaluator), other_port),
            },
        }
    }

    /// `evaluator` is a closure, so that monitors and firewalls each get loops of their own.
    #[inline(always)]
    fn specialise<'a>(
        &mut self,
        flows: &mut Flows,
        accesses: &mut Accesses,
        evaluator: impl FnOnce() -> Option<&'a mut Evaluator>,
        router: impl Router,
    ) -> Taken {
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
    ) -> Taken {
        let inspector = flows.reporter.inspector.as_mut();
        let (&mut Self { burst, tracker, .. }, (flows, bindings)) = (&mut *self, flows.table.entries());
        let accepts = evaluator.map(Evaluator::cached_accepts);
        let (uninspected, unlabelled) = (0, 0);
        let path = &mut FastPath {
            burst,
            flows,
            tracker,
            bindings,
            accepts,
            router,
            accesses,
            detail,
            inspector,
            uninspected,
            unlabelled,
        };
        let (udp, tcp, mut waiting) = (burst.narrow_udp(), burst.tcp(), self.among);
        while waiting != 0 {
            waiting = self.take_kind(path, waiting, (Kind::NarrowUdp, udp), vectors);
            waiting = self.take_kind(path, waiting, (Kind::Tcp, tcp), vectors);
            waiting = self.take_kind(path, waiting, (Kind::Other, !udp & !tcp), vectors);
        }
        Taken { all: self.among, uninspected: path.uninspected, unlabelled: path.unlabelled }
    }

    /// Takes the waiting packets of one kind, or if they must stay in order, those that come first. Gives the rest.
    #[inline(always)]
    fn take_kind<R: Router>(
        &mut self,
        path: &mut FastPath<R>,
        waiting: u64,
        (kind, all): (Kind, u64),
        vectors: Vectors,
    ) -> u64 {
        let others = if self.is_in_order { waiting & !all } else { 0 };
        let run = waiting & all & (others & others.wrapping_neg()).wrapping_sub(1);
        if run != 0 {
            self.take_each(path, run, kind, vectors);
            path.burst.upcoming.step();
        }
        waiting & !run & self.among
    }

    #[inline(always)]
    fn take_each<R: Router>(&mut self, path: &mut FastPath<R>, mut waiting: u64, kind: Kind, vectors: Vectors) {
        let (frames, burst) = (self.frames, path.burst);
        while let Some((index, frame)) = bits(waiting).next().and_then(|index| Some((index, frames.get(index)?))) {
            let packet = &match kind {
                Kind::NarrowUdp => burst.outline(index).as_narrow_udp(),
                Kind::Tcp => burst.outline(index).as_tcp(),
                Kind::Other => burst.outline(index),
            };
            let Err(reason) = path.forward(index, packet, frame, kind == Kind::Tcp) else {
                waiting &= waiting - 1;
                continue;
            };
            std::hint::cold_path();
            if self.is_in_order {
                (self.among, self.reasons[index]) = (self.among & ((1 << index) - 1), reason);
                return;
            }
            let left = waiting
                & if path.router.distrusts_hints(reason) { u64::MAX } else { burst.of_same_flow(index, vectors) };
            bits(left).for_each(|index| self.reasons[index] = reason);
            (waiting, self.among) = (waiting ^ left, self.among ^ left);
        }
    }
}
