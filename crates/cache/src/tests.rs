use std::collections::{HashMap, VecDeque};

use flowcache_base::cpu::Vectors;
use proptest::collection::vec;
use proptest::prelude::*;

use crate::policy::{Feature, Setup};
use crate::*;

fn config() -> ProptestConfig {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    ProptestConfig { cases: 8, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

/// A packet each microsecond, with the counts and gaps that the engine would give it.
fn trace(keys: impl IntoIterator<Item = u64>) -> Vec<Access> {
    let mut flows = HashMap::new();
    let access = |(key, time): (u64, u64)| {
        let hash = fastrand::Rng::with_seed(key).u64(..);
        let last = flows.entry(key).or_insert(Access { hash, time, slot: key as u32, ..Access::default() });
        let gap = (u64::BITS - (time - last.time).leading_zeros()) as u8;
        *last = Access { time, packets: last.packets + 1, gap, previous_gap: last.gap, ..*last };
        *last
    };
    keys.into_iter().zip((0..).step_by(1000)).map(access).collect()
}

/// Popular flows, recent flows and flows that never come back.
fn mixed(seed: u64, length: u64, flows: u64) -> Vec<Access> {
    let mut random = fastrand::Rng::with_seed(seed);
    trace((0..length).map(|index| match random.u8(..4) {
        0 => (1 << 20) + index,
        1 => index / 50 + random.u64(..flows / 4),
        _ => random.u64(..flows) * random.u64(..flows) / flows,
    }))
}

fn setup(sets: usize, ways: usize) -> Setup<'static> {
    Setup { shape: Shape { sets, ways }, seed: 1, features: &Feature::PAPER }
}

/// A directory of any associativity, with each way's hash.
struct PlainSets(Shape, Vec<Option<u64>>);

impl Directory for PlainSets {
    fn shape(&self) -> Shape {
        self.0
    }

    fn find(&self, set: usize, hash: u64) -> Option<usize> {
        self.1[set * self.0.ways..][..self.0.ways].iter().position(|held| *held == Some(hash))
    }

    fn refresh(&mut self, _: usize, _: usize, _: &Access) {}

    fn fill(&mut self, set: usize, way: usize, access: &Access) {
        self.1[set * self.0.ways + way] = Some(access.hash);
    }
}

fn hits(policy: &str, sets: usize, accesses: &[Access]) -> u64 {
    let mut cache = cache(policy, sets * WAYS);
    cache.update(accesses, Counts::default());
    cache.counts().hits
}

fn cache(policy: &str, entries: usize) -> Cache {
    Cache::new(&Settings { policy: policy.into(), entries, ..Settings::default() }, 1).unwrap()
}

#[test]
fn flows_that_fit_miss_only_once() {
    let accesses = trace((0..400).map(|index| index % 8));
    // These two turn flows away even when there is room, and the paper's form may.
    for policy in policy::names().into_iter().filter(|name| !matches!(*name, "none" | "ovs" | "perceptron-paper")) {
        assert_eq!(hits(policy, 1, &accesses), 392, "{policy}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2, ..config() })]

    #[test]
    fn bursts_and_vector_paths_do_not_change_the_counts(bursts in vec(0..=64_usize, 1..400)) {
        let accesses = mixed(1, 12_000, 2000);
        for name in policy::names() {
            let (mut cache, mut rest) = (cache(name, 256), &accesses[..]);
            bursts.iter().for_each(|&length| cache.update(rest.split_off(..length.min(rest.len())).unwrap(), Counts::default()));
            cache.update(rest, Counts::default());
            let mut policy = (policy::find(name).unwrap().build)(&setup(32, 8));
            let whole = policy.run_on_directory(&mut Sets::new(32).open(Vectors::BASELINE), &accesses);
            prop_assert_eq!(cache.counts(), if name == "none" { Counts::default() } else { whole }, "{}", name);
        }
    }
}

#[test]
fn packets_that_are_only_probed_count_as_if_it_saw_them() {
    // Flows that fit but for a rare stranger, a flood, and the same flows again.
    let key = |index: u64| {
        if (60_000..700_000).contains(&index) || index.is_multiple_of(700) { index } else { index % 50 + 1 }
    };
    let (accesses, mut seeing, mut probing) =
        (trace((0..850_000).map(key)), cache("perceptron", 256), cache("perceptron", 256));
    seeing.update(&accesses, Counts::default());
    let mut bursts = [0; 3];
    for burst in accesses.chunks(61) {
        let (first, rest) = burst.split_at(1);
        let hits = rest.iter().filter(|access| probing.probe(access.hash, Vectors::BASELINE).0 != 0).count() as u64;
        let probed = |hits| Counts { hits, misses: rest.len() as u64 - hits, stood_down: 0 };
        bursts[probing.mode() as usize] += 1;
        match probing.mode() {
            Mode::Replace => probing.update(burst, Counts::default()),
            Mode::Frozen => probing.update(first, probed(hits)),
            Mode::Bypass => probing.update(first, probed(0)),
        }
    }
    assert_eq!(probing.counts(), seeing.counts());
    assert!(bursts.iter().all(|&bursts| bursts > 500), "{bursts:?}");
}

#[test]
fn a_probe_gives_the_latest_slot() {
    let (mut cache, access) = (cache("lru", 64), trace([7])[0]);
    assert_eq!(cache.probe(access.hash, Vectors::BASELINE).0, 0);
    for slot in [7, 9] {
        cache.update(&[Access { slot, ..access }], Counts::default());
        assert_eq!(cache.probe(access.hash, Vectors::BASELINE).0, slot);
    }
    assert_eq!(cache.counts(), Counts { hits: 1, misses: 1, stood_down: 0 });
}

/// Checks one set of each size against a plain model, packet by packet.
fn assert_follows<M: FnMut(u64) -> bool>(policy: &str, model: impl Fn(usize) -> M) {
    for ways in [1, 2, 8, 21, 70] {
        let flows = 8 + 3 * ways as u64;
        proptest!(config(), |(keys in vec(prop_oneof![0..flows / 4, 0..flows, 0..flows, any::<u64>()], 0..1500))| {
            let (setup, mut is_hit) = (setup(1, ways), model(ways));
            let mut policy = (policy::find(policy).unwrap().build)(&setup);
            let mut sets = PlainSets(setup.shape, vec![None; ways]);
            for (index, access) in trace(keys).into_iter().enumerate() {
                let hits = policy.run_on_directory(&mut sets, &[access]).hits;
                prop_assert_eq!(hits == 1, is_hit(access.hash), "{} ways, packet {}", ways, index);
            }
        });
    }
}

fn take(list: &mut VecDeque<u64>, key: u64) -> bool {
    list.iter().position(|held| *held == key).and_then(|place| list.remove(place)).is_some()
}

#[test]
fn lru_and_fifo_follow_a_list() {
    for policy in ["lru", "fifo"] {
        assert_follows(policy, |ways| {
            let mut list = VecDeque::new();
            move |key| {
                let is_hit = list.contains(&key);
                if !is_hit || policy == "lru" {
                    take(&mut list, key);
                    list.push_front(key);
                    list.truncate(ways);
                }
                is_hit
            }
        });
    }
}

#[test]
fn sieve_follows_a_list_with_a_hand() {
    assert_follows("sieve", |ways| {
        let (mut list, mut hand) = (Vec::<(u64, bool)>::new(), 0);
        move |key| {
            if let Some(entry) = list.iter_mut().find(|entry| entry.0 == key) {
                entry.1 = true;
                return true;
            }
            if list.len() == ways {
                while std::mem::take(&mut list[hand].1) {
                    hand = (hand + 1) % ways;
                }
                list.remove(hand);
                hand %= list.len().max(1);
            }
            list.push((key, false));
            false
        }
    });
}

#[test]
fn arc_follows_its_four_lists() {
    assert_follows("arc", |ways| {
        let ([mut t1, mut t2, mut b1, mut b2], mut target) = (<[VecDeque<u64>; 4]>::default(), 0);
        move |key| {
            let (is_hit, ghosts) = (take(&mut t1, key) || take(&mut t2, key), (b1.len(), b2.len()));
            let (in_b1, in_b2) = (take(&mut b1, key), take(&mut b2, key));
            if in_b1 {
                target = ways.min(target + (ghosts.1 / ghosts.0).max(1));
            } else if in_b2 {
                target = target.saturating_sub((ghosts.0 / ghosts.1).max(1));
            } else if !is_hit && t1.len() + b1.len() == ways {
                b1.pop_front().or_else(|| t1.pop_front());
            } else if !is_hit && t1.len() + t2.len() + b1.len() + b2.len() == 2 * ways {
                b2.pop_front();
            }
            if t1.len() + t2.len() == ways {
                let from_t1 = !t1.is_empty() && (t1.len() > target || (in_b2 && t1.len() == target));
                if from_t1 { b1.extend(t1.pop_front()) } else { b2.extend(t2.pop_front()) }
            }
            if is_hit || in_b1 || in_b2 { &mut t2 } else { &mut t1 }.push_back(key);
            is_hit
        }
    });
}

#[test]
fn scan_resistant_policies_keep_the_regulars() {
    // Four regulars send twice each, then eight strangers flush an LRU cache.
    let accesses = trace((0..8000).map(|index| if index % 16 < 8 { index % 4 } else { 100 + index }));
    assert_eq!(hits("lru", 1, &accesses), 2000);
    let rivals = ["lfu", "arc", "srrip", "ship", "s3-fifo", "sieve", "w-tinylfu"];
    for policy in rivals.into_iter().chain(["perceptron-paper", "perceptron", "perceptron-max"]) {
        let hits = hits(policy, 1, &accesses);
        assert!(hits > 3700, "{policy} has {hits} of 3,996");
    }
}

#[test]
fn ovs_inserts_one_miss_in_a_hundred() {
    let hits = hits("ovs", 1, &trace((0..100_000).map(|index| index / 2)));
    assert!((400..600).contains(&hits), "{hits} of 50,000 second packets hit");
}

#[test]
fn the_perceptrons_fall_back_where_lru_is_best() {
    let mut random = fastrand::Rng::with_seed(1);
    // The whole working set changes at once, which nothing in a flow foretells.
    let accesses = trace((0..120_000).map(|index| index / 15_000 * 10_000 + random.u64(..3000)));
    let lru = hits("lru", 512, &accesses);
    // The default starts out trusting its predictor, and so takes longer to notice. If it never did, it would lose 7,500.
    for (policy, lost) in [("perceptron", 3500), ("perceptron-max", 600)] {
        let hits = hits(policy, 512, &accesses);
        assert!(hits + lost >= lru, "{policy} has {hits} hits and lru {lru}");
    }
}

#[test]
fn the_predictor_is_off_while_everything_fits() {
    let (mut cache, round) = (cache("perceptron", 1024), trace(0..100));
    (0..10_000).for_each(|_| cache.update(&round, Counts::default()));
    assert_eq!(cache.counts().misses, 100);
    assert!(cache.counts().stood_down > 600_000, "{:?}", cache.counts());
}

#[test]
fn the_cache_is_bypassed_only_while_nothing_fits() {
    let (mut cache, flood, calm) = (cache("perceptron", 1024), trace(0..100_000), trace((0..100_000).map(|n| n % 100)));
    (0..50).for_each(|_| cache.update(&flood, Counts::default()));
    let before = cache.counts();
    assert!(before.stood_down > 4_000_000, "{before:?}");
    cache.update(&calm, Counts::default());
    let lost = cache.counts().misses - before.misses;
    assert!(lost <= 100 + 5_000_000 / 32, "{lost} misses");
}

#[test]
fn the_cache_gives_up_chance_hits_but_not_bursts_under_a_flood() {
    let share_of_lru = |accesses: &[Access]| {
        let [ours, lru] = ["perceptron", "lru"].map(|policy| {
            let mut cache = cache(policy, 1024);
            (0..30).for_each(|_| cache.update(accesses, Counts::default()));
            cache.counts().hits as f64
        });
        ours / lru
    };
    // LRU hits 4% of either.
    let mut random = fastrand::Rng::with_seed(1);
    let even = trace((0..100_000).map(|_| random.u64(..25_000)));
    let flooded = trace((0..100_000).map(|index| if index % 100 < 5 { index / 100 * 100 } else { index }));
    let (even, flooded) = (share_of_lru(&even), share_of_lru(&flooded));
    assert!(even < 0.7 && flooded > 0.95, "{even} and {flooded}");
}

#[test]
fn bad_settings_say_what_is_wrong() {
    let check = |text: &str| toml::from_str::<Settings>(text).map_err(anyhow::Error::from)?.validate();
    for (text, words) in [
        ("policy = 'lur'", "choose from none, lru"),
        ("policy = 'min'", "only in `sim cache`"),
        ("entries = 0", "a multiple of 8"),
        ("entries = 100", "a multiple of 8"),
        ("entries = 8000000000", "to 4194304"),
        ("ways = 4", "unknown field"),
        ("features = [1]", "needs the policy `perceptron-paper`"),
        ("policy = 'perceptron-paper'\nfeatures = []", "empty"),
        ("policy = 'perceptron-paper'\nfeatures = [3, 3]", "feature 3 is listed twice"),
        ("policy = 'perceptron-paper'\nfeatures = [32]", "no feature 32"),
    ] {
        let message = check(text).unwrap_err().to_string();
        assert!(message.contains(words), "{text}: {message}");
    }
    for text in ["", "entries = 24", "policy = 'lru'\nfeatures = [0, 31]"] {
        check(text).unwrap();
    }
}
