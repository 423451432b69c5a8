//! Strategies for rulesets, flows and packets.

use std::cell::Cell;
use std::fmt::{Debug, Display};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use flowcache_packet::protocol::{GRE, ICMP, ICMPV6, TCP, UDP};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};
use proptest::{bool, option};

use super::*;

const STATES: &[CtState] =
    &[CtState::New, CtState::Established, CtState::Related, CtState::Invalid, CtState::Untracked];
pub const INNER_CHAINS: usize = 3;
const ODDITIES: &[&str] = &[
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
    "meta length != { 44, 58-90 }",
    "th sport & 1 == 1",
    "th sport . th dport { 0-300 . 0-700, 301-900 . 256-65535 }",
    "limit rate 20/second",
    "counter",
    "counter name shared",
    "meta mark set meta mark ^ 1",
    "meta mark set th dport map { 0-300 : 1, 301-900 : 2 }",
    "meta mark 1",
    "meta mark | 1 == 3",
    // The test's ICMP flows have several keys each.
    "ct protocol != 1 ct protocol != 58 ct original proto-dst 0-700",
    "meta mark set jhash th dport . meta mark mod 3",
    "symhash mod 2 0",
    "numgen inc mod 3 0",
    "meta priority 0:1",
    "meta priority set 0:1",
    "meta pkttype host",
    "tcp option maxseg missing",
    "notrack",
    "log",
];
const ENDINGS: &[&str] = &["accept", "drop", "counter accept", "counter", "continue", "return", "jump", "goto", "map"];

type Text = BoxedStrategy<String>;

/// Returns the sum of what the test returns, with which the caller checks that the cases were worth running.
pub fn for_all<S: Strategy>(cases: u32, strategy: S, test: impl Fn(S::Value) -> usize) -> usize {
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 4000,
        ..Config::default()
    };
    let sum = Cell::new(0);
    let result = TestRunner::new(config).run(&strategy, |value| {
        sum.set(sum.get() + test(value));
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("{failure}"));
    sum.get()
}

/// About `count` values, which can shrink to none.
pub fn about<T: Debug>(count: usize, value: impl Strategy<Value = T>) -> impl Strategy<Value = Vec<T>> {
    vec(option::weighted(0.99, value), count).prop_map(|values| values.into_iter().flatten().collect())
}

fn range<T: Ord + Display + Debug + 'static>(value: BoxedStrategy<T>) -> Text {
    let write = |(one, other): (T, Option<T>)| match other {
        Some(other) => format!("{}-{}", (&one).min(&other), (&one).max(&other)),
        None => one.to_string(),
    };
    (value.clone(), option::weighted(0.25, value)).prop_map(write).boxed()
}

/// One value or a set of them, perhaps negated.
fn operand(value: Text) -> Text {
    let set = |count| vec(value.clone(), count).prop_map(|values| format!("{{ {} }}", values.join(", ")));
    let values = prop_oneof![6 => value.clone(), 1 => set(2), 1 => set(5), 1 => set(24)];
    (bool::weighted(0.08), values).prop_map(|(not, values)| if not { format!("!= {values}") } else { values }).boxed()
}

/// Rules and packets draw on the same few values, so that they meet often and at their edges.
pub struct Values {
    addresses: Vec<u128>,
    ports: Vec<u16>,
}

impl Values {
    pub fn new(seed: u64, variety: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut addresses = vec![0, u128::MAX];
        for _ in 0..variety {
            // Near another, with runs of zeros or ones that end on a lane's edge or off it.
            let (near, low_bits) = (addresses[random.usize(..addresses.len())], u128::MAX >> random.u32(..128));
            addresses.push(
                near & !low_bits | [0, u128::MAX, random.u128(..), random.u128(..)][random.usize(..4)] & low_bits,
            );
        }
        let ports = [0, 255, 256, 65_535].into_iter().chain((0..variety.min(20)).map(|_| random.u16(..2000))).collect();
        Self { addresses, ports }
    }

    pub fn address(&self, is_ipv6: bool) -> BoxedStrategy<IpAddr> {
        let address = move |(bits, nudge): (u128, i32)| match is_ipv6 {
            true => Ipv6Addr::from(bits.wrapping_add_signed(nudge.into())).into(),
            false => Ipv4Addr::from((bits as u32).wrapping_add_signed(nudge)).into(),
        };
        (select(self.addresses.clone()), select(&[0, 0, 0, 0, 1, -1][..])).prop_map(address).boxed()
    }

