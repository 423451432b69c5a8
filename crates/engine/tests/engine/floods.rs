//! Hostile traffic, ten times the table's size, mixed into honest traffic.

use std::collections::{BTreeMap, HashSet};
use std::net::{IpAddr, Ipv4Addr};

use flowcache_packet::KeyHasher;

use super::*;

const FLOWS: u32 = 2000;
const FLOOD: u32 = 10 * FLOWS;
const MILLISECOND: Nanos = SECOND / 1000;
const ROUND_TRIP: Nanos = 40 * MILLISECOND;
/// How long the server takes to answer a flood's packet.
const ANSWER: Nanos = MILLISECOND;
const RULES: &str = "ct state established,related accept\nct state new th dport 80 accept";

#[derive(Clone, Copy, Debug)]
enum Flood {
    Syn,
    AnsweredSyn,
    Udp,
    AnsweredUdp,
    Ack,
    AnsweredAck,
    /// One host tries ports that the rules close.
    Scan,
    /// A host with an established flow tries a port that they open, on many servers.
    HostScan,
}

impl Flood {
    const ALL: [Self; 8] = [
        Self::Syn,
        Self::AnsweredSyn,
        Self::Udp,
        Self::AnsweredUdp,
        Self::Ack,
        Self::AnsweredAck,
        Self::Scan,
        Self::HostScan,
    ];

    /// A packet, and any answer to it.
    fn exchange(self, number: u32) -> Vec<Vec<u8>> {
        let host = Ipv4Addr::from(0x6440_0000 + number);
        let from = &format!("{host}:9");
        match self {
            Self::Syn => vec![tcp(from, SERVER, SYN, 0, 0, 0)],
            Self::AnsweredSyn => vec![tcp(from, SERVER, SYN, 0, 0, 0), tcp(SERVER, from, SYN | ACK, 7, 1, 0)],
            Self::Udp => vec![udp(from, SERVER, 20)],
            Self::AnsweredUdp => vec![udp(from, SERVER, 20), udp(SERVER, from, 200)],
            Self::Ack => vec![tcp(from, SERVER, ACK, 1, 7, 0)],
            Self::AnsweredAck => vec![tcp(from, SERVER, ACK, 1, 7, 0), tcp(SERVER, from, RST, 7, 0, 0)],
            Self::Scan => vec![tcp("100.64.0.1:9", &format!("10.0.0.1:{}", 100 + number), SYN, 0, 0, 0)],
            Self::HostScan => vec![tcp(&client(0, 9), &format!("{host}:80"), SYN, 0, 0, 0)],
        }
    }
}

fn client(number: u32, port: u16) -> String {
    format!("{}:{port}", Ipv4Addr::from(0xac10_0000 + number))
}

/// Packets by their time, and whether each is honest.
#[derive(Default)]
struct Script(BTreeMap<(Nanos, usize), (Vec<u8>, bool)>);

impl Script {
    fn add(&mut self, start: Nanos, gap: Nanos, is_honest: bool, packets: impl IntoIterator<Item = Vec<u8>>) {
        for (step, bytes) in (0..).zip(packets) {
            self.0.insert((start + step * gap, self.0.len()), (bytes, is_honest));
        }
    }

    /// A TCP handshake or two UDP exchanges. The firewall sits halfway between the ends.
    fn open(&mut self, start: Nanos, client: &str, is_tcp: bool) {
        let packets = match is_tcp {
            true => vec![
                tcp(client, SERVER, SYN, 100, 0, 0),
                tcp(SERVER, client, SYN | ACK, 500, 101, 0),
                tcp(client, SERVER, ACK, 101, 501, 0),
            ],
            false => [udp(client, SERVER, 50), udp(SERVER, client, 90)].into_iter().cycle().take(4).collect(),
        };
        self.add(start, ROUND_TRIP / 2, true, packets);
    }

    /// A packet from the server, which passes only as part of a connection.
    fn push(&mut self, time: Nanos, client: &str, is_tcp: bool) {
        self.add(
            time,
            0,
            true,
            [if is_tcp { tcp(SERVER, client, ACK, 501, 101, 10) } else { udp(SERVER, client, 90) }],
        );
    }

    /// Established flows, which lie side by side in the table, and are silent from 4 s until `end`.
    fn establish(&mut self, flows: u32, end: Nanos) {
        for number in 0..flows {
            let (client, is_tcp) = (client(number, 4000), number % 3 != 2);
            self.open(SECOND + Nanos::from(number), &client, is_tcp);
            // Half of the UDP flows are too young to be assured.
            if number % 2 == 0 {
                self.push(4 * SECOND, &client, is_tcp);
            }
            self.push(end, &client, is_tcp);
        }
    }

