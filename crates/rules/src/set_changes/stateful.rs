//! Lists and changes a set that has a state.

use flowcache_packet::Nanos;

use super::listing::{write_options, write_range};
use crate::diagnostic::Result;
use crate::rule::Action;
use crate::ruleset::Ruleset;
use crate::set::{AllOptions, Elements, Moment, NamedSet, Overlay, Set, SetState, lows};

impl NamedSet {
    /// Its written elements that have not expired, with their own actions in place of their places.
    fn plain(&self, state: &SetState, now: Nanos) -> Result<Set> {
        let mut live = self.contents().live_elements(state, now);
        for (action, _) in live.entries.iter_mut().chain(&mut live.catch_all) {
            *action = state.element(*action).map_or(Action::Continue, |element| element.action);
        }
        Set::new(&live, true)
    }

    /// Also gives the parts of the `added` elements that are in force, as the new set has them.
    pub(super) fn with_written(
        &self,
        state: &SetState,
        (mut added, options): (Elements, &AllOptions),
        now: Nanos,
    ) -> Result<(Set, Elements)> {
        self.plain(state, now)?.with(&added, self.merges)?;
        let (mut all, mut entered) = (self.contents().live_elements(state, now), state.clone());
        entered.enter(&mut added, options, now);
        added.iter().for_each(|(key, action)| all.push(key, action));
        all.catch_all = added.catch_all.or(all.catch_all);
        let set = Set::with_state(&all, &entered, self.merges)?;

        let new: ahash::HashSet<_> =
            entered.elements[state.elements.len()..].iter().map(std::sync::Arc::as_ptr).collect();
        let is_new = |action| {
            set.state
                .as_ref()
                .and_then(|state| state.element(action))
                .is_some_and(|it| new.contains(&std::sync::Arc::as_ptr(it)))
        };
        let in_force = set.elements(false).filter(is_new);
        Ok((set, in_force))
    }

    pub(super) fn without_written(&self, state: &SetState, deleted: &Elements, moment: Moment) -> Result<Set> {
        let mut written = Elements { catch_all: deleted.catch_all, ..Elements::default() };
        for ((key, _), &entry) in deleted.iter().zip(&deleted.entries) {
            if !matches!(self.contents().find(state, &lows(key), moment), Some((_, Some(_)))) {
                written.bounds.extend(key);
                written.entries.push(entry);
            }
        }
        self.plain(state, moment.now)?.without(&written, self.merges)?;
        let mut rest = Overlay::default();
        rest.add(&self.contents().live_elements(state, moment.now));
        rest.remove(&written);
        Set::with_state(&rest.elements(false), state, false)
    }
}

impl Ruleset {
    pub(crate) fn moment(&self, now: Nanos) -> Moment<'_> {
        Moment { now, counts: self.shared.counts.as_deref() }
    }

    /// How many elements one of its sets has at this time.
    pub fn count_elements(&self, set: &NamedSet, now: Nanos) -> usize {
        let Some(state) = set.contents().state.as_deref() else { return set.len() };
        let written = set.contents().live_elements(state, now);
        let added = set.table().map_or(0, |table| {
            let is_shown = |&slot: &_| set.contents().find_written(state, &table.key(slot), now).is_none();
            table.slots().filter(is_shown).filter_map(|slot| table.live(slot, self.moment(now))).count()
        });
        written.entries.len() + usize::from(written.catch_all.is_some()) + added
    }

    /// The written elements, and then those that packets have added, in the order of their keys.
    pub(super) fn list_with_state(
        &self,
        set: &NamedSet,
        state: &SetState,
        labels: &[String],
        now: Nanos,
    ) -> Vec<String> {
        let written = set.contents().live_elements(state, now);
        let mut listing = set.write_with_state(&written, state, (&self.ports, labels), now, true);
        let Some(table) = set.table() else { return listing };
        let read = |slot| {
            let (key, data, options) = (table.key(slot), table.data(slot), table.element(slot).options(now));
            let is_hidden = set.contents().find_written(state, &key, now).is_some();
            table.live(slot, self.moment(now)).filter(|_| !is_hidden).map(|_| (key, data, options))
        };
        let mut added: Vec<_> = table.slots().filter_map(read).collect();
        added.sort_unstable_by(|one, other| one.0.cmp(&other.0));
        listing.extend(added.into_iter().map(|(key, data, options)| {
            let mut element = Elements::default();
            element.push(&key.iter().map(|&value| (value, value)).collect::<Vec<_>>(), Action::Continue);
            let data = data.iter().zip(&table.layout.data).map(|(&value, &of)| write_range((value, value), of));
            let data = data.collect::<Vec<_>>().join(" . ");
            set.write_keys(&element, &self.ports, labels).concat()
                + &write_options(&options, &state.defaults)
                + if data.is_empty() { "" } else { " : " }
                + &data
        }));
        listing
    }
}
