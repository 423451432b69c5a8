//! Cached verdicts that pass from one ruleset to the next, against a plain reading of the new rules.

use proptest::collection::{btree_map, vec};
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::strategy::Union;

use super::agreement::plain_evaluator;
use super::generator::{INNER_CHAINS, Values};
use super::*;

/// Revalidates as an engine does: a stale verdict by the rules in force, and one that holds by the next rules.
fn revalidate(in_force: &mut Evaluator, next: &mut Evaluator, case: &Case, cached: &mut VerdictId) -> bool {
    case.with(|info @ &PacketInfo { frame, packet, ct, .. }| {
        if in_force.cached_accepts().find(*cached, ct, case.ports.into(), frame, || *packet).is_none() {
            *cached = in_force.revalidate(info);
            return false;
        }
        let fresh = next.revalidate(info);
        let is_ahead = in_force.ids().has_issued(*cached) && in_force.honour(fresh, *cached);
        is_ahead.then(|| *cached = fresh).is_some()
    })
}

#[derive(Clone, Debug)]
enum Edit {
    Insert(String),
    Remove,
    Swap(Index),
    Replace(&'static str, String),
}

impl Edit {
    /// `None` if the text has no place for it.
    fn apply(&self, place: Index, text: &str) -> Option<String> {
        let mut lines: Vec<_> = text.split_inclusive('\n').collect();
        let is_rule = |line: &str| !["table", "counter shared", "chain", "}"].iter().any(|word| line.starts_with(word));
        let rules: Vec<_> = (0..lines.len()).filter(|&at| is_rule(lines[at])).collect();
        let pick = |index: Index, places: &[usize]| (!places.is_empty()).then(|| *index.get(places));
        match self {
            Self::Insert(rule) => lines.insert(pick(place, &rules)?, rule),
            Self::Remove => _ = lines.remove(pick(place, &rules)?),
            Self::Swap(other) => lines.swap(pick(place, &rules)?, pick(*other, &rules)?),
            Self::Replace(old, new) => {
                let at = pick(place, &text.match_indices(old).map(|(at, _)| at).collect::<Vec<_>>())?;
                return Some([&text[..at], new, &text[at + old.len()..]].concat());
            }
        }
        Some(lines.concat())
    }
}

fn edit(values: &Values) -> impl Strategy<Value = Edit> + use<> {
    const WORDS: &[(&str, &str)] = &[
        ("accept", "drop"),
        ("drop", "accept"),
        ("!= ", ""),
        ("jump", "goto"),
        (" c1", " c2"),
        (" c2", " c1"),
        ("counter name shared", "counter"),
        ("0-300", "0-200"),
        ("* : return", "* : drop"),
        (", * : return", ""),
        ("size set ", "size set 1"),
    ];
    let rules = (0..=INNER_CHAINS).flat_map(|target| [false, true].map(|is_narrow| values.rule(target, is_narrow, 1)));
    let address = prop_oneof![values.address(false), values.address(true)];
    prop_oneof![
        6 => Union::new(rules).prop_map(Edit::Insert),
        3 => Just(Edit::Remove),
        3 => any::<Index>().prop_map(Edit::Swap),
        9 => select(WORDS).prop_map(|(old, new)| Edit::Replace(old, new.into())),
        2 => address.prop_map(|address| Edit::Replace("addr { ", format!("addr {{ {address}, "))),
        1 => values.port().prop_map(|port| Edit::Replace("port { ", format!("port {{ {port}, "))),
    ]
}

/// Every packet has an address looked up first, so no verdict holds for all flows.
fn address_map(values: &Values, family: &'static str) -> impl Strategy<Value = String> + use<> {
    let verdict = select(&["jump c1", "jump c2", "accept", "drop"][..]);
    btree_map(values.address(family == "ip6"), verdict, 1..4).prop_map(move |map| {
        let elements: String = map.iter().map(|(address, verdict)| format!("{address} : {verdict}, ")).collect();
        format!(
            "table {family} maps {{\ncounter shared {{ }}\n\
             chain main {{ type filter hook prerouting priority -1\n{family} saddr vmap {{ {elements}* : return }}\n}}\n\
             chain host {{ type filter hook input priority 0\ncounter name shared\n}}\n\
             chain c0 {{\n}}\nchain c1 {{\ncounter\n}}\nchain c2 {{\nudp dport 0 drop\n}}\n}}\n"
        )
    })
}

/// Returns how many verdicts were revalidated ahead.
fn compare(cases: u32, rules: usize, values: Values) -> usize {
    let tables = (values.ruleset(rules), address_map(&values, "ip"), address_map(&values, "ip6"));
    let host = option::weighted(0.25, [false, true, false, true].map(|is_ipv6| values.address(is_ipv6)));
    // With few packets, some flows sit out a generation. Of its edits, the first that loads is made.
    let packets = prop_oneof![1 => about(10, values.packet()), 2 => about(120, values.packet())];
    let generations = about(12, (packets, vec((edit(&values), any::<Index>()), 3)));
    for_all(cases, (tables, host, generations, vec(values.flow(), 60)), |(tables, host, generations, mut flows)| {
        let context = Context { host: host.into_iter().flatten().collect(), ..context() };
        let load = |text: &str| load_files(&[("main.nft", text)], &context);
        let mut text = tables.0 + &tables.1 + &tables.2;
        let (mut compiled, mut ahead) = (Evaluator::new(Generation::new(load(&text).unwrap().into(), None), 1), 0);
        for (packets, edits) in generations {
            let mut plain = plain_evaluator(load(&text).unwrap());
            let mut edited = edits.iter().filter_map(|(edit, place)| edit.apply(*place, &text));
            let next_text = edited.find(|text| load(text).is_ok()).unwrap_or(text.clone());
            let generation = Generation::new(load(&next_text).unwrap().into(), Some(compiled.generation()));
            let mut next = Evaluator::new(generation, 1);
            compiled.await_next(&mut next);
            for (step, packet) in (0..).zip(packets) {
                let (case, cached) = packet.of(&mut flows, step * 1_000_000);
                if case.is_steady() && cached.was_accept() {
                    ahead += usize::from(revalidate(&mut compiled, &mut next, &case, cached));
                }
                let (expected, rewrite) = case.filter(&mut plain, &mut VerdictId::default());
                match case.takes_fast_path(&mut compiled, *cached) {
                    true => assert_eq!((Verdict::Accept, None), (expected.verdict, rewrite), "{case:?}\n{text}"),
                    false => assert_eq!(case.filter(&mut compiled, cached), (expected, rewrite), "{case:?}\n{text}"),
                }
            }
            assert_eq!((compiled.hits(), compiled.counters()), (plain.hits(), plain.counters()), "{text}");
            (text, compiled) = (next_text, next);
        }
        ahead
    })
}

#[test]
fn revalidated_verdicts_agree_with_the_rules_in_force_through_random_small_changes() {
    let ahead: usize = (3..23).map(|rules| compare(10, rules, Values::new(rules as u64, 6))).sum();
    assert!(ahead > 2000, "only {ahead} verdicts were revalidated ahead");
}
