//! flowcache as the router: a live gateway's engines, with the test in the place of the ports.

use std::sync::Arc;

use flowcache_conntrack::{Owners, Tracker};
use flowcache_engine::{Budget, Counts, Engine, FirewallSettings, FlowEvent, GatewaySettings, Rules, Settings};
use flowcache_packet::{AddressPair, Frame, Keying, Nanos, Packet, SECOND, TAPS, WORKERS};
use flowcache_route::Routes;
use flowcache_rules::{Context, Evaluator, Generation, Mode};

use super::network::{LINKS, PORTS};
use super::reference::{Hits, Sent};
use crate::trial::{LONG, TIMEOUTS};

const FLOWS: u32 = 1 << 14;

pub struct Workers {
    engines: Vec<Engine>,
    generation: Generation,
    now: Nanos,
    counters: Vec<u64>,
}

fn compile(text: &str, previous: Option<&Generation>) -> Generation {
    let ports = LINKS[..PORTS].iter().map(|name| name.to_string()).collect();
    let ruleset = flowcache_rules::compile_text(text, &Context { ports, mode: Mode::Gateway, ..Context::default() });
    let ruleset = ruleset.unwrap_or_else(|error| panic!("{error:?}\n{text}"));
    assert!(ruleset.left_to_linux().is_empty(), "{:?}\n{text}", ruleset.left_to_linux());
    Generation::new(Arc::new(ruleset), previous)
}

fn rules(generation: &Generation, workers: usize) -> Box<Rules> {
    let evaluator = Evaluator::new(generation.clone(), workers);
    Box::new(Rules { numbers: evaluator.ruleset().rules().iter().map(|rule| rule.line).collect(), evaluator })
}

fn keying() -> Keying {
    Keying { vlan: false, ..Keying::default() }
}

fn parse(frame: &[u8]) -> Packet {
    Packet::of(&Frame::new(frame, 0), keying())
}

impl Workers {
    pub fn new(count: u8, seed: u64, text: &str, routes: &Arc<Routes>) -> Self {
        let (generation, owners) = (compile(text, None), Arc::new(Owners::new(seed, 0, count.into())));
        let timeouts = TIMEOUTS.iter().map(|(name, _)| *name).chain(["tcp_syn_sent2"]);
        let timeouts = timeouts.map(|name| (name.to_string(), format!("{}s", LONG.as_secs())));
        let tracker = Tracker {
            timeouts: serde_json::from_value(timeouts.collect()).unwrap(),
            pickup: true,
            liberal: false,
            checksums: true,
        };
        let engine = |worker| {
            let (routes, owners) = (routes.clone(), Some(owners.clone()));
            let gateway = Some(GatewaySettings { routes, owners, worker, leaves_all_to_linux: false });
            let settings = Settings {
                max_flows: FLOWS,
                keying: keying(),
                tracker: tracker.clone(),
                firewall: FirewallSettings { fragment_memory: 2 << 20, gateway, ..FirewallSettings::default() },
                cache: Default::default(),
                seed,
                wants_records: false,
                inspects: false,
                is_lossless: true,
            };
            Engine::new(&settings, None, Some(rules(&generation, count.into()))).unwrap()
        };
        Self { engines: (0..count).map(engine).collect(), generation, now: 1000 * SECOND, counters: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.engines.len()
    }

    pub fn load(&mut self, text: &str) {
        self.generation = compile(text, Some(&self.generation));
        let count = self.len();
        self.engines.iter_mut().for_each(|engine| engine.swap_rules(&mut rules(&self.generation, count)));
        self.hits();
    }

    pub fn follow(&mut self, routes: &Arc<Routes>) {
        for engine in &mut self.engines {
            engine.gateway().unwrap().swap_routes(&mut routes.clone());
            // Time enough to look at every flow.
            (0..FLOWS / 16).for_each(|_| engine.housekeeping(self.now, Budget::Ample));
        }
    }

    /// What goes to Linux has a port of [`TAPS`] or more.
    pub fn route(&mut self, port: u8, frame: &[u8]) -> Sent {
        // Slow enough for the limit on ICMP errors.
        self.now += SECOND / 1000;
        let [one, other] = AddressPair::of(&parse(frame), &Frame::new(frame, 0)).addresses;
        let sent = self.give(((one ^ other) % self.len() as u128) as usize, port, frame);
        // For a moment a tuple counts as Linux's once it has been given a packet, but here Linux drops those.
        if sent.iter().any(|(way, _)| *way == TAPS) {
            self.now += SECOND * 6 / 10;
        }
        sent
    }

    fn give(&mut self, worker: usize, in_port: u8, frame: &[u8]) -> Sent {
        let (engine, mut sent) = (&mut self.engines[worker], Sent::new());
        if engine.process(&[Frame { in_port, ..Frame::new(frame, self.now) }]) == 1 {
            let mut frame = frame.to_vec();
            engine.rewrites().iter().for_each(|(_, rewrite)| rewrite.apply(&mut frame));
            let gateway = engine.gateway().unwrap();
            gateway.changes().apply(0, &mut frame);
            sent.push((gateway.out_ports()[0], frame));
        }
        engine.housekeeping(self.now, Budget::Ample);
        engine.firewall().unwrap().take_frames(|made| sent.push((made.out_port, made.frame.bytes.to_vec())));
        let pass_on = |(way, frame): (u8, Vec<u8>)| match way.checked_sub(WORKERS) {
            Some(owner) => self.give(owner.into(), in_port, &frame),
            None => vec![(way.min(TAPS), frame)],
        };
        sent.into_iter().flat_map(pass_on).collect()
    }

    /// Gives the connection whose first frame left as `ours` the translation with which it left Linux.
    pub fn adopt(&mut self, ours: &[u8], linux: &[u8]) {
        let (Packet { key, flipped, .. }, linux) = (parse(ours), parse(linux));
        for engine in &mut self.engines {
            let found = engine.table().find(&key, !flipped, engine.table().hash(&key));
            let Some(found) = found.filter(|found| engine.table().translation(found.slot).is_some()) else { continue };
            engine.events().for_each(drop);
            engine.dump_some(found.slot, self.now);
            let Some(FlowEvent::State(mut state)) = engine.events().next() else { continue };
            let (Some(translation), Some(_)) = (&mut state.translation, state.connection) else { continue };
            (translation.source, translation.destination) = (linux.source(), linux.destination());
            engine.discard(found.slot);
            return assert!(engine.restore(&state));
        }
        panic!("no worker has the connection of {ours:02x?}");
    }

    pub fn counts(&self) -> Counts {
        let mut counts = Counts::default();
        self.engines.iter().for_each(|engine| engine.add_counts(&mut counts));
        counts
    }

    /// Those since the last call.
    pub fn hits(&mut self) -> Hits {
        let ruleset = self.engines[0].firewall().unwrap().rules.evaluator.ruleset().clone();
        let mut now = vec![0; ruleset.counters().len()];
        for engine in &mut self.engines {
            let counters = engine.firewall().unwrap().rules.evaluator.counters();
            now.iter_mut().zip(counters).for_each(|(sum, hits)| *sum += hits.packets);
        }
        let before = std::mem::replace(&mut self.counters, now);
        let risen = (0..self.counters.len()).filter(|&at| self.counters[at] != before.get(at).copied().unwrap_or(0));
        risen.map(|at| ruleset.counters()[at].name.clone().unwrap()).collect()
    }
}
