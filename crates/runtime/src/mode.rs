//! What differs between a live run and a replay.

use flowcache_packet::Nanos;

use super::clock::Pace;

/// All other code asks this, and never which of the two it is in.
#[derive(Clone, Copy, Default)]
pub struct Policy {
    /// Frames come from ports, with their true lengths and checksums, and not from captures.
    pub reads_ports: bool,
    /// The engine's time is the wall clock's, and not the capture's.
    pub uses_wall_clock: bool,
    /// Packets do not wait for the worker, so housekeeping has a budget and labels are taken as they come.
    pub is_real_time: bool,
    /// A full queue is waited for, and a lost record is a failure. Otherwise what finds no room is counted.
    pub is_lossless: bool,
    /// The first failure ends the run, and files are put in place only if it succeeds. Otherwise the run goes on
    /// whatever fails, and keeps its files up to date.
    pub is_all_or_nothing: bool,
    /// It has its cores to itself and a control socket, rotates its files, stops as soon as it is told to, and exits if a worker is stuck.
    pub is_daemon: bool,
    /// An idle worker never naps.
    pub spins: bool,
    pub duration: Option<Nanos>,
    pub pace: Option<Pace>,
}

impl Policy {
    pub fn live() -> Self {
        Self { reads_ports: true, uses_wall_clock: true, is_real_time: true, is_daemon: true, ..Self::default() }
    }

    pub fn replay(pace: Option<Pace>) -> Self {
        Self { is_real_time: pace.is_some(), is_lossless: true, is_all_or_nothing: true, pace, ..Self::default() }
    }
}
