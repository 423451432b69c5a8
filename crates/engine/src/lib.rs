//! One core's pipeline: a burst and a time in, outcomes and flow events out.
//!
//! [`Engine::process`] is a packet's whole way. It reads and looks up the burst together (`burst.rs`), and then takes the
//! packets in order. One that changes nothing but its flow's counts takes the fast path (`fast_path/`). Any other takes
//! the slow path (`slow_path.rs`), which would give the same result for every packet, or its shortcut (`shortcut/`). A
//! monitor is an engine without rules, and a gateway one that also routes and translates (`gateway/`, `routing/`).
//!
//! An engine owns one flow table, one flow cache and one class cache. It reads no clock and does no I/O, and shares only
//! the compiled rules and their rate limits. Its memory is fixed by [`Engine::new`]: when the queue of events is full, a
//! record is lost and counted. Only an engine that was built lossless, for a replay, allocates instead.

mod accesses;
mod accounts;
mod aging;
mod app_proto;
mod arrival;
mod burst;
mod counts;
mod defrag;
mod engine;
mod events;
mod fast_path;
mod firewall;
mod flows;
mod gateway;
mod inspector;
mod labels;
mod outbox;
mod record;
mod reject;
mod reporter;
mod revalidation;
mod router;
mod routing;
mod rules;
mod settings;
mod shortcut;
mod slow_path;
mod tally;
mod trace;
mod unseen;
mod vlan_sample;

pub use accounts::Accounts;
pub use aging::Budget;
pub use burst::{LOOKUPS, Lookups};
pub use counts::{Counts, GatewayCounts, SlowReason, Volume};
pub use engine::{Engine, MOST_ASKS};
pub use events::{FlowEvent, FlowState, LabelProgress};
pub use firewall::Firewall;
pub use gateway::Gateway;
pub use inspector::{Excerpt, Excerpts, Health, Kind};
pub use labels::{Classifier, ModelChange, label_histogram};
pub use outbox::Emitted;
pub use record::Record;
pub use rules::Rules;
pub use settings::{FLOWS, FRAGMENT_MEMORY, FirewallSettings, GatewaySettings, Router, Settings};
pub use trace::{Explanation, Trace};
