//! The flow table: a fixed array of entries, an index over it, and their timers.
//!
//! A free entry matches no key, so a stale slot number is harmless.

use std::io;
use std::ops::{Index, IndexMut, Range};

use flowcache_base::cpu;
use flowcache_base::memory::Mapped;
use flowcache_packet::protocol::{SCTP, TCP, UDP};
use flowcache_packet::{Direction, Key, KeyHasher, Nanos};

use crate::binding::Binding;
use crate::binding::{Bindings, Ownership};
use crate::flow::{Connection, Flow, Protocol};
use crate::index::{self, SCRATCH, Slot};
use crate::status::Status;
use crate::timers::{Entries, Entry, Timers};

/// A flow, and the direction in which a packet passes through it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowRef {
    pub slot: Slot,
    pub direction: Direction,
}

pub struct Table {
    pub(crate) flows: Mapped<Flow>,
    pub(crate) index: index::Index,
    /// Only in a gateway.
    pub(crate) bindings: Option<Bindings>,
    hasher: KeyHasher,
    /// Slots from here on have never been used.
    unused: Slot,
    /// The last slot freed, or `SCRATCH`.
    free: Slot,
    len: usize,
    /// By slot, the [skew](Frame::skew) at the start of its record. Empty until a replay meets one that is not 0.
    pub(crate) skews: Vec<i64>,
    /// By slot, the `ct mark`. The kernel gives it no memory until the first is set.
    marks: Vec<u32>,
    has_marks: bool,
    /// Set by a valid packet that did not refresh its connection, which Linux leaves out of its accounts.
    pub has_passed_over: bool,
    pub(crate) timers: Timers,
}

impl Table {
    /// Without the classifier's sizes, and rounding the timers' quarter byte down.
    pub const BYTES_PER_FLOW: usize = size_of::<Flow>() + index::BYTES_PER_FLOW;

    pub fn new(capacity: u32, hasher: KeyHasher) -> io::Result<Self> {
        Self::with_bindings(capacity, hasher, None)
    }

    /// A gateway's has room in its index for two keys of each flow.
    pub fn with_bindings(capacity: u32, hasher: KeyHasher, ownership: Option<Ownership>) -> io::Result<Self> {
        let slots = capacity as usize + 1;
        Ok(Self {
            flows: Mapped::zeroed(slots)?,
            index: index::Index::new(if ownership.is_some() { 2 * slots } else { slots })?,
            bindings: ownership.map(|ownership| Bindings::new(slots, ownership)).transpose()?,
            hasher,
            unused: SCRATCH + 1,
            free: SCRATCH,
            len: 0,
            skews: Vec::new(),
            marks: vec![0; slots],
            has_marks: false,
            has_passed_over: false,
            timers: Timers::new(slots),
        })
    }

