//! The elements that packets add to a set: a hash table of fixed size, which all workers share without locks.
//!
//! Each slot has a control word: part of its key's hash, a version, and whether the slot is free, being written or in
//! use. A reader compares that word before and after it reads the key, so it never takes half of one key and half of
//! another. No worker waits for another. If two add one key at once, the later of the two slots is removed again.
//!
//! An element that has expired keeps its slot until its key comes again, or until the set needs the room.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize, fence};

use arrayvec::ArrayVec;
use flowcache_packet::{Nanos, SECOND};

use super::element::{Found, MILLISECOND};
use super::elements::MAX_KEY;
use crate::rule::{Action, ConnectionCounts, Statements, States, Type, buckets_of, mix};

const WAYS: usize = 8;
const FREE: u64 = 0;
const WRITING: u64 = 1;
const USED: u64 = 2;
const STATUS: u64 = 3;
const VERSION: u64 = 0xffff_fffc;
const TAG: u64 = !(VERSION | STATUS);

/// How many buckets a full set searches for an element that has expired, and how long it then rests if it found none.
/// That bounds what a flood can cost.
const SEARCH: usize = 32;
const REST: Nanos = SECOND / 10_000;
/// A slot names its statements in so many bits, below its timeout.
const TEMPLATE_BITS: u32 = 16;
pub const MAX_TEMPLATES: usize = 256;

/// What an element of a map gives, if a packet has added it. Its data are then in its slot.
pub const ADDED_DATA: Action = Action::Data(u32::MAX);

pub type Values = ArrayVec<u128, MAX_KEY>;
type Words = ArrayVec<u64, { 2 * MAX_KEY }>;

/// All that two tables must share for one to stand in for the other.
#[derive(Clone, PartialEq)]
pub struct Layout {
    pub key: Vec<Type>,
    pub data: Vec<Type>,
    pub size: usize,
    /// Each list of statements that an element may have.
    pub templates: Vec<Statements>,
    /// Whether a rule looks in the set, so that a cached verdict may depend on it.
    pub is_read: bool,
}

/// An element that is to be added.
pub struct New<'a> {
    pub key: &'a [u128],
    pub data: &'a [u128],
    pub timeout: Nanos,
    pub deadline: Nanos,
    pub template: usize,
    pub states: States,
}

/// What tells whether an element is still there.
#[derive(Clone, Copy)]
pub struct Moment<'a> {
    pub now: Nanos,
    pub counts: Option<&'a ConnectionCounts>,
}

/// A slot, as long as its control word stays the same.
#[derive(Clone, Copy)]
pub struct Slot {
    index: usize,
    control: u64,
}

#[derive(Default)]
#[repr(align(64))]
struct Padded<T>(T);

pub struct Table {
    pub layout: Layout,
    seed: u64,
    controls: Box<[Padded<[AtomicU64; WAYS]>]>,
    /// For each slot: the deadline, the timeout with the template, the key, the data and the statements' states.
    words: Box<[AtomicU64]>,
    key_words: usize,
    states_at: usize,
    stride: usize,
    /// How many slots are taken, if only by elements that have expired.
    taken: Padded<AtomicUsize>,
    /// The bucket at which the search for room goes on, and the time before which it does not.
    search: Padded<(AtomicUsize, AtomicU64)>,
    changes: Padded<AtomicU64>,
}

fn words_of(types: &[Type]) -> usize {
    types.iter().map(|of| usize::from(of.bits()).div_ceil(64)).sum()
}

fn pack(types: &[Type], values: &[u128]) -> Words {
    let mut words = Words::new();
    for (of, &value) in types.iter().zip(values) {
        words.push(value as u64);
        words.extend((of.bits() > 64).then_some((value >> 64) as u64));
    }
    words
}

fn unpack(types: &[Type], words: &[AtomicU64]) -> Values {
    let mut words = words.iter().map(|word| u128::from(word.load(Relaxed)));
    let mut next = || words.next().unwrap_or(0);
    types.iter().map(|of| next() | if of.bits() > 64 { next() << 64 } else { 0 }).collect()
}

impl Layout {
    fn stride(&self) -> usize {
        2 + words_of(&self.key) + words_of(&self.data) + 2 * self.templates.iter().map(|it| it.len()).max().unwrap_or(0)
    }

    fn buckets(&self) -> usize {
        2 + self.size.div_ceil(WAYS / 2)
    }

    pub fn bytes(&self) -> usize {
        self.buckets().saturating_mul(WAYS * (1 + self.stride()) * size_of::<u64>())
    }
}

impl Table {
    pub fn new(layout: Layout, seed: u64) -> Self {
        let (buckets, stride, key_words) = (layout.buckets(), layout.stride(), words_of(&layout.key));
        // Every page is written now, so that none faults on a poll loop.
        let zero = || AtomicU64::new(std::hint::black_box(0));
        Self {
            controls: (0..buckets).map(|_| Padded(std::array::from_fn(|_| zero()))).collect(),
            words: (0..buckets * WAYS * stride).map(|_| zero()).collect(),
            states_at: 2 + key_words + words_of(&layout.data),
            taken: Padded::default(),
            search: Padded::default(),
            changes: Padded::default(),
            key_words,
            stride,
            layout,
            seed,
        }
    }

