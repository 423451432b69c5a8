use flowcache_cache::Shape;
use proptest::collection::vec;
use proptest::{prop_assert, prop_assert_eq, proptest};

use super::forecaster::Example;
use super::history::{Features, History, rarity};
use super::*;
use crate::cache::tests::config;

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_heap_always_knows_its_lowest_way(changes in vec((0..3_usize, 0..13_usize, 0..40_u8), 0..300)) {
        let (mut heaps, mut scores) = (Heaps::new(Shape { sets: 3, ways: 13 }), [f32::MIN; 39]);
        for (set, way, score) in changes {
            let at = Place { set, ways: 13 };
            scores[at.index(way)] = score.into();
            heaps.set(at, way, score.into());
            let (way, least) = heaps.least(at);
            prop_assert_eq!(scores[at.index(way)], least);
            prop_assert!(at.of(&mut scores).iter().all(|&score| score >= least));
        }
    }
}

#[test]
fn popularities_are_shares_of_each_epoch() {
    let mut history = History::new(Epoch::Time(100));
    let mut request = |hash, time| {
        let ended = history.tick(time);
        history.age(ended);
        history.count(hash);
        let Features { popularities, progress } = history.features(1);
        (popularities, progress)
    };
    assert_eq!(request(1, 1030), ([1.0, 0.0, 0.0, 0.0], 0.0));
    assert_eq!(request(2, 1080), ([0.5, 0.0, 0.0, 0.0], 0.5));
    assert_eq!(request(2, 1130), ([0.0, 0.5, 0.0, 0.0], 0.0));
    // An epoch with no requests lies between.
    assert_eq!(request(1, 1355), ([1.0, 0.0, 0.0, 0.5], 0.25));
    assert_eq!(request(2, u64::MAX).0, [0.0; 4]);
}

/// Examples whose answer is the rarity in the epoch before, plus `offset`.
fn examples(offset: f32) -> Vec<Example> {
    let mut random = Rng::with_seed(2);
    let example = |_| {
        let popularities = std::array::from_fn(|_| (-10.0 * random.f32()).exp());
        Example {
            features: Features { popularities, progress: random.f32() },
            rarity: rarity(popularities[1]) + offset,
        }
    };
    (0..2000).map(example).collect()
}

fn worst_error(predictor: &impl Predictor, examples: &[Example]) -> f32 {
    examples.iter().map(|example| (predictor.predict(&example.features) - example.rarity).abs()).fold(0.0, f32::max)
}

#[test]
fn regression_weighs_old_epochs_less() {
    let mut linear = Linear::new(&mut Rng::with_seed(1));
    linear.train([(&examples(3.0)[..], 0.5), (&examples(0.0)[..], 1.0)].into_iter());
    assert!(worst_error(&linear, &examples(1.0)) < 1e-3);
}

#[test]
fn the_network_learns_at_the_rate_that_it_is_given() {
    let examples = examples(0.0);
    let [idle, trained] = [0.0, 1.0].map(|weight| {
        let mut network = Network::new(&mut Rng::with_seed(1));
        network.train([(&examples[..], weight)].into_iter());
        worst_error(&network, &examples)
    });
    assert!(idle > 5.0 && trained < 1.0, "{idle}, {trained}");
}

/// Whether `avg` lets flow 2 into a cache of one entry, when flow 1 has long been silent.
fn replaces_a_silent_flow(rescore: usize) -> bool {
    let popularity = Settings { epoch: Some(10), rescore, ..Settings::DEFAULT };
    let setup = Setup { shape: Shape { sets: 1, ways: 1 }, seed: 1, features: &[] };
    let (mut policy, at) = (Popularity::<Average>::with_settings(&setup, popularity), Place { set: 0, ways: 1 });
    let access = |hash, time| Access { hash, time, ..Access::default() };
    assert_eq!(policy.miss(at, &access(1, 0)), Some(0));
    (1..40).for_each(|time| policy.hit(at, 0, &access(1, time)));
    assert_eq!(policy.miss(at, &access(2, 39)), None, "a rarer flow must be turned away");
    policy.miss(at, &access(2, 100)).is_some()
}

#[test]
fn only_rescoring_frees_the_way_of_a_flow_that_fell_silent() {
    assert!(replaces_a_silent_flow(1));
    assert!(!replaces_a_silent_flow(0));
}
