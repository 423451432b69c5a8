//! Lays the elements that were added to a set, and those that were deleted, over what its file gives it.

use std::collections::BTreeMap;

use super::elements::{Bounds, Elements};
use super::lookup::Set;
use crate::diagnostic::{Result, Span};
use crate::rule::Action;

/// Elements that are cheap to change one at a time, as a [`Set`] is not.
#[derive(Default)]
pub struct Overlay {
    /// Keys of one field, by their lowest value. None overlap.
    ranges: BTreeMap<u128, (u128, Action)>,
    /// Concatenations, with their places in order.
    boxes: ahash::HashMap<Vec<Bounds>, (usize, Action)>,
    next_place: usize,
    catch_all: Option<Action>,
}

impl Overlay {
    /// Each element replaces what it overlaps.
    pub fn add(&mut self, elements: &Elements) {
        elements.iter().for_each(|(key, action)| self.insert(key, action));
        self.catch_all = elements.catch_all.map(|(action, _)| action).or(self.catch_all);
    }

    pub fn remove(&mut self, elements: &Elements) {
        for (key, _) in elements.iter() {
            match key {
                &[range] => self.cut(range),
                _ => _ = self.boxes.remove(key),
            }
        }
        self.catch_all = self.catch_all.filter(|_| elements.catch_all.is_none());
    }

    /// Ranges that touch become one if it `joins` them.
    pub fn elements(&self, joins: bool) -> Elements {
        let catch_all = self.catch_all.map(|action| (action, Span::default()));
        let mut elements = Elements { catch_all, ..Elements::default() };
        for (&low, &(high, action)) in &self.ranges {
            match elements.bounds.last_mut().filter(|last| joins && last.1 + 1 == low) {
                Some(last) => last.1 = high,
                None => elements.push(&[(low, high)], action),
            }
        }
        let mut boxes: Vec<_> = self.boxes.iter().collect();
        boxes.sort_unstable_by_key(|&(_, &(place, _))| place);
        boxes.into_iter().for_each(|(key, &(_, action))| elements.push(key, action));
        elements
    }

    fn insert(&mut self, key: &[Bounds], action: Action) {
        if let &[(low, high)] = key {
            self.cut((low, high));
            self.ranges.insert(low, (high, action));
        } else {
            self.next_place += 1;
            self.boxes.entry(key.into()).or_insert((self.next_place, action)).1 = action;
        }
    }

    fn cut(&mut self, (low, high): Bounds) {
        while let Some((start, (end, action))) = self.last_up_to(high).filter(|&(_, (end, _))| end >= low) {
            self.ranges.remove(&start);
            self.ranges.extend((start < low).then(|| (start, (low - 1, action))));
            self.ranges.extend((end > high).then(|| (high + 1, (end, action))));
        }
    }

    fn last_up_to(&self, value: u128) -> Option<(u128, (u128, Action))> {
        self.ranges.range(..=value).next_back().map(|(&low, &rest)| (low, rest))
    }

    /// Whether one range says all that this element does.
    fn covers(&self, key: &[Bounds], action: Action) -> bool {
        let &[(low, high)] = key else { return false };
        self.last_up_to(low).is_some_and(|(_, (end, other))| end >= high && other == action)
    }
}

/// The `written` set without the `excluded` elements, and with the `added` ones, which win where they overlap it.
pub fn overlaid(written: &Set, excluded: &Elements, added: &Elements) -> Result<Set> {
    let (mut rest, mut first) = (Overlay::default(), Elements::default());
    rest.add(&written.elements(false));
    rest.remove(excluded);
    // Concatenations cannot be cut, and the first that fits decides.
    let boxes = (!rest.boxes.is_empty()).then(|| Set::new(&rest.elements(false), true)).transpose()?;
    for (key, action) in added.iter() {
        if !rest.boxes.contains_key(key) && boxes.as_ref().is_some_and(|boxes| boxes.holds_corner_of(key)) {
            first.push(key, action);
        } else if !rest.covers(key, action) {
            rest.insert(key, action);
        }
    }
    let rest = rest.elements(false);
    rest.iter().for_each(|(key, action)| first.push(key, action));
    Set::new(&Elements { catch_all: added.catch_all.or(rest.catch_all), ..first }, true)
}
