//! A compiled ruleset: chains of rules, and the order in which packets meet them.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use flowcache_packet::Verdict;

use crate::diagnostic::Diagnostic;
use crate::index::Index;
use crate::rule::{Expression, Limit, Reject, Step};
use crate::set::{Bounds, NamedSet, Set};
use crate::shared::Shared;

/// Only its limits, quotas and the states of its sets change once it is built. Copies share those, and their rules and
/// indexes.
#[derive(Clone, Default)]
pub struct Ruleset {
    pub(crate) chains: Vec<Chain>,
    pub(crate) sets: Vec<Set>,
    pub(crate) limits: Arc<[Limit]>,
    /// The next number of each `numgen inc`.
    pub(crate) sequences: Arc<[AtomicU32]>,
    /// By [`Route`], then by [`Traffic`].
    pub(crate) pipelines: [[Pipeline; 3]; 4],
    /// A gateway's base chains, for IPv4 and for IPv6, by [`Stage`].
    pub(crate) stages: [[Vec<BaseChain>; Stage::COUNT]; 2],
    /// What computed fields stand for.
    pub(crate) expressions: Arc<[Expression]>,
    /// What maps give, if not verdicts.
    pub(crate) data: Arc<[Box<[Bounds]>]>,
    pub(crate) uses: Uses,
    pub(crate) shared: Shared,
    pub(crate) left_to_linux: Vec<Diagnostic>,
    pub(crate) notes: Vec<Diagnostic>,
    pub(crate) host: Vec<IpAddr>,
    pub(crate) named_sets: Vec<NamedSet>,
    pub(crate) rules: Vec<RuleInfo>,
    pub(crate) counters: Vec<CounterInfo>,
    pub(crate) warnings: Vec<Diagnostic>,
    pub(crate) files: Vec<PathBuf>,
    pub(crate) log_prefixes: Vec<String>,
    pub(crate) ports: Vec<String>,
    /// The interfaces that its running chains may test, and that no port has.
    pub(crate) absent_interfaces: Vec<String>,
    /// The bytes that compiling was allowed, and those that it took.
    pub(crate) memory_limit: usize,
    pub(crate) memory_used: usize,
}

impl Ruleset {
    pub fn warnings(&self) -> &[Diagnostic] {
        &self.warnings
    }

    /// Every file that was read to compile it.
    pub fn files(&self) -> &[PathBuf] {
        &self.files
    }

    /// Whether any base chain runs. Without one, every packet is accepted.
    pub fn filters(&self) -> bool {
        self.rules.iter().any(|rule| rule.is_policy)
    }

    /// Rules and policies, by [`RuleId`]. Those of chains that were warned about are left out.
    pub fn rules(&self) -> &[RuleInfo] {
        &self.rules
    }

    /// The `counter` statements and the named counters in use, in the order of [`crate::Evaluator::counters`].
    pub fn counters(&self) -> &[CounterInfo] {
        &self.counters
    }

    /// Whether any verdict may depend on `ct label`.
    pub fn tests_labels(&self) -> bool {
        self.uses.labels
    }

    /// Whether a wire could not run it.
    pub fn needs_gateway(&self) -> bool {
        self.uses.gateway
    }

    /// Whether any rule that runs has a NAT statement.
    pub fn translates(&self) -> bool {
        self.uses.nat
    }

    /// Whether a change of routes outdates its cached verdicts.
    pub fn depends_on_routes(&self) -> bool {
        self.uses.routes || self.uses.packet_marks
    }

    /// Whether its rules read more of a connection than its state, direction and label, or set its mark.
    pub fn reads_connections(&self) -> bool {
        self.uses.connections
    }

    /// Why a gateway cannot run some rules. The packets that meet one are Linux's to forward.
    pub fn left_to_linux(&self) -> &[Diagnostic] {
        &self.left_to_linux
    }

    /// What loads, but works otherwise than its author may think.
    pub fn notes(&self) -> &[Diagnostic] {
        &self.notes
    }

    /// Whether the engine has to keep an [`crate::Account`] of each connection.
    pub fn needs_accounts(&self) -> bool {
        self.shared.needs_accounts
    }