    pub fn port(&self) -> BoxedStrategy<u16> {
        let nudged = |(port, nudge): (u16, i16)| port.wrapping_add_signed(nudge);
        (select(self.ports.clone()), select(&[0, 0, 0, 0, 1, -1][..])).prop_map(nudged).boxed()
    }

    fn address_matches(&self, is_ipv6: bool, is_narrow: bool) -> BoxedStrategy<Vec<String>> {
        let (address, ip, bits) =
            (self.address(is_ipv6), if is_ipv6 { "ip6" } else { "ip" }, if is_ipv6 { 128 } else { 32 });
        let prefix = (address.clone(), 0..=bits).prop_map(|(address, length)| format!("{address}/{length}"));
        let value = match is_narrow {
            true => option::weighted(0.97, address.prop_map(|address| address.to_string()).boxed()),
            false => option::of(operand(prop_oneof![2 => range(address), 1 => prefix].boxed())),
        };
        let write = move |(end, value): (&str, Option<String>)| Some(format!("{ip} {end} {}", value?));
        let both = [value.clone(), value];
        both.prop_map(move |values| ["saddr", "daddr"].into_iter().zip(values).filter_map(write).collect()).boxed()
    }

    /// It jumps only to the inner chains from `first_target` on, so there are no loops. One rule in `end_odds` may end
    /// the chain.
    pub fn rule(&self, first_target: usize, is_narrow: bool, end_odds: usize) -> Text {
        let addresses =
            prop_oneof![2 => self.address_matches(false, is_narrow), 1 => self.address_matches(true, is_narrow)];
        let port = option::of(operand(range(self.port())));
        let transport = (select(&["tcp", "tcp", "udp", "udp", "th"][..]), [port.clone(), port]);
        let protocol = option::weighted(0.2, select(&["!= tcp", "1-17", "!= { udp, gre }"][..]));
        let oddities = ([0.25, 0.08].map(bool::weighted), any::<[Index; 2]>(), [select(ODDITIES), select(ODDITIES)]);
        let clamp = option::weighted(0.05, (any::<Index>(), 500..1400));
        let ending = (0..end_odds, select(ENDINGS), first_target..=INNER_CHAINS);
        let parts = (addresses, transport, protocol, oddities, clamp, ending);
        let rule =
            parts.prop_map(|(mut words, (transport, ports), protocol, (wanted, places, oddities), clamp, ending)| {
                let ports = ["sport", "dport"].into_iter().zip(ports);
                words.extend(ports.filter_map(|(end, value)| Some(format!("{transport} {end} {}", value?))));
                words.extend(protocol.map(|protocol| format!("meta l4proto {protocol}")));
                for ((is_wanted, place), oddity) in wanted.into_iter().zip(places).zip(oddities) {
                    if is_wanted || words.is_empty() {
                        words.insert(place.index(words.len() + 1), oddity.into());
                    }
                }
                if let Some((place, size)) = clamp.filter(|_| transport != "udp") {
                    words.insert(place.index(words.len() + 1), format!("tcp option maxseg size set {size}"));
                }
                words.push(match ending {
                    (1.., ..) => "continue".into(),
                    (_, "jump" | "goto" | "map", INNER_CHAINS) => "counter".into(),
                    (_, "map", target) => {
                        format!("ct state vmap {{ new : jump c{target}, related : continue, invalid : drop }} counter")
                    }
                    (_, verb @ ("jump" | "goto"), target) => format!("{verb} c{target}"),
                    (_, verdict, _) => verdict.into(),
                });
                words.join(" ") + "\n"
            });
        rule.boxed()
    }

    fn table(&self, family: &'static str, hook: &'static str, priority: i32, count: usize) -> Text {
        // Few rules of a long chain end it, or packets would never reach the later ones.
        let rule = |is_narrow| self.rule(0, is_narrow, 1 + count / 12);
        let main = about(count, prop_oneof![49 => rule(count > 1000), 1 => rule(false)]);
        let inner: Vec<_> = (0..INNER_CHAINS).map(|chain| vec(self.rule(chain + 1, false, 1), 0..6)).collect();
        let table = (select(&["accept", "drop"][..]), main, inner).prop_map(move |(policy, main, inner)| {
            let inner =
                inner.iter().enumerate().map(|(chain, rules)| format!("chain c{chain} {{\n{}}}\n", rules.concat()));
            format!(
                "table {family} {hook}_table {{\ncounter shared {{ }}\n\
                 chain main {{ type filter hook {hook} priority {priority}; policy {policy}\n{}}}\n{}}}\n",
                main.concat(),
                inner.collect::<String>()
            )
        });
        table.boxed()
    }

