mod conversations;
mod firewall;
mod floods;
mod fragments;
mod invariants;
mod monitor;
mod restart;
mod shortcuts;
mod simulation;
mod sweep;

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flowcache_base::units::Span;
use flowcache_classify::Answer;
use flowcache_conntrack::{Reason, Timeouts};
use flowcache_packet::build::{self, icmp, tcp, udp};
use flowcache_packet::transport::{ACK, FIN, RST, SYN};
use flowcache_packet::{BURST, SECOND};
use flowcache_rules::{Context, Judge, Lineage};
use flowcache_snapshot::{Restored, Run, Writer};

use super::*;

const CLIENT: &str = "10.0.0.2:4000";
const SERVER: &str = "10.0.0.1:80";
const STATEFUL: &str = "ct state established,related accept\nct state new th dport 80 accept";

fn settings() -> Settings {
    Settings {
        max_flows: 4096,
        keying: Keying::default(),
        tracker: Tracker { timeouts: Timeouts::default(), pickup: true, checksums: false },
        firewall: FirewallSettings { fragment_memory: 1 << 18, wants_traces: true, ..Default::default() },
        cache: flowcache_cache::Settings::default(),
        seed: 1,
        wants_records: true,
        is_lossless: true,
    }
}

struct Text(String);

impl flowcache_rules::Files for Text {
    fn read(&self, _: &Path) -> io::Result<Vec<u8>> {
        Ok(self.0.clone().into())
    }

    fn list(&self, _: &Path) -> io::Result<Vec<PathBuf>> {
        Ok(Vec::new())
    }
}

/// A forward chain that drops what these rules do not accept. Rules are numbered by their line.
fn chain(rules: &str, previous: Option<&Lineage>) -> Box<Rules> {
    let text = format!("table inet t {{ chain c {{ type filter hook forward priority 0; policy drop\n{rules}\n}}\n}}");
    let context = Context { ports: vec!["lan".into(), "wan".into()], labels: label_names(), ..Default::default() };
    let ruleset = Arc::new(flowcache_rules::compile(Path::new("test.nft"), &context, &Text(text)).unwrap());
    let numbers = ruleset.rules().iter().map(|rule| rule.line - 1).collect();
    Box::new(Rules { judge: Judge::new(Lineage::new(ruleset, previous), 1), numbers })
}

fn label_names() -> Vec<String> {
    vec!["web".into(), "dns".into()]
}

/// A snapshot of these workers.
fn save(rigs: &mut [Rig], now: Nanos, is_sealed: bool) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new(), is_sealed).unwrap();
    for (worker, rig) in (0..).zip(&mut *rigs) {
        let mut saving = Saving::new();
        while !saving.is_done() {
            while !saving.step(&mut rig.engine, now) {}
            writer.write(worker, &mut saving.section).unwrap();
        }
    }
    let is_firewall = rigs[0].engine.gate().is_some();
    writer
        .finish(&label_names(), Run { time: now, workers: rigs.len() as u16, is_firewall, trusts_queues: false })
        .unwrap()
}

/// A lone worker's, with the same labels.
fn homecoming(outline: &flowcache_snapshot::Outline, now: Nanos) -> Homecoming<'_> {
    let is_stale = !outline.is_sealed;
    Homecoming { outline, classes: &[Some(0), Some(1)], is_stale, now, worker: 0, workers: 1, steer: &|_| None }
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
}

impl Rig {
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
        }
    }

    fn restore(&mut self, saved: &[u8], homecoming: &Homecoming) -> Restored {
        self.now = homecoming.now;
        self.engine.restore(homecoming, |visit| flowcache_snapshot::read(saved, visit).map(drop)).unwrap()
    }

    /// Returns the old rules.
    fn reload(&mut self, rules: &str) -> Box<Rules> {
        let mut rules = chain(rules, self.engine.gate().map(|gate| gate.rules.judge.lineage()));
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
        self.now = frames.last().unwrap().time;
        self.engine.tend(self.now, self.budget);
        self.collect();
        accepted
    }

    /// Time passes with no packet, and the sweep goes on.
    fn idle(&mut self, seconds: u64) {
        self.now += seconds * SECOND;
        for _ in 0..1000 {
            self.engine.tend(self.now, self.budget);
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
        while self.engine.take_labels() {}
        self.records.extend(self.engine.records());
        if let Some(gate) = self.engine.gate() {
            self.traces.extend(gate.take_traces());
            gate.take_frames(|emitted| self.emitted.push((emitted.out_port, emitted.frame.bytes.to_vec())));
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
        let counts = self.engine.counts();
        assert_eq!(self.engine.open_flows(), 0);
        assert_eq!(counts.packets, counts.accepted + counts.drops.iter().sum::<u64>());
        let recorded: u64 = self.records.iter().flat_map(|record| record.packets).sum();
        assert_eq!(recorded + counts.unrecorded + counts.other_packets, counts.packets);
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