    /// Where `ct count` counts, if these rules or earlier ones have it.
    #[inline]
    pub fn connection_counts(&self) -> Option<&Arc<crate::ConnectionCounts>> {
        self.shared.counts.as_ref()
    }

    /// How many stats an evaluator keeps: one [`Hits`] for each rule, then one for each counter.
    pub fn stat_count(&self) -> usize {
        self.rules.len() + self.counters.len()
    }

    /// The counters' hits, out of all the stats.
    pub fn counters_in(&self, stats: &[Hits]) -> Vec<Hits> {
        let counters = self.counters.iter().zip(&stats[self.rules.len()..]);
        counters.map(|(info, &own)| if info.counts_hits { stats[info.rule.0 as usize] } else { own }).collect()
    }
}

/// What the rules that run make use of.
#[derive(Clone, Copy, Default)]
pub struct Uses {
    pub labels: bool,
    pub connections: bool,
    /// They set them.
    pub packet_marks: bool,
    pub routes: bool,
    pub nat: bool,
    pub gateway: bool,
    /// Some base chain sees them.
    pub fragments: bool,
    /// A gateway has a test for them that it cannot make.
    pub leaves_fragments: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RuleId(pub u32);

#[derive(Clone, Debug)]
pub struct RuleInfo {
    pub file: String,
    pub line: u32,
    /// Family and name, such as `inet filter`.
    pub table: String,
    pub chain: String,
    /// As written, on one line, shortened if it is very long.
    pub text: String,
    pub comment: Option<String>,
    pub is_policy: bool,
}

#[derive(Clone, Debug)]
pub struct CounterInfo {
    /// `None` for a plain `counter` statement.
    pub name: Option<String>,
    /// The first rule that uses it.
    pub rule: RuleId,
    /// Whether it is the same as its rule's hits, and so has no step.
    pub(crate) counts_hits: bool,
}

/// Packets, and their bytes on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hits {
    pub packets: u64,
    pub bytes: u64,
}

impl Hits {
    #[inline(always)]
    pub fn add(&mut self, packets: u64, bytes: u64) {
        self.packets += packets;
        self.bytes += bytes;
    }
}

/// A verdict, with the rule that gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    pub verdict: Verdict,
    /// The rule or policy that decided. `None` if the packet met no chain.
    pub rule: Option<RuleId>,
    /// How a rejected packet is answered.
    pub reply: Option<Reject>,
}

#[derive(Clone, Default)]
pub struct Chain {
    /// The first rule's id. The others follow on.
    pub first_rule: u32,
    pub rules: Arc<[Box<[Step]>]>,
    /// Without one, every rule is tried in turn.
    pub index: Option<Arc<Index>>,
}

/// A base chain, as one kind of packet meets it.
#[derive(Clone, Copy, Debug)]
pub struct BaseChain {
    pub chain: u32,
    pub policy: Verdict,
    pub policy_rule: RuleId,
    pub sees_in: bool,
    pub sees_out: bool,
    /// Whether the interfaces that it sees are `lo`, whatever the packet's ports.
    pub is_loopback: bool,
    /// For an ingress or egress chain, the set of interfaces that it is attached to.
    pub devices: Option<u32>,
    /// It runs for each fragment, and not for their datagram.
    pub sees_fragments: bool,
}

/// The parts of a routed packet's walk, in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Ingress, and prerouting before connection tracking.
    Raw,
    BeforeDnat,
    /// The NAT chains of prerouting, for a connection's first packet.
    Dnat,
    AfterDnat,
    /// Forward, and postrouting before NAT.
    Forward,
    /// The NAT chains of postrouting, for a connection's first packet.
    Snat,
    /// The rest of postrouting, and egress.
    AfterSnat,
}

impl Stage {
    pub(crate) const COUNT: usize = Self::AfterSnat as usize + 1;
}

/// The base chains that one kind of packet meets, before connection tracking and after it.
#[derive(Clone, Default)]
pub struct Pipeline {
    pub raw: Vec<BaseChain>,
    pub filter: Vec<BaseChain>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Traffic {
    Ipv4,
    Ipv6,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Forwarded,
    ToHost,
    FromHost,
    WithinHost,
}
