//! Revalidation: asking the rules again about flows that they accepted before, as every flow needs for a reload.
//!
//! While they still accept a flow, its record has nothing to learn. So it only gets a new cached verdict, its packet stays
//! on the fast path, and its other cache lines stay cold.
//!
//! A busy worker that revalidated all its flows at once would fall behind. So it first revalidates *ahead*, in the time
//! that it has to spare and while the old rules are still in force. Only a flow that both rulesets accept is changed.

use flowcache_base::cpu::bits;
use flowcache_conntrack::{Table, steady_ct};
use flowcache_packet::{Frame, Nanos, VerdictId};

use crate::burst::ParsedBurst;
use crate::firewall::{Firewall, with_connection};
use crate::rules::{FEW_REVALIDATIONS, NextRules, Rules};

/// A longer burst means that packets are queuing.
const SHORT_BURST: usize = 32;

impl Firewall {
    /// Says whether any of these plain packets may now take the fast path.
    #[inline(always)]
    pub(crate) fn revalidate(&mut self, table: &mut Table, burst: &ParsedBurst, frames: &[Frame], among: u64) -> bool {
        // A gateway's packets show the rules other addresses than they bear, so they take the slow path.
        self.gateway.is_none()
            && bits(among).fold(false, |any, index| {
                let flow = &table[burst.hint(index)];
                let was_accept = flow.cached_verdicts[flow.direction_from(burst.outline(index).flipped)].was_accept();
                any | (was_accept && self.replace_verdict(table, burst, &frames[index], index))
            })
    }

    /// Revalidates the flows of some plain packets that were just forwarded, if rules are waiting and there is time.
    #[inline(always)]
    pub(crate) fn revalidate_ahead(&mut self, table: &mut Table, burst: &ParsedBurst, frames: &[Frame], among: u64) {
        if self.next_rules.is_some() && frames.len() < SHORT_BURST {
            for index in bits(among) {
                let flow = &table[burst.hint(index)];
                let cached = flow.cached_verdicts[flow.direction_from(burst.outline(index).flipped)];
                if self.rules.evaluator.ids().has_issued(cached) {
                    self.replace_verdict(table, burst, &frames[index], index);
                }
            }
        }
    }

    /// A verdict that still holds is replaced by that of the next rules, and any other by that of the rules in force.
    /// Says whether the flow now has an accept for this packet.
    #[inline(never)]
    fn replace_verdict(&mut self, table: &mut Table, burst: &ParsedBurst, frame: &Frame, index: usize) -> bool {
        let (packet, slot) = (&burst.plain_packet(index), burst.hint(index));
        let flow = &table[slot];
        let Some(ct) =
            steady_ct(flow, flow.direction_from(packet.flipped), packet).filter(|_| flow.has_key(&packet.key))
        else {
            return false;
        };
        let (cached, ports) = (flow.cached_verdicts[ct.direction], [frame.in_port, self.out_port(frame)]);
        let holds = |rules: &mut Rules, id: VerdictId| {
            rules.evaluator.cached_accepts().find(id, ct, ports, frame, || *packet).is_some()
        };
        let is_ahead = holds(&mut self.rules, cached);
        let (mut info, evaluator) = (self.info(frame, packet, ct, None), &mut self.rules.evaluator);
        let (judge, in_force) = match &mut self.next_rules {
            Some(next) if is_ahead && evaluator.ids().has_issued(cached) => {
                next.revalidated += 1;
                (&mut next.rules.evaluator, Some(evaluator))
            }
            _ if is_ahead || !cached.was_accept() => return false,
            _ => (evaluator, None),
        };
        info.label = Self::label(judge, flow);
        if judge.reads_connections() {
            info = with_connection(info, table, slot, false);
        }
        let fresh = judge.revalidate(&info);
        if in_force.is_none_or(|evaluator| evaluator.honour(fresh, cached)) {
            table[slot].cached_verdicts[ct.direction] = fresh;
        }
        is_ahead || holds(&mut self.rules, fresh)
    }

    /// Takes a step towards filtering by `rules`, which it holds meanwhile. Once they are in force, it leaves the old ones
    /// in their place and returns true.
    pub(crate) fn reload(&mut self, rules: &mut Option<Box<Rules>>, table: &mut Table, now: Nanos) -> bool {
        if let Some(mut waiting) = rules.take_if(|_| self.gateway.is_none() && table.len() > FEW_REVALIDATIONS) {
            self.rules.evaluator.await_next(&mut waiting.evaluator);
            self.next_rules = Some(NextRules::new(waiting, now));
        }
        if let Some(next) = self.next_rules.take_if(|next| next.is_due(now)) {
            *rules = Some(next.rules);
        }
        rules.as_mut().map(|rules| self.swap_rules(rules, table)).is_some()
    }
}
