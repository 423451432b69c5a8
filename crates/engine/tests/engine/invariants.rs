//! A cache changes speed and never a result, and a live engine allocates nothing.

use super::*;

pub const RULES: &str = "ct state invalid counter drop
    tcp flags & fin == fin ip saddr 10.0.1.0/24 drop
    iifname wan udp sport 53 ct direction reply meta length > 300 drop
    ct state established,related counter accept
    ct state new th dport { 53, 80 } accept
    icmp type echo-request accept
    udp dport 123 reject";

/// A few hundred conversations that open, stall, close, reuse their ports and misbehave.
pub fn traffic(seed: u64) -> Vec<(Vec<u8>, Nanos, u8)> {
    let (mut random, mut now) = (fastrand::Rng::with_seed(seed), SECOND);
    let mut steps = [0u8; 400];
    let packet = |_| {
        let number = random.usize(..400).min(random.usize(..400));
        let (host, port) = (format!("10.0.{}.{}", number % 3, number / 3), [53, 80, 123, 80, 80][number % 5]);
        let (client, server) = match number % 4 {
            0 => (format!("[fd00::{number}]:4000"), format!("[fd00:1::1]:{port}")),
            _ => (format!("{host}:4000"), format!("192.0.2.1:{port}")),
        };
        let (is_reply, size) = (steps[number] % 2 == 1, random.usize(..600));
        let (from, to) = if is_reply { (&server, &client) } else { (&client, &server) };
        let script = [
            (SYN, 0, 0),
            (SYN | ACK, 0, 1),
            (ACK, 1, 1),
            (ACK, 1, 1),
            (FIN | ACK, 1, 1),
            (FIN | ACK, 1, 2),
            (ACK, 2, 2),
            (RST, 2, 0),
        ];
        let (flags, seq, ack) = script[usize::from(steps[number] % 8)];
        let bytes = match (random.usize(..20), number % 7) {
            (0, _) => tcp(from, to, random.u8(..), random.u32(..), ack, size),
            (1, _) => icmp("192.0.2.9", &host, 3, 0, &udp(&client, &server, 0)[14..]),
            (2, _) => {
                build::fragment(&udp(&client, &server, 40), 1, [0..24, 24..48, 16..48][random.usize(..3)].clone())
            }
            (3, _) => icmp(&host, "192.0.2.1", 8, 1, &[]),
            (_, 0..3) => udp(from, to, size),
            _ => tcp(from, to, flags, seq, ack, 0),
        };
        steps[number] = steps[number].wrapping_add(1 + u8::from(random.usize(..30) == 0));
        now += if random.usize(..1500) == 0 { random.u64(..100 * SECOND) } else { random.u64(..SECOND / 100) };
        (bytes, now, u8::from(is_reply))
    };
    (0..20_000).map(packet).collect()
}

pub fn frames(traffic: &[(Vec<u8>, Nanos, u8)]) -> Vec<Frame<'_>> {
    traffic
        .iter()
        .zip(1..)
        .map(|((bytes, time, side), number)| Frame { number, in_port: *side, ..build::frame(bytes, *time) })
        .collect()
}

/// Each frame's verdict, the records without what may be approximate or keyed, and the rules' hits.
fn results(
    frames: &[Frame],
    settings: &Settings,
    rules: Option<&str>,
    burst: usize,
) -> (Vec<bool>, Vec<Record>, Vec<flowcache_rules::Hits>) {
    let (mut rig, mut verdicts, mut hits) =
        (Rig::new(settings, rules), Vec::new(), Vec::<flowcache_rules::Hits>::new());
    let mut random = fastrand::Rng::with_seed(settings.seed);
    for frames in frames.chunks(burst) {
        rig.budget = [Budget::Ample, Budget::Little, Budget::None][random.usize(..3)];
        let accepted = rig.burst(frames);
        verdicts.extend((0..frames.len()).map(|index| accepted >> index & 1 == 1));
    }
    rig.finish();
    hits.extend(
        rig.engine
            .firewall()
            .into_iter()
            .flat_map(|firewall| [firewall.rules.evaluator.hits(), firewall.rules.evaluator.counters()].concat()),
    );
    let mut records: Vec<_> = rig.records.iter().map(|record| Record { id: 0, app: None, ..*record }).collect();
    records.sort_by_key(|record| (record.start, record.reported, record.key.head, record.packets));
    (verdicts, records, hits)
}

