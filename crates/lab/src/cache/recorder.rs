//! The flow cache's view of some traffic, for the lab.

use flowcache_cache::Access;
use flowcache_conntrack::{Timeouts, Tracker};
use flowcache_engine::{Budget, Engine, Settings};
use flowcache_packet::{Frame, Keying};

/// A monitor that hands out its cache accesses: the very ones that a replay with the same seed makes.
pub struct Recorder {
    engine: Engine,
}

impl Recorder {
    pub fn new(seed: u64, max_flows: u32) -> anyhow::Result<Self> {
        let settings = Settings {
            max_flows,
            keying: Keying::default(),
            tracker: Tracker { timeouts: Timeouts::default(), pickup: true, checksums: false },
            cache: flowcache_cache::Settings { policy: "none".into(), ..Default::default() },
            firewall: Default::default(),
            seed,
            wants_records: false,
            is_lossless: true,
        };
        let mut engine = Engine::new(&settings, None, None)?;
        engine.record_accesses();
        Ok(Self { engine })
    }

    /// The accesses of a burst of up to 64 frames, whose times must not go backwards.
    pub fn record(&mut self, frames: &[Frame]) -> &[Access] {
        self.engine.process(frames);
        self.engine.housekeeping(frames.last().map_or(0, |frame| frame.time), Budget::Ample);
        self.engine.accesses()
    }
}
