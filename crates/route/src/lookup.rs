//! The lookup through rules and tables that every question starts with.

use crate::link::LOOPBACK;
use crate::policy::{Lookup, Step};
use crate::tables::{Candidates, key};
use crate::trie::Trie;
use crate::{DropReason, NextHop, RouteEntry, RouteKind, Routes, Rule, Via};

pub(crate) struct Found<'a> {
    pub route: &'a RouteEntry,
    /// The route's kind, unless its nexthop object is a blackhole.
    pub kind: RouteKind,
    pub hops: &'a [NextHop],
    length: u8,
}

impl Routes {
    #[inline(always)]
    pub(crate) fn lookup(&self, lookup: &Lookup) -> Result<Found<'_>, DropReason> {
        self.lookup_among(lookup, |_| true)
    }

    /// As if the tables had only the routes that fit.
    #[inline(always)]
    pub(crate) fn lookup_among(&self, lookup: &Lookup, fits: impl Fn(&Found) -> bool) -> Result<Found<'_>, DropReason> {
        let (rules, mut next) = (&self.rules[usize::from(lookup.is_ipv6)], 0);
        while let Some(compiled) = rules.get(next) {
            next += 1;
            match &compiled.step {
                _ if !compiled.matches(lookup) => {}
                Step::Nop => {}
                Step::Goto(target) => next = *target,
                Step::Fail(reason) => return Err(*reason),
                Step::Lookup(table) => {
                    let Some(found) = self.lookup_in(table, lookup, &fits) else { continue };
                    match found.kind {
                        RouteKind::Throw => {}
                        RouteKind::Blackhole => return Err(DropReason::Blackhole),
                        RouteKind::Unreachable => return Err(DropReason::Unreachable),
                        RouteKind::Prohibit => return Err(DropReason::Prohibit),
                        _ if self.is_suppressed(&compiled.rule, &found) => {}
                        _ => return Ok(found),
                    }
                }
            }
        }
        Err(DropReason::NoRoute)
    }

    #[inline(always)]
    pub(crate) fn lookup_local(&self, lookup: &Lookup) -> Option<Found<'_>> {
        self.lookup_in(&self.local_ipv4, lookup, |_| true)
    }

    #[inline(always)]
    fn is_suppressed(&self, rule: &Rule, found: &Found) -> bool {
        let group = || Some(self.link(found.hops.first()?.link)?.group);
        rule.suppress_prefixlength.is_some_and(|length| u32::from(found.length) <= length)
            || rule.suppress_ifgroup.is_some_and(|suppressed| group() == Some(suppressed))
    }

    /// The best route of the longest prefix that has one with a live next hop.
    #[inline(always)]
    fn lookup_in<'a>(
        &'a self,
        table: &'a Trie<Candidates>,
        lookup: &Lookup,
        fits: impl Fn(&Found) -> bool,
    ) -> Option<Found<'a>> {
        let mut limit = u8::MAX;
        loop {
            let (length, routes) = table.longest_match(key(lookup.destination, lookup.is_ipv6), limit)?;
            let found = match &routes[..] {
                [only] => self.if_usable(only, length, lookup).filter(&fits),
                _ => self.best_of(routes, length, lookup, &fits),
            };
            if found.is_some() {
                return found;
            }
            limit = length;
        }
    }

    #[inline(never)]
    fn best_of<'a>(
        &'a self,
        routes: &'a [RouteEntry],
        length: u8,
        lookup: &Lookup,
        fits: impl Fn(&Found) -> bool,
    ) -> Option<Found<'a>> {
        let mut usable = routes.iter().filter_map(|route| self.if_usable(route, length, lookup)).filter(fits);
        let first = usable.next()?;
        // Among equal metrics, IPv6 goes by router preference, and then prefers the link that the packet came by.
        let turns_back =
            |hop: &NextHop| hop.link == lookup.in_link && hop.link != LOOPBACK && self.is_alive(hop, lookup);
        let score = |found: &Found| (found.route.preference, found.hops.iter().any(turns_back));
        let metric = first.route.metric;
        let equals = usable.take_while(|found| lookup.is_ipv6 && found.route.metric == metric);
        Some(equals.fold(first, |best, next| if score(&next) > score(&best) { next } else { best }))
    }

    #[inline(always)]
    fn if_usable<'a>(&'a self, route: &'a RouteEntry, length: u8, lookup: &Lookup) -> Option<Found<'a>> {
        let (kind, hops) = match &route.via {
            Via::Hops(hops) => (route.kind, hops),
            Via::Object(id) => {
                let hops = self.nexthops.get(id)?;
                (if hops.is_empty() { RouteKind::Blackhole } else { route.kind }, hops)
            }
        };
        let is_usable = match &hops[..] {
            _ if kind != RouteKind::Unicast => true,
            [only] => self.is_alive(only, lookup),
            _ => hops.iter().any(|hop| self.is_alive(hop, lookup)),
        };
        is_usable.then_some(Found { route, kind, hops, length })
    }

    #[inline(always)]
    fn is_alive(&self, hop: &NextHop, lookup: &Lookup) -> bool {
        let Some(link) = self.link(hop.link).filter(|link| link.is_up && !hop.is_dead) else { return false };
        link.has_carrier
            || lookup.ignores_carrier
            || !link.settings.ignore_routes_with_linkdown[usize::from(lookup.is_ipv6)]
    }

    /// One of the live next hops, by weight. A pair of addresses always gets the same one, even after a restart.
    #[inline(always)]
    pub(crate) fn choose<'a>(&self, hops: &'a [NextHop], lookup: &Lookup) -> Option<&'a NextHop> {
        if let [only] = hops { Some(only) } else { self.choose_by_hash(hops, lookup) }
    }

    fn choose_by_hash<'a>(&self, hops: &'a [NextHop], lookup: &Lookup) -> Option<&'a NextHop> {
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
