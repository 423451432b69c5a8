//! A burst's way through the engine.
//!
//! The fast path goes first and takes all that it can, and the slow path then takes the rest in order. Each flow's packets
//! keep their order, and what the fast path does to one flow tells no other anything. So the results are those of taking
//! the packets one by one, except that a live gateway may let a flow's two directions cross, as they can on the way to it.
//! Only where a packet can change a set that the rules look in does none overtake another.

use flowcache_base::cpu::{Vectors, bits};
use flowcache_packet::{Frame, Outcome};

use super::Engine;
use crate::burst::all;
use crate::counts::SlowReason;
use crate::fast_path::Run;
use crate::firewall::Firewall;
use crate::shortcut::Shortcut;
use crate::slow_path::SlowPath;
use crate::tally::Tally;

impl Engine {
    /// Gives each frame of a burst its outcome. Bit `i` of the answer is set if frame `i` is to be forwarded now.
    pub fn process(&mut self, frames: &[Frame]) -> u64 {
        // 1. Parse the frames, and look their flows up.
        Vectors::with_best(
            self,
            #[inline(always)]
            |engine, vectors| engine.burst.prepare(frames, &engine.cache, &engine.flows, &mut engine.counts, vectors),
        );

        self.firewall.iter_mut().for_each(|firewall| firewall.rules.evaluator.begin_burst(frames));

        // 2. Set aside those that take neither path: another worker's, and those that are not IP and meet no rule.
        let gateway = self.firewall.as_mut().and_then(|firewall| firewall.gateway.as_mut());
        let foreign = gateway.map_or(0, |gateway| gateway.begin_burst(&self.burst, frames, &self.flows.table));
        bits(foreign).for_each(|index| self.counts.pass_on(&frames[index]));
        let (mut tally, burst) = (Tally::new(&self.burst, frames.len(), foreign), &self.burst);
        let mut waiting = tally.accepted & !if self.judges_non_ip() { 0 } else { burst.not_ip };
        self.accesses.begin(tally.accepted & !burst.flowless, self.cache.mode());
        self.rewrites.clear();

        // 3. Take the others by the two paths, as far as each that no later packet may overtake.
        let is_in_order = self.firewall.as_ref().is_some_and(|firewall| firewall.rules.evaluator.watches_sets());
        let barriers = if is_in_order { !self.burst.plain | self.burst.unknown } else { self.barriers() };
        while waiting != 0 {
            let mut stretch = waiting & (barriers & waiting ^ (barriers & waiting).wrapping_sub(1));
            let mut left = stretch & !self.take_fast(frames, stretch, is_in_order, &mut tally);
            if left != 0 {
                if std::mem::take(&mut self.is_fast_only) {
                    return 0;
                }
                if is_in_order {
                    (stretch, left) = (stretch & (left ^ (left - 1)), left & left.wrapping_neg());
                }
                self.take_slowly(frames, left, &mut tally);
            }
            self.burst.upcoming.step();
            tally.unseen.show(&mut self.flows, &self.burst, frames, u64::MAX);
            waiting ^= stretch;
        }

        // 4. Count them, and tell the flow cache.
        self.openers = tally.openers;
        self.counts.accepted += u64::from(tally.accepted.count_ones());
        self.counts.probe_hits += u64::from((tally.probe_hits & !self.openers).count_ones());
        let probed = self.accesses.finish(tally.fast, self.burst.uncached);
        self.burst.upcoming.step();
        self.cache.update(self.accesses.as_slice(), probed);
        self.burst.upcoming.finish();

        // 5. Get ready for new rules, if any are waiting.
        let Some(firewall) = &mut self.firewall else { return tally.forwarded };
        firewall.revalidate_ahead(&mut self.flows.table, &self.burst, frames, tally.fast);
        if firewall.settings.dry_run {
            self.rewrites.clear();
            return all(frames.len());
        }
        tally.forwarded
    }

    #[inline(always)]
    fn judges_non_ip(&self) -> bool {
        self.is_traced || self.firewall.as_ref().is_some_and(|firewall| firewall.judges_non_ip())
    }

    /// The packets that may change another flow than the lookup found for them: those that are not plain, such as fragments,
    /// and ICMP errors if the rules may mark the connections that those quote, or a gateway may end them.
    #[inline(always)]
    fn barriers(&self) -> u64 {
        let acts_on_quoted =
            |firewall: &Firewall| firewall.gateway.is_some() || firewall.rules.evaluator.reads_connections();
        let errors = if self.firewall.as_deref().is_some_and(acts_on_quoted) { self.burst.portless } else { 0 };
        !(self.burst.plain | self.burst.flowless) | errors
    }

