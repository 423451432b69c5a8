//! Lets a program on the worker's core read the frames that it has just been sent.
//!
//! Linux delivers a frame to a local socket in the sender's time, and wakes the reader on the sender's core. A worker
//! that is behind would keep the core for milliseconds, and spend them on overflowing that socket.

use flowcache_packet::Nanos;

use crate::clock::Clock;

/// A reader is done with a burst sooner than this. Whoever keeps the core longer has other work, and gains a whole time
/// slice from each yield.
const LONGEST_READ: Nanos = 1_000_000;
/// The next yield then comes this many times as long after it, so that such yields take at most a quarter of its time.
const PAUSE: u64 = 4;

#[derive(Default)]
pub struct Yielder {
    paused_until: Nanos,
}

impl Yielder {
    pub fn offer_core(&mut self, clock: &Clock) {
        self.time(|| clock.now(), std::thread::yield_now);
    }

    fn time(&mut self, now: impl Fn() -> Nanos, give_way: impl FnOnce()) {
        let start = now();
        if start >= self.paused_until {
            give_way();
            let taken = now() - start;
            self.paused_until = if taken > LONGEST_READ { start + PAUSE * taken } else { 0 };
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn a_reader_gets_the_core_after_every_burst_and_a_busy_program_seldom() {
        let share = |kept: Nanos| {
            let (mut yielder, now) = (Yielder::default(), Cell::new(0));
            for _ in 0..10_000 {
                now.set(now.get() + 200_000);
                yielder.time(|| now.get(), || now.set(now.get() + kept));
            }
            100 - 100 * 10_000 * 200_000 / now.get()
        };
        assert_eq!(share(200_000), 50);
        assert!((24..=26).contains(&share(4_000_000)));
    }
}
