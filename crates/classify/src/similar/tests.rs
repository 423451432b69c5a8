use super::ball_tree::BallTree;
use super::hnsw::Hnsw;
use super::lsh::Lsh;
use super::*;
use crate::{Model, Request, Settings, Source};

fn settings(text: &str) -> Settings {
    toml::from_str(text).unwrap()
}

/// A cache on a line that has learned `known`, each after a miss or not.
fn cache_of(text: &str, known: &[(f32, u16)]) -> VectorCache {
    let mut cache = VectorCache::new(&settings(text), 1, 1);
    known.iter().for_each(|&(place, class)| cache.learn(&[place], class));
    cache
}

#[test]
fn indexes_find_what_a_scan_finds_while_their_slots_are_reused() {
    const SLOTS: u32 = 600;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut points = Points::new(5);
    let (mut tree, mut lsh, mut hnsw) = (BallTree::new(&points), Lsh::new(5, 0.3, &mut rng), Hnsw::new(5, 1));
    let (mut wanted, mut by_lsh, mut by_hnsw) = (0, 0, 0);
    for step in 0..5 * SLOTS {
        let vector: [f32; 5] = std::array::from_fn(|_| rng.f32());
        let [mut scanned, mut exact, mut hashed] = [(); 3].map(|()| NearestList::new(3, 0.3));
        (0..points.count()).for_each(|slot| scanned.offer(points.neighbour(slot, &vector)));
        tree.search(&points, &vector, &mut exact);
        assert_eq!(exact.found, scanned.found);
        lsh.search(&points, &vector, &mut hashed);
        let walked = hnsw.search(&vector, 3);
        wanted += scanned.found.len();
        by_lsh += scanned.found.iter().filter(|near| hashed.found.contains(near)).count();
        by_hnsw += scanned.found.iter().filter(|near| walked.contains(near)).count();

        points.set(step % SLOTS, &vector);
        tree.update(&points, step % SLOTS);
        lsh.update(&points, step % SLOTS);
        hnsw.set(step % SLOTS, &vector);
    }
    assert!(wanted > 5000 && by_lsh * 100 > wanted * 90 && by_hnsw * 100 > wanted * 98, "{wanted} {by_lsh} {by_hnsw}");
}

#[test]
fn sim_lru_serves_and_renews_the_nearest_within_reach() {
    let mut cache = cache_of("strategy = 'sim-lru'\nentries = 2\ndistance = 3", &[(0.0, 1), (5.0, 2)]);
    assert_eq!([8.5, 8.0, 2.0].map(|place| cache.lookup(&[place])), [None, Some(2), Some(1)]);
    cache.learn(&[20.0], 3);
    assert_eq!([5.0, 0.0].map(|place| cache.lookup(&[place])), [None, Some(1)]);
}

#[test]
fn rnd_lru_serves_less_often_from_afar() {
    let mut cache = cache_of("strategy = 'rnd-lru'\ndistance = 2", &[(0.0, 1)]);
    let mut twentieths = |place| ((0..4000).filter_map(|_| cache.lookup(&[place])).count() + 100) / 200;
    assert_eq!([1.0, 2f32.sqrt(), 2.0, 2.1].map(&mut twentieths), [20, 10, 5, 0]);
}

#[test]
fn neighbours_outvote_the_nearest() {
    let known = [(0.0, 1), (1.0, 2), (2.0, 2)];
    assert_eq!(cache_of("strategy = 'ball-tree'", &known).lookup(&[0.1]), Some(2));
    assert_eq!(cache_of("strategy = 'ball-tree'\nneighbours = 2", &known).lookup(&[0.1]), Some(1));
}

#[test]
fn a_dominant_class_is_near_or_numerous() {
    assert_eq!(chat::dominant_class(vec![(1, 0.01), (2, 0.5), (2, 0.5)], 0.95), Some(1));
    assert_eq!(chat::dominant_class(vec![(1, 0.5), (2, 0.5), (2, 0.5)], 0.89), Some(2));
    assert_eq!(chat::dominant_class(vec![(1, 0.5), (2, 0.5), (2, 0.5)], 0.90), None);
    assert_eq!(chat::dominant_class(vec![], 0.0), None);
}