    /// How many slots are taken.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn capacity(&self) -> usize {
        self.flows.len() - 1
    }

    /// Whether over three quarters of the slots are taken.
    #[inline]
    pub fn is_filling(&self) -> bool {
        4 * self.len > 3 * self.flows.len()
    }

    /// Every slot that has ever been used.
    pub fn used(&self) -> Range<Slot> {
        SCRATCH + 1..self.unused
    }

    #[inline(always)]
    pub fn hash(&self, key: &Key) -> u64 {
        self.hasher.hash(key)
    }

    #[inline(always)]
    pub fn hasher(&self) -> KeyHasher {
        self.hasher
    }

    #[inline(always)]
    pub fn entry(&mut self, slot: Slot) -> Entry<'_> {
        Entry { flow: &mut self.flows[slot as usize], slot, timers: &mut self.timers }
    }

    /// With a gateway's bindings.
    #[inline(always)]
    pub fn entries(&mut self) -> (Entries<'_>, &[Binding]) {
        let bindings = self.bindings.as_ref().map_or(&[][..], |bindings| &bindings.entries);
        (Entries { flows: &mut self.flows, timers: &mut self.timers }, bindings)
    }

    #[inline(always)]
    pub fn prefetch_bucket(&self, hash: u64) {
        self.index.prefetch(hash);
    }

    /// The likeliest slot for `hash`, or `SCRATCH`.
    #[inline(always)]
    pub fn hint(&self, hash: u64) -> Slot {
        self.index.hint(hash)
    }

    /// Whether there may be a flow with this hash although there is no [hint](Self::hint) for it.
    #[inline(always)]
    pub fn may_be_displaced(&self, hash: u64) -> bool {
        self.index.may_be_displaced(hash)
    }

    /// False if no flow has this hash.
    #[inline(always)]
    pub fn may_have(&self, hash: u64) -> bool {
        self.hint(hash) != SCRATCH || self.may_be_displaced(hash)
    }

    /// Starts loading the cache line that lies `line` bytes into an entry.
    #[inline(always)]
    pub fn prefetch_line(&self, slot: Slot, line: usize) {
        cpu::prefetch_address(self.flows.as_ptr().wrapping_add(slot as usize).cast::<u8>().wrapping_add(line));
    }

    #[inline(always)]
    fn prefetch_whole(&self, slot: Slot) {
        [Flow::HOT_LINE, Flow::DETAIL_LINE, Flow::TAIL_LINE]
            .into_iter()
            .for_each(|line| self.prefetch_line(slot, line));
        self.prefetch_binding(slot);
    }

    /// The flow of a packet from the key's first or second endpoint.
    #[inline(always)]
    pub fn find(&self, key: &Key, from_second: bool, hash: u64) -> Option<FlowRef> {
        if let Some(bindings) = &self.bindings {
            return self.find_by_tuple(bindings, key, from_second, hash);
        }
        let slot = self.find_by_key(key, hash)?;
        Some(FlowRef { slot, direction: self[slot].direction_from(from_second) })
    }

    /// Outside a gateway, a key has one flow for both directions.
    #[inline(always)]
    pub fn find_by_key(&self, key: &Key, hash: u64) -> Option<Slot> {
        self.index.find(
            hash,
            #[inline(always)]
            |slot| self[slot].has_key(key),
        )
    }

    /// Adds a flow that is not in the table. `None` if the table is full, or crowded at this hash.
    #[inline(always)]
    pub fn open(&mut self, key: &Key, from_second: bool, hash: u64, now: Nanos) -> Option<Slot> {
        let slot = self.next_slot();
        if slot as usize == self.flows.len() || !self.index.try_insert(hash, slot) {
            return None;
        }
        if self.free == SCRATCH {
            self.unused += 1;
            self.prefetch_whole(self.unused + 4);
        } else {
            self.free = *self[slot].next_free();
            self.prefetch_whole(self.free);
        }
        self[slot].begin(key, from_second, now);
        self.clear_binding(slot);
        self.set_mark(slot, 0);
        self.len += 1;
        Some(slot)
    }

    /// The `ct mark` of the flow's connection.
    #[inline]
    pub fn mark(&self, slot: Slot) -> u32 {
        if self.has_marks { self.marks[slot as usize] } else { 0 }
    }

    /// The caller sees to the flow's cached verdicts.
    #[inline]
    pub fn set_mark(&mut self, slot: Slot, mark: u32) {
        if (self.has_marks || mark != 0) && slot != SCRATCH {
            (self.marks[slot as usize], self.has_marks) = (mark, true);
        }
    }

    /// For a new connection. The last one's mark has stayed, for the rules that met the packet which ended it.
    #[inline]
    pub(crate) fn clear_mark(&mut self, slot: Slot) {
        if self.mark(slot) != 0 {
            self.set_mark(slot, 0);
            self[slot].invalidate_verdicts();
        }
    }

    /// The slot that the next new flow will take.
    #[inline]
    pub fn next_slot(&self) -> Slot {
        if self.free == SCRATCH { self.unused } else { self.free }
    }

    /// Readies `SCRATCH` for one packet. It keeps no key, so no later packet takes it for its own.
    pub fn open_scratch(&mut self, now: Nanos) -> Slot {
        self[SCRATCH].begin(&Key::default(), false, now);
        SCRATCH
    }

    /// Hides an open flow from packets, as of `now` at the latest. Its entry stays until
    /// [`Self::release`].
    #[inline]
    pub fn close(&mut self, slot: Slot, now: Nanos) {
        self.unbind(slot);
        self.index.remove(self.hash(&self[slot].key()), slot);
        let flow = &mut self[slot];
        flow.status.set(Status::OPEN, false);
        // A stale slot number now runs its timer, which finds the flow closed.
        flow.timer = 0;
        flow.expires = flow.expires.min(now);
    }

    /// Gives a new flow the connection that it had in another table, unless that does not suit its key's protocol.
    pub fn restore_connection(&mut self, slot: Slot, connection: &Connection) {
        let flow = &mut self[slot];
        match (flow.key().protocol(), connection.protocol) {
            (TCP, Protocol::Tcp(tcp)) => *flow.detail() = tcp,
            (SCTP, Protocol::Sctp(sctp)) => *flow.detail() = sctp,
            (UDP, Protocol::Udp { becomes_stream }) => *flow.detail() = becomes_stream,
            (TCP | SCTP | UDP, _) => return,
            _ => {}
        }
        if flow.direction_from(connection.opener_is_second).is_reply() {
            flow.reverse();
        }
        flow.status.set(Status::CONNECTED, true);
        flow.status.set(Status::REPLIED, connection.is_replied);
        flow.status.set(Status::ASSURED, connection.is_assured);
        if let (Protocol::Udp { becomes_stream }, true) = (connection.protocol, connection.is_replied) {
            self.entry(slot).advance_timer(becomes_stream);
        }
    }

    /// Frees a closed flow's slot.
    #[inline]
    pub fn release(&mut self, slot: Slot) {
        self[slot].head = [0; 2];
        *self[slot].next_free() = self.free;
        self.free = slot;
        self.len -= 1;
    }

    /// Starts loading what a packet needs besides the hot line, if it changes its flow's state.
    #[inline(always)]
    pub fn prefetch_for_change(&self, slot: Slot) {
        self.prefetch_line(slot, Flow::DETAIL_LINE);
        self.prefetch_line(slot, Flow::TAIL_LINE);
    }

    /// The same for one that may bring the flow's timer forward.
    #[inline(always)]
    pub fn prefetch_timer(&self, slot: Slot) {
        self.timers.prefetch(slot);
    }

    /// Starts loading all that a flow's timer will need.
    #[inline]
    pub fn prefetch_for_timer(&self, slot: Slot) {
        self.prefetch_whole(slot);
        let prefetch_bucket = |head| {
            let key = Key { head, tail: [0; 4] };
            if !key.is_wide() {
                self.index.prefetch(self.hash(&key));
            }
        };
        prefetch_bucket(self[slot].head);
        if let Some(binding) = self.binding(slot) {
            prefetch_bucket(binding.head);
        }
    }

    /// The same for the flows a little after `slot`, when they are ended in order.
    pub fn prefetch_following(&self, slot: Slot) {
        self.prefetch_whole(slot.saturating_add(8));
        if slot.saturating_add(4) < self.unused {
            self.prefetch_for_timer(slot + 4);
        }
    }
}

