//! What a judge runs: chains of rules, each a list of steps.

use std::net::IpAddr;
use std::sync::Arc;

use flowcache_packet::Verdict;

use super::field::{Field, Selector};
use super::index::Index;
use super::limit::Limit;
use super::set::Set;
use super::{Reject, RuleId};

/// Linux's bound on nested chains, the base chain included.
pub const MAX_CHAIN_DEPTH: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Action {
    Continue,
    Return,
    Jump(u32),
    Goto(u32),
    /// Accept or drop.
    Decide(Verdict),
    Reject(Reject),
}

/// The fields of a set's key. There are several in a concatenation.
pub type SetKey = Box<[Selector]>;

/// A match with no side effect.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Test {
    Range { selector: Selector, low: u128, high: u128, is_negated: bool },
    Member { key: SetKey, set: u32, is_negated: bool },
}

impl Test {
    pub fn equals(field: Field, value: u128) -> Self {
        Self::Range { selector: field.into(), low: value, high: value, is_negated: false }
    }

    pub fn selectors(&self) -> &[Selector] {
        match self {
            Self::Range { selector, .. } => std::slice::from_ref(selector),
            Self::Member { key, .. } => key,
        }
    }
}

/// The numbers index the program's lists.
#[derive(Clone, Debug)]
pub enum Step {
    Test(Test),
    Limit(u32),
    Count(u32),
    Log(u32),
    NoTrack,
    /// Lowers TCP's maximum segment size to this.
    ClampMss(u16),
    /// A verdict map. A miss ends the rule.
    Map {
        key: SetKey,
        set: u32,
    },
    Act(Action),
}

impl Step {
    /// The set that it looks in, if any.
    pub fn set(&self) -> Option<u32> {
        match *self {
            Self::Test(Test::Member { set, .. }) | Self::Map { set, .. } => Some(set),
            _ => None,
        }
    }

    pub fn selectors(&self) -> &[Selector] {
        match self {
            Self::Test(test) => test.selectors(),
            Self::Map { key, .. } => key,
            _ => &[],
        }
    }
}

#[derive(Clone, Default)]
pub struct Chain {
    /// The first rule's id. The others follow on.
    pub first_rule: u32,
    pub rules: Arc<[Box<[Step]>]>,
    /// Without one, every rule is tried in turn.
    pub index: Option<Arc<Index>>,
}

/// A base chain's place on a packet's way.
#[derive(Clone, Copy, Debug)]
pub struct Stage {
    pub chain: u32,
    pub policy: Verdict,
    pub policy_rule: RuleId,
    pub sees_in: bool,
    pub sees_out: bool,
    /// Whether the interfaces that it sees are `lo`, whatever the packet's sides.
    pub is_loopback: bool,
}

/// The base chains that one kind of packet meets, before connection tracking and after it.
#[derive(Clone, Default)]
pub struct Way {
    pub early: Vec<Stage>,
    pub late: Vec<Stage>,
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

/// Copies share their rules, indexes, sets and limits.
#[derive(Clone)]
pub struct Program {
    pub chains: Vec<Chain>,
    pub sets: Vec<Set>,
    pub limits: Arc<[Limit]>,
    /// By [`Route`], then by [`Traffic`].
    pub ways: [[Way; 3]; 4],
    pub host: Vec<IpAddr>,
}
