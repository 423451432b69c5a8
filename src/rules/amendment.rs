//! Compares two rulesets, to find the packets that a reload may treat differently.
//!
//! The rules that stay are paired off in order, and so are the chains that they lead to and the counters that they
//! add to. A packet outside the resulting area matches no rule that came or went, and no set element that did. So its
//! walk through the new rules is its old walk under new numbers, and two such packets that shared an outcome still do.

use std::collections::HashMap;
use std::mem::discriminant;

use super::field::Selector;
use super::index::Area;
use super::program::{Action, Program, Stage, Step, Test};
use super::set::Bounds;

type Rule = Box<[Step]>;

/// Covers the chains after connection tracking. `None` if the change is too large to describe.
pub fn affected_area(old: &Program, new: &Program) -> Option<Area> {
    let (chains, counters, sets, unread, area) = Default::default();
    let mut comparison = Comparison { old, new, chains, counters, sets, unread, area };
    let mut ways = old.ways.as_flattened().iter().zip(new.ways.as_flattened());
    (old.host == new.host && ways.all(|(old, new)| comparison.pairs_stages(&old.late, &new.late))).then_some(())?;
    while let Some((before, after)) = comparison.unread.pop() {
        comparison.chain(&old.chains[before as usize].rules, &new.chains[after as usize].rules)?;
    }
    Some(comparison.area)
}

struct Comparison<'a> {
    old: &'a Program,
    new: &'a Program,
    /// From old numbers to new. With two partners, one old outcome could stand for two new ones.
    chains: HashMap<u32, u32>,
    counters: HashMap<u32, u32>,
    /// The keys at which two sets differ, if those are few.
    sets: HashMap<(u32, u32), Option<Vec<Bounds>>>,
    /// Pairs of chains that have yet to be compared.
    unread: Vec<(u32, u32)>,
    area: Area,
}

impl Comparison<'_> {
    fn pairs_stages(&mut self, old: &[Stage], new: &[Stage]) -> bool {
        let setting = |stage: &Stage| (stage.policy, stage.sees_in, stage.sees_out, stage.is_loopback);
        old.len() == new.len()
            && old
                .iter()
                .zip(new)
                .all(|(old, new)| setting(old) == setting(new) && self.pairs_chains(old.chain, new.chain))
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
        loop {
            let (gone, come) = next_pair(old, new).unwrap_or((old.len(), new.len()));
            self.replace(&old[..gone], &new[..come])?;
            let (Some(before), Some(after)) = (old.get(gone), new.get(come)) else { return Some(()) };
            self.rule(before, after)?;
            (old, new) = (&old[gone + 1..], &new[come + 1..]);
        }
    }

    fn replace(&mut self, gone: &[Rule], come: &[Rule]) -> Option<()> {
        gone.iter().try_for_each(|rule| self.area.add_rule(rule, &self.old.sets))?;
        come.iter().try_for_each(|rule| self.area.add_rule(rule, &self.new.sets))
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
    fn lookup(&mut self, rule: &[Step], key: &[Selector], sets: (u32, u32)) -> Option<()> {
        let first_tests = rule.iter().take_while(|step| matches!(step, Step::Test(_)));
        let conditions = || first_tests.clone().filter(|step| step.set().is_none()).cloned();
        let Some(ranges) = self.differences(sets) else {
            return self.area.add_rule(&Vec::from_iter(conditions()), &[]);
        };
        ranges.into_iter().try_for_each(|(low, high)| {
            let is_changed = Step::Test(Test::Range { selector: key[0], low, high, is_negated: false });
            self.area.add_rule(&Vec::from_iter(conditions().chain([is_changed])), &[])
        })
    }

    fn differences(&mut self, sets: (u32, u32)) -> Option<Vec<Bounds>> {
        if !self.sets.contains_key(&sets) {
            let (old, new) = (&self.old.sets[sets.0 as usize], &self.new.sets[sets.1 as usize]);
            let ranges = old.differences(new, Area::MOST_REGIONS, |old, new| self.pairs_actions(old, new));
            self.sets.insert(sets, ranges);
        }
        self.sets[&sets].clone()
    }
}

/// The places of the nearest two rules that are alike. A poor choice only makes the area larger.
fn next_pair(old: &[Rule], new: &[Rule]) -> Option<(usize, usize)> {
    let mut places = (0..=Area::MOST_REGIONS).flat_map(|skipped| (0..=skipped).map(move |gone| (gone, skipped - gone)));
    places.find(|&(gone, come)| {
        let rules = old.get(gone).zip(new.get(come));
        rules.is_some_and(|(old, new)| old.len() == new.len() && old.iter().zip(new).all(is_alike))
    })
}

/// Whether two steps are the same but for the sets, chains and counters that they name. Limits and logs may differ
/// too: no flow remembers a walk that reached one.
fn is_alike(steps: (&Step, &Step)) -> bool {
    match steps {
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
        (Step::Test(_) | Step::Map { .. } | Step::Act(_), _) => false,
    }
}
