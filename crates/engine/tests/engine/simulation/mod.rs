//! Drives real engines with random traffic, reloads, clock jumps, restarts and crashes, and holds
//! every verdict, count and record against a plain model.
//!
//! `FLOWCACHE_SEEDS=0..5000 cargo test --release --lib simulation` runs it for long.

mod model;
mod rules;
mod traffic;

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use flowcache_base::units::Span;
use flowcache_conntrack::Reason;
use flowcache_engine::Record;
use flowcache_packet::{BURST, Frame, Key, Nanos, SECOND, build};
use flowcache_snapshot::Destination;

use super::{Rig, destination, save, settings};
use model::{Model, Report, Snapshot, Tally};
use traffic::{Sent, Talk};

const RUNS: usize = 12;
const TALKS: usize = 120;

/// A mistake that the simulation makes on purpose, to show that it would notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Planted {
    TrustsMonitor,
    IgnoresCrash,
    NeverChecksWindows,
    SteersWrongly,
    MissesReload,
}

/// The snapshot on the disk, and what it should hold.
struct Disk {
    bytes: Vec<u8>,
    snapshot: Snapshot,
    is_stale: bool,
}

struct Simulation {
    random: Rng,
    planted: Option<Planted>,
    now: Nanos,
    talks: Vec<Talk>,
    talk_of: HashMap<Key, usize>,
    model: Model,
    workers: Vec<Rig>,
    disk: Option<Disk>,
    /// Of the model's flows, by their serial numbers.
    ids: HashMap<u64, u64>,
    /// In this run: all packets, then the accepted ones.
    packets: [u64; 2],
    reasons: Vec<Reason>,
}

/// Says why each record was written.
fn simulate(seed: u64, planted: Option<Planted>) -> Result<Vec<Reason>> {
    let mut random = Rng::with_seed(seed);
    let mut simulation = Simulation {
        talks: traffic::talks(TALKS, &mut random),
        random,
        planted,
        now: 1_000_000 * SECOND,
        talk_of: HashMap::new(),
        model: Model::default(),
        workers: Vec::new(),
        disk: None,
        ids: HashMap::new(),
        packets: [0; 2],
        reasons: Vec::new(),
    };
    for run in 0..RUNS {
        simulation.run().with_context(|| format!("seed {seed}, run {run}"))?;
    }
    Ok(simulation.reasons)
}

fn steer([one, other]: [u128; 2], workers: usize) -> usize {
    ((one ^ other) % workers as u128) as usize
}

impl Simulation {
    fn run(&mut self) -> Result<()> {
        let flows_before = self.model.flows_created;
        self.start()?;
        for _ in 0..self.random.usize(..25) {
            match self.random.u8(..12) {
                0 => self.reload(),
                1 => self.now += self.span(),
                2 => self.save(false),
                3 => self.age(),
                _ => self.send()?,
            }
        }
        if self.random.u8(..3) > 0 {
            self.save(true);
        } else {
            self.talks.iter_mut().for_each(|talk| talk.skip_ahead(&mut self.random));
        }
        self.stop(self.model.flows_created - flows_before)?;
        self.now = if self.random.u8(..6) == 0 { self.now - self.span() } else { self.now + self.span() };
        Ok(())
    }

    /// Often exactly a timeout, and mostly short.
    fn span(&mut self) -> Nanos {
        let whole = [0, 1, 2, 2, 10, 10, 30, 30, 60, 120, 200, 300, 2000][self.random.usize(..13)] * SECOND;
        if self.random.bool() { whole } else { self.random.u64(..=whole) }
    }

    fn start(&mut self) -> Result<()> {
        let (random, mut settings, policies) = (&mut self.random, settings(), flowcache_cache::policy::names());
        self.model.rules = (random.u8(..5) > 0).then(|| rules::ruleset(random));
        (self.model.pickup, self.packets) = (random.bool(), [0; 2]);
        (settings.seed, settings.tracker.pickup) = (random.u64(..), self.model.pickup);
        settings.firewall.wants_traces = random.u8(..4) == 0;
        let policy = if random.bool() { "perceptron" } else { policies[random.usize(..policies.len())] };
        settings.cache =
            flowcache_cache::Settings { policy: policy.into(), entries: 64 << random.u8(..3), ..Default::default() };
        let timeouts = &mut settings.tracker.timeouts;
        (timeouts.active, timeouts.tcp_established) = (Span(model::ACTIVE), Span(model::ESTABLISHED));
        // The model does not count retransmissions.
        timeouts.tcp_max_retrans = timeouts.tcp_established;
        let text = self.model.rules.as_deref().map(rules::text);
        self.workers = (0..random.usize(1..4)).map(|_| Rig::new(&settings, text.as_deref())).collect();
        self.restore()
    }

    fn restore(&mut self) -> Result<()> {
        let Some(disk) = &mut self.disk else { return Ok(()) };
        let (mut contents, workers) = (flowcache_snapshot::read(&disk.bytes[..], |_, _| {})?, self.workers.len());
        contents.run.is_firewall |= self.planted == Some(Planted::TrustsMonitor);
        let is_stale = match self.planted {
            Some(Planted::IgnoresCrash) => false,
            Some(Planted::NeverChecksWindows) => true,
            _ => disk.is_stale,
        };
        let offset = usize::from(self.planted == Some(Planted::SteersWrongly));
        let steer = |addresses| Some((steer(addresses, workers) + offset) % workers);
        let restore = |(worker, rig): (usize, &mut Rig)| {
            let destination =
                Destination { worker, workers, is_stale, steer: &steer, ..destination(&contents, self.now) };
            rig.restore(&disk.bytes, &destination).flows_restored
        };
        let restored: u64 = self.workers.iter_mut().enumerate().map(restore).sum();
        let expected = self.model.restore(&disk.snapshot, disk.is_stale, self.now) as u64;
        ensure!(restored == expected, "{restored} flows were restored, and not {expected}");
        disk.is_stale = true;
        Ok(())
    }

