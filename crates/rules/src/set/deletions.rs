//! The elements that `delete element` has taken out of a set. They are removed together at the end, so that a
//! long list of such commands does not copy the set for each.

use ahash::HashMap;

use super::elements::{Bounds, Elements};
use crate::diagnostic::Result;

#[derive(Default)]
pub struct Deletions {
    keys: HashMap<Box<[Bounds]>, Key>,
    /// How many of the set's elements `keys` knows of.
    known: usize,
}

#[derive(Default)]
struct Key {
    is_present: bool,
    /// The elements with this key that come before this one are deleted.
    kept_from: usize,
}

impl Deletions {
    /// Keys have `width` fields, and must be written exactly as they were.
    pub fn add(&mut self, set: &mut Elements, deleted: &Elements, width: usize, may_be_absent: bool) -> Result<()> {
        for key in set.bounds[self.known * width..].chunks(width) {
            self.keys.entry(key.into()).or_default().is_present = true;
        }
        self.known = set.entries.len();
        let is_absent = |key: &[Bounds]| !may_be_absent && !self.keys.get(key).is_some_and(|key| key.is_present);
        if let Some((_, (_, span))) = deleted.bounds.chunks(width).zip(&deleted.entries).find(|(key, _)| is_absent(key))
        {
            return Err(span.error("the set has no such element"));
        }
        for key in deleted.bounds.chunks(width) {
            self.keys.insert(key.into(), Key { is_present: false, kept_from: self.known });
        }
        set.catch_all = set.catch_all.filter(|_| deleted.catch_all.is_none());
        Ok(())
    }

    pub fn apply(self, set: &mut Elements, width: usize) {
        let mut kept = Elements { catch_all: set.catch_all, ..Elements::default() };
        for (at, (key, entry)) in set.bounds.chunks(width).zip(&set.entries).enumerate() {
            if self.keys.get(key).is_none_or(|key| at >= key.kept_from) {
                kept.bounds.extend_from_slice(key);
                kept.entries.push(*entry);
            }
        }
        *set = kept;
    }
}
