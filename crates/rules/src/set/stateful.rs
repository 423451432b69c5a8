//! Builds a set that has a state, and finds its elements.

use std::sync::Arc;

use flowcache_packet::Nanos;

use super::element::Found;
use super::elements::Elements;
use super::lookup::Set;
use super::overlay::Overlay;
use super::state::SetState;
use super::table::{Moment, Slot};
use crate::diagnostic::Result;
use crate::rule::Action;

impl Set {
    /// The `elements` have been entered in the `state`, and may overlap. The later of two with one key replaces the
    /// earlier. Of two others, the one that lasts longer keeps what they share if the set `merges`.
    pub fn with_state(elements: &Elements, state: &SetState, merges: bool) -> Result<Self> {
        let last: ahash::HashMap<_, _> = elements.iter().collect();
        let mut kept: Vec<_> = elements.iter().filter(|(key, action)| last[key] == *action).collect();
        if merges {
            kept.sort_by_key(|&(_, action)| state.element(action).map(|element| element.found().deadline()));
        }
        let (mut overlay, mut ordered) = (Overlay::default(), Elements::default());
        kept.into_iter().for_each(|(key, action)| ordered.push(key, action));
        overlay.add(&Elements { catch_all: elements.catch_all, ..ordered });

        let (mut elements, mut listed) = (overlay.elements(false), Vec::new());
        for (action, _) in elements.entries.iter_mut().chain(&mut elements.catch_all) {
            let place = Action::Data(listed.len() as u32);
            listed.extend(state.element(std::mem::replace(action, place)).cloned());
        }
        let (name, defaults, table) = (state.name.clone(), state.defaults.clone(), state.table.clone());
        let state = Some(Arc::new(SetState { name, defaults, elements: listed, table }));
        Ok(Self { state, ..Self::new(&elements, true)? })
    }

    /// The same set without its written elements.
    pub fn emptied(&self) -> Self {
        let emptied = |state: &Arc<SetState>| SetState { elements: Vec::new(), ..SetState::clone(state) }.into();
        Self { state: self.state.as_ref().map(emptied), ..Self::default() }
    }

    /// Its written elements that have not expired.
    pub fn live_elements(&self, state: &SetState, now: Nanos) -> Elements {
        self.elements(false)
            .filter(|action| state.element(action).is_some_and(|element| now < element.found().deadline()))
    }

    /// The element with this key, other than `*`, and its slot if a packet has added it.
    #[inline]
    pub fn find<'a>(&self, state: &'a SetState, key: &[u128], moment: Moment) -> Option<(Found<'a>, Option<Slot>)> {
        self.find_written(state, key, moment.now).map(|written| (written, None)).or_else(|| {
            let table = state.table.as_ref()?;
            let slot = table.find(key)?;
            Some((table.live(slot, moment)?, Some(slot)))
        })
    }

    #[inline]
    pub fn find_written<'a>(&self, state: &'a SetState, key: &[u128], now: Nanos) -> Option<Found<'a>> {
        Some(state.element(self.action(self.place_of(key)?))?.found()).filter(|element| now < element.deadline())
    }

    pub fn find_catch_all<'a>(&self, state: &'a SetState, now: Nanos) -> Option<Found<'a>> {
        Some(state.element(self.catch_all?)?.found()).filter(|element| now < element.deadline())
    }
}
