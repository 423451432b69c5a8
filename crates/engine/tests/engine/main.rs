//! Engines driven with made-up packets and times.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod aging;
mod conversations;
mod firewall;
mod floods;
mod fragments;
mod gateway;
mod invariants;
mod merged;
mod monitor;
mod paths;
mod restart;
mod sets;
mod simulation;

use std::collections::HashSet;
use std::sync::Arc;

use flowcache_base::units::Span;
use flowcache_classify::{Answer, Labeler};
use flowcache_conntrack::{Reason, Table, Timeouts, Tracker};
use flowcache_engine::*;
use flowcache_packet::build::{self, icmp, tcp, udp};
use flowcache_packet::transport::{ACK, FIN, RST, SYN};
use flowcache_packet::{BURST, DropCause, Frame, Keying, Nanos, SECOND};
use flowcache_rules::{Context, Evaluator, Generation};
use flowcache_snapshot::{Destination, Restored, Run, Saving, Section, Writer};

const CLIENT: &str = "10.0.0.2:4000";
const SERVER: &str = "10.0.0.1:80";
const STATEFUL: &str = "ct state established,related accept\nct state new th dport 80 accept";

fn settings() -> Settings {
    Settings {
        max_flows: 4096,
        keying: Keying::default(),
        tracker: Tracker { timeouts: Timeouts::default(), pickup: true, liberal: false, checksums: false },
        firewall: FirewallSettings { fragment_memory: 1 << 18, ..Default::default() },
        cache: flowcache_cache::Settings::default(),
        seed: 1,
        wants_records: true,
        inspects: true,
        is_lossless: true,
    }
}

/// A forward chain that drops what these rules do not accept. Rules are numbered by their line.
fn chain(rules: &str, previous: Option<&Generation>) -> Box<Rules> {
    let text = format!("table inet t {{ chain c {{ type filter hook forward priority 0; policy drop\n{rules}\n}}\n}}");
    let context = Context { ports: vec!["lan".into(), "wan".into()], labels: label_names(), ..Default::default() };
    let ruleset = Arc::new(flowcache_rules::compile_text(&text, &context).unwrap());
    let numbers = ruleset.rules().iter().map(|rule| rule.line - 1).collect();
    Box::new(Rules { evaluator: Evaluator::new(Generation::new(ruleset, previous), 1), numbers })
}

fn label_names() -> Vec<String> {
    vec!["web".into(), "dns".into()]
}

fn write_states(engine: &mut Engine, writer: &mut Writer<Vec<u8>>, worker: u16, section: &mut Section) {
    for event in engine.events() {
        if let flowcache_engine::FlowEvent::State(state) = event {
            writer.write_flow(worker, section, &state).unwrap();
        }
    }
}

/// A snapshot of these workers.
fn save(rigs: &mut [Rig], now: Nanos, is_sealed: bool) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new(), is_sealed).unwrap();
    for (worker, rig) in (0..).zip(&mut *rigs) {
        let (mut saving, mut next) = (Saving::new(), Some(0));
        while let Some(slot) = next {
            next = rig.engine.dump_some(slot, now);
            write_states(&mut rig.engine, &mut writer, worker, &mut saving.section);
        }
        writer.write(worker, &mut saving.section).unwrap();
        while !saving.is_done() {
            while !saving.step(&mut rig.engine) {}
            writer.write(worker, &mut saving.section).unwrap();
        }
    }
    let is_firewall = rigs[0].engine.firewall().is_some();
    writer
        .finish(&label_names(), Run { time: now, workers: rigs.len() as u16, is_firewall, trusts_queues: false })
        .unwrap()
}

/// A lone worker's, with the same labels.
fn destination(contents: &flowcache_snapshot::Contents, now: Nanos) -> Destination<'_> {
    let is_stale = !contents.is_sealed;
    Destination {
        contents,
        classes: &[Some(0), Some(1)],
        labels: &[],
        is_stale,
        now,
        worker: 0,
        workers: 1,
        steer: &|_| None,
    }
}

/// An engine with a model that answers at once: class 1 for a flow whose first size is small.
struct Rig {
    engine: Engine,
    now: Nanos,
    frames: u64,
    budget: Budget,
    records: Vec<Record>,
    traces: Vec<Trace>,
    /// Released fragments and replies, with the side that they leave by.
    emitted: Vec<(u8, Vec<u8>)>,
    /// A traced engine, which gets the same packets and times and takes them all by the slow path.
    twin: Option<Box<Rig>>,
}

impl Rig {
    /// With a twin that must give the same results. The test must leave the engine itself alone.
    fn on_both_paths(settings: &Settings, rules: Option<&str>) -> Self {
        let mut traced = settings.clone();
        traced.firewall.wants_traces = true;
        Self { twin: Some(Box::new(Self::new(&traced, rules))), ..Self::new(settings, rules) }
    }

