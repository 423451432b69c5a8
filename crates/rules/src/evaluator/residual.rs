//! Residual tests: what is left of the rules once a flow's addresses, ports and state have decided the rest.
//!
//! A walk that tests a packet's own bytes, such as its length or TTL, can still be cached if the tests are kept with their
//! results. Any packet of the flow for which they come out the same would take the same walk.

use flowcache_packet::{CtInfo, CtState, Frame, Packet};

use crate::rule::{Field, FieldReader, Meta, PacketInfo, Selector, Test};
use crate::ruleset::Ruleset;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ResidualTest {
    selector: Selector,
    values: Values,
    /// Whether the field was among the values. `None` if the packet had no such field.
    was_among: Option<bool>,
    /// As in [`FieldReader`].
    is_forwarded: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Values {
    Range(u128, u128),
    Set(u32),
}

impl Values {
    /// Also says whether the test is negated. `None` for a set that packets or time may change.
    pub fn of(test: &Test, ruleset: &Ruleset) -> Option<(Self, bool)> {
        match *test {
            Test::Range { low, high, is_negated, .. } => Some((Self::Range(low, high), is_negated)),
            Test::Member { set, .. } if ruleset.sets[set as usize].state.is_some() => None,
            Test::Member { set, is_negated, .. } => Some((Self::Set(set), is_negated)),
        }
    }

    #[inline(always)]
    pub fn contain(self, value: u128, ruleset: &Ruleset) -> bool {
        match self {
            Self::Range(low, high) => (low..=high).contains(&value),
            Self::Set(set) => ruleset.sets[set as usize].contains(value),
        }
    }
}

impl ResidualTest {
    /// `None` unless the test reads nothing but the packet.
    pub fn new(test: &Test, ruleset: &Ruleset, passed: Option<bool>, is_forwarded: bool) -> Option<Self> {
        let &[selector] = test.selectors() else { return None };
        let (values, is_negated) = Values::of(test, ruleset)?;
        let is_in_packet = matches!(
            selector.field,
            Field::Header { .. }
                | Field::Length
                | Field::BridgedType
                | Field::TcpFlags { is_steady: false }
                | Field::Section { .. }
                | Field::Meta(Meta::PacketKind { .. } | Meta::Time | Meta::Day | Meta::Hour)
        );
        let was_among = passed.map(|passed| passed != is_negated);
        is_in_packet.then_some(Self { selector, values, was_among, is_forwarded })
    }

    pub fn all_hold(tests: &[Self], ruleset: &Ruleset, frame: &Frame, packet: &Packet) -> bool {
        let info = PacketInfo::new(frame, packet, CtInfo::INVALID, 0);
        let mut reader = FieldReader::new(&info, CtState::Invalid);
        tests.iter().all(|test| {
            reader.is_forwarded = test.is_forwarded;
            reader.read(&test.selector).map(|value| test.values.contain(value, ruleset)) == test.was_among
        })
    }
}
