//! Lists a set's elements, and makes sets that differ from it by some.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use super::{Bounds, Elements, Keys, Set, find};
use crate::diagnostic::{Problem, Result, Span};
use crate::program::Action;

impl Set {
    /// How many elements a listing has.
    pub fn count(&self, merges: bool) -> usize {
        let touching = match &self.keys {
            Keys::Narrow(ranges) if merges => ranges.windows(2).filter(|pair| pair[0].1 + 1 == pair[1].0).count(),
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
    pub fn without(&self, doomed: &Elements, merges: bool) -> Result<Self> {
        self.edit_around(doomed, |part| part.rebuilt_without(doomed, merges))
    }

    /// Rebuilds only the ranges from the first that `change` touches to the last, and copies the rest.
    fn edit_around(&self, change: &Elements, rebuild: impl FnOnce(&Self) -> Result<Self>) -> Result<Self> {
        let hull = change.bounds.iter().copied().reduce(|one, other| (one.0.min(other.0), one.1.max(other.1)));
        let (window, keys) = match (&self.keys, hull.filter(|_| change.bounds.len() == change.entries.len())) {
            (Keys::Narrow(ranges), Some(hull)) => cut_window(ranges, hull, Keys::Narrow),
            (Keys::Wide(ranges), Some(hull)) => cut_window(ranges, hull, Keys::Wide),
            _ => return rebuild(self),
        };
        let actions = self.actions.get(window.clone()).unwrap_or_default().into();
        let part = rebuild(&Self { keys, actions, catch_all: self.catch_all })?;
        let keys = match (&self.keys, &part.keys) {
            (Keys::Narrow(all), Keys::Narrow(part)) => Keys::Narrow(splice(all, &window, part)),
            _ => Keys::Wide(splice(&self.ranges(), &window, &part.ranges())),
        };
        let every_action = |set: &Self| (0..set.len()).map(|element| set.action(element)).collect::<Vec<_>>();
        let actions = match self.actions.is_empty() && part.actions.is_empty() {
            true => Arc::default(),
            false => splice(&every_action(self), &window, &every_action(&part)),
        };
        Ok(Self { keys, actions, catch_all: part.catch_all })
    }

    /// None, if its key has several fields.
    fn ranges(&self) -> Cow<'_, [Bounds]> {
        match &self.keys {
            Keys::Narrow(ranges) => ranges.iter().map(|&(low, high)| (low.into(), high.into())).collect(),
            Keys::Wide(ranges) => Cow::Borrowed(ranges),
            Keys::Boxes(_) => Cow::default(),
        }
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
            let (_, met) = match &self.keys {
                Keys::Narrow(ranges) => cut_window(ranges, key[0], Keys::Narrow),
                Keys::Wide(ranges) => cut_window(ranges, key[0], Keys::Wide),
                Keys::Boxes(_) => {
                    boxes.contains_key(key).then(|| common.push(key, action));
                    continue;
                }
            };
            for &(low, high) in (Self { keys: met, ..Self::default() }).ranges().iter() {
                common.push(&[(low.max(key[0].0), high.min(key[0].1))], action);
            }
        }
        common
    }

    fn rebuilt_without(&self, doomed: &Elements, merges: bool) -> Result<Self> {
        let old = self.elements(merges);
        if let Some((_, span)) = doomed.catch_all.filter(|_| old.catch_all.is_none()) {
            return Err(absent(span));
        }
        let catch_all = old.catch_all.filter(|_| doomed.catch_all.is_none());
        let kept = match doomed.bounds.len().checked_div(doomed.entries.len()) {
            None => old,
            Some(1) if merges => cut_out(&old.bounds, doomed)?,
            Some(width) => old.without(doomed, width)?,
        };
        // Whatever overlaps is left from before.
        Self::new(&Elements { catch_all, ..kept }, true)
    }
}

impl Elements {
    /// Each key and its action, without `*`.
    pub fn iter(&self) -> impl Iterator<Item = (&[Bounds], Action)> {
        let width = self.bounds.len().checked_div(self.entries.len()).unwrap_or(1);
        self.bounds.chunks(width).zip(self.entries.iter().map(|&(action, _)| action))
    }

    pub fn push(&mut self, key: &[Bounds], action: Action) {
        self.bounds.extend_from_slice(key);
        self.entries.push((action, Span::default()));
    }

    /// Keys have `width` fields, and must be written exactly as they were.
    fn without(&self, doomed: &Self, width: usize) -> Result<Self> {
        let mut found: ahash::HashMap<_, _> = doomed.bounds.chunks(width).map(|key| (key, false)).collect();
        let mut kept = Self { catch_all: self.catch_all.filter(|_| doomed.catch_all.is_none()), ..Self::default() };
        for (key, entry) in self.bounds.chunks(width).zip(&self.entries) {
            if let Some(is_found) = found.get_mut(key) {
                *is_found = true;
            } else {
                kept.bounds.extend_from_slice(key);
                kept.entries.push(*entry);
            }
        }
        let missing = doomed.bounds.chunks(width).zip(&doomed.entries).find(|(key, _)| !found[key]);
        missing.map_or(Ok(kept), |(_, &(_, span))| Err(absent(span)))
    }
}

/// The places of the sorted ranges that meet `hull`, and those ranges.
fn cut_window<T: Copy + Into<u128>>(
    ranges: &[(T, T)],
    hull: Bounds,
    keys: impl FnOnce(Arc<[(T, T)]>) -> Keys,
) -> (Range<usize>, Keys) {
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

/// What is left of sorted `ranges` without the `doomed` parts of them.
fn cut_out(ranges: &[Bounds], doomed: &Elements) -> Result<Elements> {
    for (&(low, high), &(_, span)) in doomed.bounds.iter().zip(&doomed.entries) {
        find(ranges, low).filter(|&at| high <= ranges[at].1).ok_or_else(|| absent(span))?;
    }
    let mut holes = doomed.bounds.clone();
    holes.sort_unstable();
    let (mut holes, mut bounds) = (holes.into_iter().peekable(), Vec::new());
    for &(low, high) in ranges {
        let mut rest = Some(low);
        while let Some(hole) = holes.next_if(|hole| hole.0 <= high) {
            bounds.extend(rest.filter(|&from| from < hole.0).map(|from| (from, hole.0 - 1)));
            rest = rest.zip(hole.1.checked_add(1)).map(|(from, after)| from.max(after));
        }
        bounds.extend(rest.filter(|&from| from <= high).map(|from| (from, high)));
    }
    Ok(Elements { entries: vec![(Action::Continue, Span::default()); bounds.len()], bounds, catch_all: None })
}
