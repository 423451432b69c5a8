//! One core's poll loop: receive, process, rewrite and send, housekeeping.

use std::thread::sleep;
use std::time::Duration;

use arrayvec::ArrayVec;
use flowcache_engine::{Budget, Rules};
use flowcache_io::{Poll, Port};
use flowcache_packet::{BURST, Burst, Frame, Nanos, Rewrite};

use super::command::Executor;
use super::datapath::Datapath;
use super::handle::{Handle, Workers};
use super::yielding::Yielder;
use crate::clock::{Clock, Schedule};
use crate::mode::Policy;

/// A worker that has had nothing for this long starts to nap between polls.
const IDLE_AFTER: Nanos = 1_000_000;
/// It starts this soon if a frame will wake it. Polling any longer takes the core from the programs that it serves.
const WAIT_AFTER: Nanos = 20_000;
/// Naps grow to this after 32 ms of silence. Waking up more often costs over 5% of a core.
const LONGEST_NAP: Nanos = 2_000_000;
/// They stay this short while a gateway holds packets for a neighbour.
const HOLDING_NAP: Nanos = 250_000;
/// Naps would slow aging to a crawl, so it gets this many turns before each.
const TURNS_BEFORE_NAP: usize = 128;
/// A burst of this many frames means that more are queuing. Some drivers give no more at once.
const BACKLOG: usize = 32;
/// A paced replay does housekeeping and commands while its next frame is further off than this.
const SLACK: Nanos = 10_000;

/// Each with its frame's place in the burst.
type Rewrites = ArrayVec<(usize, Rewrite), BURST>;

/// The same for all workers.
pub struct Settings {
    pub policy: Policy,
    pub clock: Clock,
    pub schedule: Option<Schedule>,
    /// The most frames that the engine gets at once.
    pub burst: usize,
}

pub struct Worker<'a> {
    datapath: Datapath,
    settings: &'a Settings,
    handle: &'a Handle,
    commands: Executor<'a>,
    yielder: Yielder,
}

impl<'a> Worker<'a> {
    pub fn new(datapath: Datapath, settings: &'a Settings, workers: &'a Workers, index: usize) -> Self {
        let handle = &workers.handles[index];
        Self { datapath, settings, handle, commands: Executor::new(&handle.mailbox), yielder: Yielder::default() }
    }

    /// Polls until the run ends, and returns the rules that it had then.
    pub fn run(mut self, port: &mut dyn Port) -> Option<Box<Rules>> {
        self.poll(port);
        drop(self.commands);
        self.handle.shut_down(&mut self.datapath, port);
        self.datapath.engine.into_rules()
    }

    fn poll(&mut self, port: &mut dyn Port) {
        let mut last_busy = self.settings.clock.now();
        self.datapath.stats.started = last_busy;
        self.set_time(last_busy, self.datapath.now);
        // Only ports that the kernel serves deliver to programs on this core.
        let yields = port.wakes_on_arrival() && !self.settings.policy.spins;
        // A replay is stopped through its reader, so that all workers end at the same frame.
        while !(self.settings.policy.is_daemon && self.handle.must_stop()) {
            match port.recv(self.datapath.now) {
                Poll::Burst => {
                    let mut rewrites = Rewrites::new();
                    let (accepted, budget) = self.process(port, &mut rewrites);
                    self.send(port, accepted, &rewrites);
                    self.housekeeping(budget);
                    if yields && accepted.count_ones() as usize >= BACKLOG {
                        self.yielder.offer_core(&self.settings.clock);
                    }
                    last_busy = self.datapath.now;
                }
                Poll::Merged(packets) => {
                    self.forward_merged(port, packets);
                    last_busy = self.datapath.now;
                }
                Poll::Idle => self.idle(port, last_busy),
                Poll::Checkpoint(time) => {
                    self.datapath.now = time;
                    self.housekeeping(self.budget_after(0));
                    self.datapath.ring.flush();
                }
                Poll::Ended => break,
            }
            self.commands.step(&mut self.datapath, port);
        }
    }

    /// Takes the burst through the engine: at once, unless it is paced or labels are awaited. Returns a bit for each
    /// accepted frame, and the budget for housekeeping.
    #[inline]
    fn process(&mut self, port: &dyn Port, rewrites: &mut Rewrites) -> (u64, Budget) {
        let (received, mut frames) = (self.settings.clock.now(), Burst::new());
        port.frames(&mut frames);
        port.upcoming(self.datapath.engine.upcoming());
        let received = self.datapath.stats.end_warm_up(&frames).unwrap_or(received);
        let (mut accepted, mut done, mut budget) = (0, 0, Budget::Ample);
        while done < frames.len() {
            let rest = &frames[done..];
            let due = &rest[..self.await_due(rest, port).min(self.settings.burst)];
            let Datapath { engine, stats, ring, .. } = &mut self.datapath;

            let forwarded = engine.process(due);

            let decided = stats.record(engine, due, received, self.settings.schedule.as_ref());
            ring.push_accepted(due, forwarded, engine);
            rewrites.extend(engine.rewrites().iter().map(|&(index, rewrite)| (done + index, rewrite)));
            self.set_time(decided, due[due.len() - 1].time);
            (accepted, done) = (accepted | forwarded << done, done + due.len());
            budget = self.budget_after(due.len());
            if done < frames.len() {
                self.housekeeping(budget);
            }
        }
        (accepted, budget)
    }

