//! When workers are told of a change.

use std::sync::Arc;
use std::time::{Duration, Instant};

use flowcache_route::{Rib, Routes};

/// Every new generation makes each flow look its route up again, so a burst of routes is published ever more rarely.
const HOLDS: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(250)];

#[derive(Clone, Debug)]
pub struct Routing {
    /// A tap's MAC address, MTU and state are those of its port's interface here.
    pub routes: Arc<Routes>,
    /// What Linux has that flowcache does not model, each as a sentence. While there is any, Linux must forward everything.
    pub obstacles: Vec<String>,
}

/// Gives workers the `Rib`'s snapshots.
pub struct Publisher {
    publish: Box<dyn FnMut(Routing) + Send>,
    last: Option<Routing>,
    hold: Duration,
    held_until: Instant,
}

impl Publisher {
    pub fn new(publish: Box<dyn FnMut(Routing) + Send>) -> Self {
        Self { publish, last: None, hold: HOLDS[0], held_until: Instant::now() }
    }

    /// Whether workers were last told that there is no obstacle.
    pub fn has_cleared(&self) -> bool {
        self.last.as_ref().is_some_and(|last| last.obstacles.is_empty())
    }

    /// When the changes that are being held back should be offered again.
    pub fn due(&self, rib: &Rib) -> Option<Instant> {
        self.is_behind(rib).then_some(self.held_until)
    }

    fn is_behind(&self, rib: &Rib) -> bool {
        self.last.as_ref().is_none_or(|last| rib.is_newer_than(&last.routes))
    }

    pub fn offer(&mut self, rib: &mut Rib, obstacles: Vec<String>, is_urgent: bool) {
        let now = Instant::now();
        let is_due = self.is_behind(rib) && (is_urgent || now >= self.held_until);
        if is_due || self.last.as_ref().is_some_and(|last| last.obstacles != obstacles) {
            self.hold = if now > self.held_until + self.hold { HOLDS[0] } else { HOLDS[1].min(2 * self.hold) };
            self.held_until = now + self.hold;
            (self.publish)(self.last.insert(Routing { routes: rib.snapshot(), obstacles }).clone());
        }
    }

    /// Publishes at once, with the obstacles as they were, unless nothing has been published yet.
    pub fn update(&mut self, rib: &mut Rib) {
        if let Some(last) = &self.last {
            self.offer(rib, last.obstacles.clone(), true);
        }
    }
}