    /// Plays it to a live engine. Says how many honest packets were dropped, and how many honest flows evicted.
    fn play(&self, rules: Option<&str>) -> Outcome {
        let mut settings = Settings { max_flows: FLOWS, is_lossless: false, ..settings() };
        settings.firewall = FirewallSettings { fragment_memory: 4 << 20, ..Default::default() };
        let mut rig = Rig::new(&settings, rules);
        let frames: Vec<_> = self.0.iter().map(|(&(time, _), (bytes, _))| build::frame(bytes, time)).collect();
        let is_honest: Vec<_> = self.0.values().map(|&(_, is_honest)| is_honest).collect();
        let mut dropped = 0;
        for (frames, is_honest) in frames.chunks(16).zip(is_honest.chunks(16)) {
            let mut accepted = 0;
            rig.now = frames[frames.len() - 1].time;
            let allocations = allocation_counter::measure(|| {
                accepted = rig.engine.process(frames);
                rig.engine.housekeeping(rig.now, Budget::Ample);
            });
            assert_eq!(allocations.count_total, 0);
            rig.collect();
            dropped += (0..frames.len()).filter(|&index| is_honest[index] && accepted >> index & 1 == 0).count();
        }
        let counts = rig.finish();
        let forced: Vec<_> = rig.records.iter().filter(|record| record.reason == Reason::Forced).collect();
        assert_eq!(forced.len() as u64, counts.evicted);
        let mut honest: HashSet<_> =
            self.0.values().filter(|sent| sent.1).map(|sent| build::parse(&sent.0).key.head).collect();
        let evicted = forced.iter().filter(|record| honest.remove(&record.key.head)).count();
        Outcome { dropped, evicted, counts, rig }
    }
}

struct Outcome {
    dropped: usize,
    evicted: usize,
    counts: Counts,
    rig: Rig,
}

/// A flood with `gap` between its packets, during which 40 new connections come from these clients.
fn flooded(flood: Flood, established: u32, gap: Nanos, first_client: u32) -> Script {
    let (mut script, start, length) = (Script::default(), 5 * SECOND, Nanos::from(FLOOD) * gap);
    script.establish(established, start + length + SECOND);
    (0..FLOOD).for_each(|number| script.add(start + Nanos::from(number) * gap, ANSWER, false, flood.exchange(number)));
    for number in 0..40 {
        let (client, time) = (client(first_client + 2 * number, 5000), start + Nanos::from(number) * length / 40);
        script.open(time, &client, number % 4 != 0);
        script.push(start + length + SECOND, &client, number % 4 != 0);
    }
    script
}

#[test]
fn no_flood_costs_an_established_flow_or_a_new_client_anything() {
    // During a round trip, the flood fills half of the room that is left.
    for (established, gap) in [(FLOWS / 5, ROUND_TRIP / 780), (FLOWS * 9 / 10, ROUND_TRIP / 80)] {
        for flood in Flood::ALL {
            let script = flooded(flood, established, gap, FLOWS);
            for rules in [None, Some(RULES)] {
                let Outcome { dropped, evicted, counts, .. } = script.play(rules);
                assert_eq!((dropped, evicted, counts.unrecorded), (0, 0, 0), "{flood:?}, {established}, {rules:?}");
                assert!(counts.evicted >= u64::from(FLOOD - FLOWS));
            }
        }
    }
}

#[test]
fn known_clients_get_through_a_flood_that_turns_the_table_over_within_a_round_trip() {
    for flood in [Flood::Syn, Flood::AnsweredSyn, Flood::AnsweredUdp, Flood::HostScan] {
        let play = |first_client| flooded(flood, FLOWS * 9 / 10, ROUND_TRIP / 1000, first_client).play(Some(RULES));
        let (known, strangers) = (play(1200).evicted, play(FLOWS).evicted);
        // One may suffer before the scanning host has lost its favour.
        assert!(known <= 1 && strangers >= 30, "{flood:?}: {known}, {strangers}");
    }
}

#[test]
fn a_flood_that_the_rules_drop_evicts_only_itself_however_fast() {
    let outcome = flooded(Flood::Scan, FLOWS * 9 / 10, 1000, FLOWS).play(Some(RULES));
    assert_eq!((outcome.dropped, outcome.evicted), (0, 0));
    assert_eq!(outcome.counts.drops[DropCause::Rule as usize], u64::from(FLOOD));
}

