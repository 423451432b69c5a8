//! The queues of the interim checks: the audits that may need one, and the answers.

use std::collections::VecDeque;

use flowcache_base::memory::touched;
use flowcache_packet::{Nanos, SECOND};

use crate::{Audit, Request};

const SILENCE: Nanos = SECOND;
/// How many audits one turn looks at. That is more than a burst of new flows draws.
pub const STEP: usize = 16;

/// What the caller of `Labeler::ask` keeps of each flow.
pub trait OpenFlows {
    fn audit(&mut self, token: u32) -> &mut Audit;
    fn sizes(&self, token: u32) -> Request;
}

pub struct Checks {
    /// Audited flows, with how many sizes they had and when to look at them again.
    pub watched: VecDeque<(u32, u8, Nanos)>,
    /// Answers that have yet to reach their audits.
    pub findings: VecDeque<(u32, Request, u16)>,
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
    pub fn has_work(&self, now: Nanos) -> bool {
        !self.findings.is_empty() || self.watched.front().is_some_and(|&(.., due)| due <= now)
    }
}
