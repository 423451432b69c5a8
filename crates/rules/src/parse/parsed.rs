//! A ruleset as its commands leave it, before it is checked as a whole.

use std::collections::{BTreeSet, HashMap, VecDeque};

use flowcache_packet::Verdict;

use crate::diagnostic::{Problem, Span};
use crate::rule::{Expression, Field, Rate, SetStatement, Statement, Step, Type};
use crate::ruleset::Traffic;
use crate::set::{AllOptions, Bounds, Defaults, Elements};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    #[default]
    Ip,
    Ip6,
    Inet,
    Bridge,
    Arp,
    Netdev,
}

impl Family {
    const ALL: [Self; 6] = [Self::Ip, Self::Ip6, Self::Inet, Self::Bridge, Self::Arp, Self::Netdev];

    pub fn name(self) -> &'static str {
        ["ip", "ip6", "inet", "bridge", "arp", "netdev"][self as usize]
    }

    pub fn sees(self, traffic: Traffic) -> bool {
        matches!(
            (self, traffic),
            (Self::Bridge | Self::Netdev, _)
                | (Self::Ip | Self::Inet, Traffic::Ipv4)
                | (Self::Ip6 | Self::Inet, Traffic::Ipv6)
        )
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|family| family.name() == name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Prerouting,
    Input,
    Forward,
    Output,
    Postrouting,
    Ingress,
    Egress,
}

/// The kinds of named thing in a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Object {
    Chain,
    Set,
    Counter,
    Limit,
    Quota,
    /// One of which we keep only the name, such as a `ct helper`.
    Inert(&'static str),
}

impl Object {
    pub fn name(self) -> &'static str {
        match self {
            Self::Chain => "chain",
            Self::Set => "set",
            Self::Counter => "counter",
            Self::Limit => "limit",
            Self::Quota => "quota",
            Self::Inert(name) => name,
        }
    }
}

/// A name may be used before it is declared, within one `table` block.
#[derive(Clone, Copy)]
pub struct Name {
    pub id: u32,
    pub is_declared: bool,
}

pub struct Table<'a> {
    pub family: Family,
    pub name: &'a str,
    pub names: HashMap<(Object, &'a str), Name>,
    pub is_dormant: bool,
    pub is_deleted: bool,
}

/// Chains below this priority run before connection tracking. At it, a freshly loaded kernel tracks first.
pub const TRACKING_PRIORITY: i32 = -200;

#[derive(Clone, Copy)]
pub struct Base {
    pub hook: Hook,
    pub priority: i32,
    pub is_nat: bool,
    /// For an ingress or egress chain, the set of its interfaces.
    pub devices: Option<u32>,
    pub span: Span,
}

/// The things that Linux allows only under some base chains.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Restricted {
    Reject,
    Snat,
    /// `redirect` too.
    Dnat,
    Masquerade,
    /// `rt`, and `fib` with `oif`.
    WayOut,
    WayIn,
    /// `synproxy` and `meta sdif`.
    Routed,
    Socket,
    /// `tproxy` and `meta pkttype set`.
    Prerouting,
    Fib,
    Flowtable,
}

impl Restricted {
    pub const ALL: [Self; 11] = {
        use Restricted::*;
        [Reject, Snat, Dnat, Masquerade, WayOut, WayIn, Routed, Socket, Prerouting, Fib, Flowtable]
    };
}

/// What a rule makes use of, wherever in its steps.
#[derive(Default)]
pub struct Usage {
    pub fields: Vec<Field>,
    /// Each with the number of steps that come before its use.
    pub sets: Vec<(u32, usize)>,
    pub restricted: Vec<Restricted>,
    /// The first of its statements that may be an inexact listing of iptables', and the number of steps before it.
    pub doubtful: Option<(Span, usize)>,
    /// Its first change to something that connection tracking reads, and whether any is to an address or a port.
    pub tracked_edit: Option<Span>,
    pub edits_key: bool,
    /// A note on a match that only Linux's own connections can pass.
    pub never_ours: Option<Problem>,
    /// A `log` that Linux would give to another program than its own logger.
    pub diverted_log: Option<Span>,
}

