//! `ip rule`: which tables a packet is looked up in.

use flowcache_packet::bits_of;
use ipnet::IpNet;

use crate::tables::Candidates;
use crate::trie::Trie;
use crate::{DropReason, LOCAL_TABLE, MAIN_TABLE, Tables};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RuleAction {
    Lookup(u32),
    /// To the first rule of this priority. If there is none, it does nothing.
    Goto(u32),
    #[default]
    Nop,
    Blackhole,
    Unreachable,
    Prohibit,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    pub priority: u32,
    pub is_inverted: bool,
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    /// Linux's index. No packet comes by link 0.
    pub in_link: Option<u32>,
    pub mark: u32,
    pub mark_mask: u32,
    pub action: RuleAction,
    pub suppress_prefixlength: Option<u32>,
    pub suppress_ifgroup: Option<u32>,
}

impl Rule {
    /// The rules that Linux starts with.
    pub fn defaults(is_ipv6: bool) -> Vec<Self> {
        let rule = |&(priority, table)| Self { priority, action: RuleAction::Lookup(table), ..Self::default() };
        [(0, LOCAL_TABLE), (32766, MAIN_TABLE), (32767, 253)][..if is_ipv6 { 2 } else { 3 }].iter().map(rule).collect()
    }
}

/// What rules and tables are asked about: Linux's `flowi`.
#[derive(Clone, Copy)]
pub(crate) struct Lookup {
    pub source: u128,
    pub destination: u128,
    pub is_ipv6: bool,
    pub in_link: u32,
    pub mark: u32,
    /// Whether next hops without a carrier count, whatever the sysctl says.
    pub ignores_carrier: bool,
}

pub(crate) enum Step {
    Lookup(Trie<Candidates>),
    Goto(usize),
    Nop,
    Fail(DropReason),
}

/// A rule with its prefixes as bits and masks, and its table or target found.
pub(crate) struct CompiledRule {
    pub rule: Rule,
    prefixes: [(u128, u128); 2],
    is_for_all: bool,
    pub step: Step,
}

impl CompiledRule {
    pub fn all(rules: &[Rule], tables: &Tables, is_ipv6: bool) -> Vec<Self> {
        let compile = |(index, rule): (usize, &Rule)| {
            let step = match rule.action {
                RuleAction::Lookup(table) => tables.trie(is_ipv6, table).cloned().map_or(Step::Nop, Step::Lookup),
                RuleAction::Goto(priority) => {
                    let target = rules.partition_point(|rule| rule.priority < priority);
                    let exists = target > index && rules.get(target).is_some_and(|rule| rule.priority == priority);
                    if exists { Step::Goto(target) } else { Step::Nop }
                }
                RuleAction::Nop => Step::Nop,
                RuleAction::Blackhole => Step::Fail(DropReason::Blackhole),
                RuleAction::Unreachable => Step::Fail(DropReason::NoRoute),
                RuleAction::Prohibit => Step::Fail(DropReason::Prohibit),
            };
            let bits = |net: Option<IpNet>| net.map_or((0, 0), |net| (bits_of(net.network()), bits_of(net.netmask())));
            let prefixes = [bits(rule.source), bits(rule.destination)];
            let is_for_all =
                prefixes == [(0, 0); 2] && rule.in_link.is_none() && rule.mark_mask == 0 && !rule.is_inverted;
            Self { rule: rule.clone(), prefixes, is_for_all, step }
        };
        rules.iter().enumerate().map(compile).collect()
    }

    #[inline(always)]
    pub fn matches(&self, lookup: &Lookup) -> bool {
        self.is_for_all || self.selects(lookup)
    }

    fn selects(&self, lookup: &Lookup) -> bool {
        let (rule, [source, destination]) = (&self.rule, &self.prefixes);
        let matches = lookup.source & source.1 == source.0
            && lookup.destination & destination.1 == destination.0
            && rule.in_link.is_none_or(|link| link == lookup.in_link)
            && (lookup.mark ^ rule.mark) & rule.mark_mask == 0;
        matches != rule.is_inverted
    }
}
