//! Lists a set's elements, and makes sets that differ from it by some.

use std::ops::Range;
use std::sync::Arc;

use super::deletions::Deletions;
use super::elements::{Bounds, Elements};
use super::lookup::{Keys, Set};
use super::overlay::Overlay;
use super::ranges::find;
use crate::diagnostic::{Problem, Result, Span};

impl Set {
    /// How many elements a listing has.
    pub fn count(&self, merges: bool) -> usize {
        let touching = match &self.keys {
            Keys::Narrow(narrow) if merges => {
                narrow.ranges.windows(2).filter(|pair| pair[0].1 + 1 == pair[1].0).count()
            }
            Keys::Wide(ranges) if merges => ranges.windows(2).filter(|pair| pair[0].1 + 1 == pair[1].0).count(),
            _ => 0,
        };
        self.len() - touching + usize::from(self.catch_all.is_some())
    }

    /// Ranges come in rising order, joined where they touch if the set `merges`; boxes as written.
    pub fn elements(&self, merges: bool) -> Elements {
        let entry = |element: usize| (self.action(element), Span::default());
        let catch_all = self.catch_all.map(|action| (action, Span::default()));
        if let Keys::Boxes(boxes) = &self.keys {
            let mut order: Vec<_> = boxes.order.iter().map(|&element| element as usize).collect();
            order.sort_unstable();
            let bounds = order.iter().flat_map(|&element| boxes.element(element)).copied().collect();
            return Elements { bounds, entries: order.into_iter().map(entry).collect(), catch_all };
        }
        let mut bounds = self.ranges().into_owned();
        if merges {
            bounds.dedup_by(|next, last| {
                let touches = last.1 + 1 == next.0;
                last.1 = if touches { next.1 } else { last.1 };
                touches
            });
        }
        Elements { entries: (0..bounds.len()).map(entry).collect(), bounds, catch_all }
    }

    /// An element that it has already changes nothing.
    pub fn with(&self, added: &Elements, merges: bool) -> Result<Self> {
        self.edit_around(added, |part| part.rebuilt_with(added, merges))
    }

    /// Each must be an element, or in a set that `merges` a part of one.
    pub fn without(&self, deleted: &Elements, merges: bool) -> Result<Self> {
        self.edit_around(deleted, |part| part.rebuilt_without(deleted, merges))
    }

    /// Rebuilds only the ranges from the first that `change` touches to the last, and copies the rest.
    fn edit_around(&self, change: &Elements, rebuild: impl FnOnce(&Self) -> Result<Self>) -> Result<Self> {
        let hull = change.bounds.iter().copied().reduce(|one, other| (one.0.min(other.0), one.1.max(other.1)));
        let (window, keys) = match (&self.keys, hull.filter(|_| change.bounds.len() == change.entries.len())) {
            (Keys::Narrow(narrow), Some(hull)) => cut_window(&narrow.ranges, hull, Keys::narrow),
            (Keys::Wide(ranges), Some(hull)) => cut_window(ranges, hull, Keys::Wide),
            _ => return rebuild(self),
        };
        let actions = self.actions.get(window.clone()).unwrap_or_default().into();
        let part = rebuild(&Self { keys, actions, catch_all: self.catch_all, state: None })?;
        let keys = match (&self.keys, &part.keys) {
            (Keys::Narrow(all), Keys::Narrow(part)) => Keys::narrow(splice(&all.ranges, &window, &part.ranges)),
            _ => Keys::Wide(splice(&self.ranges(), &window, &part.ranges())),
        };
        let every_action = |set: &Self| (0..set.len()).map(|element| set.action(element)).collect::<Vec<_>>();
        let actions = match self.actions.is_empty() && part.actions.is_empty() {
            true => Arc::default(),
            false => splice(&every_action(self), &window, &every_action(&part)),
        };
        Ok(Self { keys, actions, catch_all: part.catch_all, state: None })
    }

    fn rebuilt_with(&self, added: &Elements, merges: bool) -> Result<Self> {
        let mut all = self.elements(merges);
        if let Some((_, span)) = added.catch_all.filter(|&(new, _)| self.catch_all.is_some_and(|old| old != new)) {
            return Err(span.error("the map has a `*` already"));
        }
        all.catch_all = all.catch_all.or(added.catch_all);
        // A reload can leave boxes that overlap, so only the new ones are checked.
        let has_boxes = matches!(self.keys, Keys::Boxes(_));
        if has_boxes && !merges {
            self.check_boxes(&all, added)?;
        }
        all.bounds.extend(&added.bounds);
        all.entries.extend(&added.entries);
        Self::new(&all, merges || has_boxes)
    }