    /// It rises after each change that a rule could notice, but for expiry.
    #[inline]
    pub fn changes(&self) -> u64 {
        self.changes.0.load(Acquire)
    }

    /// Whoever adds or deletes an element, or has it expire sooner, calls this afterwards.
    pub fn note_change(&self) {
        if self.layout.is_read {
            self.changes.0.fetch_add(1, Release);
        }
    }

    fn control(&self, index: usize) -> &AtomicU64 {
        &self.controls[index / WAYS].0[index % WAYS]
    }

    fn slot_words(&self, index: usize) -> &[AtomicU64] {
        &self.words[index * self.stride..][..self.stride]
    }

    /// Whether all that was read from the slot so far was one element's.
    pub fn is_unchanged(&self, slot: Slot) -> bool {
        fence(Acquire);
        self.control(slot.index).load(Relaxed) == slot.control
    }

    fn used(&self, index: usize) -> Option<Slot> {
        Some(Slot { index, control: self.control(index).load(SeqCst) }).filter(|slot| slot.control & STATUS == USED)
    }

    /// A key's buckets and tag.
    fn place(&self, key: &[u64]) -> ([usize; 2], u64) {
        let hash = key.iter().copied().fold(self.seed, mix);
        (buckets_of(hash, self.controls.len()), mix(self.seed, hash) & TAG)
    }

    /// The first slot from `start` on that has the key.
    fn search(&self, key: &[u64], (buckets, tag): ([usize; 2], u64), start: usize) -> Option<Slot> {
        for bucket in buckets {
            for (control, index) in self.controls[bucket].0.iter().zip(bucket * WAYS..) {
                let slot = Slot { index, control: control.load(SeqCst) };
                if slot.control & !VERSION == tag | USED
                    && index >= start
                    && self.slot_words(index)[2..].iter().zip(key).all(|(word, &part)| word.load(Relaxed) == part)
                    && self.is_unchanged(slot)
                {
                    return Some(slot);
                }
            }
        }
        None
    }

    /// Its element may have expired.
    pub fn find(&self, key: &[u128]) -> Option<Slot> {
        let key = pack(&self.layout.key, key);
        self.search(&key, self.place(&key), 0)
    }

