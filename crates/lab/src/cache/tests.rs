use flowcache_cache::policy::{self, Feature, Setup};
use flowcache_cache::{Access, Shape};
use proptest::collection::vec;
use proptest::prelude::*;

use super::Simulation;
use super::offline::{self, popularity};

pub fn config() -> ProptestConfig {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    ProptestConfig { cases: 200, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

fn hits(policy: &str, sets: usize, ways: usize, keys: &[u64]) -> u64 {
    let access = |&key| Access { hash: fastrand::Rng::with_seed(key).u64(..), ..Access::default() };
    let setup = Setup { shape: Shape { sets, ways }, seed: 1, features: &Feature::PAPER };
    let mut simulation = Simulation::new(policy, &setup, popularity::Settings::DEFAULT).unwrap();
    simulation.run(&keys.iter().map(access).collect::<Vec<_>>()).hits
}

/// Tries every choice at every miss.
fn optimum(held: &[u64], ways: usize, keys: &[u64]) -> u64 {
    let Some((key, later)) = keys.split_first() else { return 0 };
    if held.contains(key) {
        return 1 + optimum(held, ways, later);
    }
    let with = |kept: &[&[u64]]| optimum(&[&kept.concat()[..], &[*key]].concat(), ways, later);
    if held.len() < ways {
        return with(&[held]);
    }
    (0..ways).map(|way| with(&[&held[..way], &held[way + 1..]])).fold(optimum(held, ways, later), u64::max)
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn min_equals_the_brute_force_optimum(ways in 1..=3_usize, keys in vec(0..6_u64, 0..=12)) {
        prop_assert_eq!(hits("min", 1, ways, &keys), optimum(&[], ways, &keys));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3, ..config() })]

    #[test]
    fn no_policy_beats_min_in_the_same_sets(keys in vec(prop_oneof![0..20_u64, 0..200_u64, any::<u64>()], 0..2000)) {
        for (sets, ways) in [(1, 1), (16, 1), (5, 2), (4, 3), (1, 8), (24, 8), (3, 20), (1, 130)] {
            let most = hits("min", sets, ways, &keys);
            for policy in policy::names() {
                prop_assert!(hits(policy, sets, ways, &keys) <= most, "{policy}, {sets} sets of {ways}");
            }
        }
    }
}

#[test]
fn the_lab_runs_every_name_that_it_lists() {
    for name in offline::select("all").unwrap() {
        assert_eq!(offline::select(name).unwrap(), [*name]);
        assert!(hits(name, 1, 2, &[1, 1, 1]) <= 2, "{name}");
    }
}
