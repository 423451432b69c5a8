//! The analytic model of approximate-key caching with auto-refresh, for independent flows.
//!
//! A key's flows fall into runs, each begun by an inference and ended by a conflict or an eviction. The
//! rates are ratios of a run's expected inferences, errors and length. A run that reaches its a-th flow
//! has had a - 1 hits: the paper's exponents count one more, which does not match simulation.

use std::collections::BTreeMap;

use flowcache_classify::Beta;
use flowcache_classify::key::{Approximation, Sizes};
use flowcache_classify::strategy::refresh::inference_falls_on;
use flowcache_classify::train::Example;
use serde::Serialize;

use super::lru;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replacement {
    Lru,
    /// The most popular keys are always cached, and no others.
    Ideal,
}

pub struct KeyCounts {
    pub key: Sizes,
    /// The key's share of all flows, and each class's share of the key's flows.
    rate: f64,
    classes: Vec<f64>,
}

/// The keys of these flows, the most popular first.
pub fn count_keys(flows: &[Example], approximation: &Approximation) -> Vec<KeyCounts> {
    let mut counts: BTreeMap<Sizes, BTreeMap<u16, f64>> = BTreeMap::new();
    for flow in flows {
        *counts.entry(approximation.apply(flow.request.sizes())).or_default().entry(flow.class).or_default() += 1.0;
    }
    let shares = |(key, classes): (Sizes, BTreeMap<u16, f64>)| {
        let total: f64 = classes.values().sum();
        let classes = classes.values().map(|count| count / total).collect();
        KeyCounts { key, rate: total / flows.len() as f64, classes }
    };
    let mut keys: Vec<KeyCounts> = counts.into_iter().map(shares).collect();
    keys.sort_by(|a, b| b.rate.total_cmp(&a.rate));
    keys
}

/// Shares of all flows. Refreshes are hits, and inferences are misses plus refreshes.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Prediction {
    pub hit_rate: f64,
    pub refresh_rate: f64,
    pub inference_rate: f64,
    pub error_rate: f64,
}

pub fn predict(keys: &[KeyCounts], entries: usize, replacement: Replacement, beta: Beta) -> Prediction {
    let time = lru::characteristic_time(&keys.iter().map(|key| key.rate).collect::<Vec<_>>(), entries);
    let mut total = Prediction::default();
    for (rank, key) in keys.iter().enumerate() {
        let hit = match replacement {
            Replacement::Lru => lru::occupancy(key.rate, time),
            Replacement::Ideal => f64::from(u8::from(rank < entries)),
        };
        let (inferences, errors) = key_rates(&key.classes, hit, beta);
        total.hit_rate += key.rate * hit;
        total.inference_rate += key.rate * inferences;
        total.error_rate += key.rate * errors;
    }
    Prediction { refresh_rate: (total.inference_rate + total.hit_rate - 1.0).max(0.0), ..total }
}

/// The shares of one key's flows that take an inference, and that get a wrong label.
fn key_rates(classes: &[f64], hit: f64, beta: Beta) -> (f64, f64) {
    let dominant = classes.iter().copied().fold(0.0, f64::max);
    match beta {
        Beta::Off => return (1.0 - hit, hit * (1.0 - classes.iter().map(|share| share * share).sum::<f64>())),
        // Runs of the dominant class have no finite mean length, so in the end they are all there is.
        Beta::Of(beta) if hit == 1.0 && dominant * beta >= 1.0 => return (0.0, 1.0 - dominant),
        Beta::Of(_) => {}
    }
    let (mut inferences, mut errors, mut flows) = (0.0, 0.0, 0.0);
    for &share in classes {
        let run = Run::expected(share, hit, beta);
        // How often a run starts with this class. After a conflict, the class that lost cannot be next.
        let weight = share / (1.0 + share * run.refreshes);
        inferences += weight * run.inferences;
        errors += weight * run.served * (1.0 - share);
        flows += weight * (run.inferences + run.served);
    }
    (inferences / flows, errors / flows)
}

/// The expected contents of a run.
#[derive(Default)]
struct Run {
    inferences: f64,
    served: f64,
    /// Refreshes that test the run's class, including one that ends the run.
    refreshes: f64,
}

impl Run {
    fn expected(share: f64, hit: f64, beta: Beta) -> Self {
        // The chance that the run gets as far as its n-th inference, and past it.
        let (mut run, mut alive) = (Self::default(), 1.0);
        for n in 1..100_000 {
            let next = inference_falls_on(n + 1, beta);
            let gap = (next - inference_falls_on(n, beta)) as f64;
            run.inferences += alive;
            run.served += alive * if hit == 1.0 { gap - 1.0 } else { (hit - hit.powf(gap)) / (1.0 - hit) };
            run.refreshes += alive * hit.powf(gap);
            alive *= hit.powf(gap) * share;
            if next == u64::MAX || alive * (next as f64) < 1e-12 {
                break;
            }
        }
        run
    }
}

#[cfg(test)]
mod tests {
    use flowcache_classify::Settings;

    use super::*;
    use crate::classify::dataset::Dataset;
    use crate::classify::simulate;

    /// Simulated and predicted rates of inferences, then of errors, on independent flows of (key, class).
    fn both(
        entries: usize,
        replacement: Replacement,
        beta: Beta,
        mut flow: impl FnMut() -> (i16, u8),
    ) -> [[f64; 2]; 2] {
        let mut dataset = Dataset::default();
        for (key, class) in (0..200_000).map(|_| flow()) {
            dataset.push(&[key], &class.to_string(), None).unwrap();
        }
        let settings = Settings { entries, beta: Some(beta), ..Settings::default() };
        let run = simulate::through_labeler(&dataset, &settings, replacement, 1).unwrap();
        let model = predict(&count_keys(&dataset.flows, &settings.key()), entries, replacement, beta);
        [[run.inference_rate, model.inference_rate], [run.error_rate, model.error_rate]]
    }

    #[test]
    fn equation_14_holds_for_equally_likely_classes() {
        let mut rng = fastrand::Rng::with_seed(1);
        for classes in [3_u8, 5, 8, 20] {
            let m = f64::from(classes);
            let expected = [(m - 2.0) / (m - 1.0), 1.0 / m];
            let (inferences, errors) = key_rates(&vec![1.0 / m; classes.into()], 1.0, Beta::Of(2.0));
            assert!((inferences - expected[0]).abs() < 1e-6 && (errors - expected[1]).abs() < 1e-6);
            // Below five classes a run's length has no finite variance, and a simulation does not settle.
            if classes >= 5 {
                let rates = both(1, Replacement::Ideal, Beta::Of(2.0), || (1, rng.u8(..classes)));
                assert!(rates.iter().zip(expected).all(|([simulated, _], rate)| (simulated - rate).abs() < 0.01));
            }
        }
    }

    #[test]
    fn the_model_matches_simulation_when_keys_are_evicted() {
        let mut rng = fastrand::Rng::with_seed(2);
        for (replacement, beta) in [
            (Replacement::Lru, Beta::Off),
            (Replacement::Lru, Beta::Of(1.5)),
            (Replacement::Lru, Beta::Of(3.0)),
            (Replacement::Ideal, Beta::Of(1.2)),
        ] {
            let rates =
                both(150, replacement, beta, || (rng.i16(1..100) + rng.i16(0..200), rng.u8(..5).saturating_sub(2)));
            assert!(rates.iter().all(|[simulated, model]| (simulated - model).abs() < 0.005), "{beta}: {rates:?}");
        }
    }
}