    fn counts(&self) -> Counts {
        let mut counts = Counts::default();
        self.engine.add_counts(&mut counts);
        counts
    }

    fn new(settings: &Settings, rules: Option<&str>) -> Self {
        let labeler = Labeler::new(&flowcache_classify::Settings::default(), 3, 2 * MOST_ASKS, 1);
        let engine =
            Engine::new(settings, Some(Classifier { labeler, classes: 2 }), rules.map(|rules| chain(rules, None)));
        Self {
            engine: engine.unwrap(),
            now: 1000 * SECOND,
            frames: 0,
            budget: Budget::Ample,
            records: vec![],
            traces: vec![],
            emitted: vec![],
            twin: None,
        }
    }

    fn restore(&mut self, saved: &[u8], destination: &Destination) -> Restored {
        self.now = destination.now;
        flowcache_snapshot::restore(&mut self.engine, destination, |visit| {
            flowcache_snapshot::read(saved, visit).map(drop)
        })
        .unwrap()
    }

    /// Returns the old rules.
    fn reload(&mut self, rules: &str) -> Box<Rules> {
        self.twin.iter_mut().for_each(|twin| drop(twin.reload(rules)));
        let mut rules = chain(rules, self.engine.firewall().map(|firewall| firewall.rules.evaluator.generation()));
        self.engine.swap_rules(&mut rules);
        rules
    }

    fn shut_down(&mut self) {
        while self.engine.shut_down_some(self.now) {
            self.collect();
        }
    }

    fn send(&mut self, bytes: &[u8]) -> bool {
        self.frames += 1;
        self.burst(&[Frame { number: self.frames, ..build::frame(bytes, self.now) }]) == 1
    }

    fn burst(&mut self, frames: &[Frame]) -> u64 {
        let accepted = self.engine.process(frames);
        if let Some(twin) = &mut self.twin {
            assert_eq!(twin.burst(frames), accepted, "the slow path disagrees");
            self.traces.append(&mut twin.traces);
        }
        self.now = frames.last().unwrap().time;
        self.engine.housekeeping(self.now, self.budget);
        self.collect();
        accepted
    }

    /// Time passes with no packet, and aging goes on.
    fn idle(&mut self, seconds: u64) {
        self.now += seconds * SECOND;
        if let Some(twin) = &mut self.twin {
            twin.now = self.now;
            twin.idle(0);
        }
        for _ in 0..1000 {
            self.engine.housekeeping(self.now, self.budget);
            self.collect();
        }
    }

    fn collect(&mut self) {
        let labeler = self.engine.labeler().unwrap();
        while let Some(request) = labeler.next_request() {
            labeler.answer(Answer {
                class: u16::from(request.sizes()[0] < 100),
                source: flowcache_classify::Source::Model,
            });
        }
        while self.engine.take_labels(usize::MAX) {}
        self.records.extend(self.engine.events().filter_map(FlowEvent::into_record));
        if let Some(firewall) = self.engine.firewall() {
            self.traces.extend(firewall.take_traces());
            firewall.take_frames(|emitted| self.emitted.push((emitted.out_port, emitted.frame.bytes.to_vec())));
        }
    }

    /// Opens a connection whose next sequence numbers are 101 and 501.
    fn handshake(&mut self, client: &str) -> bool {
        let steps = [
            tcp(client, SERVER, SYN, 100, 0, 0),
            tcp(SERVER, client, SYN | ACK, 500, 101, 0),
            tcp(client, SERVER, ACK, 101, 501, 0),
        ];
        steps.iter().all(|step| self.send(step))
    }

    /// Ends every flow, and checks that the books balance.
    fn finish(&mut self) -> Counts {
        self.shut_down();
        let counts = self.counts();
        assert_eq!(self.engine.table().len(), 0);
        assert_eq!(counts.packets, counts.accepted + counts.drops.iter().sum::<u64>());
        let recorded: u64 = self.records.iter().flat_map(|record| record.packets).sum();
        assert_eq!(recorded + counts.unrecorded + counts.other_packets, counts.packets);
        if let Some(mut twin) = self.twin.take() {
            twin.now = self.now;
            let slow = twin.finish();
            assert_eq!(slow.slow_path[SlowReason::Traced as usize], counts.packets);
            assert_eq!((slow.drops, &twin.records, slow.replies), (counts.drops, &self.records, counts.replies));
        }
        assert!(self.records.iter().all(|record| record.packets != [0; 2]));
        let ended: Vec<_> = self.records.iter().filter(|record| record.reason != Reason::Active).collect();
        let mut fell_silent: HashSet<_> = self.records.iter().map(|record| record.id).collect();
        ended.iter().for_each(|record| _ = fell_silent.remove(&record.id));
        assert_eq!((ended.len() + fell_silent.len()) as u64, counts.flows);
        counts
    }

    fn packets_and_reasons(&self) -> Vec<([u64; 2], Reason)> {
        self.records.iter().map(|record| (record.packets, record.reason)).collect()
    }
}
