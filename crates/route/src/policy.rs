//! `ip rule`, and the lookup through rules and tables that every question starts with.

use ipnet::IpNet;

use crate::tables::{Candidates, key};
use crate::trie::Trie;
use crate::{DropReason, LOCAL_TABLE, MAIN_TABLE, NextHop, RouteEntry, RouteKind, Routes, Tables, Via, to_bits};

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

pub(crate) struct Found<'a> {
    pub route: &'a RouteEntry,
    /// The route's kind, unless its nexthop object is a blackhole.
    pub kind: RouteKind,
    pub hops: &'a [NextHop],
    length: u8,
}

enum Step {
    Lookup(Trie<Candidates>),
    Goto(usize),
    Nop,
    Fail(DropReason),
}

/// A rule with its prefixes as bits and masks, and its table or target found.
pub(crate) struct CompiledRule {
    rule: Rule,
    prefixes: [(u128, u128); 2],
    step: Step,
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
            let bits = |net: Option<IpNet>| net.map_or((0, 0), |net| (to_bits(net.network()), to_bits(net.netmask())));
            Self { rule: rule.clone(), prefixes: [bits(rule.source), bits(rule.destination)], step }
        };
        rules.iter().enumerate().map(compile).collect()
    }

    fn matches(&self, lookup: &Lookup) -> bool {
        let (rule, [source, destination]) = (&self.rule, &self.prefixes);
        let matches = lookup.source & source.1 == source.0
            && lookup.destination & destination.1 == destination.0
            && rule.in_link.is_none_or(|link| link == lookup.in_link)
            && (lookup.mark ^ rule.mark) & rule.mark_mask == 0;
        matches != rule.is_inverted
    }
}

impl Routes {
    pub(crate) fn lookup(&self, lookup: &Lookup) -> Result<Found<'_>, DropReason> {
        let (rules, mut next) = (&self.rules[usize::from(lookup.is_ipv6)], 0);
        while let Some(compiled) = rules.get(next) {
            next += 1;
            match &compiled.step {
                _ if !compiled.matches(lookup) => {}
                Step::Nop => {}
                Step::Goto(target) => next = *target,
                Step::Fail(reason) => return Err(*reason),
                Step::Lookup(table) => {
                    let Some(found) = self.lookup_in(table, lookup) else { continue };
                    let result = match found.kind {
                        RouteKind::Throw => continue,
                        RouteKind::Blackhole => Err(DropReason::Blackhole),
                        RouteKind::Unreachable => Err(DropReason::Unreachable),
                        RouteKind::Prohibit => Err(DropReason::Prohibit),
                        _ => Ok(()),
                    };
                    // IPv4 does not suppress a route that refuses.
                    if (result.is_err() && !lookup.is_ipv6) || !self.is_suppressed(&compiled.rule, &found) {
                        return result.map(|()| found);
                    }
                }
            }
        }
        Err(DropReason::NoRoute)
    }

    fn is_suppressed(&self, rule: &Rule, found: &Found) -> bool {
        let group = || Some(self.link(found.hops.first()?.link)?.group);
        rule.suppress_prefixlength.is_some_and(|length| u32::from(found.length) <= length)
            || rule.suppress_ifgroup.is_some_and(|suppressed| group() == Some(suppressed))
    }

    /// The best route of the longest prefix that has one with a live next hop.
    pub(crate) fn lookup_in<'a>(&'a self, table: &'a Trie<Candidates>, lookup: &Lookup) -> Option<Found<'a>> {
        let mut limit = u8::MAX;
        loop {
            let (length, routes) = table.longest_match(key(lookup.destination, lookup.is_ipv6), limit)?;
            let mut best: Option<Found> = None;
            for route in routes.iter() {
                match &best {
                    Some(best) if best.route.metric < route.metric => break,
                    Some(best) if best.route.preference >= route.preference => {}
                    _ => best = self.if_usable(route, length, lookup).or(best),
                }
            }
            if best.is_some() {
                return best;
            }
            limit = length;
        }
    }

    fn if_usable<'a>(&'a self, route: &'a RouteEntry, length: u8, lookup: &Lookup) -> Option<Found<'a>> {
        let (kind, hops) = match &route.via {
            Via::Hops(hops) => (route.kind, hops),
            Via::Object(id) => {
                let hops = self.nexthops.get(id)?;
                (if hops.is_empty() { RouteKind::Blackhole } else { route.kind }, hops)
            }
        };
        let is_usable = kind != RouteKind::Unicast || hops.iter().any(|hop| self.is_alive(hop, lookup));
        is_usable.then_some(Found { route, kind, hops, length })
    }

    fn is_alive(&self, hop: &NextHop, lookup: &Lookup) -> bool {
        let Some(link) = self.link(hop.link).filter(|link| link.is_up && !hop.is_dead) else { return false };
        link.has_carrier
            || lookup.ignores_carrier
            || !link.settings.ignore_routes_with_linkdown[usize::from(lookup.is_ipv6)]
    }

    /// One of the live next hops, by weight. A pair of addresses always gets the same one, even after a restart.
    pub(crate) fn choose<'a>(&self, hops: &'a [NextHop], lookup: &Lookup) -> Option<&'a NextHop> {
        if let [only] = hops {
            return Some(only);
        }
        let mix = |hash: u64, word: u64| {
            let product = u128::from(hash ^ word) * 0x9e37_79b9_7f4a_7c15;
            product as u64 ^ (product >> 64) as u64
        };
        let words = [lookup.source >> 64, lookup.source, lookup.destination >> 64, lookup.destination, 0];
        let hash = words.into_iter().fold(1, |hash, word| mix(hash, word as u64));
        let mut alive = hops.iter().filter(|hop| self.is_alive(hop, lookup));
        let total: u64 = alive.clone().map(|hop| u64::from(hop.weight)).sum();
        let (point, mut bound) = (((u128::from(hash) * u128::from(total)) >> 64) as u64, 0);
        alive.find(|hop| {
            bound += u64::from(hop.weight);
            point < bound
        })
    }
}
