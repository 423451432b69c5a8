//! What goes into a run, and what comes out.

use std::sync::Arc;

use flowcache_classify::Classifier;
use flowcache_export::summary::{Summariser, Summary, Totals};
use flowcache_io::fragment_queue;

use super::control::Socket;
use super::export::Outputs;
use super::mode::Policy;
use super::monitoring::Service;
use super::rules::RulesetManager;
use super::snapshot::SnapshotWriter;

pub struct Plan {
    pub policy: Policy,
    pub engine: flowcache_engine::Settings,
    pub classifier: flowcache_classify::Settings,
    pub model: Option<Classifier>,
    /// Without rules, the run is a monitor.
    pub rules: Option<RulesetManager>,
    /// A core for each worker, or none to have them chosen.
    pub cores: Vec<usize>,
    pub snapshots: Arc<SnapshotWriter>,
    pub outputs: Outputs,
    pub control: Option<Socket>,
    pub services: Vec<Box<dyn Service>>,
    pub summariser: Summariser,
    /// How many frames of a replay pass before the timing starts.
    pub warm_up: u64,
}

impl Plan {
    /// How steering reassembles a firewall's fragments. A dry run passes every frame at once, so it holds none if they
    /// `are_sent` anywhere.
    pub fn fragment_queue(&self, are_sent: bool) -> Option<fragment_queue::Settings> {
        let flowcache_engine::Settings { firewall, tracker, keying, .. } = &self.engine;
        (self.rules.is_some() && !(firewall.dry_run && are_sent)).then(|| fragment_queue::Settings {
            memory: firewall.fragment_memory,
            keying: *keying,
            timeouts: tracker.timeouts.clone(),
            checksums: tracker.checksums,
        })
    }
}

pub struct Finished {
    pub summary: Summary,
    pub workers: Vec<Totals>,
    /// Not yet finished.
    pub services: Vec<Box<dyn Service>>,
    pub model: Option<Classifier>,
    /// These two are not yet committed.
    pub snapshots: Arc<SnapshotWriter>,
    pub outputs: Outputs,
    /// What went wrong without stopping the packets.
    pub failure: Option<anyhow::Error>,
}