#[test]
fn chatcache_has_a_strict_and_a_dynamic_threshold() {
    let known = [(0.0, 1), (1.0, 1), (9.0, 2)];
    let mut strict = cache_of("strategy = 'chatcache'\ndistance = 1", &known);
    assert_eq!([3.0, 2.0, 3.0].map(|place| strict.lookup(&[place])), [None, Some(1), Some(1)], "a hit joins H1");
    let mut dynamic = cache_of("strategy = 'chatcache'\ndistance = 'dynamic'\nneighbours = 3", &known);
    assert_eq!(dynamic.lookup(&[3.0]), Some(1));
}

#[test]
fn chatcache_expires_answers_and_drops_the_rarest_class_with_its_vectors() {
    let mut cache = cache_of("strategy = 'chatcache'\nchatcache.expiry = 2", &[(0.0, 1), (5.0, 1)]);
    assert_eq!([0.0; 3].map(|place| cache.lookup(&[place])), [Some(1), Some(1), None]);
    cache.learn(&[0.0], 1);
    assert_eq!(cache.lookup(&[5.0]), Some(1), "renewing a class renews its items");

    let mut cache =
        cache_of("strategy = 'chatcache'\nchatcache.classes = 2", &[(0.0, 1), (1.0, 1), (5.0, 2), (9.0, 3)]);
    assert_eq!([0.0, 5.0, 9.0].map(|place| cache.lookup(&[place])), [Some(1), None, Some(3)]);
    cache.learn(&[7.0], 2);
    assert_eq!([5.0, 7.0].map(|place| cache.lookup(&[place])), [None, Some(2)]);
}

#[test]
fn flows_of_one_batch_are_served_by_its_misses_as_if_they_came_alone() {
    let mut rng = fastrand::Rng::with_seed(1);
    let requests: Vec<_> = (0..300).map(|_| Request::new(&[rng.i16(1..30) * 50, -90 - rng.i16(0..3)])).collect();
    for strategy in ["sim-lru", "ball-tree"] {
        let [alone, batched] = [1, 100].map(|batch| {
            let settings = settings(&format!("strategy = '{strategy}'"));
            let (mut model, mut answers) = (Classifier::new(Model::starter().unwrap(), &settings, None, 1), Vec::new());
            requests.chunks(batch).for_each(|batch| model.as_mut().unwrap().infer(batch, &mut answers).unwrap());
            answers
        });
        assert_eq!(batched, alone);
        assert_eq!(batched.iter().filter(|answer| answer.source == Source::Model).count(), 29);
    }
}

#[test]
fn a_saved_index_gives_a_warm_start() {
    let settings = settings("strategy = 'chatcache'\nchatcache.warm_up = 20");
    let start = |index: Option<&[u8]>| Classifier::new(Model::starter().unwrap(), &settings, index, 1);
    let requests: Vec<_> = (1..=20).map(|n| Request::new(&[n * 70, -n * 50, 93])).collect();
    let (mut cold, mut first, mut second) = (start(None).unwrap(), Vec::new(), Vec::new());
    assert_eq!(cold.index(), None);
    cold.infer(&requests, &mut first).unwrap();
    let index = String::from_utf8(cold.index().unwrap()).unwrap();
    start(Some(index.as_bytes())).unwrap().infer(&requests, &mut second).unwrap();
    for (first, second) in first.iter().zip(&second) {
        assert_eq!((first.source, second.source, first.class), (Source::Model, Source::Cache, second.class));
    }

    for (old, new, message) in [
        ("\"version\":1", "\"version\":2", "version 2"),
        ("prefix:10", "prefix:9", "the key prefix:9"),
        ("\"width\":16", "\"width\":8", "wrong size"),
        ("\"items\":[[\"", "\"items\":[[\"no-", "which the model lacks"),
        ("{", "", "not a ChatCache index"),
    ] {
        let error = start(Some(index.replacen(old, new, 1).as_bytes())).err().unwrap().to_string();
        assert!(error.contains(message), "{error}");
    }
}
