//! Cached verdicts that pass from one ruleset to the next, against a plain reading of the new rules.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use flowcache_packet::Part;
use flowcache_packet::protocol::{TCP, UDP};
use proptest::collection::{btree_map, vec};
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::strategy::Union;

use super::agreement::plain_evaluator;
use super::generator::{INNER_CHAINS, Values};
use super::*;
use crate::{StaleVerdict, VerdictKey};

fn reload(evaluator: &mut Evaluator, ruleset: Ruleset) {
    let mut next = Evaluator::new(Generation::new(Arc::new(ruleset), Some(evaluator.generation())), 1);
    next.take_over(evaluator);
    *evaluator = next;
}

/// Revalidates a stale verdict as an engine does, and says whether that was done without a walk.
fn revalidate(evaluator: &mut Evaluator, case: &Case, cached: &mut VerdictId) -> bool {
    case.with(|info @ &PacketInfo { packet, ct, .. }| {
        let is_plain =
            packet.part == Part::Whole && packet.fault.is_none() && matches!(packet.key.protocol(), TCP | UDP);
        if !is_plain || !matches!(ct.state, CtState::New | CtState::Established) || !evaluator.ids().is_stale(*cached) {
            return false;
        }
        let key = VerdictKey::new(ct, case.ports.0, case.ports.1);
        let stale = StaleVerdict { id: *cached, key, flow: &packet.key, flipped: packet.flipped };
        let known = evaluator.known_successor(stale);
        *cached = known.unwrap_or_else(|| evaluator.revalidate(stale, info));
        known.is_some()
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

/// Every packet has an address looked up first, so no verdict holds for all flows and only successors can spare a walk.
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

/// Returns how many verdicts were revalidated without a walk.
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
        let (mut compiled, mut spared) = (Evaluator::new(Generation::new(load(&text).unwrap().into(), None), 1), 0);
        for (packets, edits) in generations {
            let mut plain = plain_evaluator(load(&text).unwrap());
            for (step, packet) in (0..).zip(packets) {
                let (case, cached) = packet.of(&mut flows, step * 1_000_000);
                spared += usize::from(revalidate(&mut compiled, &case, cached));
                let expected = case.filter(&mut plain, &mut VerdictId::default());
                assert_eq!(case.filter(&mut compiled, cached), expected, "{case:?}\n{text}");
            }
            assert_eq!((compiled.hits(), compiled.counters()), (plain.hits(), plain.counters()), "{text}");
            let mut edited = edits.iter().filter_map(|(edit, place)| edit.apply(*place, &text));
            text = edited.find(|text| load(text).is_ok()).unwrap_or(text.clone());
            reload(&mut compiled, load(&text).unwrap());
        }
        spared
    })
}

#[test]
fn revalidated_verdicts_agree_with_the_new_rules_after_random_small_changes() {
    let spared: usize = (3..23).map(|rules| compare(10, rules, Values::new(rules as u64, 6))).sum();
    assert!(spared > 5000, "only {spared} revalidations were spared their walk");
}

fn from_host(host: u8, state: CtState) -> Case {
    Case { state, ..Case::of(build::udp(&format!("10.0.0.{host}:1"), "10.0.1.1:2", 0)) }
}

/// Four flows are established under the first ruleset. After the others, each sends one packet in `state`.
/// Gives the hosts whose packets needed no walk.
fn spared_hosts(generations: &[String], state: CtState) -> Vec<u8> {
    let (mut compiled, mut ids) = (evaluator_for(&generations[0]), [VerdictId::default(); 4]);
    (1..)
        .zip(&mut ids)
        .for_each(|(host, cached)| _ = from_host(host, CtState::Established).decide(&mut compiled, cached));
    generations[1..].iter().for_each(|text| reload(&mut compiled, load(text).unwrap()));
    let (mut plain, mut spared) = (plain_evaluator(load(&generations[generations.len() - 1]).unwrap()), Vec::new());
    for (host, cached) in (1..).zip(&mut ids) {
        let case = from_host(host, state);
        spared.extend(revalidate(&mut compiled, &case, cached).then_some(host));
        assert_eq!(
            case.decide(&mut compiled, cached),
            case.decide(&mut plain, &mut VerdictId::default()),
            "host {host}"
        );
    }
    assert_eq!((compiled.hits(), compiled.counters()), (plain.hits(), plain.counters()));
    spared
}

