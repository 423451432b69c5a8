//! The settings of a replay.

use std::path::PathBuf;
use std::sync::Arc;

use flowcache_packet::{Frame, Keying, Nanos};

use crate::fragment_queue;

/// Tells which port a frame came in on.
pub type InPortOf = Arc<dyn Fn(&Frame) -> u8 + Send + Sync>;

/// Tells whether a frame is to be played.
pub type Chooser = Arc<dyn Fn(&Frame) -> bool + Send + Sync>;

#[derive(Clone)]
pub struct Options {
    /// Captures, folders of them, or `-`.
    pub files: Vec<PathBuf>,
    /// How many times to play the input. Each pass starts just after the last one ended.
    pub loops: u64,
    pub workers: usize,
    /// Keys the steering hash.
    pub seed: u64,
    /// Without it, every frame comes in on port 0.
    pub sides: Option<InPortOf>,
    pub filter: Option<Chooser>,
    /// Decodes everything before [`open`] returns.
    pub preload: bool,
    /// As the engines have it, so that frames are steered by the flow that those will find.
    pub keying: Keying,
    /// Leaves out a frame that repeats one at most this much earlier.
    pub dedup: Option<Nanos>,
    /// For a firewall, whose fragmented ICMP errors are steered whole.
    pub fragments: Option<fragment_queue::Settings>,
}

impl Default for Options {
    fn default() -> Self {
        let (files, keying) = Default::default();
        Self {
            files,
            loops: 1,
            workers: 1,
            seed: 0,
            sides: None,
            filter: None,
            preload: false,
            keying,
            dedup: None,
            fragments: None,
        }
    }
}
