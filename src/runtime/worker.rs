//! One core's poll loop.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use hdrhistogram::Histogram;

use super::clock::Clock;
use super::inference::Link;
use super::outlet::{Event, Outlet};
use super::pace::Schedule;
use super::rulebook::Mailbox;
use crate::engine::{Counts, Engine, Rules};
use crate::packet::{Burst, Frame, Nanos};
use crate::port::{Poll, Port};

/// A live worker that has had nothing for this long starts to nap between polls.
const IDLE_AFTER: Nanos = 1_000_000;
const LONGEST_NAP: Nanos = 500_000;
/// Naps would slow the sweep to a crawl, so it gets this many turns before each.
const TURNS_BEFORE_NAP: usize = 128;

pub struct Worker<'a> {
    pub engine: Engine,
    pub model: Option<Link>,
    pub mailbox: Option<Arc<Mailbox>>,
    pub outlet: Outlet,
    pub clock: Clock,
    pub schedule: Option<&'a Schedule>,
    pub latency: Histogram<u64>,
    /// Packets so far, for the progress display.
    pub published: &'a AtomicU64,
    pub stop: &'a AtomicBool,
    pub is_live: bool,
    /// Never nap.
    pub spins: bool,
    /// The most frames that the engine gets at once.
    pub burst: usize,
    pub packets: u64,
    pub unsent: u64,
    /// The frame number after which the timing starts afresh.
    pub warm_up: Option<u64>,
    pub started: Nanos,
    /// The engine's time: the clock's if live, else the capture's.
    pub now: Nanos,
}

pub struct Report {
    pub counts: Counts,
    pub latency: Histogram<u64>,
    /// When it started and stopped polling.
    pub span: (Nanos, Nanos),
    pub flows_at_end: u64,
    pub rules: Option<Box<Rules>>,
    /// Accepted fragments that found the transmit queue full.
    pub unsent: u64,
}

impl Worker<'_> {
    pub fn run(mut self, port: &mut dyn Port) -> Report {
        self.started = self.clock.now();
        self.poll(port);
        let span = (self.started, self.clock.now());
        let flows_at_end = self.engine.open_flows() as u64;
        self.shut_down();
        let mut counts = self.engine.counts();
        counts.records_lost += self.outlet.close();
        Report {
            counts,
            latency: self.latency,
            span,
            flows_at_end,
            rules: self.engine.into_rules(),
            unsent: self.unsent,
        }
    }

    fn poll(&mut self, port: &mut dyn Port) {
        let mut last_busy = self.clock.now();
        if self.is_live {
            self.now = last_busy;
        }
        // A replay is stopped through its reader, so that all workers end at the same frame.
        while !(self.is_live && self.stop.load(Ordering::Relaxed)) {
            match port.recv(self.now) {
                Poll::Burst => {
                    self.handle_burst(port);
                    last_busy = self.now;
                }
                Poll::Idle => self.idle(last_busy),
                Poll::Checkpoint(time) => {
                    self.now = time;
                    self.tend();
                    self.outlet.hand_over();
                }
                Poll::Ended => break,
            }
        }
    }

    fn handle_burst(&mut self, port: &mut dyn Port) {
        let mut received = self.clock.now();
        let mut frames = Burst::new();
        port.frames(&mut frames);
        if self.warm_up.take_if(|last| frames[0].number > *last).is_some() {
            self.latency.reset();
            (received, self.started) = (self.clock.now(), self.clock.now());
        }
        let (mut accepted, mut done) = (0, 0);
        while done < frames.len() {
            let rest = &frames[done..];
            let due = &rest[..self.await_due(rest).min(self.burst)];
            accepted |= self.judge(due, received) << done;
            done += due.len();
            if done < frames.len() {
                self.tend();
            }
        }
        drop(frames);
        port.send(accepted);
        self.emit(port);
        self.tend();
    }

    /// Transmits the fragments that the burst released, and the replies that it called for.
    #[inline]
    fn emit(&mut self, port: &mut dyn Port) {
        let Some(gate) = self.engine.gate() else { return };
        gate.take_frames(|emitted| {
            let is_sent = port.inject(emitted.out_side, emitted.frame.bytes);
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
    fn judge(&mut self, frames: &[Frame], received: Nanos) -> u64 {
        let accepted = self.engine.process(frames);
        let decided = self.clock.now();
        match self.schedule {
            None => self.latency.saturating_record_n(decided - received, frames.len() as u64),
            Some(schedule) => {
                for frame in frames {
                    self.latency.saturating_record(decided.saturating_sub(schedule.due(frame, decided)));
                }
            }
        }
        self.now = if self.is_live { decided } else { frames.last().map_or(self.now, |frame| frame.time) };
        self.packets += frames.len() as u64;
        if self.outlet.keeps_frames() {
            let kept = frames.iter().enumerate().filter(|(index, _)| accepted >> index & 1 == 1);
            kept.for_each(|(_, frame)| self.outlet.keep(frame, frame.number));
        }
        accepted
    }

    /// Waits until the first frame is due, and says how many are.
    #[inline]
    fn await_due(&self, frames: &[Frame]) -> usize {
        let Some(schedule) = self.schedule else { return frames.len() };
        loop {
            let now = self.clock.now();
            let wait = schedule.due(&frames[0], now).saturating_sub(now);
            if wait == 0 || self.stop.load(Ordering::Relaxed) {
                return frames.iter().take_while(|frame| schedule.due(frame, now) <= now).count().max(1);
            }
            if wait > IDLE_AFTER {
                std::thread::sleep(Duration::from_nanos(LONGEST_NAP));
            }
        }
    }

    /// Everything that is not a packet's own work.
    #[inline]
    fn tend(&mut self) {
        self.engine.tend(self.now);
        if let Some(model) = &mut self.model {
            model.exchange(&mut self.engine, self.packets);
        }
        self.export(Outlet::push);
        if let Some(mailbox) = &self.mailbox {
            mailbox.deliver_to(&mut self.engine);
        }
        self.published.store(self.packets, Ordering::Relaxed);
    }

    #[inline]
    fn export(&mut self, push: impl Fn(&mut Outlet, Event)) {
        self.engine.records().for_each(|record| push(&mut self.outlet, Event::Record(record)));
        if let Some(gate) = self.engine.gate() {
            gate.take_traces().for_each(|trace| push(&mut self.outlet, Event::Trace(trace)));
            while let Some(event) = gate.rules.judge.next_log() {
                push(&mut self.outlet, Event::Log(event, gate.rules.judge.ruleset().clone()));
            }
        }
    }

    fn idle(&mut self, last_busy: Nanos) {
        let idle_for = self.now.saturating_sub(last_busy);
        if idle_for > IDLE_AFTER && !self.spins {
            (0..TURNS_BEFORE_NAP).for_each(|_| self.tend());
            std::thread::sleep(Duration::from_nanos((idle_for / 16).min(LONGEST_NAP)));
        }
        self.now = self.clock.now();
        self.tend();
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
            self.export(Outlet::push_patiently);
        }
    }
}
