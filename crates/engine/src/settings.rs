//! How an engine is built.

use std::sync::Arc;

use flowcache_conntrack::{Owners, Ownership, Tracker};
use flowcache_packet::{Frame, Keying};
use flowcache_route::Routes;

/// The sizes that a table may have.
pub const FLOWS: std::ops::RangeInclusive<u64> = 16..=1_000_000_000;
/// The default for [`FirewallSettings::fragment_memory`].
pub const FRAGMENT_MEMORY: usize = 4 << 20;

#[derive(Clone)]
pub struct Settings {
    pub max_flows: u32,
    pub keying: Keying,
    pub tracker: Tracker,
    pub firewall: FirewallSettings,
    pub cache: flowcache_cache::Settings,
    pub seed: u64,
    /// Whether anyone takes the flow records.
    pub wants_records: bool,
    /// Whether to follow the health of TCP, and to copy the bytes that may name a server.
    pub inspects: bool,
    /// Whether to allocate rather than lose output, as a replay does.
    pub is_lossless: bool,
}

/// Tells which port a frame leaves by.
pub type Router = Arc<dyn Fn(&Frame) -> u8 + Send + Sync>;

#[derive(Clone, Default)]
pub struct FirewallSettings {
    /// Forward everything, and only record the verdicts.
    pub dry_run: bool,
    pub drops_non_ip: bool,
    /// Bytes for fragments that wait for the rest of their datagram.
    pub fragment_memory: usize,
    pub wants_traces: bool,
    /// Without it, a frame leaves by the other port of the wire.
    pub router: Option<Router>,
    pub gateway: Option<GatewaySettings>,
}

#[derive(Clone)]
pub struct GatewaySettings {
    pub routes: Arc<Routes>,
    /// `None` in a replay, which has one worker and no Linux, and leaves link headers as they are.
    pub owners: Option<Arc<Owners>>,
    pub worker: u8,
    pub leaves_all_to_linux: bool,
}

impl GatewaySettings {
    pub(crate) fn ownership(&self) -> Ownership {
        self.owners.clone().map_or(Ownership::Replay, |owners| Ownership::Shared(owners, self.worker))
    }
}
