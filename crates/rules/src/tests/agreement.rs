//! The index and the verdict cache, against a plain reading of the rules.

use proptest::collection::vec;

use super::generator::Values;
use super::*;
use crate::rule::{Field, Selector, Step, Test};

/// It has no index, and a per-packet test in each chain makes it count every packet on its own.
pub fn plain_evaluator(mut ruleset: Ruleset) -> Evaluator {
    // No residual test can stand for a concatenation.
    let (key, set) = ([Selector::from(Field::Length); 2].into(), ruleset.sets.len() as u32);
    let any_length = Test::Member { key, set, is_negated: true };
    ruleset.sets.push(Default::default());
    for chain in &mut ruleset.chains {
        chain.index = None;
        if let Some(first) = Arc::make_mut(&mut chain.rules).first_mut() {
            *first = [&[Step::Test(any_length.clone())], &first[..]].concat().into();
        }
    }
    Evaluator::new(Generation::new(Arc::new(ruleset), None), 1)
}

/// The flows keep their cached verdicts from one ruleset to the next, as they do over a reload.
/// Returns how many rules were hit.
fn compare(cases: u32, rules: usize, values: Values, flows: usize) -> usize {
    let rounds = vec((values.ruleset(rules), about(8 * flows, values.packet())), 2);
    for_all(cases, (rounds, vec(values.flow(), flows)), |(rounds, mut flows)| {
        let (mut generation, mut rules_hit) = (None, 0);
        for (text, packets) in rounds {
            let mut plain = plain_evaluator(load(&text).unwrap());
            let mut compiled = Evaluator::new(Generation::new(load(&text).unwrap().into(), generation.as_ref()), 1);
            for (step, packet) in (0..).zip(packets) {
                let (case, cached) = packet.of(&mut flows, step * 1_000_000);
                let expected = case.filter(&mut plain, &mut VerdictId::default());
                let is_fast = step % 2 == 0 && case.takes_fast_path(&mut compiled, *cached);
                let found = if is_fast {
                    (Decision { verdict: Verdict::Accept, ..expected.0 }, None)
                } else {
                    case.filter(&mut compiled, cached)
                };
                assert_eq!(found, expected, "{case:?}");
            }
            assert_eq!((compiled.hits(), compiled.counters()), (plain.hits(), plain.counters()));
            rules_hit += plain.hits().iter().filter(|hits| hits.packets > 0).count();
            let logged = |evaluator: &mut Evaluator| {
                std::iter::from_fn(|| evaluator.next_log()).map(|event| (event.rule, event.time)).collect::<Vec<_>>()
            };
            assert_eq!(logged(&mut compiled), logged(&mut plain));
            generation = Some(compiled.generation().clone());
        }
        rules_hit
    })
}

#[test]
fn short_chains_agree() {
    assert!((1..=12).map(|rules| compare(25, rules, Values::new(rules as u64, 4), 40)).sum::<usize>() > 1500);
}

#[test]
fn chains_with_bit_vectors_agree() {
    assert!((0..5).map(|seed| compare(3, 150, Values::new(seed, 30), 150)).sum::<usize>() > 1000);
}

#[test]
fn chains_with_subtables_agree() {
    assert!((0..2).map(|seed| compare(1, 2500, Values::new(seed, 25), 400)).sum::<usize>() > 1000);
}
