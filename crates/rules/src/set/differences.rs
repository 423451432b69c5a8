//! Finds the keys at which two sets give different answers.

use std::sync::Arc;

use super::elements::Bounds;
use super::lookup::{Keys, Set};
use crate::rule::Action;

impl Set {
    /// The ranges of all the elements that only one of them has, with actions compared by `is_same`. `None` if there
    /// are over `most`, or if no ranges of one field describe the difference.
    pub fn differences(
        &self,
        other: &Self,
        most: usize,
        mut is_same: impl FnMut(Action, Action) -> bool,
    ) -> Option<Vec<Bounds>> {
        match (self.catch_all, other.catch_all) {
            (None, None) => {}
            (Some(ours), Some(theirs)) if is_same(ours, theirs) => {}
            _ => return None,
        }
        let actions = self.actions.len().max(other.actions.len());
        if self.has_keys_of(other) && (0..actions).all(|element| is_same(self.action(element), other.action(element))) {
            return Some(Vec::new());
        }
        if matches!(self.keys, Keys::Boxes(_)) || matches!(other.keys, Keys::Boxes(_)) {
            return None;
        }
        let (mut ours, mut theirs, mut ranges) = (0, 0, Vec::new());
        while ranges.len() <= most {
            let (our_range, their_range) = (self.range(ours), other.range(theirs));
            let Some(lowest) = our_range.into_iter().chain(their_range).min() else { return Some(ranges) };
            if our_range != their_range || !is_same(self.action(ours), other.action(theirs)) {
                ranges.push(lowest);
            }
            ours += usize::from(our_range == Some(lowest));
            theirs += usize::from(their_range == Some(lowest));
        }
        None
    }

    /// A change to one set leaves all the others shared, and those need not be read.
    fn has_keys_of(&self, other: &Self) -> bool {
        let is_shared = match (&self.keys, &other.keys) {
            (Keys::Narrow(ours), Keys::Narrow(theirs)) => Arc::ptr_eq(ours, theirs),
            (Keys::Wide(ours), Keys::Wide(theirs)) => Arc::ptr_eq(ours, theirs),
            (Keys::Boxes(ours), Keys::Boxes(theirs)) => Arc::ptr_eq(ours, theirs),
            _ => false,
        };
        is_shared || self.keys == other.keys
    }

    fn range(&self, element: usize) -> Option<Bounds> {
        match &self.keys {
            Keys::Narrow(ranges) => ranges.get(element).map(|&(low, high)| (low.into(), high.into())),
            Keys::Wide(ranges) => ranges.get(element).copied(),
            Keys::Boxes(_) => None,
        }
    }
}
