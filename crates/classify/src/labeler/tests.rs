use std::collections::{HashMap, VecDeque};

use flowcache_packet::SECOND;
use proptest::bool::weighted;
use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::ErrorRate;
use crate::strategy::adaptive::MOST_SERVED;

fn labeler(settings: &str, model_inputs: usize, capacity: usize) -> Labeler {
    Labeler::new(&toml::from_str(settings).unwrap(), model_inputs, capacity, 1)
}

fn from_model(class: u16) -> Answer {
    Answer { class, source: Source::Model }
}

/// Takes one flow through, packet by packet, with a model that answers at once. Also gives the sizes used.
fn label(labeler: &mut Labeler, sizes: &[i16], class: u16, now: Nanos) -> (Label, usize) {
    let (mut wanted, mut audit) = (labeler.first_ask(), Audit::default());
    loop {
        let shown = wanted.min(sizes.len());
        match labeler.ask(0, &sizes[..shown], &mut audit, wanted > sizes.len(), now) {
            Asked::Known(label) => return (label, shown),
            Asked::More(count) => wanted = count,
            Asked::Later => {
                assert_eq!(labeler.next_request().unwrap().sizes(), &sizes[..shown]);
                labeler.answer(from_model(class));
                return (labeler.next_ready().unwrap().1.unwrap(), shown);
            }
            Asked::Shed => panic!("nothing else waits"),
        }
    }
}

/// The flows of one key, counting from 1, that go to the model.
fn inferred(settings: &str, classes: impl Iterator<Item = u16>) -> Vec<u32> {
    let mut labeler = labeler(settings, 4, 1);
    let sources = classes.map(|class| label(&mut labeler, &[1, 2, 3, 4], class, 0).0.source);
    (1..).zip(sources).filter(|&(_, source)| source == Source::Model).map(|(flow, _)| flow).collect()
}

#[test]
fn refreshes_back_off_and_start_again_on_a_conflict() {
    assert_eq!(inferred("beta = 1.5", [0; 20].into_iter()), [1, 2, 3, 4, 5, 7, 11, 17]);
    assert_eq!(inferred("beta = 'off'", [0; 20].into_iter()), [1]);
    assert_eq!(inferred("beta = 2", (1..=20).map(|flow| u16::from(flow > 5))), [1, 2, 4, 8, 9, 11, 15]);
}

#[test]
fn a_hit_needs_only_the_key_and_a_miss_all_that_the_model_reads() {
    let mut labeler = labeler("key = 'prefix:2'\nbeta = 'off'", 4, 1);
    assert_eq!(label(&mut labeler, &[1, 2, 3, 4, 5], 7, 0), (Label { class: 7, source: Source::Model }, 4));
    assert_eq!(label(&mut labeler, &[1, 2, 9, 9, 9], 8, 0), (Label { class: 7, source: Source::Cache }, 2));
    assert_eq!(label(&mut labeler, &[1], 8, 0), (Label { class: 8, source: Source::Model }, 1));
}

#[test]
fn flows_share_an_inference_in_flight_until_there_is_no_room() {
    for settings in ["beta = 'off'", "strategy = 'adaptive'"] {
        let mut labeler = labeler(settings, 2, 2);
        let asked = [1, 2, 3].map(|token| labeler.ask(token, &[5, 6], &mut Audit::default(), false, 0));
        assert_eq!(asked, [Asked::Later, Asked::Later, Asked::Shed]);
        assert_eq!([labeler.next_request(), labeler.next_request()], [Some(Request::new(&[5, 6])), None]);
        labeler.answer(from_model(4));
        let ready: Vec<_> = std::iter::from_fn(|| labeler.next_ready()).collect();
        assert_eq!(
            ready,
            [(1, Source::Model), (2, Source::Cache)].map(|(token, source)| (token, Some(Label { class: 4, source })))
        );
        assert_eq!((labeler.counts(), labeler.room()), (Counts { flows: 3, inferences: 1, shed: 1 }, 2));
    }
}

#[test]
fn an_answer_from_a_cache_beside_the_model_is_no_inference() {
    let mut labeler = labeler("strategy = 'sim-lru'", 1, 2);
    for source in [Source::Model, Source::Cache] {
        assert_eq!(labeler.ask(0, &[5], &mut Audit::default(), false, 0), Asked::Later);
        labeler.next_request().unwrap();
        labeler.answer(Answer { class: 3, source });
        assert_eq!(labeler.next_ready(), Some((0, Some(Label { class: 3, source }))));
    }
    assert_eq!(labeler.counts(), Counts { flows: 2, inferences: 1, shed: 0 });
}

