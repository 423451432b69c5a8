//! A bounded queue between threads, without locks, that takes and gives many items for one atomic exchange.
//!
//! It is Vyukov's queue. Items are numbered as they come, and each slot's stamp names the item that it waits for, or that
//! number plus one while it holds the item. An exchange for each item, as in crossbeam's, costs more than forwarding a packet.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use arrayvec::ArrayVec;
use crossbeam::utils::CachePadded;

struct Slot<T> {
    stamp: AtomicUsize,
    item: UnsafeCell<MaybeUninit<T>>,
}

pub struct BulkQueue<T, const LEN: usize> {
    /// How many items have been claimed by readers, and by writers.
    head: CachePadded<AtomicUsize>,
    tail: CachePadded<AtomicUsize>,
    slots: Box<[Slot<T>]>,
}

// SAFETY: a slot's item is touched only by the one thread that has claimed its number, so items only move between threads.
unsafe impl<T: Send, const LEN: usize> Sync for BulkQueue<T, LEN> {}

impl<T, const LEN: usize> BulkQueue<T, LEN> {
    pub fn new() -> Self {
        const { assert!(LEN > 1 && LEN.is_power_of_two()) };
        let slots = (0..LEN).map(|number| Slot { stamp: number.into(), item: MaybeUninit::uninit().into() }).collect();
        Self { head: Default::default(), tail: Default::default(), slots }
    }

    /// Moves the first items in, as far as there is room.
    #[inline]
    pub fn push<const N: usize>(&self, items: &mut ArrayVec<T, N>) {
        let numbers = self.claim(&self.tail, 0, items.len());
        for (item, number) in items.drain(..numbers.len()).zip(numbers) {
            let slot = &self.slots[number % LEN];
            // SAFETY: we have claimed this number, and the stamp said that the slot's last reader is done.
            unsafe { (*slot.item.get()).write(item) };
            slot.stamp.store(number + 1, Release);
        }
    }

    /// Fills `items` up with the oldest ones.
    #[inline]
    pub fn pop<const N: usize>(&self, items: &mut ArrayVec<T, N>) {
        for number in self.claim(&self.head, 1, items.remaining_capacity()) {
            let slot = &self.slots[number % LEN];
            // SAFETY: we have claimed this number, and the stamp said that its item has been written.
            items.push(unsafe { (*slot.item.get()).assume_init_read() });
            slot.stamp.store(number + LEN, Release);
        }
    }

    /// With those that are still being written.
    pub fn len(&self) -> usize {
        let head = self.head.load(SeqCst);
        self.tail.load(SeqCst).saturating_sub(head)
    }

    /// Takes up to `most` of a counter's next numbers, as long as their slots' stamps are `lead` ahead of them.
    #[inline]
    fn claim(&self, counter: &AtomicUsize, lead: usize, most: usize) -> Range<usize> {
        loop {
            let start = counter.load(Relaxed);
            let is_ready = |number: &usize| self.slots[number % LEN].stamp.load(Acquire) == number + lead;
            let end = start + (start..start + most).take_while(is_ready).count();
            let is_ours = match end > start {
                true => counter.compare_exchange_weak(start, end, SeqCst, Relaxed).is_ok(),
                false => counter.load(Relaxed) == start,
            };
            if is_ours {
                return start..end;
            }
        }
    }
}

impl<T, const LEN: usize> Drop for BulkQueue<T, LEN> {
    fn drop(&mut self) {
        (0..self.len()).for_each(|_| self.pop(&mut ArrayVec::<T, 1>::new()));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::thread;
    use std::time::{Duration, Instant};

    use super::*;

    #[test]
    fn what_finds_no_room_stays_and_what_is_left_is_dropped() {
        let (queue, item) = (BulkQueue::<_, 4>::new(), Arc::new(()));
        let mut items = ArrayVec::from([(); 7].map(|()| item.clone()));
        queue.push(&mut items);
        assert_eq!((items.len(), queue.len()), (3, 4));
        drop((items, queue));
        assert_eq!(Arc::strong_count(&item), 1);
    }

    #[test]
    fn each_writers_items_arrive_once_and_in_order() {
        const EACH: usize = 20_000;
        let (queue, mut next) = (&BulkQueue::<_, 64>::new(), [0; 3]);
        let deadline = Instant::now() + Duration::from_secs(120);
        let pause = move || {
            assert!(Instant::now() < deadline, "items have been lost");
            thread::yield_now();
        };
        thread::scope(|scope| {
            for writer in 0..next.len() {
                scope.spawn(move || {
                    let (mut all, mut items) = ((0..EACH).map(|number| (writer, number)), ArrayVec::<_, 9>::new());
                    while all.len() + items.len() > 0 {
                        items.extend(all.by_ref().take(items.remaining_capacity().min(1 + 4 * writer)));
                        queue.push(&mut items);
                        pause();
                    }
                });
            }
            while next != [EACH; 3] {
                let mut items = ArrayVec::<_, 20>::new();
                queue.pop(&mut items);
                for (writer, number) in items {
                    assert_eq!(number, next[writer]);
                    next[writer] += 1;
                }
                pause();
            }
        });
    }
}