#[derive(Default)]
pub struct Chain<'a> {
    pub table: usize,
    pub name: &'a str,
    pub base: Option<Base>,
    /// The set of its interfaces, which any of its declarations may add to.
    pub devices: Option<u32>,
    pub policy: Option<(Verdict, Span)>,
    pub rules: VecDeque<Rule<'a>>,
    pub is_deleted: bool,
}

#[derive(Default)]
pub struct Rule<'a> {
    pub span: Span,
    pub steps: Vec<Step>,
    pub usage: Usage,
    pub comment: Option<&'a str>,
    /// Whether it would make Linux track connections.
    pub needs_tracking: bool,
    /// Whether it tests IPv4's fragment offset or "more fragments" flag.
    pub reads_fragment_bits: bool,
    /// Why we cannot run it. Its steps are then incomplete.
    pub problem: Option<Problem>,
}

#[derive(Default)]
pub struct Set {
    /// `None` for a set written inside a rule.
    pub table: Option<usize>,
    pub key: Vec<Type>,
    pub is_map: bool,
    /// What a map gives. Empty for verdicts.
    pub data: Vec<Type>,
    pub has_intervals: bool,
    pub merges: bool,
    pub is_constant: bool,
    pub size: Option<u64>,
    pub is_meter: bool,
    pub defaults: Defaults,
    pub elements: Elements,
    pub options: AllOptions,
    /// The statements that change it, and whether a rule that we cannot read has another.
    pub changes: Vec<(SetStatement, Span)>,
    pub is_changed_unseen: bool,
    /// Why no rule that runs may use it.
    pub problem: Option<Problem>,
    pub is_deleted: bool,
}

/// Ids index these lists, and stay valid when something is deleted.
#[derive(Default)]
pub struct Parsed<'a> {
    pub tables: Vec<Table<'a>>,
    pub chains: Vec<Chain<'a>>,
    pub sets: Vec<Set>,
    pub counters: Vec<Option<&'a str>>,
    /// `None` until it is declared.
    pub limits: Vec<Option<Rate>>,
    pub expressions: Vec<Expression>,
    /// What the elements of maps give, each with its number.
    pub data: HashMap<Box<[Bounds]>, u32>,
    /// Each `quota` and `ct count`, with the state that it starts in.
    pub objects: Vec<(Statement, [u64; 2])>,
    pub log_prefixes: Vec<String>,
    /// How many `numgen inc` there are.
    pub sequences: u32,
    pub notes: Vec<Problem>,
    /// The first host name, if one stands where an address should.
    pub host_name: Option<Span>,
    /// Chains in the order in which they were given a hook.
    pub hooked: Vec<u32>,
    /// Names that no port has, each with the chain that uses it, or `None` for a named set.
    pub absent_interfaces: BTreeSet<(&'a str, Option<u32>)>,
}

impl<'a> Parsed<'a> {
    /// Finds a name in a table, or reserves it.
    pub fn name(&mut self, table: usize, object: Object, name: &'a str) -> &mut Name {
        self.tables[table].names.entry((object, name)).or_insert_with(|| {
            let id = match object {
                Object::Chain => push(&mut self.chains, Chain { table, name, ..Chain::default() }),
                Object::Set => push(&mut self.sets, Set { table: Some(table), ..Set::default() }),
                Object::Counter => push(&mut self.counters, Some(name)),
                Object::Limit => push(&mut self.limits, None),
                Object::Quota => push(&mut self.objects, (Statement::Quota { bytes: 0, is_over: false }, [0; 2])),
                Object::Inert(_) => 0,
            };
            Name { id, is_declared: false }
        })
    }
}

/// Appends an item and returns its id.
pub fn push<T>(list: &mut Vec<T>, item: T) -> u32 {
    list.push(item);
    list.len() as u32 - 1
}
