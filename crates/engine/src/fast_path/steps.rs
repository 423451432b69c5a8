//! The fast path's steps for one packet.

use flowcache_cache::Detail;
use flowcache_conntrack::tcp::Segment;
use flowcache_conntrack::{Binding, Entries, FlowRef, SteadyTracker, steady_ct};
use flowcache_packet::{BURST, Frame, Packet};
use flowcache_rules::CachedAccepts;

use crate::accesses::Accesses;
use crate::burst::ParsedBurst;
use crate::counts::SlowReason;
use crate::inspector::{Inspector, Sender};
use crate::router::Router;

pub struct FastPath<'a, R> {
    pub burst: &'a ParsedBurst,
    pub flows: Entries<'a>,
    pub tracker: &'a SteadyTracker,
    pub bindings: &'a [Binding],
    /// A firewall's cached verdicts.
    pub accepts: Option<CachedAccepts<'a>>,
    pub router: R,
    pub accesses: &'a mut Accesses,
    pub detail: Detail,
    pub inspector: Option<&'a mut Inspector>,
    /// The packets that the inspector and the classifier have yet to see.
    pub uninspected: u64,
    pub unlabelled: u64,
}

impl<R: Router> FastPath<'_, R> {
    #[inline(always)]
    pub fn forward(&mut self, index: usize, packet: &Packet, frame: &Frame, is_tcp: bool) -> Result<(), SlowReason> {
        // 1. Check that the lookup found the packet's own flow, and that no timer is due.
        let (arrival, slot) = (self.burst.arrival_of(packet, frame, index), self.burst.hint(index));
        let flow = &mut self.flows.get(slot).ok_or(SlowReason::LookupMiss)?;
        let direction =
            self.router.direction(self.burst, index, arrival, flow, self.bindings).ok_or(SlowReason::LookupMiss)?;
        if !flow.is_ready(frame.time) || frame.timestamp() < flow.last {
            return Err(SlowReason::Timer);
        }

        // 2. Find the packet's state.
        let ct = steady_ct(flow, direction, packet).ok_or(SlowReason::StateChange)?;

        // 3. In a firewall, find its way out, and check that the flow has a cached accept for all that.
        let rule_hits = match &mut self.accepts {
            None => None,
            Some(accepts) => {
                let way = self.router.route(index, arrival, direction, self.bindings);
                let (ports, id) = (way.ok_or(SlowReason::NoCachedVerdict)?, flow.cached_verdicts[direction]);
                let hits = accepts.find(id, ct, ports, frame, || self.burst.plain_packet(index));
                Some(hits.ok_or(SlowReason::NoCachedVerdict)?)
            }
        };

        // 4. Track the connection, and put off its expiry. Nothing can fail after this.
        let timeout = match (is_tcp, &rule_hits) {
            (true, Some(_)) => self
                .tracker
                .track_tcp(flow, &Segment::ack(direction, self.burst.tcp_numbers(index), packet, frame.bytes)),
            (true, None) => Some(self.tracker.track_tcp_leniently(flow)),
            (false, _) => self.tracker.track_other(flow, packet),
        };
        flow.set_expiry(frame.time.saturating_add(timeout.ok_or(SlowReason::StateChange)?));

        // 5. Count the packet for its rules, the flow cache and its flow.
        rule_hits.into_iter().for_each(|hits| hits.add(1, frame.wire_len.into()));
        if self.detail != Detail::None {
            self.accesses.fill(index, self.detail, flow, FlowRef { slot, direction }, arrival);
        }
        flow.last = frame.timestamp();
        flow.count(direction, packet, 1, frame.wire_len);

        // 6. Set it aside if the inspector or the classifier needs a closer look.
        self.unlabelled |= u64::from(flow.sizes_wanted != 0) << (index % BURST);
        if let Some(inspector) = self.inspector.as_mut().filter(|_| is_tcp) {
            let (sender, numbers) =
                (Sender { slot, is_second: flow.is_from_second(direction) }, self.burst.tcp_numbers(index));
            self.uninspected |=
                u64::from(!inspector.take_steady(sender, numbers, packet.payload_len)) << (index % BURST);
        }
        Ok(())
    }
}