    fn check_boxes(&self, held: &Elements, added: &Elements) -> Result<()> {
        let held: ahash::HashMap<_, _> = held.iter().collect();
        for ((key, action), &(_, span)) in added.iter().zip(&added.entries) {
            if held.get(key).map_or_else(|| self.holds_corner_of(key), |&other| other != action) {
                return Err(span.error("this element overlaps an earlier one"));
            }
        }
        Self::new(added, false).map(drop)
    }

    /// Whether an element, other than `*`, holds the first or the last value of `key`.
    pub fn holds_corner_of(&self, key: &[Bounds]) -> bool {
        let (lows, highs): (Vec<_>, Vec<_>) = key.iter().copied().unzip();
        let elements = Self { catch_all: None, ..self.clone() };
        elements.get(&lows).or_else(|| elements.get(&highs)).is_some()
    }

    /// The parts of these keys that it holds. A concatenation counts only if it is written alike.
    pub fn common(&self, keys: &Elements) -> Elements {
        let mut common =
            Elements { catch_all: keys.catch_all.filter(|_| self.catch_all.is_some()), ..Elements::default() };
        let boxes = matches!(self.keys, Keys::Boxes(_)).then(|| self.elements(false)).unwrap_or_default();
        let boxes: ahash::HashMap<_, _> = boxes.iter().collect();
        for (key, action) in keys.iter() {
            let widen =
                |ranges: Arc<[(u32, u32)]>| ranges.iter().map(|&(low, high)| (low.into(), high.into())).collect();
            let (_, met): (_, Arc<[Bounds]>) = match &self.keys {
                Keys::Narrow(narrow) => cut_window(&narrow.ranges, key[0], widen),
                Keys::Wide(ranges) => cut_window(ranges, key[0], |ranges| ranges),
                Keys::Boxes(_) => {
                    boxes.contains_key(key).then(|| common.push(key, action));
                    continue;
                }
            };
            for &(low, high) in met.iter() {
                common.push(&[(low.max(key[0].0), high.min(key[0].1))], action);
            }
        }
        common
    }

    fn rebuilt_without(&self, deleted: &Elements, merges: bool) -> Result<Self> {
        let mut kept = self.elements(merges);
        if let Some((_, span)) = deleted.catch_all.filter(|_| kept.catch_all.is_none()) {
            return Err(absent(span));
        }
        let catch_all = kept.catch_all.filter(|_| deleted.catch_all.is_none());
        match deleted.bounds.len().checked_div(deleted.entries.len()) {
            None => {}
            Some(1) if merges => {
                for (&(low, high), &(_, span)) in deleted.bounds.iter().zip(&deleted.entries) {
                    find(&kept.bounds, low).filter(|&at| high <= kept.bounds[at].1).ok_or_else(|| absent(span))?;
                }
                let mut rest = Overlay::default();
                rest.add(&kept);
                rest.remove(deleted);
                kept = rest.elements(false);
            }
            Some(width) => {
                let mut deletions = Deletions::default();
                deletions.add(&mut kept, deleted, width, false)?;
                deletions.apply(&mut kept, width);
            }
        }
        // Whatever overlaps is left from before.
        Self::new(&Elements { catch_all, ..kept }, true)
    }
}

/// The places of the sorted ranges that meet `hull`, and those ranges.
fn cut_window<T: Copy + Into<u128>, K>(
    ranges: &[(T, T)],
    hull: Bounds,
    keys: impl FnOnce(Arc<[(T, T)]>) -> K,
) -> (Range<usize>, K) {
    let start = ranges.partition_point(|&(_, high)| high.into() < hull.0);
    let end = ranges.partition_point(|&(low, _)| low.into() <= hull.1);
    (start..end, keys(ranges[start..end].into()))
}

fn splice<T: Copy>(all: &[T], window: &Range<usize>, part: &[T]) -> Arc<[T]> {
    [&all[..window.start], part, &all[window.end..]].concat().into()
}

fn absent(element: Span) -> Problem {
    element.error("the set has no such element")
}
