//! Chooses which waiting frame Linux gets next, as fq_codel does: buckets take turns, and one that was idle goes first.

use std::collections::VecDeque;

/// The frames of one turn.
const QUANTUM: u8 = 4;

pub struct Scheduler<T> {
    buckets: Vec<Bucket<T>>,
    /// The buckets that are in their first turn, and the others that are not idle.
    new: VecDeque<u8>,
    old: VecDeque<u8>,
}

struct Bucket<T> {
    frames: VecDeque<T>,
    /// What is left of its turn. `None` while it is idle.
    credit: Option<u8>,
}

impl<T> Scheduler<T> {
    pub fn new() -> Self {
        let buckets = (0..=u8::MAX).map(|_| Bucket { frames: VecDeque::new(), credit: None }).collect();
        Self { buckets, new: VecDeque::new(), old: VecDeque::new() }
    }

    pub fn push(&mut self, frame: T, number: u8) {
        let bucket = &mut self.buckets[usize::from(number)];
        bucket.frames.push_back(frame);
        if bucket.credit.is_none() {
            bucket.credit = Some(QUANTUM);
            self.new.push_back(number);
        }
    }

    /// With its bucket.
    pub fn pop(&mut self) -> Option<(T, u8)> {
        loop {
            let is_new = !self.new.is_empty();
            let list = if is_new { &mut self.new } else { &mut self.old };
            let number = *list.front()?;
            let Bucket { frames, credit } = &mut self.buckets[usize::from(number)];
            if let Some(left @ 1..) = credit
                && let Some(frame) = frames.pop_front()
            {
                *left -= 1;
                return Some((frame, number));
            }
            list.pop_front();
            // A new one waits a round before it is idle again, so that new ones cannot keep the others waiting for ever.
            *credit = (is_new || !frames.is_empty()).then_some(QUANTUM);
            self.old.extend(credit.map(|_| number));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quiet_bucket_overtakes_a_flood_and_cannot_stop_it() {
        let mut scheduler = Scheduler::new();
        (0..100).for_each(|frame| scheduler.push(frame, 7));
        let mut flood: Vec<_> = (0..10).filter_map(|_| scheduler.pop()).collect();
        scheduler.push(0, 1);
        assert_eq!(scheduler.pop(), Some((0, 1)));
        for _ in 0..200 {
            scheduler.push(0, 1);
            flood.extend(scheduler.pop().filter(|&(_, bucket)| bucket == 7));
        }
        assert_eq!(flood, (0..100).map(|frame| (frame, 7)).collect::<Vec<_>>());
    }
}
