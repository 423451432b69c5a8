//! A run's clock, and when by it each frame of a paced replay is due.

use std::sync::OnceLock;
use std::time::Instant;

use flowcache_base::time::since_epoch;
use flowcache_packet::{Frame, Nanos, SECOND};

/// Wall-clock time that never steps.
#[derive(Clone, Copy)]
pub struct Clock {
    started: Instant,
    at_start: Nanos,
}

impl Clock {
    pub fn new() -> Self {
        let at_start = since_epoch().as_nanos() as Nanos;
        Self { started: Instant::now(), at_start }
    }

    #[inline]
    pub fn now(&self) -> Nanos {
        self.at_start + self.started.elapsed().as_nanos() as Nanos
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Pace {
    PacketsPerSecond(u64),
    /// The capture's own timing.
    Realtime,
}

/// Workers share one, so that together they keep the pace.
pub struct Schedule {
    /// Nanoseconds from one packet to the next, with 32 bits after the point.
    interval: Option<u64>,
    /// When the replay started, on the clock and on the schedule.
    start: OnceLock<(Nanos, Nanos)>,
}

impl Schedule {
    pub fn new(pace: Pace) -> Self {
        let interval = match pace {
            Pace::PacketsPerSecond(rate) => Some((SECOND << 32) / rate),
            Pace::Realtime => None,
        };
        Self { interval, start: OnceLock::new() }
    }

    /// The first frame that anyone asks about starts the schedule, at `now`.
    #[inline]
    pub fn due(&self, frame: &Frame, now: Nanos) -> Nanos {
        let offset = match self.interval {
            Some(interval) => ((u128::from(frame.number) * u128::from(interval)) >> 32) as Nanos,
            None => frame.time,
        };
        let &(started, first_offset) = self.start.get_or_init(|| (now, offset));
        started.saturating_add(offset.saturating_sub(first_offset))
    }
}

#[cfg(test)]
mod tests {
    use flowcache_packet::build;

    use super::*;

    #[test]
    fn a_second_holds_as_many_frames_as_the_rate_says() {
        for rate in [1, 3, 14_880_952, 1_000_000_000] {
            let schedule = Schedule::new(Pace::PacketsPerSecond(rate));
            let due = |number| schedule.due(&Frame { number, ..build::frame(&[], 0) }, 7);
            assert_eq!(due(1), 7);
            assert!(due(1 + 60 * rate).abs_diff(7 + 60 * SECOND) <= 1, "{rate}");
        }
    }
}
