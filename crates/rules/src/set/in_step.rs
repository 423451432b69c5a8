//! What a gateway's follower needs, to keep the elements that packets add in step with Linux's.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flowcache_packet::Nanos;

use super::element::NEVER;
use super::named::NamedSet;
use super::table::{Moment, New};
use crate::rule::States;

impl NamedSet {
    /// Whether it has timeouts or statements of its own, or packets change it.
    pub fn has_state(&self) -> bool {
        self.written.state.is_some()
    }

    /// In a gateway, whether it has elements that packets have added and that Linux knows nothing of.
    pub fn is_own_copy(&self) -> bool {
        self.table().is_some() && !self.is_in_step && !self.is_linuxs
    }

    /// The same in two rulesets that share what packets add.
    pub fn table_id(&self) -> usize {
        self.table().map_or(0, |table| Arc::as_ptr(table).addr())
    }

    /// How many elements packets may add.
    pub fn size_limit(&self) -> usize {
        self.table().map_or(0, |table| table.layout.size)
    }

    /// Each key and its deadline, which is `Nanos::MAX` if it does not expire.
    pub fn added(&self, now: Nanos) -> impl Iterator<Item = (Vec<u128>, Nanos)> {
        self.table().into_iter().flat_map(move |table| {
            table.slots().filter_map(move |slot| {
                let element = (table.key(slot).to_vec(), table.element(slot).deadline());
                table.live(slot, Moment { now, counts: None }).map(|_| element)
            })
        })
    }

    /// Adds an element as a packet would, or sets its deadline. False if the set is full.
    pub fn put(&self, key: &[u128], deadline: Nanos, now: Nanos) -> bool {
        let (Some(table), moment) = (self.table(), Moment { now, counts: None }) else { return false };
        let slot = table.find(key);
        let is_put = match slot.and_then(|slot| table.live(slot, moment)) {
            Some(element) => element.deadline.compare_exchange(element.deadline(), deadline, Relaxed, Relaxed).is_ok(),
            None => {
                slot.map(|slot| table.free(slot));
                let timeout = if deadline == NEVER { 0 } else { deadline.saturating_sub(now) };
                let new = New { key, data: &[], timeout, deadline, template: 0, states: States::default() };
                table.insert(&new, table.layout.size, moment).is_some()
            }
        };
        table.note_change();
        is_put
    }

    pub fn delete_added(&self, key: &[u128]) {
        if let Some(table) = self.table().filter(|table| table.find(key).is_some_and(|slot| table.free(slot))) {
            table.note_change();
        }
    }

    pub fn flush_added(&self) {
        if let Some(table) = self.table() {
            table.slots().for_each(|slot| _ = table.free(slot));
            table.note_change();
        }
    }
}
