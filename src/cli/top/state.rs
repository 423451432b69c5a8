//! What the view shows: the latest sample, and the one that its rates are measured from.

use std::collections::VecDeque;
use std::path::Path;
use std::time::{Duration, Instant};

use flowcache_runtime::control::reply::Sample;
use flowcache_runtime::control::request::Sort;

/// Enough for the widest chart.
const HISTORY: usize = 512;
/// An answer that is this much overdue is worth a notice.
const LATE: Duration = Duration::from_secs(2);
/// Each is chosen by the first letter of its name.
pub const SORTS: [(&str, Sort); 5] = [
    ("rate", Sort::Rate),
    ("bytes", Sort::Bytes),
    ("packets", Sort::Packets),
    ("drops", Sort::Drops),
    ("age", Sort::Age),
];

pub struct State {
    pub socket: String,
    pub sort: Sort,
    pub is_paused: bool,
    pub shows_talkers: bool,
    pub now: Sample,
    before: Sample,
    /// Packets a second, the newest first.
    pub history: VecDeque<u64>,
    interval: Duration,
    heard: Instant,
}

impl State {
    pub fn new(socket: &Path, sort: Sort, interval: Duration) -> Self {
        Self {
            socket: socket.display().to_string(),
            sort,
            is_paused: false,
            shows_talkers: false,
            now: Sample::default(),
            before: Sample::default(),
            history: VecDeque::new(),
            interval,
            heard: Instant::now(),
        }
    }

    pub fn take(&mut self, sample: Sample) {
        self.heard = Instant::now();
        if self.is_paused {
            return;
        }
        // One that a key called for comes too soon to measure rates by.
        if self.now.seconds > 0.0 && sample.seconds - self.now.seconds < self.interval.as_secs_f64() / 2.0 {
            self.now.flows = sample.flows;
            return;
        }
        self.before = std::mem::replace(&mut self.now, sample);
        self.history.push_front(self.rate(|sample| sample.packets) as u64);
        self.history.truncate(HISTORY);
    }

    /// How much a count has grown.
    pub fn gain(&self, count: impl Fn(&Sample) -> u64) -> u64 {
        count(&self.now).saturating_sub(count(&self.before))
    }

    /// The same, for each second.
    pub fn rate(&self, count: impl Fn(&Sample) -> u64) -> f64 {
        self.gain(count) as f64 / (self.now.seconds - self.before.seconds).max(f64::EPSILON)
    }

    /// How long the server has been silent, if that is too long.
    pub fn silence(&self) -> Option<Duration> {
        Some(self.heard.elapsed()).filter(|&silence| silence > self.interval + LATE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_cover_the_last_whole_interval() {
        let mut state = State::new(Path::new("socket"), Sort::Rate, Duration::from_secs(1));
        for (seconds, packets) in [(10.0, 1000), (12.0, 1600), (12.1, 9000)] {
            state.take(Sample { seconds, packets, ..Sample::default() });
        }
        assert_eq!(state.history, [300, 100]);
    }
}
