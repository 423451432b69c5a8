//! Tests that tell fragments from whole datagrams. Only the chains before reassembly can see the former.

use crate::parse::parsed::{Base, Family, Hook, Parsed, Rule, TRACKING_PRIORITY};
use crate::rule::section::Section;
use crate::rule::{Field, Layer, Step, Test};
use crate::ruleset::Traffic;
use crate::set::Set;

/// Where Linux reassembles routed packets, if any rule needs connection tracking.
const REASSEMBLY_PRIORITY: i32 = -400;
const NEXT_HEADER: Field = Field::Header { layer: Layer::Network, offset: 48, bits: 8 };
const FRAGMENT_HEADER: u128 = 44;
const FRAGMENT: Section = Section::Extension(FRAGMENT_HEADER as u8);

/// Whether a rule tests for IPv6's fragment header.
pub fn tests_fragment_header(steps: &[Step], sets: &[Set]) -> bool {
    let names_fragment_header = |step: &Step| match (step, step.set()) {
        _ if step
            .selectors()
            .iter()
            .any(|selector| matches!(selector.field, Field::Section { section: FRAGMENT, .. })) =>
        {
            true
        }
        _ if step.selectors() != [NEXT_HEADER.into()] => false,
        (Step::Test(Test::Range { low, high, .. }), _) => [*low, *high] == [FRAGMENT_HEADER; 2],
        (_, set) => set.is_some_and(|set| sets[set as usize].get(&[FRAGMENT_HEADER]).is_some()),
    };
    steps.iter().any(names_fragment_header)
}

/// The IP version whose fragments a rule looks for, if it does.
pub fn sought_by(rule: &Rule, sets: &[Set]) -> Option<Traffic> {
    match rule.reads_fragment_bits {
        true => Some(Traffic::Ipv4),
        false => tests_fragment_header(&rule.steps, sets).then_some(Traffic::Ipv6),
    }
}

/// All that matters here of a base chain.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Place {
    is_bridge: bool,
    is_before_reassembly: bool,
    is_after_fragmenting: bool,
}

impl Place {
    pub fn of(family: Family, base: Base) -> Self {
        let is_bridge = family == Family::Bridge;
        let reassembly = if is_bridge { TRACKING_PRIORITY } else { REASSEMBLY_PRIORITY };
        let is_early = base.hook == Hook::Ingress || base.hook == Hook::Prerouting && base.priority < reassembly;
        Self { is_bridge, is_before_reassembly: is_early, is_after_fragmenting: base.hook == Hook::Egress }
    }

    /// Whether we could run it for each fragment, as Linux does.
    pub fn can_see_fragments(self) -> bool {
        self.is_before_reassembly && !self.is_bridge
    }
}

/// Why Linux would show fragments to a base chain, if it would.
pub fn why_linux_shows(parsed: &Parsed, place: Place, traffic: Traffic) -> Option<&'static str> {
    if place.is_before_reassembly {
        return Some("its chain runs before reassembly");
    } else if place.is_after_fragmenting {
        return Some("its chain runs after fragmenting");
    }
    let is_tracking = parsed.chains.iter().any(|chain| {
        let table = &parsed.tables[chain.table];
        let is_alike = (table.family == Family::Bridge) == place.is_bridge && table.family.sees(traffic);
        is_alike && !chain.is_deleted && !table.is_deleted && chain.rules.iter().any(|rule| rule.needs_tracking)
    });
    (!is_tracking).then_some("no rule needs connection tracking")
}