#[test]
fn every_flow_has_one_outcome_however_packets_and_answers_interleave() {
    let step = (0..20_u32, 1..3_i16, weighted(0.125), weighted(0.125));
    proptest!(crate::tests::config(20), |(steps in vec(step, 0..5000))| check_interleaving(&steps));
}

/// Each step is a flow's token, its next size, whether it ends, and whether the model answers a request.
fn check_interleaving(steps: &[(u32, i16, bool, bool)]) {
    let class_of = |sizes: &[i16]| sizes.iter().take(2).sum::<i16>() as u16;
    for settings in
        ["", "entries = 1", "beta = 1.5\nentries = 3", "key = 'suffix:2'\nmax_error = 0.3", "strategy = 'none'"]
    {
        let mut labeler = labeler(settings, 12, 5);
        let mut flows: HashMap<u32, (Vec<i16>, Option<usize>)> = HashMap::new();
        let (mut at_model, mut expected) = (VecDeque::new(), Counts::default());
        let mut audits = [Audit::default(); 20];
        for (now, &(token, size, ended, answers)) in (0..).zip(steps) {
            if let (sizes, Some(wanted)) = flows.entry(token).or_insert((Vec::new(), Some(labeler.first_ask()))) {
                sizes.push(size);
                match (ended || sizes.len() == *wanted)
                    .then(|| labeler.ask(token, sizes, &mut audits[token as usize], ended, now))
                {
                    None => {}
                    Some(Asked::More(count)) => {
                        assert!(!ended && count > sizes.len() && count <= labeler.sizes_kept());
                        *wanted = count;
                    }
                    Some(asked) => {
                        expected += Counts { flows: 1, inferences: 0, shed: u64::from(asked == Asked::Shed) };
                        let (sizes, _) = flows.remove(&token).unwrap();
                        flows.extend((asked == Asked::Later).then_some((token, (sizes, None))));
                    }
                }
            }
            at_model.extend(labeler.next_request());
            if let Some(request) = at_model.pop_front_if(|_| answers) {
                expected.inferences += 1;
                labeler.answer(from_model(class_of(request.sizes())));
            }
            while let Some((token, Some(label))) = labeler.next_ready() {
                let (sizes, wanted) = flows.remove(&token).unwrap();
                assert!(wanted.is_none() && (label.source == Source::Cache || label.class == class_of(&sizes)));
            }
            assert_eq!(labeler.room() + flows.values().filter(|(_, wanted)| wanted.is_none()).count(), 5);
        }
        expected.inferences += (at_model.len() + std::iter::from_fn(|| labeler.next_request()).count()) as u64;
        assert_eq!(labeler.counts(), expected, "{settings}");
    }
}

#[test]
fn a_key_splits_as_far_as_its_conflicts_go_and_merges_when_they_end() {
    let (mut labeler, mut rng) = (labeler("", 12, 1), fastrand::Rng::with_seed(3));
    let mut usual_length = |third_size_matters: bool| {
        let mut served_at = [0; 13];
        for _ in 0..5000 {
            let mut sizes: [i16; 12] = std::array::from_fn(|_| rng.i16(1..1000));
            sizes[..3].copy_from_slice(&[517, -1448, rng.i16(1..4)]);
            let (label, used) = label(&mut labeler, &sizes, if third_size_matters { sizes[2] as u16 } else { 0 }, 0);
            served_at[used] += u32::from(label.source == Source::Cache);
        }
        served_at.iter().position(|&flows| flows > 4000)
    };
    assert_eq!([false, true, false].map(&mut usual_length), [Some(1), Some(3), Some(1)]);
}

/// Keys of every purity, from certain to a coin's toss.
fn noisy_flow(rng: &mut fastrand::Rng) -> ([i16; 2], u16) {
    let key = rng.i16(1..200);
    ([key, 1], u16::from(rng.f32() < (f32::from(key) / 200.0).powi(3) / 2.0))
}

