//! Rules that we can run only on some hooks: tests for fragments, and edits of what tracking reads.

use std::collections::BTreeMap;

use super::fragments::{self, Place};
use super::graph::Graph;
use crate::diagnostic::{Errors, Problem};
use crate::parse::parsed::{Base, Hook, Parsed, Rule, TRACKING_PRIORITY};
use crate::rule::{Action, Step};
use crate::set::Set;

const WHOLE: &str = "flowcache reassembles datagrams before this chain, so this test never sees a fragment";

/// What the rules' places come to.
pub struct Placement {
    /// Whether the chains before reassembly run for each fragment.
    pub filters_fragments: bool,
    /// The tests for fragments that only Linux can make. A gateway gives it every datagram that comes in fragments.
    pub fragment_tests: Vec<Problem>,
    /// By chain and index, why a rule cannot run where it is.
    pub problems: BTreeMap<(u32, usize), Problem>,
}

impl Placement {
    /// Tests that would find no fragment in Linux either get a warning.
    pub fn new(parsed: &Parsed, graph: &Graph, bases: &[(u32, Base)], sets: &[Set], errors: &mut Errors) -> Self {
        let place = |&(id, base): &(u32, Base)| Place::of(parsed.tables[parsed.chains[id as usize].table].family, base);
        let rules_under = |is_chosen: &dyn Fn(&(u32, Base)) -> bool| {
            let chains = graph.chains_under(bases.iter().filter(|base| is_chosen(base)).map(|&(id, _)| id));
            let rules_of =
                |id: u32| parsed.chains[id as usize].rules.iter().enumerate().map(move |(at, rule)| ((id, at), rule));
            chains.into_iter().flat_map(rules_of)
        };
        let sees_fragments = |base: &(u32, Base)| place(base).can_see_fragments();
        let filters_fragments = bases.iter().any(sees_fragments)
            && rules_under(&sees_fragments).all(|(_, rule)| only_filters(parsed, rule));
        let (mut problems, mut blind, mut needless) = (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        let mut places = Vec::new();
        bases.iter().map(place).for_each(|place| places.extend((!places.contains(&place)).then_some(place)));
        for one in places.into_iter().filter(|place| !(filters_fragments && place.can_see_fragments())) {
            let mut reasons = [None; 2];
            for (at, rule) in rules_under(&|base| place(base) == one) {
                let Some(traffic) = fragments::sought_by(rule, sets) else { continue };
                let problem = |why| Problem {
                    is_for_linux: true,
                    ..rule.span.error(format!("{WHOLE}; in Linux it would, because {why}"))
                };
                match *reasons[traffic as usize].get_or_insert_with(|| fragments::why_linux_shows(parsed, one, traffic))
                {
                    Some(why) => drop(blind.insert(at, problem(why))),
                    None => drop(needless.insert(at, rule.span.error(WHOLE))),
                }
            }
        }
        // A rule that was skipped may be the one that needs tracking.
        if errors.met > 0 {
            blind.clear();
        }
        errors.warnings.extend(needless.into_values());

        let is_raw = |&(_, base): &(u32, Base)| {
            base.hook == Hook::Ingress
                || matches!(base.hook, Hook::Prerouting | Hook::Output) && base.priority < TRACKING_PRIORITY
        };
        if rules_under(&|_| true).any(|(_, rule)| rule.needs_tracking) {
            let is_tracked = |(_, rule): &(_, &Rule)| !rule.steps.iter().any(|step| matches!(step, Step::NoTrack));
            for (at, rule) in rules_under(&is_raw).filter(is_tracked) {
                let what = "before connection tracking and without `notrack`, changing what tracking reads";
                problems.extend(rule.usage.tracked_edit.map(|span| (at, span.unsupported(what))));
            }
        }
        Self { filters_fragments, fragment_tests: blind.into_values().collect(), problems }
    }
}

/// Whether it leaves nothing that a fragment would have to hand on to its datagram.
fn only_filters(parsed: &Parsed, rule: &Rule) -> bool {
    let has_effect = |step: &Step| {
        matches!(step, Step::Assign(..) | Step::StripOption(_) | Step::NoTrack | Step::Act(Action::Reject(_)))
    };
    rule.problem.is_none()
        && rule.usage.sets.iter().all(|&(set, _)| parsed.sets[set as usize].problem.is_none())
        && !rule.steps.iter().any(has_effect)
}