#[test]
fn results_are_the_same_for_every_policy_cache_size_burst_and_seed() {
    let traffic = traffic(1);
    let mut settings = settings();
    settings.tracker.timeouts.active = Span(50 * SECOND);
    for rules in [None, Some(RULES)] {
        // The reference has no cache, and takes every packet by the slow path.
        (settings.cache.policy, settings.firewall.wants_traces) = ("none".into(), true);
        let expected = results(&frames(&traffic), &settings, rules, 1);
        settings.firewall.wants_traces = false;
        assert!(
            [Reason::Timeout, Reason::Active, Reason::TcpReuse]
                .iter()
                .all(|reason| expected.1.iter().any(|record| record.reason == *reason))
        );
        assert!(expected.2.iter().all(|hits| hits.packets > 0), "{:?}", expected.2);
        for policy in flowcache_cache::policy::names() {
            for (entries, burst) in [(8, BURST), (64, 7), (4096, BURST)] {
                settings.cache = flowcache_cache::Settings { policy: policy.into(), entries, ..Default::default() };
                settings.seed += 1;
                if settings.cache.validate().is_ok() {
                    assert!(
                        results(&frames(&traffic), &settings, rules, burst) == expected,
                        "{policy}, {entries}, {burst}"
                    );
                }
            }
        }
    }
}

#[test]
fn every_level_of_vector_instructions_gives_the_same_results_and_hits() {
    let (traffic, mut settings, mut outcomes) = (traffic(3), settings(), Vec::new());
    settings.cache.entries = 256;
    flowcache_base::cpu::at_each_level(|| {
        let mut rig = Rig::new(&settings, Some(RULES));
        let verdicts: Vec<_> = frames(&traffic).chunks(BURST).map(|frames| rig.burst(frames)).collect();
        outcomes.push((verdicts, rig.finish().cache, rig.records));
    });
    assert!(outcomes[0].1.hits > 1000 && outcomes.iter().all(|outcome| *outcome == outcomes[0]));
}

#[test]
fn a_live_engine_allocates_nothing() {
    let traffic = traffic(2);
    let (frames, mut settings) = (frames(&traffic), Settings { is_lossless: false, max_flows: 300, ..settings() });
    let monitors = flowcache_cache::policy::names().into_iter().map(|policy| (policy, None));
    for (policy, rules) in monitors.chain([("perceptron", Some(RULES))]) {
        settings.cache = flowcache_cache::Settings { policy: policy.into(), entries: 64, ..Default::default() };
        let mut rig = Rig::new(&settings, rules);
        let mut replacement =
            rig.engine.firewall().map(|firewall| chain(RULES, Some(firewall.rules.evaluator.generation())));
        let (engine, mut put_out) = (&mut rig.engine, 0);
        let allocations = allocation_counter::measure(|| {
            for (index, frames) in frames.chunks(BURST).enumerate() {
                engine.process(frames);
                engine.housekeeping(frames[0].time, Budget::Ample);
                let labeler = engine.labeler().unwrap();
                while labeler.next_request().is_some() {
                    labeler.answer(Answer { class: 0, source: flowcache_classify::Source::Model });
                }
                engine.take_labels(usize::MAX);
                put_out += engine.events().count();
                engine.firewall().into_iter().for_each(|firewall| firewall.take_frames(|_| put_out += 1));
                replacement.iter_mut().filter(|_| index == 100).for_each(|rules| engine.swap_rules(rules));
            }
        });
        assert_eq!(allocations.count_total, 0, "{policy}");
        assert!(put_out > 1000 && rig.counts().classifier.inferences > 100);
    }
}