#[test]
fn half_closed_connections_and_a_monitors_one_way_flows_are_kept() {
    let mut script = flooded(Flood::Syn, 0, MILLISECOND, FLOWS);
    script.open(SECOND, CLIENT, true);
    script.add(2 * SECOND, 0, true, [tcp(CLIENT, SERVER, FIN | ACK, 101, 501, 0)]);
    script.add(3 * SECOND, 25 * SECOND, true, vec![tcp(SERVER, CLIENT, ACK, 501, 102, 10); 2]);
    let outcome = script.play(Some(RULES));
    assert_eq!((outcome.dropped, outcome.evicted), (0, 0));
    script.add(SECOND, SECOND, true, vec![udp("10.0.0.3:514", SERVER, 99); 4]);
    script.add(SECOND, SECOND, true, vec![tcp("10.0.0.3:99", SERVER, ACK, 1, 1, 99); 4]);
    assert_eq!(script.play(None).evicted, 0);
}

#[test]
fn a_monitor_full_of_idle_flows_still_follows_handshakes_that_overlap() {
    let mut script = Script::default();
    (0..FLOWS).for_each(|number| script.open(SECOND, &client(number, 4000), true));
    (0..500)
        .for_each(|number| script.open(60 * SECOND + Nanos::from(number) * MILLISECOND, &client(number, 5000), true));
    let Outcome { counts, rig, .. } = script.play(None);
    assert_eq!((counts.flows, counts.evicted), (u64::from(FLOWS) + 500, 500));
    assert!(rig.records.iter().all(|record| record.packets == [2, 1]));
}

#[test]
fn udp_flows_that_only_look_busy_cannot_lock_a_firewall() {
    let mut script = flooded(Flood::Syn, 0, MILLISECOND, FLOWS);
    for number in 0..FLOWS {
        script.add(SECOND, ANSWER, false, [0, 1].into_iter().flat_map(|_| Flood::AnsweredUdp.exchange(number)));
    }
    let outcome = script.play(Some(RULES));
    assert!(outcome.dropped <= 3, "{}", outcome.dropped);
}

/// Under the tests' seed, these keys all have one hash: their first word cancels the hash's first secret.
fn twin(number: u32) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(settings().seed);
    let secrets: [u64; 7] = std::array::from_fn(|_| random.u64(..) | 1);
    let address = |high: u64| IpAddr::from((u128::from(high) << 64 | 1).to_be_bytes());
    let (from, to) = (address(secrets[2]), address(u64::MAX - u64::from(number)));
    tcp(&format!("[{from}]:9"), &format!("[{to}]:80"), SYN, 0, 0, 0)
}

/// Keys whose hashes, under the tests' seed, start with six zeros, and so fall in the first eight buckets.
fn neighbours() -> impl Iterator<Item = Vec<u8>> {
    let (hasher, syn) = (KeyHasher::new(settings().seed), build::parse(&tcp("9.0.0.0:9", SERVER, SYN, 0, 0, 0)).key);
    let hash = move |number: u32| {
        hasher.hash(&flowcache_packet::Key { head: [syn.head[0] + (u64::from(number) << 32), syn.head[1]], ..syn })
    };
    let packet = |number| tcp(&format!("{}:9", Ipv4Addr::from(0x0900_0000 + number)), SERVER, SYN, 0, 0, 0);
    (0..1 << 24).filter(move |&number| hash(number) >> 58 == 0).map(packet)
}

#[test]
fn keys_that_collide_under_a_known_seed_push_out_only_each_other() {
    let floods: [Vec<_>; 2] = [(0..FLOOD).map(twin).collect(), neighbours().take(FLOOD as usize).collect()];
    for (flood, most_held) in floods.into_iter().zip([16, 200]) {
        let mut script = Script::default();
        script.establish(FLOWS / 2, 9 * SECOND);
        script.add(5 * SECOND, MILLISECOND / 10, false, flood);
        for number in 0..200 {
            script.open(5 * SECOND + Nanos::from(number) * 10 * MILLISECOND, &client(FLOWS + number, 5000), true);
        }
        for rules in [None, Some(RULES)] {
            let Outcome { dropped, evicted, counts, rig } = script.play(rules);
            // Few are held, so searches were short. Only a handshake in the crowded buckets can suffer.
            assert!(counts.evicted >= u64::from(FLOOD - most_held), "{}", counts.evicted);
            assert!(dropped <= 10 && evicted <= 10 && counts.unrecorded == 0, "{dropped}, {evicted}");
            assert!(rig.records.iter().all(|record| record.reason != Reason::Forced || record.start >= 5 * SECOND));
        }
    }
}