    /// Says which of the frames the fast path has taken.
    #[inline(always)]
    fn take_fast(&mut self, frames: &[Frame], among: u64, is_in_order: bool, tally: &mut Tally) -> u64 {
        let Self { burst, accesses, flows, steady_tracker: tracker, firewall, .. } = self;
        let (mut among, reasons) =
            (if self.is_traced { 0 } else { among & burst.plain & !burst.unknown }, &mut tally.reasons);
        for is_last_try in [false, true] {
            let taken = Run { burst, frames, among, is_in_order, tracker, reasons }.forward(
                flows,
                firewall.as_deref_mut(),
                accesses,
            );
            (tally.fast, among) = (tally.fast | taken.all, among ^ taken.all);
            tally.unseen.segments |= taken.uninspected;
            tally.unseen.later_datagrams |= taken.all & !burst.tcp() & !burst.portless;
            tally.unseen.unlabelled |= taken.unlabelled & burst.with_payload();
            bits(taken.unlabelled & burst.with_payload()).for_each(|index| flows.prefetch_for_size(burst.hint(index)));
            // A verdict that can be revalidated, as after a reload, puts its packet back on the fast path.
            let lacks_verdict = |index: usize| u64::from(reasons[index] == SlowReason::NoCachedVerdict) << index;
            let Some(firewall) = firewall.as_deref_mut().filter(|_| !is_last_try && !self.is_fast_only) else { break };
            let stale = bits(among).fold(0, |mask, index| mask | lacks_verdict(index));
            if !firewall.revalidate(&mut flows.table, burst, frames, stale) {
                break;
            }
        }
        tally.fast
    }

    #[inline(never)]
    fn take_slowly(&mut self, frames: &[Frame], mut among: u64, tally: &mut Tally) {
        self.burst.prefetch_for_slow_path(among & self.burst.plain & !self.burst.unknown, &self.flows);
        let tests_labels = self.firewall.as_ref().is_some_and(|firewall| firewall.rules.evaluator.tests_labels());
        let has_shortcut = !self.is_traced && self.flows.accounts.is_none() && !tests_labels;
        while among != 0 {
            if has_shortcut {
                let Self { burst, tracker, accesses, counts, flows, firewall, .. } = self;
                among = Shortcut { burst, tracker, accesses, counts, tally }.take_first(
                    flows,
                    firewall.as_deref_mut(),
                    frames,
                    among,
                );
            }
            let Some(index) = bits(among).next() else { return };
            tally.unseen.show(&mut self.flows, &self.burst, frames, (1 << index) - 1);
            self.take_one_slowly(frames, index, tally);
            among &= among - 1;
        }
    }

    #[inline(always)]
    fn take_one_slowly(&mut self, frames: &[Frame], index: usize, tally: &mut Tally) {
        let Self { burst, accesses, flows, tracker, defrag, counts, .. } = self;
        let reason = match burst.plain >> index & 1 {
            _ if self.is_traced => SlowReason::Traced,
            0 => SlowReason::Unusual,
            _ => tally.reasons[index],
        };
        // In a replay, no `ct count` has a connection that aging has yet to reach.
        if flows.accounts.is_some() && flows.reporter.is_lossless {
            self.aging.finish(flows, frames[index].time);
        }
        let (arrival, opened) = (burst.arrival(frames, index), flows.opened);
        accesses.index = index;
        let mut slow_path = SlowPath { flows, tracker, firewall: self.firewall.as_deref_mut(), accesses, counts };
        let outcome = slow_path.process(arrival, |slow_path, fragment| defrag.add(slow_path, fragment));

        if let Some(Outcome::Forward { is_rewritten: true, .. }) = outcome {
            self.rewrites.extend(self.firewall.as_ref().map(|firewall| (index, *firewall.rules.evaluator.rewrite())));
        }
        tally.accepted ^= u64::from(!outcome.is_some_and(Outcome::is_accepted)) << index;
        if let Some(firewall) = self.firewall.as_deref_mut() {
            flows.accounts.iter_mut().for_each(|it| it.close(&flows.table, &mut firewall.rules.evaluator));
            let out_port = outcome.and_then(|outcome| firewall.way_out(outcome, arrival.frame.in_port));
            firewall.gateway.iter_mut().for_each(|gateway| gateway.note_outcome(index, out_port));
            tally.forwarded ^= u64::from(out_port.is_none()) << index;
        }
        if tally.probe_hits >> index & 1 == 1 && !accesses.went_to(arrival.hint) {
            tally.probe_hits ^= 1 << index;
        }
        tally.openers |= u64::from(flows.opened != opened) << index;
        counts.slow_path[reason as usize] += u64::from(!matches!(outcome, Some(Outcome::Worker(_))));
    }
}