#[test]
fn the_error_is_held_to_its_limit_and_lies_in_the_estimated_interval() {
    const FLOWS: u32 = 60_000;
    let (mut covered, mut rng) = (0, fastrand::Rng::with_seed(4));
    for strategy in ["adaptive", "auto-refresh"] {
        for limit in [0.01, 0.02, 0.03, 0.04, 0.05] {
            let mut labeler = labeler(&format!("strategy = '{strategy}'\nmax_error = {limit}"), 12, 1);
            let flows = (0..FLOWS).map(|_| noisy_flow(&mut rng));
            let wrong = flows.filter(|(sizes, class)| label(&mut labeler, sizes, *class, 0).0.class != *class).count();
            let error = wrong as f64 / f64::from(FLOWS);
            assert!((0.4 * limit..1.2 * limit).contains(&error), "{strategy} at {limit}: {error}");
            let estimate = labeler.error_estimate().rate().unwrap();
            assert!(estimate.high - estimate.low < limit);
            covered += u32::from((estimate.low..estimate.high).contains(&error));
        }
    }
    assert!(covered >= 8, "{covered} of 10");
}

#[test]
fn inferences_are_held_to_their_rate() {
    let mut rng = fastrand::Rng::with_seed(5);
    for strategy in ["adaptive", "auto-refresh"] {
        let mut labeler = labeler(&format!("strategy = '{strategy}'\nmax_inferences_per_second = 300"), 12, 1);
        for millisecond in 0..100_000 {
            let (sizes, class) = noisy_flow(&mut rng);
            label(&mut labeler, &sizes, class, millisecond * 1_000_000);
        }
        let per_second = labeler.counts().inferences / 100;
        assert!((280..=310).contains(&per_second), "{strategy}: {per_second}");
    }
}

/// A flow whose last ask comes `lateness` flows after its first, as it waits for its timeout.
struct Lingering {
    sizes: Vec<i16>,
    class: u16,
    lateness: usize,
}

/// The true and the estimated error, with a model that answers `delay` flows after it was asked.
fn errors_with_late_answers(mut labeler: Labeler, flows: &[Lingering], delay: usize) -> (f64, ErrorRate) {
    let (mut audits, mut at_model, mut wrong) = (vec![Audit::default(); flows.len()], VecDeque::new(), 0);
    let last_asks = flows.iter().enumerate().map(|(index, flow)| (index + flow.lateness, true, index));
    let mut asks: Vec<_> = (0..flows.len()).map(|index| (index, false, index)).chain(last_asks).collect();
    asks.sort_unstable();
    let mut wanted = vec![Some(labeler.first_ask()); flows.len()];
    for (time, ended, index) in asks {
        while let Some((_, class)) = at_model.pop_front_if(|(due, _)| *due <= time) {
            labeler.answer(from_model(class));
            while labeler.next_ready().is_some() {}
        }
        let Lingering { sizes, class, .. } = &flows[index];
        while let Some(count) = wanted[index].take_if(|count| ended || *count <= sizes.len()) {
            match labeler.ask(index as u32, &sizes[..count.min(sizes.len())], &mut audits[index], ended, 0) {
                Asked::Known(label) => wrong += u32::from(label.class != *class),
                Asked::More(count) => wanted[index] = Some(count),
                Asked::Later => at_model.extend(labeler.next_request().map(|_| (time + delay, *class))),
                Asked::Shed => panic!("there is room for all"),
            }
        }
    }
    at_model.into_iter().for_each(|(_, class)| labeler.answer(from_model(class)));
    (f64::from(wrong) / flows.len() as f64, labeler.error_estimate().rate().unwrap())
}

#[test]
fn the_error_is_held_when_answers_are_late_and_the_unlike_flows_are_the_slowest() {
    const FLOWS: usize = 120_000;
    let mut rng = fastrand::Rng::with_seed(6);
    let flow = |_| {
        // A tenth stop after one size, and so get another label, which the cache hears of only much later.
        let (key, stops) = (rng.i16(1..40), rng.u8(..5) == 0);
        match key < 20 && stops {
            true => Lingering { sizes: vec![key], class: 1, lateness: FLOWS / 10 },
            false => Lingering { sizes: vec![key, 5, rng.i16(1..1000)], class: 0, lateness: 0 },
        }
    };
    let flows: Vec<_> = (0..FLOWS).map(flow).collect();
    for (limit, delay) in [(0.01, 500), (0.02, 3000), (0.05, 3000)] {
        let labeler = labeler(&format!("max_error = {limit}"), 3, FLOWS);
        let (error, estimate) = errors_with_late_answers(labeler, &flows, delay);
        assert!(error <= 1.2 * limit, "at {limit}: {error}");
        assert!((error - estimate.rate).abs() <= estimate.high - estimate.low, "{error}, {estimate:?}");
    }
}

