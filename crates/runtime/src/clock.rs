//! Wall-clock time that never steps.

use std::time::Instant;

use flowcache_base::time::since_epoch;
use flowcache_packet::Nanos;

#[derive(Clone, Copy)]
pub struct Clock {
    started: Instant,
    at_start: Nanos,
}

impl Clock {
    pub fn new() -> Self {
        let at_start = since_epoch().as_nanos() as Nanos;
        Self { started: Instant::now(), at_start }
    }

    #[inline]
    pub fn now(&self) -> Nanos {
        self.at_start + self.started.elapsed().as_nanos() as Nanos
    }
}
