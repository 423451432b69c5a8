//! The compiled matcher, with memos, against a plain reading of the rules.

use super::generator::Generator;
use super::*;
use crate::rule::{Field, Step, Test};

/// It has no index, and a per-packet test in each chain makes it count every packet on its own.
pub fn plain_evaluator(mut ruleset: Ruleset) -> Evaluator {
    let any_length = Test::Range { selector: Field::Length.into(), low: 0, high: u128::MAX, is_negated: false };
    for chain in &mut ruleset.chains {
        chain.index = None;
        if let Some(first) = Arc::make_mut(&mut chain.rules).first_mut() {
            *first = [&[Step::Test(any_length.clone())], &first[..]].concat().into();
        }
    }
    Evaluator::new(Generation::new(Arc::new(ruleset), None), 1)
}

fn run_all_chains(evaluator: &mut Evaluator, case: &Case, cached: &mut VerdictId) -> Decision {
    match case.with(|info| evaluator.run_raw_chains(info)) {
        (decision, _) if decision.verdict != Verdict::Accept => decision,
        (_, CtState::Untracked) => Case { state: CtState::Untracked, ..case.clone() }.decide(evaluator, cached),
        _ => case.decide(evaluator, cached),
    }
}

/// The flows keep their memos from one ruleset to the next, as they do over a reload.
/// Returns how many rules were hit.
fn compare(seed: u64, rules: usize, variety: usize, flows: usize) -> usize {
    let mut generator = Generator::new(seed, variety);
    let mut flows: Vec<_> = (0..flows).map(|_| generator.flow()).collect();
    let (mut generation, mut rules_hit) = (None, 0);
    for _ in 0..2 {
        let text = generator.ruleset(rules);
        let (mut plain, mut compiled) = (
            plain_evaluator(load(&text).unwrap()),
            Evaluator::new(Generation::new(evaluator_for(&text).ruleset().clone(), generation.as_ref()), 1),
        );
        for step in 0..8 * flows.len() {
            let flow = generator.random.usize(..flows.len());
            let case = generator.packet(&flows[flow], step as Nanos * 1_000_000);
            let expected = run_all_chains(&mut plain, &case, &mut VerdictId::default());
            assert_eq!(
                run_all_chains(&mut compiled, &case, &mut flows[flow].cached),
                expected,
                "seed {seed}: {case:?}"
            );
        }
        assert_eq!(compiled.hits(), plain.hits(), "seed {seed}");
        rules_hit += plain.hits().iter().filter(|hits| hits.packets > 0).count();
        assert_eq!(compiled.counters(), plain.counters(), "seed {seed}");
        let logged = |evaluator: &mut Evaluator| {
            std::iter::from_fn(|| evaluator.next_log()).map(|event| (event.rule, event.time)).collect::<Vec<_>>()
        };
        assert_eq!(logged(&mut compiled), logged(&mut plain), "seed {seed}");
        generation = Some(compiled.generation().clone());
    }
    rules_hit
}

#[test]
fn short_chains_agree() {
    assert!((0..300).map(|seed| compare(seed, 1 + seed as usize % 12, 4, 40)).sum::<usize>() > 1500);
}

#[test]
fn sieved_chains_agree() {
    assert!((0..15).map(|seed| compare(seed, 150, 30, 150)).sum::<usize>() > 1000);
}

#[test]
fn hashed_chains_agree() {
    assert!((0..2).map(|seed| compare(seed, 2500, 25, 400)).sum::<usize>() > 1000);
}