    pub fn element(&self, slot: Slot) -> Found<'_> {
        let words = self.slot_words(slot.index);
        let described = words[1].load(Relaxed);
        Found {
            action: if self.layout.data.is_empty() { Action::Continue } else { ADDED_DATA },
            timeout: (described >> TEMPLATE_BITS) * MILLISECOND,
            deadline: &words[0],
            statements: &self.layout.templates[described as usize % MAX_TEMPLATES],
            states: words[self.states_at..].as_chunks().0,
        }
    }

    /// `None` if it has expired, or has gone meanwhile.
    pub fn live(&self, slot: Slot, Moment { now, counts }: Moment) -> Option<Found<'_>> {
        let element = self.element(slot);
        (now < element.deadline() && !element.has_lost_its_connections(counts) && self.is_unchanged(slot))
            .then_some(element)
    }

    pub fn key(&self, slot: Slot) -> Values {
        unpack(&self.layout.key, &self.slot_words(slot.index)[2..])
    }

    pub fn data(&self, slot: Slot) -> Values {
        unpack(&self.layout.data, &self.slot_words(slot.index)[2 + self.key_words..])
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        (0..self.controls.len() * WAYS).filter_map(|index| self.used(index))
    }

    /// False if another worker was first.
    pub fn free(&self, Slot { index, control }: Slot) -> bool {
        let is_freed = self.control(index).compare_exchange(control, control & VERSION, SeqCst, Relaxed).is_ok();
        if is_freed {
            self.taken.0.fetch_sub(1, Relaxed);
        }
        is_freed
    }

    /// Adds an element whose key was not found. `None` if the table has `room` elements already.
    pub fn insert(&self, new: &New, room: usize, moment: Moment) -> Option<Slot> {
        let reserve =
            || self.taken.0.fetch_update(Relaxed, Relaxed, |taken| (taken < room).then_some(taken + 1)).is_ok();
        (reserve() || self.make_room(moment) && reserve()).then_some(())?;
        let key = pack(&self.layout.key, new.key);
        let place @ (buckets, tag) = self.place(&key);
        let claimed = self.claim(buckets, tag).or_else(|| {
            buckets.into_iter().any(|bucket| self.collect(bucket, moment)).then(|| self.claim(buckets, tag))?
        });
        let Some(Slot { index, control }) = claimed else {
            self.taken.0.fetch_sub(1, Relaxed);
            return None;
        };
        fence(Release);
        let described = (new.timeout / MILLISECOND) << TEMPLATE_BITS | new.template as u64;
        let data = pack(&self.layout.data, new.data);
        let values = [&[new.deadline, described][..], &key, &data, new.states.as_flattened()];
        self.slot_words(index)
            .iter()
            .zip(values.into_iter().flatten())
            .for_each(|(word, &value)| word.store(value, Relaxed));
        let own = Slot { index, control: control & !STATUS | USED };
        self.control(index).store(own.control, SeqCst);

        // Of two workers that add one key, at least one sees both slots here.
        let first = self.search(&key, place, 0).unwrap_or(own);
        while let Some(second) = self.search(&key, place, first.index + 1).filter(|_| self.is_unchanged(first)) {
            self.free(second);
        }
        Some(first)
    }

    /// Takes a free slot, in the emptier bucket if it can.
    fn claim(&self, mut buckets: [usize; 2], tag: u64) -> Option<Slot> {
        let is_free = |control: &&AtomicU64| control.load(Relaxed) & STATUS == FREE;
        let [first, second] = buckets.map(|bucket| self.controls[bucket].0.iter().filter(is_free).count());
        // An even choice, or the first buckets would fill up before the last.
        buckets.swap(0, usize::from(second > first || second == first && tag >> 63 == 1));
        buckets.into_iter().flat_map(|bucket| bucket * WAYS..(bucket + 1) * WAYS).find_map(|index| {
            let old = self.control(index).load(Relaxed);
            let control = tag | (old + STATUS + 1) & VERSION | WRITING;
            (old & STATUS == FREE && self.control(index).compare_exchange(old, control, SeqCst, Relaxed).is_ok())
                .then_some(Slot { index, control })
        })
    }

    /// Frees the slots of a bucket's elements that have expired, and says whether there were any.
    fn collect(&self, bucket: usize, moment: Moment) -> bool {
        let slots = (bucket * WAYS..(bucket + 1) * WAYS).filter_map(|index| self.used(index));
        slots.filter(|&slot| self.live(slot, moment).is_none() && self.free(slot)).count() > 0
    }

    fn make_room(&self, moment: Moment) -> bool {
        let ((hand, rests_until), buckets) = (&self.search.0, self.controls.len());
        if (1..=REST).contains(&rests_until.load(Relaxed).wrapping_sub(moment.now)) {
            return false;
        }
        let start = hand.load(Relaxed);
        let found = (start..start + SEARCH.min(buckets)).find(|bucket| self.collect(bucket % buckets, moment));
        hand.store(found.map_or(start + SEARCH, |bucket| bucket + 1) % buckets, Relaxed);
        if found.is_none() {
            rests_until.store(moment.now.saturating_add(REST), Relaxed);
        }
        found.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(size: usize) -> Table {
        let (key, data) = (vec![Type::Ipv6, Type::Service], vec![Type::Ipv6]);
        Table::new(Layout { key, data, size, templates: vec![Statements::new()], is_read: true }, 7)
    }

    fn key(number: u64) -> [u128; 2] {
        [u128::from(number) << 64 | u128::from(!number), u128::from(number as u16)]
    }

    fn add(table: &Table, number: u64, now: Nanos, deadline: Nanos) -> Option<Slot> {
        let key = key(number);
        let new = New { key: &key, data: &[!key[0]], timeout: 0, deadline, template: 0, states: States::default() };
        table.insert(&new, table.layout.size, Moment { now, counts: None })
    }

    #[test]
    fn it_holds_exactly_its_size_and_reuses_what_has_expired() {
        for size in [1, 5, 1000, 65_535] {
            let table = table(size as usize);
            for round in 0..3 {
                let (now, numbers) = (round * SECOND, round * size..(round + 1) * size);
                assert!(numbers.clone().all(|number| add(&table, number, now, now + SECOND).is_some()), "{size}");
                assert!((0..1000).all(|more| add(&table, u64::MAX - more, now, Nanos::MAX).is_none()));
                assert!(numbers.clone().all(|number| table.find(&key(number)).is_some()));
                assert_eq!(table.slots().count() as u64, size);
            }
        }
    }

    #[test]
    fn racing_workers_leave_no_key_twice_and_read_no_mixture() {
        let table = table(16);
        std::thread::scope(|scope| {
            for worker in 0..4 {
                let (table, mut random) = (&table, fastrand::Rng::with_seed(worker));
                scope.spawn(move || {
                    for _ in 0..100_000 {
                        let number = random.u64(..24);
                        match table.find(&key(number)) {
                            Some(slot) if random.bool() => _ = table.free(slot),
                            Some(slot) => assert!(table.data(slot)[0] == !key(number)[0] || !table.is_unchanged(slot)),
                            None => _ = add(table, number, 0, Nanos::MAX),
                        }
                    }
                });
            }
        });
        let keys: std::collections::HashSet<_> = table.slots().map(|slot| table.key(slot)).collect();
        assert!(keys.len() <= 16);
        assert_eq!([table.slots().count(), table.taken.0.load(Relaxed)], [keys.len(); 2]);
    }
}
