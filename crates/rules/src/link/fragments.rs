//! Tests that tell fragments from whole datagrams. Our rules see only the latter.

use crate::parse::parsed::{Base, Family, Hook, Parsed, Rule, TRACKING_PRIORITY};
use crate::rule::{Field, Layer, Step, Test};
use crate::ruleset::Traffic;
use crate::set::Set;

/// Where Linux reassembles routed packets, if any rule needs connection tracking.
const REASSEMBLY_PRIORITY: i32 = -400;
const NEXT_HEADER: Field = Field::Header { layer: Layer::Network, offset: 48, bits: 8 };
const FRAGMENT_HEADER: u128 = 44;

/// Whether a rule tests for IPv6's fragment header.
pub fn tests_fragment_header(steps: &[Step], sets: &[Set]) -> bool {
    let names_fragment_header = |step: &Step| match (step, step.set()) {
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
}

impl Place {
    pub fn of(family: Family, base: Base) -> Self {
        let is_bridge = family == Family::Bridge;
        let reassembly = if is_bridge { TRACKING_PRIORITY } else { REASSEMBLY_PRIORITY };
        Self { is_bridge, is_before_reassembly: base.hook == Hook::Prerouting && base.priority < reassembly }
    }
}

/// Why Linux would show fragments to a base chain, if it would.
pub fn why_linux_shows(parsed: &Parsed, place: Place, traffic: Traffic) -> Option<&'static str> {
    if place.is_before_reassembly {
        return Some("its chain runs before reassembly");
    }
    let is_tracking = parsed.chains.iter().any(|chain| {
        let table = &parsed.tables[chain.table];
        let is_alike = (table.family == Family::Bridge) == place.is_bridge && table.family.sees(traffic);
        is_alike && !chain.is_deleted && !table.is_deleted && chain.rules.iter().any(|rule| rule.needs_tracking)
    });
    (!is_tracking).then_some("no rule needs connection tracking")
}
