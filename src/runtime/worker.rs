//! One core's poll loop.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arrayvec::ArrayVec;
use flowcache_base::cpu::bits;
use flowcache_engine::{Budget, Engine, FlowEvent, Rules};
use flowcache_export::totals::{Latencies, Totals};
use flowcache_io::{Poll, Port};
use flowcache_packet::{BURST, Burst, Frame, Nanos, SECOND};

use super::clock::Clock;
use super::errand::InHand;
use super::floor::Desk;
use super::inference::Link;
use super::outlet::Outlet;
use super::pace::Schedule;

/// A live worker that has had nothing for this long starts to nap between polls.
const IDLE_AFTER: Nanos = 1_000_000;
/// Naps grow to this after 32 ms of silence. Waking up more often costs over 5% of a core.
const LONGEST_NAP: Nanos = 2_000_000;
/// Naps would slow the sweep to a crawl, so it gets this many turns before each.
const TURNS_BEFORE_NAP: usize = 128;
/// A burst of this many frames means that more are queuing. Some drivers give no more at once.
const BACKLOG: usize = 32;
/// A paced replay does errands and chores while its next frame is further off than this.
const ERRAND_ROOM: Nanos = 10_000;

pub struct Worker<'a> {
    pub engine: Engine,
    pub model: Option<Link>,
    pub outlet: Outlet,
    pub clock: Clock,
    pub schedule: Option<&'a Schedule>,
    /// Since the last reading.
    pub latencies: Latencies,
    pub(super) desk: &'a Desk,
    pub stop: &'a AtomicBool,
    pub is_live: bool,
    /// Never nap.
    pub spins: bool,
    /// The most frames that the engine gets at once.
    pub burst: usize,
    pub packets: u64,
    /// Accepted fragments that found the transmit queue full.
    pub unsent: u64,
    /// The frame number after which the timing starts afresh.
    pub warm_up: Option<u64>,
    pub started: Nanos,
    /// When it stopped polling, and how many flows were open then.
    pub stopped: Option<(Nanos, u64)>,
    /// The engine's time: the clock's if live, else the capture's.
    pub now: Nanos,
}

