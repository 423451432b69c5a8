//! The compiled matcher, with memos, against a plain reading of the rules.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fastrand::Rng;

use super::*;
use crate::packet::protocol::{GRE, ICMP, ICMPV6, TCP, UDP};
use crate::rules::Early;
use crate::rules::field::Field;
use crate::rules::program::{Step, Test};

const STATES: [CtState; 5] =
    [CtState::New, CtState::Established, CtState::Related, CtState::Invalid, CtState::Untracked];
const INNER_CHAINS: usize = 3;

/// Rules and packets draw on the same few values, so that they meet often and at their edges.
struct Dice {
    random: Rng,
    addresses: Vec<u128>,
    ports: Vec<u16>,
}

impl Dice {
    fn new(seed: u64, variety: usize) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut addresses = vec![0, u128::MAX];
        for _ in 0..variety {
            // Near another, with runs of zeros or ones that end on a lane's edge or off it.
            let (near, low_bits) = (addresses[random.usize(..addresses.len())], u128::MAX >> random.u32(..128));
            addresses.push(
                near & !low_bits | [0, u128::MAX, random.u128(..), random.u128(..)][random.usize(..4)] & low_bits,
            );
        }
        let ports = [0, 255, 256, 65_535].into_iter().chain((0..variety.min(20)).map(|_| random.u16(..2000))).collect();
        Self { random, addresses, ports }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    fn one_in(&mut self, odds: usize) -> bool {
        self.random.usize(..odds) == 0
    }

    fn address(&mut self, is_ipv6: bool) -> IpAddr {
        let (bits, nudge) =
            (self.addresses[self.random.usize(..self.addresses.len())], self.pick(&[0, 0, 0, 0, 1, -1]));
        match is_ipv6 {
            true => Ipv6Addr::from(bits.wrapping_add_signed(nudge.into())).into(),
            false => Ipv4Addr::from((bits as u32).wrapping_add_signed(nudge)).into(),
        }
    }

    fn port(&mut self) -> u16 {
        self.ports[self.random.usize(..self.ports.len())].wrapping_add_signed(self.pick(&[0, 0, 0, 0, 1, -1]))
    }

    fn range<T: Ord + std::fmt::Display>(&mut self, value: impl Fn(&mut Self) -> T) -> String {
        let (one, other) = (value(self), value(self));
        if self.one_in(4) { format!("{}-{}", (&one).min(&other), (&one).max(&other)) } else { one.to_string() }
    }

    fn values(&mut self, value: impl Fn(&mut Self) -> String) -> String {
        let not = if self.one_in(12) { "!= " } else { "" };
        match self.pick(&[1, 1, 1, 1, 1, 1, 2, 5, 24]) {
            1 => format!("{not}{}", value(self)),
            count => format!("{not}{{ {} }}", (0..count).map(|_| value(self)).collect::<Vec<_>>().join(", ")),
        }
    }

    fn addresses(&mut self, is_ipv6: bool) -> String {
        self.values(|dice| match dice.one_in(3) {
            true => format!(
                "{}/{}",
                dice.address(is_ipv6),
                if is_ipv6 { dice.random.u8(..=128) } else { dice.random.u8(..=32) }
            ),
            false => dice.range(|dice| dice.address(is_ipv6)),
        })
    }