#[test]
fn only_one_flow_and_those_that_a_change_names_meet_the_rules_again() {
    let list: String = (0..500).map(|number| format!("172.16.{}.{}, ", number / 100, number % 100 * 2)).collect();
    let blocking = |more: &str| format!("ip saddr {{ {list}{more} }} drop\naccept");
    let before = blocking("172.17.0.1");
    for (generations, spared) in [
        (vec![before.clone()], &[2, 3, 4][..]),
        (vec![blocking("10.0.0.3")], &[2, 4]),
        (vec![blocking("10.0.0.1")], &[3, 4]),
        (vec![blocking("10.0.0.3"), blocking("10.0.0.3, 172.17.0.9"), blocking("10.0.0.3")], &[2, 4]),
        (vec![format!("ip saddr 10.0.0.2 counter\n{before}")], &[3, 4]),
        (vec![format!("ct state new drop\n{before}\nudp dport 7 log")], &[2, 3, 4]),
        (vec![format!("udp dport 2 counter\n{before}")], &[]),
        (vec![before.replace("172.16", "172.18"), before.clone()], &[2, 3, 4]),
        (vec![before.replace("172.16", "10.0")], &[]),
        (vec![format!("ip daddr {{ {list} }} drop\n{before}")], &[2, 3, 4]),
        (vec![format!("ip daddr {{ {list}10.0.1.1 }} drop\n{before}")], &[]),
        (vec![format!("ip daddr != {{ {list} }} drop\n{before}")], &[]),
        (vec![format!("counter ip daddr {{ {list} }} drop\n{before}")], &[]),
        (vec![format!("ip saddr {{ 192.0.2.1, 192.0.2.9 }} drop\n{before}")], &[2, 3, 4]),
        (vec![format!("{}{before}", "tcp dport 7 counter\n".repeat(40))], &[]),
    ] {
        let texts: Vec<_> = [&before].into_iter().chain(&generations).map(|rules| forward("inet", rules)).collect();
        assert_eq!(spared_hosts(&texts, CtState::Established), spared, "{}", generations[0].replace(&list, ""));
    }
}

/// A hundred ranges of all sizes, each with an address that it covers.
fn scattered(random: &mut fastrand::Rng, is_ipv6: bool) -> Vec<(String, IpAddr)> {
    let width = if is_ipv6 { 128 } else { 32 };
    let address =
        |bits: u128| if is_ipv6 { IpAddr::V6(bits.into()) } else { IpAddr::V4(Ipv4Addr::from_bits(bits as u32)) };
    let element = |_| {
        let (low, span_bits) = (random.u128(..3 << (width - 2)), random.u32(..width - if is_ipv6 { 23 } else { 12 }));
        let span = random.u128(..1 << span_bits);
        let inside = [low, low + span, low + random.u128(..=span)][random.usize(..3)];
        (format!("{}-{}", address(low), address(low + span)), address(inside))
    };
    (0..100).map(element).collect()
}