/// Answers every request by the number of its sizes, and returns how many flows got another class than `truth`.
fn answer_by_length(labeler: &mut Labeler, truth: impl Fn(u32) -> u16) -> usize {
    while let Some(request) = labeler.next_request() {
        labeler.answer(from_model(request.sizes().len() as u16));
    }
    std::iter::from_fn(|| labeler.next_ready()).filter(|(flow, label)| label.unwrap().class != truth(*flow)).count()
}

impl OpenFlows for Vec<(Audit, Request)> {
    fn audit(&mut self, token: u32) -> &mut Audit {
        &mut self[token as usize].0
    }

    fn sizes(&self, token: u32) -> Request {
        self[token as usize].1
    }
}

#[test]
fn the_error_is_held_and_known_while_the_unlike_flows_never_end() {
    const FLOWS: u32 = 60_000;
    let (mut labeler, mut rng, mut wrong) = (labeler("", 3, 100), fastrand::Rng::with_seed(9), 0);
    let mut flows = Vec::with_capacity(FLOWS as usize);
    let allocations = allocation_counter::measure(|| {
        for flow in 0..FLOWS {
            let sizes = [rng.i16(1..40), 5, rng.i16(1..1000)];
            let shown = if sizes[0] < 20 && rng.bool() { 1 } else { 3 };
            let (mut wanted, mut audit, now) = (1, Audit::default(), Nanos::from(flow) * SECOND / 500);
            while wanted <= shown {
                wanted = match labeler.ask(flow, &sizes[..wanted], &mut audit, false, now) {
                    Asked::More(count) => count,
                    asked => {
                        wrong += usize::from(matches!(asked, Asked::Known(label) if usize::from(label.class) != shown));
                        usize::MAX
                    }
                };
            }
            flows.push((audit, Request::new(&sizes[..shown])));
            labeler.check_silent_flows(&mut flows, now);
            wrong += answer_by_length(&mut labeler, |_| 3);
        }
    });
    let (error, estimate) = (wrong as f64 / labeler.counts().flows as f64, labeler.error_estimate().rate().unwrap());
    assert!(error <= 0.02 && error <= estimate.high + 0.005, "{error}, {estimate:?}");
    assert!(labeler.counts().inferences < labeler.counts().flows / 4, "{:?}", labeler.counts());
    assert_eq!(allocations.count_total, 0);
}

#[test]
fn an_interim_check_is_final_unless_its_flow_goes_on() {
    for goes_on in [false, true] {
        let (mut labeler, mut audit) = (labeler("", 3, 100), Audit::default());
        (0..200).for_each(|_| _ = label(&mut labeler, &[7, 8, 9], 3, 0));
        while audit == Audit::default() {
            labeler.ask(1, &[7], &mut audit, false, 0);
        }
        let mut flows = vec![Default::default(), (audit, Request::new(&[7]))];
        let mut estimate_at = |now| {
            // The audits of the flows before it take some turns to pass.
            for _ in 0..20 {
                labeler.check_silent_flows(&mut flows, now);
                answer_by_length(&mut labeler, |_| 1);
            }
            labeler.error_estimate().rate().map_or(0.0, |estimate| estimate.rate)
        };
        assert!(estimate_at(SECOND / 2) == 0.0 && estimate_at(SECOND) > 0.0);

        let (sizes, inferences) = (&[7, 8, 9][..if goes_on { 3 } else { 1 }], labeler.counts().inferences);
        let asked = labeler.ask(1, sizes, &mut flows[1].0, true, 2 * SECOND);
        assert_eq!(answer_by_length(&mut labeler, |_| 3), 0);
        assert_eq!(asked, if goes_on { Asked::Later } else { Asked::Known(Label { class: 1, source: Source::Model }) });
        assert_eq!(labeler.counts().inferences - inferences, u64::from(goes_on));
        assert_eq!((labeler.error_estimate().rate().unwrap().rate == 0.0, labeler.room()), (goes_on, 100));
    }
}

#[test]
fn a_planted_label_reaches_a_bounded_number_of_flows_and_only_those_that_begin_alike() {
    const PLANTED: u16 = 9;
    for seed in 0..20 {
        let (mut labeler, mut rng) = (Labeler::new(&Settings::default(), 4, 1, seed), fastrand::Rng::with_seed(seed));
        let mut fooled = |first: i16, class: u16, flows: usize| {
            let mut sizes = || [first, rng.i16(1..1400), rng.i16(1..1400), rng.i16(1..1400)];
            (0..flows).filter(|_| label(&mut labeler, &sizes(), class, 0).0.class != class).count()
        };
        fooled(517, PLANTED, 5000);
        assert_eq!(fooled(518, 0, 500), 0);
        let victims = fooled(517, 0, 1000);
        assert!(victims <= MOST_SERVED.into(), "{victims}");
    }
}

