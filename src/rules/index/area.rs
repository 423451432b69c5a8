//! A few regions of the space of packets, to ask whether a flow lies in any.

use super::region::{self, Builder, Entry};
use crate::packet::Key;
use crate::rules::CtState;
use crate::rules::budget::Budget;
use crate::rules::program::Step;
use crate::rules::set::Set;

#[derive(Clone, Default)]
pub struct Area {
    v4: Vec<Entry<1>>,
    v6: Vec<Entry<3>>,
}

impl Area {
    /// For each IP version. Scanning many more would take as long as the rules do.
    pub const MOST_REGIONS: usize = 32;

    /// Takes in every packet on which a rule could have any effect, and maybe more. `None` once it is too large.
    pub fn add_rule(&mut self, steps: &[Step], sets: &[Set]) -> Option<()> {
        let (mut builder, rule, budget) = (Builder::new(sets), [steps.into()], Budget::new(usize::MAX));
        self.add(&Self { v4: builder.entries(&rule, &budget)?, v6: builder.entries(&rule, &budget)? })
    }

    /// `None` once it is too large.
    pub fn add(&mut self, other: &Self) -> Option<()> {
        self.v4.extend(&other.v4);
        self.v6.extend(&other.v6);
        (self.v4.len().max(self.v6.len()) <= Self::MOST_REGIONS).then_some(())
    }

    /// For a key with real ports. `flipped` says that the packet comes from its second endpoint.
    #[inline(always)]
    pub fn holds(&self, key: &Key, flipped: bool, state: CtState) -> bool {
        let head = region::head(key, flipped, [key.port(flipped), key.port(!flipped)], state);
        if key.is_ipv6() {
            let point = region::wide_point(head, key, flipped);
            return self.v6.iter().any(|entry| entry.holds(&point));
        }
        self.v4.iter().any(|entry| entry.holds(&[head]))
    }
}