impl Worker<'_> {
    /// Polls until the run ends, and returns the rules that it had then. `save` sees the flows before they end.
    pub fn run(mut self, port: &mut dyn Port, save: impl FnOnce(&mut Self)) -> Option<Box<Rules>> {
        self.started = self.clock.now();
        self.poll(port);
        self.stopped = Some((self.clock.now(), self.engine.table().len() as u64));
        self.desk.tray.close();
        save(&mut self);
        self.outlet.begin_parting();
        self.shut_down();
        self.desk.leave(&mut self, port);
        self.outlet.close();
        self.engine.into_rules()
    }

    /// Copies its counts into empty `totals`, and swaps histograms with them.
    pub fn read_into(&mut self, totals: &mut Totals, port: &dyn Port) {
        self.engine.add_counts(&mut totals.counts);
        totals.counts.records_lost += self.outlet.lost();
        totals.losses = port.losses();
        totals.losses.transmit_full += self.unsent;
        let (now, open_flows) = self.stopped.unwrap_or_else(|| (self.clock.now(), self.engine.table().len() as u64));
        (totals.seconds, totals.open_flows) = ((now - self.started) as f64 / SECOND as f64, open_flows);
        // What is timed during a warm-up will be thrown away.
        if self.warm_up.is_none() || self.stopped.is_some() {
            std::mem::swap(&mut self.latencies.paths, &mut totals.latencies.paths);
        }
        self.engine.label_times().into_iter().for_each(|times| std::mem::swap(times, &mut totals.latencies.label));
    }

    fn poll(&mut self, port: &mut dyn Port) {
        let (mut last_busy, mut errands) = (self.clock.now(), InHand::default());
        if self.is_live {
            self.now = last_busy;
        }
        // A replay is stopped through its reader, so that all workers end at the same frame.
        while !(self.is_live && self.stop.load(Ordering::Relaxed)) {
            match port.recv(self.now) {
                Poll::Burst => {
                    self.handle_burst(port, &mut errands);
                    last_busy = self.now;
                }
                Poll::Idle => self.idle(last_busy, &mut errands, port),
                Poll::Checkpoint(time) => {
                    self.now = time;
                    self.tend(self.budget_after(0));
                    self.outlet.hand_over();
                }
                Poll::Ended => break,
            }
            errands.take_turn(&self.desk.tray, self, port);
        }
    }

    fn handle_burst(&mut self, port: &mut dyn Port, errands: &mut InHand) {
        let mut received = self.clock.now();
        let mut frames = Burst::new();
        port.frames(&mut frames);
        if self.warm_up.take_if(|last| frames[0].number > *last).is_some() {
            self.latencies.paths.iter_mut().for_each(|path| path.reset());
            (received, self.started) = (self.clock.now(), self.clock.now());
        }
        let (mut accepted, mut done, mut budget) = (0, 0, Budget::Ample);
        let mut rewrites = ArrayVec::<_, BURST>::new();
        while done < frames.len() {
            let rest = &frames[done..];
            let due = &rest[..self.await_due(rest, errands, port).min(self.burst)];
            accepted |= self.process(due, received) << done;
            rewrites.extend(self.engine.rewrites().iter().map(|&(index, rewrite)| (done + index, rewrite)));
            (done, budget) = (done + due.len(), self.budget_after(due.len()));
            if done < frames.len() {
                self.tend(budget);
            }
        }
        drop(frames);
        for &(index, rewrite) in &rewrites {
            port.frame_mut(index).into_iter().for_each(|bytes| rewrite.apply(bytes));
        }
        port.send(accepted);
        self.emit(port);
        self.tend(budget);
    }

    /// How many frames had piled up tells how busy the worker is.
    #[inline]
    fn budget_after(&self, frames: usize) -> Budget {
        match frames {
            _ if !self.is_live && self.schedule.is_none() => Budget::Ample,
            ..BACKLOG => Budget::Little,
            _ => Budget::None,
        }
    }

    /// Transmits the fragments that the burst released, and the replies that it called for.
    #[inline]
    fn emit(&mut self, port: &mut dyn Port) {
        let Some(firewall) = self.engine.firewall() else { return };
        firewall.take_frames(|emitted| {
            let is_sent = port.inject(emitted.out_port, emitted.frame.bytes);
            if let Some(number) = emitted.released_by {
                self.unsent += u64::from(!is_sent);
                if self.outlet.keeps_frames() {
                    self.outlet.keep(&emitted.frame, number);
                }
            } else if self.outlet.keeps_replies() {
                self.outlet.keep(&emitted.frame, emitted.frame.number);
            }
        });
    }

    #[inline]
    fn process(&mut self, frames: &[Frame], received: Nanos) -> u64 {
        let accepted = self.engine.process(frames);
        let decided = self.clock.now();
        let taken = self.latencies.paths.iter_mut().zip(self.engine.lookups().masks(frames.len()));
        for (latency, mask) in taken.filter(|&(_, mask)| mask != 0) {
            match self.schedule {
                None => latency.saturating_record_n(decided - received, mask.count_ones().into()),
                Some(schedule) => bits(mask).for_each(|index| {
                    latency.saturating_record(decided.saturating_sub(schedule.due(&frames[index], decided)))
                }),
            }
        }
        self.now = if self.is_live { decided } else { frames.last().map_or(self.now, |frame| frame.time) };
        self.packets += frames.len() as u64;
        if self.outlet.keeps_frames() {
            for index in bits(accepted) {
                let copy = self.outlet.keep(&frames[index], frames[index].number);
                let rewrite = self.engine.rewrites().iter().find(|&&(place, _)| place == index);
                rewrite.into_iter().for_each(|(_, rewrite)| rewrite.apply(copy));
            }
        }
        accepted
    }

    /// Waits until the first frame is due, and says how many are.
    #[inline]
    fn await_due(&mut self, frames: &[Frame], errands: &mut InHand, port: &dyn Port) -> usize {
        let Some(schedule) = self.schedule else { return frames.len() };
        loop {
            let now = self.clock.now();
            let wait = schedule.due(&frames[0], now).saturating_sub(now);
            if wait == 0 || self.stop.load(Ordering::Relaxed) {
                return frames.iter().take_while(|frame| schedule.due(frame, now) <= now).count().max(1);
            }
            if wait > ERRAND_ROOM {
                self.tend(Budget::Ample);
                errands.take_turn(&self.desk.tray, self, port);
            }
            if wait > IDLE_AFTER && !errands.has_work(&self.desk.tray) {
                std::thread::sleep(Duration::from_nanos(IDLE_AFTER / 2));
            }
        }
    }

    /// Everything that is not a packet's own work.
    #[inline]
    fn tend(&mut self, budget: Budget) {
        self.engine.housekeeping(self.now, budget);
        if let Some(model) = &mut self.model {
            model.exchange(&mut self.engine, self.packets, budget);
        }
        self.export();
        self.outlet.tend(self.now);
        self.desk.packets.store(self.packets, Ordering::Relaxed);
        self.desk.has_turned.store(true, Ordering::Relaxed);
    }

    #[inline]
    pub fn export(&mut self) {
        for event in self.engine.events() {
            if let FlowEvent::Record(record) = event {
                self.outlet.record(record);
            }
        }
        if let Some(firewall) = self.engine.firewall() {
            firewall.take_traces().for_each(|trace| self.outlet.trace(trace));
            while let Some(event) = firewall.rules.evaluator.next_log() {
                self.outlet.log(event, firewall.rules.evaluator.ruleset());
            }
        }
    }

    fn idle(&mut self, last_busy: Nanos, errands: &mut InHand, port: &dyn Port) {
        let idle_for = self.now.saturating_sub(last_busy);
        if idle_for > IDLE_AFTER && !self.spins {
            for _ in 0..TURNS_BEFORE_NAP {
                self.tend(Budget::Ample);
                errands.take_turn(&self.desk.tray, self, port);
            }
            std::thread::sleep(Duration::from_nanos((idle_for / 16).min(LONGEST_NAP)));
        }
        self.now = self.clock.now();
        self.tend(self.budget_after(0));
    }

    /// Writes out every open flow.
    fn shut_down(&mut self) {
        let mut is_done = false;
        while !is_done {
            is_done = !self.engine.shut_down_some(self.now);
            match &mut self.model {
                Some(model) if is_done => model.settle(&mut self.engine),
                Some(model) => model.make_room(&mut self.engine),
                None => {}
            }
            self.export();
        }
    }
}
