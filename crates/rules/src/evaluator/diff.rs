//! Compares two rulesets, to find the packets that a reload may treat differently.
//!
//! The rules that stay are paired off in order, and so are the chains that they lead to and the counters that they
//! add to. A packet outside the resulting area matches no rule that came or went, and no set element that did. So its
//! walk through the new rules is its old walk under new numbers, and two such packets that shared a cached verdict
//! still do.

use std::collections::HashMap;
use std::mem::discriminant;
use std::rc::Rc;

use crate::index::Area;
use crate::rule::{Action, Field, Selector, Step, Test};
use crate::ruleset::{BaseChain, Ruleset};
use crate::set::{Bounds, Set};

type Rule = Box<[Step]>;

/// How many changed set elements a comparison looks at, over all its rules. More would cover most addresses anyway.
const MOST_CHANGES: usize = 1 << 17;
/// How often it reads each rule and element, on average. Many old chains or sets can be paired with one large new one.
const MOST_READINGS: usize = 4;

/// Covers the chains after connection tracking. `None` if the change is too large to describe.
pub fn affected_area(old: &Ruleset, new: &Ruleset) -> Option<Area> {
    let (chains, counters, sets, unread, area) = Default::default();
    let (changes_left, items_left) = (MOST_CHANGES, MOST_READINGS * (items(old) + items(new)));
    let mut comparison = Comparison { old, new, chains, counters, sets, unread, area, changes_left, items_left };
    let mut pipelines = old.pipelines.as_flattened().iter().zip(new.pipelines.as_flattened());
    (old.host == new.host && pipelines.all(|(old, new)| comparison.pairs_bases(&old.filter, &new.filter)))
        .then_some(())?;
    while let Some((before, after)) = comparison.unread.pop() {
        comparison.chain(&old.chains[before as usize].rules, &new.chains[after as usize].rules)?;
    }
    Some(comparison.area)
}

struct Comparison<'a> {
    old: &'a Ruleset,
    new: &'a Ruleset,
    /// From old numbers to new. With two partners, one old cached verdict could stand for two new ones.
    chains: HashMap<u32, u32>,
    counters: HashMap<u32, u32>,
    /// The keys at which two sets differ, unless those are too many.
    sets: HashMap<(u32, u32), Option<Rc<[Bounds]>>>,
    /// Pairs of chains that have yet to be compared.
    unread: Vec<(u32, u32)>,
    area: Area,
    changes_left: usize,
    items_left: usize,
}

