//! Notices a port that has a link and is given frames, but sends none.
//!
//! Either sign is enough: one of its queues takes no more frames, or its queues take them and the device counts none as
//! sent. The second shows long before a queue is full, but only on a device that counts in hardware.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use crossbeam::utils::CachePadded;

use crate::device::buffer::{Batch, Buffer};
use crate::device::driver::{PortReport, TxQueue};
use crate::device::merged::Merged;

/// Longer than a NIC's firmware takes to update its counters.
const PATIENCE: Duration = Duration::from_secs(3);
/// How many readings must find new frames. A few may be lost as a link comes up, and be the last for a long time.
const READINGS: u32 = 3;

type TxQueues<B> = Vec<Box<dyn TxQueue<B>>>;

/// The bursts that one queue was offered, and those of which it took anything.
#[derive(Default)]
struct Bursts {
    offered: AtomicU64,
    taken: AtomicU64,
}

struct Counted<B: Buffer> {
    queue: Box<dyn TxQueue<B>>,
    bursts: Arc<CachePadded<Bursts>>,
}

impl<B: Buffer> TxQueue<B> for Counted<B> {
    fn offer(&mut self, batch: &mut Batch<B>) {
        // The queue has one owner, so its counts need no locked instruction.
        let add_one = |count: &AtomicU64| count.store(count.load(Relaxed) + 1, Release);
        let len = batch.len();
        add_one(&self.bursts.offered);
        self.queue.offer(batch);
        if batch.len() < len {
            add_one(&self.bursts.taken);
        }
    }

    fn takes(&self, merged: Merged) -> bool {
        self.queue.takes(merged)
    }
}

/// Follows a count of what was asked for, and one of what was done about it.
#[derive(Default)]
struct Progress {
    asked: u64,
    done: u64,
    /// When something was first asked for in vain, and how many readings have found more since.
    waiting: Option<(Instant, u32)>,
}

impl Progress {
    /// `done` must have been read first, so that nothing is seen done before it is seen asked for.
    fn has_stopped(&mut self, done: u64, asked: u64, has_link: bool, now: Instant) -> bool {
        if done != self.done || !has_link {
            self.waiting = None;
        } else if asked != self.asked {
            let (_, readings) = self.waiting.get_or_insert((now, 0));
            *readings = readings.saturating_add(1);
        }
        (self.done, self.asked) = (done, asked);
        self.waiting.is_some_and(|(since, readings)| readings >= READINGS && now - since >= PATIENCE)
    }
}

pub struct StallDetector {
    queues: Vec<(Arc<CachePadded<Bursts>>, Progress)>,
    device: Progress,
}

impl StallDetector {
    /// Returns the queues to use in place of a device's own.
    pub fn attach<B: Buffer>(queues: TxQueues<B>) -> (Self, TxQueues<B>) {
        let count = |queue| {
            let bursts = Arc::<CachePadded<Bursts>>::default();
            ((bursts.clone(), Progress::default()), Box::new(Counted { queue, bursts }) as Box<dyn TxQueue<B>>)
        };
        let (queues, counted) = queues.into_iter().map(count).unzip();
        (Self { queues, device: Progress::default() }, counted)
    }

    /// `report` is the reading that was just taken.
    pub fn is_stalled(&mut self, report: &PortReport, now: Instant) -> bool {
        let (mut is_stalled, mut all_offered) = (false, 0);
        for (bursts, progress) in &mut self.queues {
            let (taken, offered) = (bursts.taken.load(Acquire), bursts.offered.load(Acquire));
            is_stalled |= progress.has_stopped(taken, offered, report.link_up, now);
            all_offered += offered;
        }
        // A frame that is refused for its size says nothing against the port.
        let finished = report.sent + report.transmit_errors;
        is_stalled | self.device.has_stopped(finished, all_offered, report.link_up, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each letter is a second: `s` sends a frame, `l` loses one, `d` loses one without a link, and `.` has none.
    fn alarms(history: &str) -> String {
        let (mut progress, start, mut asked, mut done) = (Progress::default(), Instant::now(), 0, 0);
        let step = |(second, event)| {
            (asked, done) = (asked + u64::from(event != '.'), done + u64::from(event == 's'));
            if progress.has_stopped(done, asked, event != 'd', start + Duration::from_secs(second)) { '!' } else { '-' }
        };
        (0..).zip(history.chars()).map(step).collect()
    }

    #[test]
    fn only_a_lasting_loss_with_a_link_is_a_stall() {
        assert_eq!(alarms("slllll..s."), "----!!!!--");
        assert_eq!(alarms("s........s"), "----------");
        assert_eq!(alarms("lllslllsll"), "----------");
        assert_eq!(alarms("ddddddl..."), "----------");
        assert_eq!(alarms("l...l..l.d"), "-------!!-");
    }
}
