//! How the work of loading and of evaluation grows with a ruleset, counted in comparisons.

use std::cell::Cell;

use fastrand::Rng;

use super::agreement::plain_evaluator;
use super::*;
use crate::diagnostic::Span;
use crate::rule::Action;
use crate::set::{Bounds, Elements, Set};

thread_local!(static COMPARISONS: Cell<usize> = const { Cell::new(0) });

/// Of a packet with a region of an index, or of a key with a node of a set's tree.
pub fn note_comparison() {
    COMPARISONS.set(COMPARISONS.get() + 1);
}

fn comparisons_in<T>(work: impl FnOnce() -> T) -> (usize, T) {
    let before = COMPARISONS.get();
    let result = work();
    (COMPARISONS.get() - before, result)
}

#[test]
fn a_rule_that_matches_and_goes_on_costs_a_few_comparisons() {
    const RULES: usize = 1200;
    let tests: [fn(usize) -> String; 5] = [
        |n| format!("ip saddr != 10.{}.{}.0/24", n / 256, n % 256),
        |n| format!("ip6 saddr != fd00:{n:x}::/32"),
        |n| format!("udp dport 1-{}", 1000 + n),
        // These fill buckets of the hash tables.
        |n| format!("ip saddr 192.0.2.0/{} udp dport 1-{}", 20 + n % 5, 1000 + n),
        |n| match n % 3 {
            0 => format!("ip saddr 192.0.2.1 udp dport {}", 1000 + n),
            1 => format!("ip daddr 192.0.2.2 udp dport 1-{}", 1000 + n),
            _ => format!("udp dport 1-{}", 1000 + n),
        },
    ];
    let statements = ["counter", "log", "limit rate 1000/second counter", "jump other", "continue"];
    let cases = [("192.0.2.1:9", "192.0.2.2:53"), ("[2001:db8::1]:9", "[2001:db8::2]:53")];
    for (shape, test) in tests.into_iter().enumerate() {
        let rules: String = (0..RULES).map(|n| format!("{} {}\n", test(n), statements[n % 5])).collect();
        let text = forward("inet", &rules).replacen("chain c", "chain other { return; }; chain c", 1);
        let ruleset = load(&text).unwrap();
        let mut plain = plain_evaluator(ruleset.clone());
        let mut indexed = Evaluator::new(Generation::new(ruleset.into(), None), 1);
        for case in cases.map(|(from, to)| Case::of(build::udp(from, to, 0))) {
            let (comparisons, verdict) = comparisons_in(|| case.verdict(&mut indexed));
            assert_eq!(verdict, case.verdict(&mut plain));
            assert!(comparisons < 4 * RULES, "shape {shape} took {comparisons}");
        }
        assert!(indexed.hits().iter().filter(|hits| hits.packets > 0).count() > RULES / 2);
        assert_eq!((indexed.hits(), indexed.counters()), (plain.hits(), plain.counters()));
    }
}

fn point(random: &mut Rng) -> Bounds {
    let value = random.u128(..);
    (value, value)
}

fn wide(random: &mut Rng) -> Bounds {
    let (one, other) = (random.u128(..), random.u128(..));
    (one.min(other), one.max(other))
}

/// Each makes box number `n`, which has no corner in an earlier one.
type Shape = fn(u128, &mut Rng) -> Vec<Bounds>;
const SHAPES: [(&str, Shape); 8] = [
    ("identical, narrow, wide", |_, random| vec![(0, 1 << 24), point(random), wide(random)]),
    ("narrow last", |_, random| vec![wide(random), wide(random), wide(random), point(random)]),
    ("narrow first", |_, random| vec![point(random), wide(random), wide(random)]),
    ("narrow anywhere", |n, random| (0..4).map(|field| if field == n % 4 { point } else { wide }(random)).collect()),
    ("grid", |n, _| [n % 16, n / 16 % 16, n / 256].map(|cell| (10 * cell, 10 * cell + 9)).into()),
    ("few values, wide", |n, random| vec![wide(random), (n % 64, n % 64), (n / 64, n / 64)]),
    ("nested", |n, _| vec![(100_000 - n, 100_000 + n); 2]),
    ("crossing", |n, _| vec![(100_000 - n, 100_000 + n), (n, 200_000 - n)]),
];

fn elements(boxes: &[Vec<Bounds>]) -> Elements {
    let entries = (0..boxes.len() as u32).map(|n| (Action::Jump(n), Span::default())).collect();
    Elements { bounds: boxes.concat(), entries, catch_all: None }
}

fn first_holding(boxes: &[Vec<Bounds>], key: &[u128]) -> Option<usize> {
    boxes.iter().position(|ranges| ranges.iter().zip(key).all(|((low, high), value)| (low..=high).contains(&value)))
}

#[test]
fn concatenations_of_any_shape_are_loaded_and_searched_in_few_comparisons() {
    const BOXES: usize = 8000;
    for (name, shape) in SHAPES {
        let random = &mut Rng::with_seed(1);
        let boxes: Vec<_> = (0..BOXES as u128).map(|n| shape(n, random)).collect();
        let (loading, set) = comparisons_in(|| Set::new(&elements(&boxes[1..]), false).unwrap());
        assert!(loading < 200 * BOXES, "{name}: {} for each element", loading / BOXES);
        let (adding, _) = comparisons_in(|| set.with(&elements(&[shape(BOXES as u128, random)]), false).unwrap());
        assert!(adding < 200 * BOXES, "{name}: {} for each element", adding / BOXES);
        for _ in 0..50 {
            let near = &boxes[random.usize(..BOXES)];
            let key: Vec<_> = near.iter().map(|&(low, high)| random.u128(low..=high) + random.u128(..8) / 7).collect();
            let (searching, found) = comparisons_in(|| set.get(&key));
            assert_eq!(found, first_holding(&boxes[1..], &key).map(|n| Action::Jump(n as u32)), "{name}");
            assert!(searching < 200, "{name}: {searching}");
        }
    }
}

#[test]
fn a_box_is_refused_if_and_only_if_a_corner_lies_in_an_earlier_one() {
    let range = |most: u128| (0..3000u128, 0..most);
    let pairs = about(75, [range(600), range(2), range(2), range(600)]);
    let refused = for_all(100, pairs, |pairs| {
        let ranges: Vec<_> = pairs.concat().into_iter().map(|(low, more)| (low, low + more)).collect();
        let boxes: Vec<_> = ranges.chunks(2).map(Vec::from).collect();
        let overlaps = (0..boxes.len()).any(|n| {
            let (lows, highs): (Vec<_>, Vec<_>) = boxes[n].iter().copied().unzip();
            first_holding(&boxes[..n], &lows).or(first_holding(&boxes[..n], &highs)).is_some()
        });
        assert_eq!(Set::new(&elements(&boxes), false).is_err(), overlaps);
        usize::from(overlaps)
    });
    assert!((10..90).contains(&refused), "{refused}");
}