    fn oddity(&mut self) -> &'static str {
        self.pick(&[
            "ct state new",
            "ct state established,related",
            "ct state != invalid",
            "ct state { new, untracked }",
            "ct state invalid,untracked",
            "ct direction reply",
            "ct label video",
            "iifname lan",
            "oifname != \"wan*\"",
            "meta protocol != ip",
            "meta length > 60",
            "@th,104,8 & 2 == 2",
            "ether type vlan",
            "th sport & 1 == 1",
            "th sport . th dport { 0-300 . 0-700, 301-900 . 256-65535 }",
            "limit rate 20/second",
            "counter",
            "counter name shared",
            "notrack",
            "log",
        ])
    }

    /// It jumps only to the inner chains from `first_target` on, so there are no loops.
    fn rule(&mut self, first_target: usize, is_narrow: bool, may_end: bool) -> String {
        let (is_ipv6, mut words) = (self.one_in(3), Vec::new());
        let (ip, transport) = (if is_ipv6 { "ip6" } else { "ip" }, self.pick(&["tcp", "tcp", "udp", "udp", "th"]));
        for end in ["saddr", "daddr"] {
            if self.one_in(2) || is_narrow && !self.one_in(20) {
                let value = if is_narrow { self.address(is_ipv6).to_string() } else { self.addresses(is_ipv6) };
                words.push(format!("{ip} {end} {value}"));
            }
        }
        for end in ["sport", "dport"] {
            if self.one_in(2) {
                words.push(format!("{transport} {end} {}", self.values(|dice| dice.range(Self::port))));
            }
        }
        if self.one_in(5) {
            words.push(format!("meta l4proto {}", self.pick(&["!= tcp", "1-17", "!= { udp, gre }"])));
        }
        while words.is_empty() || self.one_in(4) {
            words.insert(self.random.usize(..=words.len()), self.oddity().into());
        }
        let target = self.random.usize(first_target..INNER_CHAINS + 1);
        words.push(
            match self.pick(&[
                "accept",
                "drop",
                "counter accept",
                "counter",
                "continue",
                "return",
                "jump",
                "goto",
                "map",
            ]) {
                _ if !may_end => "continue".into(),
                "jump" | "goto" | "map" if target == INNER_CHAINS => "counter".into(),
                "map" => {
                    format!("ct state vmap {{ new : jump c{target}, related : continue, invalid : drop }} counter")
                }
                verb @ ("jump" | "goto") => format!("{verb} c{target}"),
                verdict => verdict.into(),
            },
        );
        words.join(" ") + "\n"
    }

    fn ruleset(&mut self, rules: usize) -> String {
        let mut text = String::new();
        for (family, hook, priority) in [("inet", "forward", 0), ("inet", "prerouting", -300), ("bridge", "forward", 0)]
        {
            let is_main = text.is_empty();
            if !is_main && !self.one_in(3) {
                continue;
            }
            let (count, policy) = (if is_main { rules } else { 3 }, self.pick(&["accept", "drop"]));
            // Few rules of a long chain end it, or packets would never reach the later ones.
            let rule = |at: usize| {
                let may_end = self.one_in(1 + count / 12);
                self.rule(0, count > 1000 && at % 50 != 49, may_end)
            };
            let main: String = (0..count).map(rule).collect();
            text += &format!("table {family} {hook}_table {{\ncounter shared {{ }}\n");
            text += &format!("chain main {{ type filter hook {hook} priority {priority}; policy {policy}\n{main}}}\n");
            for chain in 0..INNER_CHAINS {
                let rules: String = (0..self.random.usize(..6)).map(|_| self.rule(chain + 1, false, true)).collect();
                text += &format!("chain c{chain} {{\n{rules}}}\n");
            }
            text += "}\n";
        }
        text
    }

    fn flow(&mut self) -> Flow {
        let is_ipv6 = self.one_in(3);
        let protocol = self.pick(&[TCP, TCP, TCP, UDP, UDP, GRE, if is_ipv6 { ICMPV6 } else { ICMP }]);
        let (from, to, ports) = (self.address(is_ipv6), self.address(is_ipv6), [self.port(), self.port()]);
        Flow { from, to, ports, protocol, label: self.pick(&[None, Some(0), Some(1)]), memo: Memo::default() }
    }

    /// Varies all that is not part of a flow's key.
    fn packet(&mut self, flow: &Flow, time: Nanos) -> Case {
        let ports = if matches!(flow.protocol, TCP | UDP) { flow.ports } else { [self.port(), self.port()] };
        let mut payload = [ports.map(u16::to_be_bytes).as_flattened(), &[0, 8, 0, 0, 0, 0, 0, 0, 0x50]].concat();
        payload.push(self.pick(&[2, 16]));
        payload.resize(if self.one_in(20) { self.random.usize(..20) } else { self.pick(&[24, 64]) }, 0);
        let mut bytes = build::ip(flow.from, flow.to, flow.protocol, &payload);
        match self.random.u8(..30) {
            0 if payload.len() == 64 => bytes = build::fragment(&bytes, 1, self.pick(&[0, 32])..48),
            1 => bytes[12..14].copy_from_slice(&[8, 6]),
            2 | 3 => bytes = build::tagged(&bytes, 5),
            _ => {}
        }
        let mut case = Case { label: flow.label, time, state: CtState::Established, ..Case::of(bytes) };
        if self.one_in(4) {
            (case.state, case.is_reply, case.sides) =
                (self.pick(&STATES), self.one_in(2), (self.random.u8(..3), self.random.u8(..3)));
        }
        case
    }
}

struct Flow {
    from: IpAddr,
    to: IpAddr,
    ports: [u16; 2],
    protocol: u8,
    label: Option<u16>,
    memo: Memo,
}

/// It has no index, and a per-packet test in each chain makes it count every packet on its own.
fn plain_judge(text: &str) -> Judge {
    let mut ruleset = load(text).unwrap();
    let any_length = Test::Range { selector: Field::Length.into(), low: 0, high: u128::MAX, is_negated: false };
    for chain in &mut ruleset.program.chains {
        chain.index = None;
        if let Some(first) = Arc::make_mut(&mut chain.rules).first_mut() {
            *first = [&[Step::Test(any_length.clone())], &first[..]].concat().into();
        }
    }
    Judge::new(Arc::new(ruleset), None, 1)
}

fn judge_fully(judge: &mut Judge, case: &Case, memo: &mut Memo) -> Decision {
    match case.with(|subject| judge.before_tracking(subject)) {
        Early::Stop(decision) => decision,
        Early::NoTrack => Case { state: CtState::Untracked, ..case.clone() }.decide(judge, memo),
        Early::Track => case.decide(judge, memo),
    }
}

/// The flows keep their memos from one ruleset to the next, as they do over a reload.
/// Returns how many rules were hit.
fn compare(seed: u64, rules: usize, variety: usize, flows: usize) -> usize {
    let mut dice = Dice::new(seed, variety);
    let mut flows: Vec<_> = (0..flows).map(|_| dice.flow()).collect();
    let (mut generation, mut rules_hit) = (None, 0);
    for _ in 0..2 {
        let text = dice.ruleset(rules);
        let (mut plain, mut compiled) = (plain_judge(&text), Judge::new(judge(&text).ruleset().clone(), generation, 1));
        for step in 0..8 * flows.len() {
            let flow = dice.random.usize(..flows.len());
            let case = dice.packet(&flows[flow], step as Nanos * 1_000_000);
            let expected = judge_fully(&mut plain, &case, &mut Memo::default());
            assert_eq!(judge_fully(&mut compiled, &case, &mut flows[flow].memo), expected, "seed {seed}: {case:?}");
        }
        assert_eq!(compiled.hits(), plain.hits(), "seed {seed}");
        rules_hit += plain.hits().iter().filter(|hits| hits.packets > 0).count();
        assert_eq!(compiled.counters(), plain.counters(), "seed {seed}");
        let logged = |judge: &mut Judge| {
            std::iter::from_fn(|| judge.next_log()).map(|event| (event.rule, event.time)).collect::<Vec<_>>()
        };
        assert_eq!(logged(&mut compiled), logged(&mut plain), "seed {seed}");
        generation = Some(compiled.generation());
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
