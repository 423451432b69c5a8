//! Interim checks, which give an audit an answer before its flow has ended.
//!
//! A flow that falls silent ends its audit only when it expires, which may take days, and such flows are often the
//! ones that differ. So after a second without a new size, the model is asked about the sizes so far. That answer
//! stands until there is a later one, and is the flow's label if it never goes on.

use std::collections::VecDeque;

use flowcache_base::memory::touched;
use flowcache_packet::{Nanos, SECOND};

use super::{Labeler, Purpose};
use crate::{Audit, Request};

const SILENCE: Nanos = SECOND;
/// How many audits one turn looks at. That is more than a burst of new flows draws.
const STEP: usize = 16;

/// What the caller of [`Labeler::ask`] keeps of each flow.
pub trait OpenFlows {
    fn audit(&mut self, token: u32) -> &mut Audit;
    fn sizes(&self, token: u32) -> Request;
}

pub struct Checks {
    /// Audited flows, with how many sizes they had and when to look at them again.
    watched: VecDeque<(u32, u8, Nanos)>,
    /// Answers that have yet to reach their audits.
    findings: VecDeque<(u32, Request, u16)>,
}

impl Checks {
    /// For a labeler at which `capacity` flows may wait.
    pub fn new(capacity: usize) -> Self {
        Self { watched: touched(4 * capacity).into(), findings: touched(capacity.min(64 * STEP)).into() }
    }

    /// Has a flow checked if it stays at so many sizes. Without room, its audit waits for the flow's end.
    #[inline]
    pub fn watch(&mut self, token: u32, audit: &mut Audit, sizes: usize, now: Nanos) {
        if !audit.is_watched() && self.watched.len() < self.watched.capacity() {
            audit.set_watched(true);
            self.watched.push_back((token, sizes as u8, now.saturating_add(SILENCE)));
        }
    }

    pub fn found(&mut self, token: u32, request: Request, class: u16) {
        if self.findings.len() < self.findings.capacity() {
            self.findings.push_back((token, request, class));
        }
    }

    #[inline]
    fn has_work(&self, now: Nanos) -> bool {
        !self.findings.is_empty() || self.watched.front().is_some_and(|&(.., due)| due <= now)
    }
}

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