impl Comparison<'_> {
    fn pairs_bases(&mut self, old: &[BaseChain], new: &[BaseChain]) -> bool {
        let setting = |base: &BaseChain| (base.policy, base.sees_in, base.sees_out, base.is_loopback);
        let mut pairs = old.iter().zip(new);
        let devices = |rules: &Ruleset, base: &BaseChain| base.devices.map(|set| rules.sets[set as usize].clone());
        old.len() == new.len()
            && pairs.all(|(a, b)| {
                setting(a) == setting(b)
                    && devices(self.old, a) == devices(self.new, b)
                    && self.pairs_chains(a.chain, b.chain)
            })
    }

    fn pairs_chains(&mut self, old: u32, new: u32) -> bool {
        let first_meeting = || {
            self.unread.push((old, new));
            new
        };
        *self.chains.entry(old).or_insert_with(first_meeting) == new
    }

    fn pairs_actions(&mut self, old: Action, new: Action) -> bool {
        match (old, new) {
            (Action::Jump(old), Action::Jump(new)) | (Action::Goto(old), Action::Goto(new)) => {
                self.pairs_chains(old, new)
            }
            _ => old == new,
        }
    }

    fn chain(&mut self, mut old: &[Rule], mut new: &[Rule]) -> Option<()> {
        self.spend(old.len() + new.len())?;
        loop {
            let (gone, come) = next_pair(old, new).unwrap_or_else(|| common_end(old, new));
            self.replace(&old[..gone], &new[..come])?;
            let (Some(before), Some(after)) = (old.get(gone), new.get(come)) else { return Some(()) };
            self.rule(before, after)?;
            (old, new) = (&old[gone + 1..], &new[come + 1..]);
        }
    }

    fn replace(&mut self, gone: &[Rule], come: &[Rule]) -> Option<()> {
        gone.iter().try_for_each(|rule| self.unpaired(rule, &self.old.sets))?;
        come.iter().try_for_each(|rule| self.unpaired(rule, &self.new.sets))
    }

    /// Adds the packets that a rule matches. Its regions alone would leave out what a long list of addresses says.
    fn unpaired(&mut self, rule: &[Step], sets: &[Set]) -> Option<()> {
        let list = first_tests(rule).iter().find_map(|step| match (step, step.selectors()) {
            (&Step::Test(Test::Member { set, is_negated: false, .. }), &[selector])
                if matches!(selector.field, Field::Address { .. }) =>
            {
                Some((selector, sets[set as usize].few_ranges(self.changes_left)?))
            }
            _ => None,
        });
        self.add(first_tests(rule), sets, list.as_ref().map(|(selector, ranges)| (*selector, &ranges[..])))
    }

    /// For two rules that are alike.
    fn rule(&mut self, old: &Rule, new: &Rule) -> Option<()> {
        for steps in old.iter().zip(new) {
            let is_paired = match steps {
                (&Step::Count(old), &Step::Count(new)) => *self.counters.entry(old).or_insert(new) == new,
                (&Step::Act(old), &Step::Act(new)) => self.pairs_actions(old, new),
                _ => true,
            };
            if !is_paired {
                return self.replace(std::slice::from_ref(old), std::slice::from_ref(new));
            }
            if let Some(sets) = steps.0.set().zip(steps.1.set()) {
                self.lookup(new, steps.1.selectors(), sets)?;
            }
        }
        Some(())
    }

    /// Adds the packets that get another answer from one of the rule's sets.
    fn lookup(&mut self, rule: &[Step], key: &[Selector], (old, new): (u32, u32)) -> Option<()> {
        if !self.sets.contains_key(&(old, new)) {
            let (before, after) = (&self.old.sets[old as usize], &self.new.sets[new as usize]);
            self.spend(before.len() + after.len())?;
            let ranges = before.differences(after, self.changes_left, |old, new| self.pairs_actions(old, new));
            self.sets.insert((old, new), ranges.map(Rc::from));
        }
        let conditions: Vec<_> = first_tests(rule).iter().filter(|step| step.set().is_none()).cloned().collect();
        let changed = self.sets[&(old, new)].clone();
        self.add(&conditions, &[], changed.as_deref().map(|ranges| (key[0], ranges)))
    }

    /// Adds the packets that pass `tests`, and if it can, only those whose field lies in one of the ranges.
    fn add(&mut self, tests: &[Step], sets: &[Set], within: Option<(Selector, &[Bounds])>) -> Option<()> {
        let narrowed = within.and_then(|(selector, ranges)| {
            self.changes_left = self.changes_left.checked_sub(ranges.len())?;
            ranges.iter().try_fold(Area::default(), |mut area, &(low, high)| {
                let is_within = Step::Test(Test::Range { selector, low, high, is_negated: false });
                area.add_rule(&[tests, &[is_within]].concat(), sets).map(|()| area)
            })
        });
        match narrowed {
            Some(narrowed) => self.area.add(&narrowed),
            None => self.area.add_rule(tests, sets),
        }
    }

    fn spend(&mut self, items: usize) -> Option<()> {
        self.items_left.checked_sub(items).map(|left| self.items_left = left)
    }
}

fn items(ruleset: &Ruleset) -> usize {
    ruleset.chains.iter().map(|chain| chain.rules.len()).chain(ruleset.sets.iter().map(Set::len)).sum()
}

/// A packet that fails one of these leaves no trace on the rule.
fn first_tests(rule: &[Step]) -> &[Step] {
    &rule[..rule.iter().take_while(|step| matches!(step, Step::Test(_))).count()]
}

/// The places of the nearest two rules that are alike. A poor choice only makes the area larger.
fn next_pair(old: &[Rule], new: &[Rule]) -> Option<(usize, usize)> {
    let mut places = (0..=Area::MOST_REGIONS).flat_map(|skipped| (0..=skipped).map(move |gone| (gone, skipped - gone)));
    places.find(|&(gone, come)| old.get(gone).zip(new.get(come)).is_some_and(are_alike))
}

/// The places from which all the rules are alike.
fn common_end(old: &[Rule], new: &[Rule]) -> (usize, usize) {
    let common = old.iter().rev().zip(new.iter().rev()).take_while(|&rules| are_alike(rules)).count();
    (old.len() - common, new.len() - common)
}

fn are_alike((old, new): (&Rule, &Rule)) -> bool {
    old.len() == new.len() && old.iter().zip(new).all(is_alike)
}

/// Whether two steps are the same but for the sets, chains and counters that they name. Limits and logs may
/// differ too: the verdict of a walk that reached one is never cached.
fn is_alike(steps: (&Step, &Step)) -> bool {
    match steps {
        _ if steps.0.selectors().iter().any(|selector| matches!(selector.field, Field::Computed(_))) => false,
        (
            Step::Test(Test::Member { key: old, is_negated: was_negated, .. }),
            Step::Test(Test::Member { key: new, is_negated, .. }),
        ) => old == new && was_negated == is_negated,
        (Step::Test(old), Step::Test(new)) => old == new,
        (Step::Map { key: old, .. }, Step::Map { key: new, .. }) => old == new,
        (Step::Act(old), Step::Act(new)) => discriminant(old) == discriminant(new),
        (Step::Limit(_) | Step::Count(_) | Step::Log(_) | Step::NoTrack, new) => {
            discriminant(steps.0) == discriminant(new)
        }
        (Step::Assign(target, old), Step::Assign(other, new)) => target == other && old == new && old.stands_alone(),
        _ => false,
    }
}
