//! A set's keys, and how one is found: by bisecting sorted ranges, or for a concatenation among `boxes`.

use std::borrow::Cow;
use std::sync::Arc;

use super::boxes::Boxes;
use super::elements::{Bounds, Elements};
use super::ranges::{NarrowRanges, find};
use super::state::SetState;
use crate::diagnostic::{Problem, Result};
use crate::rule::Action;

#[derive(Clone, Default, PartialEq)]
pub struct Set {
    pub(super) keys: Keys,
    /// By element; empty unless some action is more than `Continue`.
    pub(super) actions: Arc<[Action]>,
    pub(super) catch_all: Option<Action>,
    /// If it has one, its keys alone do not say what it holds.
    pub state: Option<Arc<SetState>>,
}

#[derive(Clone, PartialEq)]
pub enum Keys {
    Narrow(Arc<NarrowRanges>),
    Wide(Arc<[Bounds]>),
    Boxes(Arc<Boxes>),
}

impl Keys {
    pub fn narrow(ranges: Arc<[(u32, u32)]>) -> Self {
        Self::Narrow(NarrowRanges::new(ranges).into())
    }
}

impl Default for Keys {
    fn default() -> Self {
        Self::Narrow(Arc::default())
    }
}

impl Set {
    /// Overlapping elements are an error unless the set `merges` them, which a map cannot.
    pub fn new(elements: &Elements, merges: bool) -> Result<Self> {
        let (keys, mut actions) = match elements.bounds.len() > elements.entries.len() {
            true => boxes(elements, merges)?,
            false => ranges(elements, merges)?,
        };
        if actions.iter().all(|&action| action == Action::Continue) {
            actions = Vec::new();
        }
        Ok(Self { keys, actions: actions.into(), catch_all: elements.catch_all.map(|(action, _)| action), state: None })
    }

    /// The number of different elements.
    pub fn len(&self) -> usize {
        match &self.keys {
            Keys::Narrow(narrow) => narrow.ranges.len(),
            Keys::Wide(ranges) => ranges.len(),
            Keys::Boxes(boxes) => boxes.order.len(),
        }
    }

    /// All that it holds, in rising order, if that is at most `most` ranges of one field.
    pub fn few_ranges(&self, most: usize) -> Option<Vec<Bounds>> {
        let is_few = self.len() <= most && self.catch_all.is_none() && !matches!(self.keys, Keys::Boxes(_));
        is_few.then(|| self.ranges().into_owned())
    }

    /// None, if its key has several fields.
    pub(super) fn ranges(&self) -> Cow<'_, [Bounds]> {
        match &self.keys {
            Keys::Narrow(narrow) => narrow.ranges.iter().map(|&(low, high)| (low.into(), high.into())).collect(),
            Keys::Wide(ranges) => Cow::Borrowed(ranges),
            Keys::Boxes(_) => Cow::default(),
        }
    }

    #[inline]
    pub fn get(&self, key: &[u128]) -> Option<Action> {
        self.place_of(key).map(|element| self.action(element)).or(self.catch_all)
    }

    /// For a key of one field.
    #[inline(always)]
    pub fn contains(&self, value: u128) -> bool {
        match (&self.keys, u32::try_from(value)) {
            (Keys::Narrow(narrow), Ok(value)) => narrow.find(value).is_some() | self.catch_all.is_some(),
            _ => self.get(&[value]).is_some(),
        }
    }

    #[inline]
    pub(super) fn place_of(&self, key: &[u128]) -> Option<usize> {
        match &self.keys {
            Keys::Narrow(narrow) => key[0].try_into().ok().and_then(|value| narrow.find(value)),
            Keys::Wide(ranges) => find(ranges, key[0]),
            Keys::Boxes(boxes) => boxes.first_holding(key, usize::MAX),
        }
    }

    #[inline]
    pub(super) fn action(&self, element: usize) -> Action {
        self.actions.get(element).copied().unwrap_or(Action::Continue)
    }
}

fn conflict(elements: &Elements, one: usize, other: usize) -> Problem {
    let (action, span) = elements.entries[one.max(other)];
    span.error(match action == elements.entries[one.min(other)].0 && action == Action::Continue {
        true => "this element overlaps an earlier one (`auto-merge` lets a set of one field join them)",
        false => "this element overlaps an earlier one of the map",
    })
}

fn ranges(elements: &Elements, merges: bool) -> Result<(Keys, Vec<Action>)> {
    let mut sorted: Vec<(Bounds, usize)> = elements.bounds.iter().copied().zip(0..).collect();
    // This sort is linear on a sorted set with a few more at its end.
    sorted.sort();
    let (mut ranges, mut actions, mut previous) = (Vec::<Bounds>::new(), Vec::new(), 0);
    for (bounds, element) in sorted {
        let action = elements.entries[element].0;
        match ranges.last_mut().filter(|last| bounds.0 <= last.1) {
            Some(last) if merges => last.1 = last.1.max(bounds.1),
            Some(last) if *last == bounds && actions.last() == Some(&action) => {}
            Some(_) => return Err(conflict(elements, previous, element)),
            None => {
                ranges.push(bounds);
                actions.push(action);
            }
        }
        previous = element;
    }
    let narrow = ranges.iter().map(|&(low, high)| Some((low.try_into().ok()?, high.try_into().ok()?))).collect();
    Ok((if let Some(narrow) = narrow { Keys::narrow(narrow) } else { Keys::Wide(ranges.into()) }, actions))
}

/// Linux refuses a box that has its first or last corner in an earlier one, and no other overlap.
fn boxes(elements: &Elements, merges: bool) -> Result<(Keys, Vec<Action>)> {
    let boxes = Boxes::new(elements.bounds.clone(), elements.bounds.len() / elements.entries.len());
    for element in (0..elements.entries.len()).filter(|_| !merges) {
        let (lows, highs): (Vec<_>, Vec<_>) = boxes.element(element).iter().copied().unzip();
        for earlier in [lows, highs].iter().filter_map(|corner| boxes.first_holding(corner, element)) {
            let is_same = boxes.element(earlier) == boxes.element(element);
            if !is_same || elements.entries[earlier].0 != elements.entries[element].0 {
                return Err(conflict(elements, earlier, element));
            }
        }
    }
    Ok((Keys::Boxes(boxes.into()), elements.entries.iter().map(|&(action, _)| action).collect()))
}
