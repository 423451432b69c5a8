//! Random rulesets, flows and packets.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fastrand::Rng;
use flowcache_packet::protocol::{GRE, ICMP, ICMPV6, TCP, UDP};

use super::*;

const STATES: [CtState; 5] =
    [CtState::New, CtState::Established, CtState::Related, CtState::Invalid, CtState::Untracked];
pub const INNER_CHAINS: usize = 3;

/// Rules and packets draw on the same few values, so that they meet often and at their edges.
pub struct Generator {
    pub random: Rng,
    addresses: Vec<u128>,
    ports: Vec<u16>,
}

impl Generator {
    pub fn new(seed: u64, variety: usize) -> Self {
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

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    pub fn one_in(&mut self, odds: usize) -> bool {
        self.random.usize(..odds) == 0
    }

    pub fn address(&mut self, is_ipv6: bool) -> IpAddr {
        let (bits, nudge) =
            (self.addresses[self.random.usize(..self.addresses.len())], self.pick(&[0, 0, 0, 0, 1, -1]));
        match is_ipv6 {
            true => Ipv6Addr::from(bits.wrapping_add_signed(nudge.into())).into(),
            false => Ipv4Addr::from((bits as u32).wrapping_add_signed(nudge)).into(),
        }
    }

    pub fn port(&mut self) -> u16 {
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
        self.values(|generator| match generator.one_in(3) {
            true => format!(
                "{}/{}",
                generator.address(is_ipv6),
                if is_ipv6 { generator.random.u8(..=128) } else { generator.random.u8(..=32) }
            ),
            false => generator.range(|generator| generator.address(is_ipv6)),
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
    pub fn rule(&mut self, first_target: usize, is_narrow: bool, may_end: bool) -> String {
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
                words.push(format!("{transport} {end} {}", self.values(|generator| generator.range(Self::port))));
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

    pub fn ruleset(&mut self, rules: usize) -> String {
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

    pub fn flow(&mut self) -> Flow {
        let is_ipv6 = self.one_in(3);
        let protocol = self.pick(&[TCP, TCP, TCP, UDP, UDP, GRE, if is_ipv6 { ICMPV6 } else { ICMP }]);
        let (from, to, ports) = (self.address(is_ipv6), self.address(is_ipv6), [self.port(), self.port()]);
        Flow { from, to, ports, protocol, label: self.pick(&[None, Some(0), Some(1)]), cached: VerdictId::default() }
    }

    /// Varies all that is not part of a flow's key.
    pub fn packet(&mut self, flow: &Flow, time: Nanos) -> Case {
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
            (case.state, case.is_reply, case.ports) =
                (self.pick(&STATES), self.one_in(2), (self.random.u8(..3), self.random.u8(..3)));
        }
        case
    }
}

pub struct Flow {
    from: IpAddr,
    to: IpAddr,
    ports: [u16; 2],
    protocol: u8,
    label: Option<u16>,
    pub cached: VerdictId,
}
