use flowcache_cache::Access;
use flowcache_packet::SECOND;

use super::simulation::{Policy, Simulation};
use super::table::Nic;

const NIC: Nic = Nic { entries: 16, insertion_limit: 10, delay: SECOND / 1000, counter_interval: SECOND };
const POLICIES: [Policy; 3] = [Policy::Lru, Policy::After(4), Policy::Perceptron];

/// For 30 seconds, 100 flows start each second. One in 25 sends 100 long packets, and the rest send 5 short ones.
fn traffic() -> Vec<Access> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut accesses = Vec::new();
    for hash in 0..3000 {
        let (count, length) = if random.u8(..25) == 0 { (100, 1500) } else { (5, 80) };
        let time = |packets| (hash + u64::from(packets)) * SECOND / 100;
        accesses.extend((1..=count).map(|packets| Access {
            hash,
            time: time(packets),
            packets,
            length,
            ..Access::default()
        }));
    }
    accesses.sort_by_key(|access| access.time);
    accesses
}

fn run(policy: Policy, nic: Nic, accesses: &[Access]) -> Simulation {
    let mut simulation = Simulation::new(policy, nic);
    simulation.run(accesses);
    simulation
}

#[test]
fn the_perceptron_spends_scarce_insertions_on_the_long_flows() {
    let accesses = traffic();
    let [lru, after, perceptron] = POLICIES.map(|policy| run(policy, NIC, &accesses).counts.cpu_packets);
    let short = accesses.iter().filter(|access| access.length == 80).count() as u64;
    assert!(perceptron < short + short / 10 && perceptron < lru.min(after), "{lru}, {after}, {perceptron} of {short}");
}

#[test]
fn no_policy_exceeds_the_limit_in_any_second() {
    for policy in POLICIES {
        let (mut simulation, mut times) = (Simulation::new(policy, NIC), Vec::new());
        for access in traffic() {
            simulation.run(&[access]);
            times.resize(simulation.counts.insertions as usize, access.time);
        }
        assert!(times.len() > 100, "{policy}");
        assert!(
            times.windows(NIC.insertion_limit + 1).all(|run| run[NIC.insertion_limit] - run[0] >= SECOND),
            "{policy}"
        );
    }
}

#[test]
fn no_policy_sees_the_packets_that_the_nic_takes() {
    for policy in POLICIES {
        let (mut simulation, mut random) = (Simulation::new(policy, NIC), fastrand::Rng::with_seed(2));
        let mut scrambled = traffic();
        for access in &mut scrambled {
            let before = simulation.counts.cpu_packets;
            simulation.run(&[*access]);
            // These three tell of the flow's earlier packets, wherever those went.
            (access.gap, access.previous_gap, access.state) = (random.u8(..64), random.u8(..64), random.u8(..16));
            if simulation.counts.cpu_packets == before {
                (access.length, access.tcp_flags, access.packets) = (random.u16(..), random.u8(..), random.u32(..));
            }
        }
        assert_eq!(run(policy, NIC, &scrambled).counts, simulation.counts, "{policy}");
    }
}

#[test]
fn the_most_extreme_times_are_harmless() {
    let accesses =
        [5, 0, u64::MAX - 1, 7, u64::MAX, u64::MAX].map(|time| Access { time, packets: 4, ..Access::default() });
    for (policy, span) in POLICIES.into_iter().flat_map(|policy| [(policy, 1), (policy, 1 << 60)]) {
        let nic = Nic { delay: span, counter_interval: span, ..NIC };
        assert_eq!(run(policy, nic, &accesses).counts.cpu_packets, 2, "{policy}");
    }
}