    pub fn ruleset(&self, rules: usize) -> Text {
        let other = |family, hook, priority| option::weighted(0.33, self.table(family, hook, priority, 3));
        let tables =
            (self.table("inet", "forward", 0, rules), other("inet", "prerouting", -300), other("bridge", "forward", 0));
        let flags = "table inet flags {\nchain early { type filter hook prerouting priority raw\ntcp flags & syn == syn counter\n}\n}\n";
        let join = move |((main, raw, bridge), tests_flags): ((String, Option<String>, Option<String>), bool)| {
            main + &raw.unwrap_or_default() + &bridge.unwrap_or_default() + if tests_flags { flags } else { "" }
        };
        (tables, bool::weighted(0.3)).prop_map(join).boxed()
    }

    pub fn flow(&self) -> BoxedStrategy<Flow> {
        let of_version = |is_ipv6| {
            let protocol = select(vec![TCP, TCP, TCP, UDP, UDP, GRE, if is_ipv6 { ICMPV6 } else { ICMP }]);
            let label = select(&[None, Some(0), Some(1)][..]);
            (self.address(is_ipv6), self.address(is_ipv6), [self.port(), self.port()], protocol, label).prop_map(
                |(from, to, ports, protocol, label)| Flow {
                    from,
                    to,
                    ports,
                    protocol,
                    label,
                    cached: VerdictId::default(),
                },
            )
        };
        prop_oneof![2 => of_version(false), 1 => of_version(true)].boxed()
    }

    pub fn packet(&self) -> BoxedStrategy<FlowPacket> {
        let length =
            (0..20usize, 0..20usize).prop_map(|(kind, short)| if kind == 19 { short } else { [24, 64][kind % 2] });
        let unusual = option::weighted(0.25, (select(STATES), bool::ANY, (0..3u8, 0..3u8)));
        (any::<Index>(), [self.port(), self.port()], select(&[2u8, 16][..]), length, 0..60u8, unusual)
            .prop_map(|(flow, ports, flags, length, framing, unusual)| FlowPacket {
                flow,
                ports,
                flags,
                length,
                framing,
                unusual,
            })
            .boxed()
    }
}

#[derive(Clone, Debug)]
pub struct Flow {
    from: IpAddr,
    to: IpAddr,
    ports: [u16; 2],
    protocol: u8,
    label: Option<u16>,
    cached: VerdictId,
}

/// One of some flows, and all of a packet that is not part of that flow's key.
#[derive(Clone, Debug)]
pub struct FlowPacket {
    flow: Index,
    /// For a protocol whose key has none.
    ports: [u16; 2],
    flags: u8,
    length: usize,
    /// The highest few values make a fragment, ARP or a tagged frame.
    framing: u8,
    /// A state, whether it is a reply, and its ports.
    unusual: Option<(CtState, bool, (u8, u8))>,
}

impl FlowPacket {
    /// The packet, and its flow's cached verdict. As TCP, it offers the largest segment size.
    pub fn of<'a>(&self, flows: &'a mut [Flow], time: Nanos) -> (Case, &'a mut VerdictId) {
        let flow = self.flow.get_mut(flows);
        let ports = if matches!(flow.protocol, TCP | UDP) { flow.ports } else { self.ports };
        let rest = [0, 8, 0, 0, 0, 0, 0, 0, 0x60, self.flags, 0, 0, 0, 0, 0, 0, 2, 4, 0xff, 0xff];
        let mut payload = [ports.map(u16::to_be_bytes).as_flattened(), &rest].concat();
        payload.resize(self.length, 0);
        let mut bytes = build::ip(flow.from, flow.to, flow.protocol, &payload);
        match self.framing {
            52..56 => bytes = build::tagged(&bytes, 5),
            56 | 57 => bytes[12..14].copy_from_slice(&[8, 6]),
            58 | 59 if self.length == 64 => bytes = build::fragment(&bytes, 1, 32 * usize::from(self.framing - 58)..48),
            _ => {}
        }
        let (state, is_reply, ports) = self.unusual.unwrap_or((CtState::Established, false, (0, 1)));
        (Case { bytes, state, is_reply, ports, label: flow.label, time }, &mut flow.cached)
    }
}