impl Index<Slot> for Table {
    type Output = Flow;

    #[inline(always)]
    fn index(&self, slot: Slot) -> &Flow {
        &self.flows[slot as usize]
    }
}

impl IndexMut<Slot> for Table {
    #[inline(always)]
    fn index_mut(&mut self, slot: Slot) -> &mut Flow {
        &mut self.flows[slot as usize]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use flowcache_packet::build;
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Distinct keys; the odd ones are wide and share their heads.
    fn key(number: u32) -> Key {
        if number.is_multiple_of(2) {
            return Key { head: [number.into(), 1 << 11], tail: [0; 4] };
        }
        let mut key = build::parse(&build::udp("[fd00::1]:1", "[fd00::2]:2", 0)).key;
        key.tail[0] = number.into();
        key
    }

    fn open(table: &mut Table, key: Key) -> Option<Slot> {
        table.open(&key, false, table.hash(&key), 0)
    }

    fn find(table: &Table, key: Key) -> Option<Slot> {
        table.find(&key, false, table.hash(&key)).map(|found| found.slot)
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 20, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        /// Each number opens its flow, or closes it if it is open.
        #[test]
        fn agrees_with_a_map_even_when_every_key_collides(numbers in vec(0..220_u32, 0..2000)) {
            for (hasher, room) in [(KeyHasher::new(1), 100), (KeyHasher::colliding(), index::MOST_TWINS)] {
                let (mut table, mut model) = (Table::new(100, hasher).unwrap(), HashMap::new());
                for &number in &numbers {
                    prop_assert_eq!(find(&table, key(number)), model.get(&number).copied());
                    if let Some(slot) = model.remove(&number) {
                        table.close(slot, 0);
                        table.release(slot);
                    } else {
                        let slot = open(&mut table, key(number));
                        prop_assert_eq!(slot.is_none(), model.len() == room);
                        model.extend(slot.map(|slot| (number, slot)));
                    }
                    prop_assert_eq!(table.len(), model.len());
                }
            }
        }
    }

    #[test]
    fn holds_ten_million_flows_and_no_more() {
        const FLOWS: u32 = 10_000_000;
        let mut table = Table::new(FLOWS, KeyHasher::new(3)).unwrap();
        let wide = key(1);
        let key = |number: u32| Key { tail: [number.into(), 0, 0, 0], ..wide };
        assert!((1..=FLOWS).all(|number| open(&mut table, key(number)) == Some(number)));
        assert_eq!(open(&mut table, key(0)), None);
        assert!((1..=FLOWS).step_by(7).all(|number| find(&table, key(number)) == Some(number)));
    }
}
