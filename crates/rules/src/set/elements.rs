//! A set's elements, in the order in which they were written.

use crate::diagnostic::Span;
use crate::rule::Action;

/// The most fields in a concatenation.
pub const MAX_KEY: usize = 8;

/// The lowest and highest value, both included.
pub type Bounds = (u128, u128);

/// In a set that is no map, every action is `Continue`.
#[derive(Clone, Default)]
pub struct Elements {
    /// One for each field of each element.
    pub bounds: Vec<Bounds>,
    pub entries: Vec<(Action, Span)>,
    /// The element `*`.
    pub catch_all: Option<(Action, Span)>,
}

impl Elements {
    /// Each key and its action, without `*`.
    pub fn iter(&self) -> impl Iterator<Item = (&[Bounds], Action)> {
        let width = self.bounds.len().checked_div(self.entries.len()).unwrap_or(1);
        self.bounds.chunks(width).zip(self.entries.iter().map(|&(action, _)| action))
    }

    pub fn filter(&self, keeps: impl Fn(Action) -> bool) -> Self {
        let mut kept = Self { catch_all: self.catch_all.filter(|&(action, _)| keeps(action)), ..Self::default() };
        self.iter().filter(|&(_, action)| keeps(action)).for_each(|(key, action)| kept.push(key, action));
        kept
    }

    pub fn push(&mut self, key: &[Bounds], action: Action) {
        self.bounds.extend_from_slice(key);
        self.entries.push((action, Span::default()));
    }
}