#[test]
fn fragmented_datagrams_pass_through_floods_of_fragments() {
    let whole = |number: u32| udp(&format!("{}:9", Ipv4Addr::from(0x6440_0000 + number)), SERVER, 9000);
    let floods: [&dyn Fn(u32) -> Vec<u8>; 4] = [
        &|number| build::fragment(&whole(number), 1, 0..1480),
        &|number| build::fragment(&whole(number), 1, 1480..1488),
        // Overlaps; then hundreds of tiny pieces, out of order.
        &|number| build::fragment(&whole(number / 2), 1, 0..64 + 8 * (number as usize % 2)),
        &|number| {
            let at = 8 + 16 * (number as usize * 7 % 500);
            build::fragment(&whole(number / 500), 1, at..at + 8)
        },
    ];
    for flood in floods {
        let mut script = Script::default();
        script.establish(FLOWS / 2, 9 * SECOND);
        script.add(5 * SECOND, 1000, false, (0..FLOOD).map(flood));
        for number in 0..100 {
            let datagram = udp(SERVER, &client(3 * number + 2, 4000), 3000);
            let pieces = [0..1480, 2960..3008, 1480..2960].map(|range| build::fragment(&datagram, 1, range));
            // A hundred of the flood's fragments come between two of these.
            script.add(5 * SECOND + Nanos::from(number) * 190_000, 100_000, false, pieces);
        }
        for rules in [None, Some(RULES)] {
            let Outcome { dropped, evicted, counts, rig } = script.play(rules);
            assert_eq!((dropped, evicted, counts.records_lost), (0, 0, 0));
            assert_eq!(rig.records.iter().filter(|record| record.answered && record.bytes[1] > 3000).count(), 100);
            assert_eq!(rig.emitted.len(), if rules.is_some() { 300 } else { 0 });
            assert_eq!(counts.drops.iter().sum::<u64>(), if rules.is_some() { u64::from(FLOOD) } else { 0 });
        }
    }
}

#[test]
fn large_or_few_pieces_may_come_in_any_order_but_cannot_be_searched_for_ever() {
    for (count, size) in [(32, 8), (118, 552)] {
        let (mut rig, whole) = (Rig::new(&settings(), Some("accept")), udp(CLIENT, SERVER, count * size - 8));
        let mut pieces: Vec<_> = (0..count).map(|at| build::fragment(&whole, 1, size * at..size * (at + 1))).collect();
        // With both ends in first, every other piece needs a search.
        pieces.swap(1, count - 1);
        fastrand::Rng::with_seed(1).shuffle(&mut pieces[2..]);
        pieces.iter().for_each(|piece| _ = rig.send(piece));
        assert_eq!(rig.emitted.len(), count);
        pieces[1..].iter().chain([&pieces[1]; 100]).for_each(|piece| _ = rig.send(piece));
        assert!(rig.counts().drops[DropCause::FragmentMemory as usize] >= count as u64);
        rig.finish();
    }
}

/// Honest flows come and go with one size of packet. The attacker teaches, by turns, that flows with this size never
/// return and that those with another do, and then sends one-off packets of the other.
fn misleading(phase: u32) -> Vec<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(1);
    let send = |number: u32, size| udp(&client(number, 4000), SERVER, size);
    let packet = |number: u32| match (number % 2, number / phase % 2) {
        (0, _) => send(number / 64 + random.u32(..200), 100),
        (_, 0) if number % 8 == 1 => send(1 << 19 | (number / 256), 700),
        (_, 0) => send(1 << 18 | number, 100),
        _ => send(1 << 18 | number, 700),
    };
    (0..60_000).map(packet).collect()
}

#[test]
fn traffic_that_misleads_the_perceptron_changes_no_verdict_and_costs_few_hits() {
    for phase in [500, 5000, 20_000] {
        let traffic = misleading(phase);
        let frames: Vec<_> = (0..).zip(&traffic).map(|(number, bytes)| build::frame(bytes, number * 1000)).collect();
        let run = |policy: &str| {
            let mut settings = Settings { max_flows: 1 << 16, wants_records: false, ..settings() };
            settings.cache = flowcache_cache::Settings { policy: policy.into(), entries: 512, ..Default::default() };
            let mut rig = Rig::new(&settings, Some("udp length < 500 accept"));
            let verdicts: Vec<_> = frames.chunks(BURST).map(|frames| rig.burst(frames)).collect();
            (verdicts, rig.counts().cache.hits)
        };
        let (lru, perceptron) = (run("lru"), run("perceptron"));
        assert!(lru.0 == perceptron.0);
        assert!(lru.1 > 10_000 && perceptron.1 * 100 >= lru.1 * 95, "{phase}: {} against {}", perceptron.1, lru.1);
    }
}