    /// Forwards a frame that stands for several packets, or else has the port cut it.
    #[inline(never)]
    fn forward_merged(&mut self, port: &mut dyn Port, packets: u16) {
        let (received, mut frames) = (self.settings.clock.now(), Burst::new());
        port.frames(&mut frames);
        let Datapath { engine, stats, .. } = &mut self.datapath;
        let forwarded = engine.process_merged(&frames[0], packets);
        drop(frames);
        let Some(accepted) = forwarded else { return port.cut() };
        let rewrites = engine.rewrites().iter().copied().collect();
        self.datapath.now = stats.record_merged(engine, packets, received);
        self.send(port, accepted, &rewrites);
        self.housekeeping(self.budget_after(packets.into()));
    }

    /// Rewrites and sends the accepted frames, then the fragments that they released and the replies of `reject`.
    #[inline]
    fn send(&mut self, port: &mut dyn Port, accepted: u64, rewrites: &Rewrites) {
        for &(index, rewrite) in rewrites {
            port.frame_mut(index).into_iter().for_each(|bytes| rewrite.apply(bytes));
        }
        match self.datapath.engine.gateway() {
            None => port.send(accepted),
            Some(gateway) => {
                let without_room = port.apply(accepted, gateway.changes());
                port.send_to(accepted & !without_room, gateway.out_ports());
            }
        }
        self.send_emitted(port);
    }

    /// Sends the frames that the engine has made, or held until now.
    #[inline]
    fn send_emitted(&mut self, port: &mut dyn Port) {
        let Datapath { engine, stats, ring, .. } = &mut self.datapath;
        let Some(firewall) = engine.firewall() else { return };
        firewall.take_frames(|emitted| {
            let is_sent = port.inject(emitted.out_port, emitted.frame.bytes);
            stats.unsent += u64::from(!is_sent && emitted.released_by.is_some());
            ring.push_emitted(&emitted.frame, emitted.released_by);
        });
    }

    #[inline]
    fn housekeeping(&mut self, budget: Budget) {
        self.datapath.housekeeping(budget);
        self.handle.heartbeat(self.datapath.stats.packets);
    }

    /// How many frames had piled up tells how busy the worker is.
    #[inline]
    fn budget_after(&self, frames: usize) -> Budget {
        match frames {
            _ if !self.settings.policy.is_real_time => Budget::Ample,
            ..BACKLOG => Budget::Little,
            _ => Budget::None,
        }
    }

    #[inline]
    fn set_time(&mut self, wall: Nanos, capture: Nanos) {
        self.datapath.now = if self.settings.policy.uses_wall_clock { wall } else { capture };
    }

    /// Waits until the first frame is due, and says how many are.
    #[inline]
    fn await_due(&mut self, frames: &[Frame], port: &dyn Port) -> usize {
        let Some(schedule) = &self.settings.schedule else { return frames.len() };
        loop {
            let now = self.settings.clock.now();
            let wait = schedule.due(&frames[0], now).saturating_sub(now);
            if wait == 0 || self.handle.must_stop() {
                return frames.partition_point(|frame| schedule.due(frame, now) <= now).max(1);
            }
            if wait > SLACK {
                self.housekeeping(Budget::Ample);
                self.commands.step(&mut self.datapath, port);
            }
            if wait > IDLE_AFTER && !self.commands.has_work() {
                sleep(Duration::from_nanos(IDLE_AFTER / 2));
            }
        }
    }

    fn idle(&mut self, port: &mut dyn Port, last_busy: Nanos) {
        let idle_for = self.datapath.now.saturating_sub(last_busy);
        let is_long = idle_for > IDLE_AFTER;
        if !self.settings.policy.spins && (is_long || idle_for > WAIT_AFTER && port.wakes_on_arrival()) {
            for _ in 0..if is_long { TURNS_BEFORE_NAP } else { 1 } {
                self.housekeeping(Budget::Ample);
                self.send_emitted(port);
                self.commands.step(&mut self.datapath, port);
            }
            // Nothing wakes a worker for the next step of a command, or for a neighbour that its packets wait for.
            let holds_packets = self.datapath.engine.gateway().is_some_and(|gateway| gateway.is_waiting());
            let growing = (idle_for / 16).min(if holds_packets { HOLDING_NAP } else { LONGEST_NAP });
            let is_quiet = port.wakes_on_arrival() && !self.commands.has_work() && !holds_packets;
            port.wait(Duration::from_nanos(if is_quiet { LONGEST_NAP } else { growing }));
        }
        self.datapath.now = self.settings.clock.now();
        self.housekeeping(self.budget_after(0));
        self.send_emitted(port);
    }
}