    fn save(&mut self, is_sealed: bool) {
        let bytes = save(&mut self.workers, self.now, is_sealed);
        self.disk = Some(Disk { bytes, snapshot: self.model.snapshot(self.now), is_stale: !is_sealed });
    }

    fn reload(&mut self) {
        let Some(ruleset) = &mut self.model.rules else { return };
        *ruleset = rules::ruleset(&mut self.random);
        for rig in self.workers.iter_mut().skip(usize::from(self.planted == Some(Planted::MissesReload))) {
            rig.reload(&rules::text(ruleset));
        }
    }

    fn age(&mut self) {
        for rig in &mut self.workers {
            rig.now = self.now;
            rig.idle(0);
        }
    }

    fn send(&mut self) -> Result<()> {
        let (workers, longest_gap) = (self.workers.len(), [0, SECOND / 1000, SECOND / 10][self.random.usize(..3)]);
        let mut queues: Vec<Vec<(Sent, bool)>> = (0..workers).map(|_| Vec::new()).collect();
        for _ in 0..self.random.usize(..300) {
            self.now += self.random.u64(..=longest_gap);
            let talk = self.random.usize(..TALKS).min(self.random.usize(..TALKS));
            let sent = traffic::send(&mut self.talks, talk, &self.model, self.now, &mut self.random);
            let is_accepted = self.model.process(&sent);
            self.packets = [self.packets[0] + 1, self.packets[1] + u64::from(is_accepted)];
            let key = build::parse(&sent.bytes).key;
            self.talk_of.insert(key, talk);
            queues[steer([false, true].map(|end| key.address_bits(end)), workers)].push((sent, is_accepted));
        }
        for (rig, queue) in self.workers.iter_mut().zip(queues) {
            for burst in queue.chunks(self.random.usize(1..=BURST)) {
                let accepted = rig.burst(&burst.iter().map(|(sent, _)| frame(sent)).collect::<Vec<_>>());
                for (place, (Sent { talk, from, kind, protocol, time, .. }, expected)) in burst.iter().enumerate() {
                    let is_right = (accepted >> place & 1 == 1) == *expected;
                    ensure!(
                        is_right,
                        "wrong verdict at {time} on {protocol:?} {kind:?} from host {from} of talk {talk}"
                    );
                }
            }
        }
        Ok(())
    }

    /// After a crash the records would be lost, but they are checked all the same.
    fn stop(&mut self, flows_created: u64) -> Result<()> {
        let (mut records, mut counts) = (Vec::new(), flowcache_engine::Counts::default());
        for mut rig in std::mem::take(&mut self.workers) {
            rig.now = self.now;
            rig.shut_down();
            counts += &rig.counts();
            self.reasons.extend(rig.records.iter().map(|record| record.reason));
            records.extend(rig.records.iter().map(|record| (self.report_of(record), record.id)));
        }
        let counted = [counts.packets, counts.accepted, counts.drops.iter().sum(), counts.flows];
        let expected = [self.packets[0], self.packets[1], self.packets[0] - self.packets[1], flows_created];
        ensure!(counted == expected, "packets, accepted, dropped and flows are {counted:?}, and not {expected:?}");
        self.model.shut_down(self.now);
        let mut expected = std::mem::take(&mut self.model.reports);
        records.sort_by_key(|&(report, _)| report);
        expected.sort_by_key(|&(report, _)| report);
        for (&(report, id), &(expected, serial)) in records.iter().zip(&expected) {
            ensure!(report == expected, "a record is\n{report:?}, and not\n{expected:?}");
            ensure!(*self.ids.entry(serial).or_insert(id) == id, "the id has changed in {report:?}");
        }
        ensure!(records.len() == expected.len(), "there are {} records, and not {}", records.len(), expected.len());
        Ok(())
    }

    fn report_of(&self, record: &Record) -> Report {
        let &Record { key, start, end, reported, packets, bytes, .. } = record;
        let talk = self.talk_of[&key];
        let client = usize::from(key.endpoint(record.client_is_second).address != self.talks[talk].hosts[0].ip());
        let tally = Tally { start, packets, bytes, dropped: record.dropped };
        Report { talk, reported, end, client, tally, reason: record.reason as u8 }
    }
}

fn frame(sent: &Sent) -> Frame<'_> {
    Frame { in_port: sent.from as u8, ..build::frame(&sent.bytes, sent.time) }
}

#[test]
fn engines_agree_with_the_model() {
    let seeds = std::env::var("FLOWCACHE_SEEDS").unwrap_or("0..10".into());
    let (first, end) = seeds.split_once("..").expect("FLOWCACHE_SEEDS is a range, such as 0..5000");
    let mut unseen = vec![Reason::Timeout, Reason::Active, Reason::TcpReuse, Reason::Shutdown];
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let reasons = simulate(seed, None).unwrap_or_else(|error| panic!("{error:#}"));
        unseen.retain(|reason| !reasons.contains(reason));
    }
    assert_eq!(unseen, []);
}

#[test]
fn planted_faults_are_noticed() {
    use Planted::*;
    for planted in [TrustsMonitor, IgnoresCrash, NeverChecksWindows, SteersWrongly, MissesReload] {
        assert!((0..10).any(|seed| simulate(seed, Some(planted)).is_err()), "{planted:?}");
    }
}
