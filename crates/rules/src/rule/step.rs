//! A rule is a list of steps: its matches, then its statements.

use flowcache_packet::Verdict;

use super::expression::Expression;
use super::field::{Field, Layer, Meta, Selector, SetKey};
use super::nat::{Pool, Translation};
use super::stateful::Stateful;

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
    /// Stands for the rest of a rule that a gateway cannot run.
    LeaveToLinux,
    /// What an element of a map gives in place of a verdict: an index into the ruleset's data.
    Data(u32),
}

/// The answer to a rejected packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reject {
    TcpReset,
    /// Destination unreachable, with the code for the packet's family.
    Icmp {
        v4_code: u8,
        v6_code: u8,
    },
}

/// A match with no side effect.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Test {
    Range { selector: Selector, low: u128, high: u128, is_negated: bool },
    Member { key: SetKey, set: u32, is_negated: bool },
}

impl Test {
    /// Stands for one that only Linux can make.
    pub const ALWAYS: Self = Self::Range {
        selector: Selector { field: Field::Meta(Meta::Constant(Some(0))), mask: 0 },
        low: 0,
        high: 0,
        is_negated: false,
    };

    pub fn selectors(&self) -> &[Selector] {
        match self {
            Self::Range { selector, .. } => std::slice::from_ref(selector),
            Self::Member { key, .. } => key,
        }
    }
}

/// What a statement can set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Mark,
    CtMark,
    Priority,
    Header {
        layer: Layer,
        offset: u16,
        bits: u8,
    },
    /// The offset and the length are in bytes. The maximum segment size is only ever lowered.
    TcpOption {
        kind: u8,
        offset: u8,
        len: u8,
    },
}

/// The numbers index the ruleset's lists.
#[derive(Clone, Debug)]
pub enum Step {
    Test(Test),
    Limit(u32),
    Count(u32),
    Log(u32),
    NoTrack,
    Stateful(Box<Stateful>),
    Assign(Target, Box<Expression>),
    /// Overwrites a TCP option of this kind with padding.
    StripOption(u8),
    /// It accepts the packet too.
    Translate(Box<Translation>),
    /// A verdict map. A miss ends the rule.
    Map {
        key: SetKey,
        set: u32,
    },
    Act(Action),
}

impl Step {
    /// Whether a packet can fail it, and so leave the rule unmatched.
    pub fn can_fail(&self) -> bool {
        match self {
            Self::Count(_) | Self::Log(_) | Self::NoTrack | Self::Act(_) => false,
            Self::Translate(to) => {
                [&to.addresses, &to.ports].into_iter().flatten().any(|pool| !matches!(pool, Pool::Range(..)))
            }
            _ => true,
        }
    }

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
