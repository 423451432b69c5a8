//! Interim checks, which give an audit an answer before its flow has ended.
//!
//! A flow that falls silent ends its audit only when it expires, which may take days, and such flows are often the
//! ones that differ. So after a second without a new size, the model is asked about the sizes so far. That answer
//! stands until there is a later one, and is the flow's label if it never goes on.

use flowcache_packet::Nanos;

use super::checks::{OpenFlows, STEP};
use super::{Labeler, Purpose};

impl Labeler {
    /// Does a bounded share of the interim checks. Call it after every burst, and when idle.
    #[inline]
    pub fn check_silent_flows(&mut self, flows: &mut impl OpenFlows, now: Nanos) {
        if self.checks.has_work(now) {
            self.take_findings(flows);
            self.start_checks(flows, now);
        }
    }

    fn take_findings(&mut self, flows: &mut dyn OpenFlows) {
        let Some(control) = &mut self.control else { return };
        for (token, request, class) in self.checks.findings.drain(..) {
            // The flow may have gone on meanwhile, or left its token to another.
            if control.owns(*flows.audit(token)) && flows.sizes(token) == request {
                control.settle(*flows.audit(token), Some(class));
                flows.audit(token).note_finding(request.sizes().len(), class);
            }
        }
    }

    fn start_checks(&mut self, flows: &mut dyn OpenFlows, now: Nanos) {
        for _ in 0..STEP {
            // Flows that need labels come first, so half of the room is left to them.
            let is_due = |&mut (.., due): &mut (_, _, Nanos)| due <= now && self.waiting.is_under_half_full();
            let Some((token, sizes, _)) = self.checks.watched.pop_front_if(is_due) else { break };
            if !self.owns(*flows.audit(token)) || !flows.audit(token).is_watched() {
                continue;
            }
            let (request, audit) = (flows.sizes(token), flows.audit(token));
            audit.set_watched(false);
            match request.sizes().len() {
                0 => {}
                shown if shown == usize::from(sizes) => self.infer(None, request, Purpose::InterimCheck(token)),
                shown => self.checks.watch(token, audit, shown, now),
            }
        }
    }
}
