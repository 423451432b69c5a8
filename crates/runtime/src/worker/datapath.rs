//! An engine with its queues to the model and to the export thread. A command sees this, and no more of its worker.

use flowcache_engine::{Budget, Engine};
use flowcache_packet::Nanos;

use super::stats::PollStats;
use crate::export::Producer;
use crate::inference::ModelQueue;

pub struct Datapath {
    pub engine: Engine,
    pub model: Option<ModelQueue>,
    pub ring: Producer,
    pub stats: PollStats,
    /// The engine's time.
    pub now: Nanos,
}

impl Datapath {
    /// Ages flows, exchanges labels with the model, and exports what has happened.
    #[inline]
    pub fn housekeeping(&mut self, budget: Budget) {
        self.engine.housekeeping(self.now, if self.ring.is_crowded() { Budget::None } else { budget });
        if let Some(model) = &mut self.model {
            model.exchange(&mut self.engine, self.stats.packets, budget);
        }
        self.export();
        self.ring.flush_if_due(self.now);
    }

    /// Moves the engine's excerpts, flow events, traces and log entries into the ring.
    #[inline]
    pub fn export(&mut self) {
        if let Some(excerpts) = self.engine.excerpts().filter(|excerpts| !excerpts.is_empty()) {
            excerpts.iter().for_each(|(excerpt, bytes)| self.ring.push_excerpt(excerpt, bytes));
            excerpts.clear();
        }
        self.ring.push(self.engine.events().as_slice());
        if let Some(firewall) = self.engine.firewall() {
            firewall.take_traces().for_each(|trace| self.ring.push_trace(trace));
            while let Some(event) = firewall.rules.evaluator.next_log() {
                self.ring.push_log(event, firewall.rules.evaluator.ruleset());
            }
        }
    }

    /// Ends and exports every open flow.
    pub fn shut_down(&mut self) {
        self.ring.begin_closing();
        let mut is_done = false;
        while !is_done {
            is_done = !self.engine.shut_down_some(self.now);
            match &mut self.model {
                Some(model) if is_done => model.await_all(&mut self.engine),
                Some(model) => model.make_room(&mut self.engine),
                None => {}
            }
            self.export();
        }
        self.ring.flush();
    }
}
