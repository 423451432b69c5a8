//! Any bytes as a few frames, which go through the parser, the steering, a monitor and a firewall.

use std::cell::RefCell;
use std::sync::Arc;

use flowcache_conntrack::{Timeouts, Tracker};
use flowcache_engine::{Budget, Counts, Engine, FirewallSettings, FlowEvent, Rules, Settings};
use flowcache_export::inspections::Inspections;
use flowcache_packet::{BURST, Frame, Key, Keying, Link, Nanos, Packet, Part, SECOND, Steerer};
use flowcache_rules::{Evaluator, Generation};

const RULES: &str = "table inet t { chain c { type filter hook forward priority 0
    ct state invalid ip ttl 1 reject with tcp reset; ip6 hoplimit 1 reject; ip ttl 2 reject
    ether saddr 0:0:0:0:0:1 vlan id 5 drop; tcp flags urg drop; meta length 99 log
    ct state established,related accept\n}\n}";

pub fn engine(keying: Keying, is_firewall: bool) -> Engine {
    let settings = Settings {
        max_flows: 32,
        keying,
        tracker: Tracker {
            timeouts: Timeouts::default(),
            pickup: true,
            liberal: false,
            checksums: keying.tunnel_checksums,
        },
        firewall: FirewallSettings { fragment_memory: 1 << 13, ..Default::default() },
        cache: flowcache_cache::Settings { entries: 16, ..Default::default() },
        seed: 1,
        wants_records: true,
        inspects: true,
        is_lossless: true,
    };
    let rules = is_firewall.then(|| {
        let ruleset = super::rules::compile(RULES.as_bytes()).unwrap_or_else(|error| panic!("{error}"));
        let numbers = (0..ruleset.rules().len() as u32).collect();
        Box::new(Rules { evaluator: Evaluator::new(Generation::new(Arc::new(ruleset), None), 1), numbers })
    });
    Engine::new(&settings, None, rules).expect("sound settings")
}

/// Engines are slow to make, so they serve every input, with time between for all state to end.
struct Rig {
    keying: Keying,
    steerer: Steerer,
    engines: [Engine; 3],
    now: Nanos,
}

thread_local! {
    static RIG: RefCell<Option<Rig>> = const { RefCell::new(None) };
}

pub fn plain(input: &[u8]) {
    run(input, Keying::default());
}

pub fn tunnels(input: &[u8]) {
    run(input, Keying { decap: "all".parse().expect("a kind"), ..Keying::default() });
}

fn run(input: &[u8], keying: Keying) {
    RIG.with_borrow_mut(|rig| {
        let rig = match rig {
            Some(rig) if rig.now < Nanos::MAX / 4 => rig,
            _ => rig.insert(Rig::new(keying)),
        };
        let frames = frames(input, rig.now);
        for frame in &frames {
            check(frame, rig.keying);
            rig.steerer.addresses(frame);
        }
        rig.now += 500_000 * SECOND;
        rig.engines.iter_mut().for_each(|engine| play(engine, &frames, rig.now));
    });
}

impl Rig {
    fn new(keying: Keying) -> Self {
        let live = Keying { offloaded_lengths: false, tunnel_checksums: true, ..keying };
        let engines = [engine(keying, false), engine(keying, true), engine(live, true)];
        Self { keying, steerer: Steerer::new(keying, 1), engines, now: 0 }
    }
}

/// Reads little-endian pcap, so that captures are seeds, but takes anything and cuts what overruns.
fn frames(input: &[u8], mut time: Nanos) -> Vec<Frame<'_>> {
    let Some((header, mut rest)) = input.split_first_chunk::<24>() else { return Vec::new() };
    let (link, mut frames) = (Link::from_type(u16::from_le_bytes([header[20], header[21]]).into()), Vec::new());
    while let Some((record, after)) = rest.split_first_chunk::<16>().filter(|_| frames.len() < BURST) {
        let captured = usize::from(u16::from_le_bytes([record[8], record[9]])).min(after.len());
        let (wire_len, in_port) =
            (u32::from_le_bytes([record[12], record[13], record[14], record[15]]), record[3] >> 7);
        time += u64::from(record[10]) * SECOND;
        let number = frames.len() as u64;
        frames.push(Frame { number, wire_len, link, in_port, ..Frame::new(&after[..captured], time) });
        rest = &after[captured..];
    }
    frames
}

fn check(frame: &Frame, keying: Keying) {
    let packet = Packet::of(frame, keying);
    if packet.part != Part::None {
        assert!(packet.network <= packet.transport && packet.transport <= packet.end);
        assert!(packet.end as usize <= frame.bytes.len().max(frame.wire_len as usize));
        assert!(packet.payload(frame.bytes).len() <= frame.bytes.len());
        assert_eq!(Key::from_parts(packet.key.parts()), packet.key);
    }
}

/// By `later`, no fragment is still held, so every packet must have had one outcome.
pub fn play(engine: &mut Engine, frames: &[Frame], later: Nanos) {
    frames.chunks(4).for_each(|burst| _ = engine.process(burst));
    engine.housekeeping(later, Budget::Ample);
    let (mut inspections, excerpts) = (Inspections::default(), engine.excerpts().expect("it inspects"));
    inspections.add(0, excerpts);
    excerpts.clear();
    for record in engine.events().filter_map(FlowEvent::into_record) {
        assert!(record.start <= record.end);
        let findings = inspections.join(record).findings.unwrap_or_default();
        for text in [&findings.server_name, &findings.alpn, &findings.ja4].into_iter().flatten() {
            assert!(text.len() < 255 && text.bytes().all(|byte| byte.is_ascii_graphic()));
        }
    }
    if let Some(firewall) = engine.firewall() {
        firewall.take_frames(|_| {});
        while firewall.rules.evaluator.next_log().is_some() {}
    }
    let mut counts = Counts::default();
    engine.add_counts(&mut counts);
    assert_eq!(counts.packets, counts.accepted + counts.drops.iter().sum::<u64>());
}
