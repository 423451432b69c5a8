//! When each frame of a paced replay is due.

use std::sync::OnceLock;

use crate::packet::{Frame, Nanos};

#[derive(Clone, Copy, Debug)]
pub enum Pace {
    PacketsPerSecond(u64),
    /// The capture's own timing.
    Realtime,
}

/// Workers share one, so that together they keep the pace.
pub struct Schedule {
    nanos_per_packet: Option<f64>,
    /// When the replay started, on the clock and on the schedule.
    start: OnceLock<(Nanos, Nanos)>,
}

impl Schedule {
    pub fn new(pace: Pace) -> Self {
        let nanos_per_packet = match pace {
            Pace::PacketsPerSecond(rate) => Some(1e9 / rate as f64),
            Pace::Realtime => None,
        };
        Self { nanos_per_packet, start: OnceLock::new() }
    }

    /// The first frame that anyone asks about starts the schedule, at `now`.
    #[inline]
    pub fn due(&self, frame: &Frame, now: Nanos) -> Nanos {
        let offset = match self.nanos_per_packet {
            Some(nanos) => (frame.number as f64 * nanos) as Nanos,
            None => frame.time,
        };
        let &(started, first_offset) = self.start.get_or_init(|| (now, offset));
        started.saturating_add(offset.saturating_sub(first_offset))
    }
}