#[test]
fn planting_without_end_is_held_to_the_limit_on_errors() {
    let (mut labeler, mut rng, flows) = (labeler("", 4, 1), fastrand::Rng::with_seed(7), 100_000);
    let wrong = (0..flows).filter(|flow| {
        // Each spell of planting earns the key's trust again, just before the victims come.
        let (sizes, class) = ([517, rng.i16(1..1400), rng.i16(1..1400), 1], u16::from(flow % 1000 < 800));
        label(&mut labeler, &sizes, class, 0).0.class != class
    });
    let error = wrong.count() as f64 / f64::from(flows);
    assert!(error <= 1.2 * 0.02, "{error}");
}

#[test]
fn a_new_model_gets_the_open_requests_and_an_empty_cache() {
    for settings in ["", "beta = 'off'"] {
        let mut labeler = labeler(settings, 2, 4);
        (0..50).for_each(|_| _ = label(&mut labeler, &[5], 0, 0));
        assert_eq!(label(&mut labeler, &[5], 0, 0).0.source, Source::Cache);
        assert_eq!(labeler.ask(7, &[8, 9], &mut Audit::default(), false, 0), Asked::Later);
        assert!(labeler.next_request().is_some());

        let model = ModelInfo { inputs: 3, numbers: [40, 41].into(), checksum: 1 };
        labeler.change_model(&mut Labeler::for_model(&toml::from_str(settings).unwrap(), model, 4, 1));
        assert_eq!(labeler.next_request(), Some(Request::new(&[8, 9])));
        labeler.answer(from_model(1));
        assert_eq!(labeler.next_ready(), Some((7, Some(Label { class: 41, source: Source::Model }))));
        for sizes in [&[5][..], &[8, 9]] {
            assert_eq!(label(&mut labeler, sizes, 0, 0).0, Label { class: 40, source: Source::Model });
        }
        assert_eq!((labeler.counts().flows, labeler.room(), labeler.sizes_kept()), (54, 4, 3));
    }
}

#[test]
fn after_a_failure_every_flow_is_shed_and_counted() {
    let mut labeler = labeler("", 1, 4);
    let ask = |labeler: &mut Labeler, token| labeler.ask(token, &[5], &mut Audit::default(), false, 0);
    assert_eq!([1, 2].map(|token| ask(&mut labeler, token)), [Asked::Later; 2]);
    labeler.next_request().unwrap();
    labeler.forgo();
    assert_eq!([(); 3].map(|()| labeler.next_ready()), [Some((1, None)), Some((2, None)), None]);
    assert_eq!(ask(&mut labeler, 3), Asked::Shed);
    assert_eq!(labeler.counts(), Counts { flows: 3, inferences: 0, shed: 3 });
}

#[test]
fn a_saved_cache_serves_at_once_under_another_seed() {
    for settings in ["", "key = 'prefix:1'"] {
        let (mut old, mut rng) = (labeler(settings, 3, 1), fastrand::Rng::with_seed(8));
        let mut served = |labeler: &mut Labeler, flows| {
            let labels = (0..flows).map(|flow: i16| {
                let class = (flow % 100) as u16;
                (label(labeler, &[1 + flow % 100, rng.i16(1..1400), 1], class, 0).0, class)
            });
            labels.filter(|&(label, class)| label == Label { class, source: Source::Cache }).count()
        };
        served(&mut old, 5000);
        let mut new = Labeler::new(&toml::from_str(settings).unwrap(), 3, 1, 99);
        let (mut entries, mut next) = (Vec::with_capacity(64), Some(0));
        while let Some(from) = next {
            let allocations = allocation_counter::measure(|| next = old.saved_labels(from, &mut entries));
            assert_eq!(allocations.count_total, 0);
            let read: Vec<SavedLabel> = postcard::from_bytes(&postcard::to_stdvec(&entries).unwrap()).unwrap();
            read.iter().for_each(|saved| new.restore_label(saved));
            entries.clear();
        }
        assert!(served(&mut new, 100) > 80, "{settings}");
        assert_eq!(old.identity(), new.identity());
    }
    assert_ne!(labeler("", 3, 1).identity(), labeler("beta = 2", 3, 1).identity());
}