#[test]
fn a_whole_new_block_list_meets_the_flows_that_it_names_and_few_others() {
    for seed in 0..16 {
        let (mut random, is_ipv6, end) = (fastrand::Rng::with_seed(seed), seed % 2 == 0, seed / 2 % 2);
        let field = format!("{} {}", if is_ipv6 { "ip6" } else { "ip" }, ["saddr", "daddr"][end as usize]);
        let lists: Vec<_> = (0..4).map(|_| scattered(&mut random, is_ipv6)).collect();
        let text = |generation: usize| {
            let elements = lists[generation].iter().map(|(element, _)| element.as_str());
            // One set, or a rule for each element.
            let rules = match seed < 8 {
                true => format!("{field} {{ {} }} drop\n", elements.collect::<Vec<_>>().join(", ")),
                false => elements.map(|element| format!("{field} {element} drop\n")).collect(),
            };
            forward("inet", &(rules + "accept"))
        };
        let flow = |&(_, address): &(String, IpAddr)| {
            let mut ends =
                [SocketAddr::new(address, 1).to_string(), ["10.0.0.1:2", "[fd00::1]:2"][usize::from(is_ipv6)].into()];
            ends.rotate_left(end as usize);
            (Case { state: CtState::Established, ..Case::of(build::udp(&ends[0], &ends[1], 0)) }, VerdictId::default())
        };
        // The last list is never loaded. The flows sit out one generation, whose changes must not be forgotten.
        let (mut flows, mut compiled) =
            (lists.iter().flatten().rev().map(flow).collect::<Vec<_>>(), evaluator_for(&text(0)));
        flows.iter_mut().for_each(|(case, cached)| _ = case.decide(&mut compiled, cached));
        let last = text(1 + seed as usize / 4 % 2);
        [text(1), last.clone()].iter().for_each(|text| reload(&mut compiled, load(text).unwrap()));
        let (mut plain, mut spared) = (plain_evaluator(load(&last).unwrap()), 0);
        for (case, cached) in &mut flows {
            spared += usize::from(revalidate(&mut compiled, case, cached));
            assert_eq!(
                case.decide(&mut compiled, cached),
                case.decide(&mut plain, &mut VerdictId::default()),
                "{case:?}"
            );
        }
        assert!(spared >= 85, "seed {seed}: only {spared} flows were spared");
    }
}

#[test]
fn a_comparison_gives_up_before_it_reads_one_chain_again_and_again() {
    let spared = |old_chains: usize| {
        let chains: String = (0..40).map(|number| format!("chain c{number} {{ }}\n")).collect();
        let shared: String = (0..1000).map(|port| format!("ip saddr 172.16.0.1 udp dport {port} drop\n")).collect();
        let objects = format!("table inet t {{\n{chains}chain shared {{\n{shared}}}\n}}\n");
        let text = |target: &dyn Fn(usize) -> String| {
            let elements: String = (0..40).map(|host| format!("172.17.0.{host} : jump {}, ", target(host))).collect();
            objects.clone() + &forward("inet", &format!("ip saddr vmap {{ {elements} }}\naccept"))
        };
        let generations = [text(&|host| format!("c{}", host % old_chains)), text(&|_| "shared".into())];
        spared_hosts(&generations, CtState::Established)
    };
    assert_eq!((spared(2), spared(40)), (vec![2, 3, 4], vec![]));
}

#[test]
fn flows_whose_state_has_changed_share_nothing() {
    let text = forward("inet", "ip saddr 10.0.0.3 ct state new drop\naccept");
    assert_eq!(spared_hosts(&[text.clone(), text], CtState::New), [0; 0]);
}

#[test]
fn flows_part_when_the_chain_or_counter_that_they_shared_is_split() {
    let objects = "table inet t { counter one { }; counter two { }\nchain one { accept; }\nchain two { drop; }\n}\n";
    for rules in [
        "ip saddr vmap { 10.0.0.1 : jump one, 10.0.0.2 : jump one, 10.0.0.3 : jump NAME, 10.0.0.4 : jump one }",
        "ip saddr != 10.0.0.3 counter name one udp dport 9\nip saddr 10.0.0.3 counter name NAME udp dport 9\naccept",
    ] {
        let texts = ["one", "two"].map(|name| objects.to_owned() + &forward("inet", &rules.replace("NAME", name)));
        assert_eq!(spared_hosts(&texts, CtState::Established), [2, 4], "{rules}");
    }
}
