//! Warns of rules that cut the hosts on one side of a wire off from their router on the other.
//!
//! A router takes ARP, DHCP and neighbour discovery on its input hook, so rules written for one seldom forward them.
//! Sample packets are run through the compiled rules. Nothing tells which port the router is behind, so a protocol
//! passes if it does with the router behind either.

mod samples;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use flowcache_packet::{CtInfo, Direction, Frame, Keying, Nanos, Packet, SECOND};

use self::samples::{ESSENTIAL, Line, MLD, Message, Network, Protocol, Sender};
use crate::diagnostic::Diagnostic;
use crate::evaluator::{Evaluator, Generation};
use crate::rule::{Field, Layer, Limit, PacketInfo, Step, Test};
use crate::ruleset::{RuleId, Ruleset};

/// Of the interfaces that rules name, so many are tried in pairs.
const MAX_INTERFACES: usize = 8;
/// How many of the VLANs, and of the router's addresses of each kind, that rules name are tried.
const MAX_VALUES: usize = 4;
/// Rate limits fill up between two samples.
const PAUSE: Nanos = 3600 * SECOND;

/// The hosts' port, then the router's.
type Ports = (u8, u8);
/// The lines to put first in base chains, each of which is known by its policy.
type Additions = BTreeSet<(RuleId, &'static str)>;

/// Names for the ports of a ruleset that was compiled without any. A pattern stands for an interface of its own, unless
/// it fits a name.
pub fn ports_for(ruleset: &Ruleset) -> Vec<String> {
    let names = &ruleset.absent_interfaces;
    let fits_another = |name: &String| {
        name.strip_suffix('*').is_some_and(|stem| names.iter().any(|other| other != name && other.starts_with(stem)))
    };
    names.iter().filter(|name| !fits_another(name)).take(MAX_INTERFACES).cloned().collect()
}

/// One for each base chain that needs more lines.
pub fn warnings(ruleset: &Ruleset) -> Vec<Diagnostic> {
    let mut prober = Prober::new(ruleset);
    let mut blocked: Vec<_> = ESSENTIAL.iter().filter_map(|protocol| prober.blocked(protocol)).collect();
    if blocked.iter().any(|(protocol, _)| protocol.name.starts_with("IPv6")) {
        blocked.extend(prober.blocked(&MLD));
    }
    let mut chains = BTreeMap::<RuleId, (Vec<String>, Vec<&str>)>::new();
    for (protocol, (one, other)) in blocked {
        let name = match &ruleset.ports[..] {
            ports @ [_, _, _, ..] => {
                format!("{} (between {} and {})", protocol.name, ports[usize::from(one)], ports[usize::from(other)])
            }
            _ => protocol.name.into(),
        };
        for (chain, line) in prober.fewest_additions(protocol) {
            let (names, lines) = chains.entry(chain).or_default();
            names.extend((names.last() != Some(&name)).then(|| name.clone()));
            lines.push(line);
        }
    }
    let warning = |(chain, (names, lines)): (RuleId, (Vec<String>, Vec<&str>))| {
        let policy = &ruleset.rules[chain.0 as usize];
        let message = format!(
            "on a wire between hosts and their router, chain `{}` of table `{}` drops {}; \
             to let that through, make these the chain's first rules:",
            policy.chain,
            policy.table,
            names.join(", ")
        );
        Diagnostic::new(format!("{}:{}", policy.file, policy.line), message, &lines)
    };
    chains.into_iter().map(warning).collect()
}

struct Prober {
    evaluator: Evaluator,
    now: Nanos,
    pairs: Vec<Ports>,
    vlans: Vec<Option<u16>>,
    networks: Vec<Network>,
}

impl Prober {
    fn new(ruleset: &Ruleset) -> Self {
        let mut copy = ruleset.clone();
        // Samples must not spend the real buckets.
        copy.limits = copy.limits.iter().map(|limit| Limit::new(limit.rate)).collect();
        let ports = ruleset.ports.len().clamp(2, MAX_INTERFACES) as u8;
        let pairs = (0..ports).flat_map(|one| (one + 1..ports).map(move |other| (one, other))).collect();

        let in_link_header =
            |offset, bits| named_values(ruleset, Field::Header { layer: Layer::Link, offset, bits }, |_| true);
        let vlans: Vec<_> = [None].into_iter().chain(in_link_header(116, 12).map(|id| Some(id as u16))).collect();
        let macs = in_link_header(48, 48).map(|mac| std::array::from_fn(|byte| mac.to_be_bytes()[10 + byte]));
        let servers = named_values(ruleset, Field::Address { is_ipv6: false, is_destination: false }, is_about_dhcp);
        let mut networks = vec![Network::UNNAMED];
        networks
            .extend(servers.map(|address| Network { router: Ipv4Addr::from_bits(address as u32), ..Network::UNNAMED }));
        let with_macs =
            macs.flat_map(|router_mac| networks.iter().map(move |&network| Network { router_mac, ..network }));
        networks.extend(with_macs.collect::<Vec<_>>());
        let networks = vlans.iter().flat_map(|&vlan| networks.iter().map(move |&network| Network { vlan, ..network }));
        let networks = networks.collect();
        let mut evaluator = Evaluator::new(Generation::new(copy.into(), None), 1);
        evaluator.take_only_samples();
        Self { evaluator, now: 0, pairs, vlans, networks }
    }

    /// The protocol and two ports, if it cannot pass between them.
    fn blocked(&mut self, protocol: &'static Protocol) -> Option<(&'static Protocol, Ports)> {
        let (pairs, networks, nothing) = (self.pairs.clone(), self.networks.clone(), Additions::new());
        let is_blocked = |&(one, other): &Ports| {
            let mut directions =
                networks.iter().flat_map(|&network| [(network, (one, other)), (network, (other, one))]);
            directions.all(|(network, ports)| {
                protocol.lines.iter().any(|line| self.refusal(line, network, ports, &nothing).is_some())
            })
        };
        pairs.into_iter().find(is_blocked).map(|ports| (protocol, ports))
    }

    /// For the VLAN, or lack of one, that the rules come nearest to serving.
    fn fewest_additions(&mut self, protocol: &Protocol) -> Additions {
        let (vlans, unnamed) = (self.vlans.clone(), Network::UNNAMED);
        let all = vlans.into_iter().map(|vlan| self.additions(protocol, Network { vlan, ..unnamed }));
        all.min_by_key(Additions::len).unwrap_or_default()
    }

    /// What lets the protocol pass between any two ports, either way round.
    fn additions(&mut self, protocol: &Protocol, network: Network) -> Additions {
        let directions: Vec<_> = self.pairs.iter().flat_map(|&(one, other)| [(one, other), (other, one)]).collect();
        let mut additions = Additions::new();
        for line in protocol.lines {
            // A new line can hide a `notrack` from packets that passed before, so all are tried again.
            while let Some(chain) = directions.iter().find_map(|&ports| self.refusal(line, network, ports, &additions))
            {
                additions.insert((chain, line.0));
            }
        }
        additions
    }

    /// A base chain that refuses one of the line's messages.
    fn refusal(&mut self, line: &Line, network: Network, ports: Ports, added: &Additions) -> Option<RuleId> {
        let &(line, messages) = line;
        messages.iter().find_map(|&(sender, message): &(Sender, Message)| {
            let (in_port, out_port) = if sender == Sender::Host { ports } else { (ports.1, ports.0) };
            let bytes = &message.frame(sender, network);
            self.now = self.now.saturating_add(PAUSE);
            let frame = &Frame { in_port, ..Frame::new(bytes, self.now) };
            let packet = &Packet::of(frame, Keying::default());
            let ct = CtInfo::new(message.state(), Direction::Original);
            let info = PacketInfo::new(frame, packet, ct, out_port);
            self.evaluator.refusing_chain(&info, |chain| added.contains(&(chain, line)))
        })
    }
}

/// The first few values that the chosen rules compare a field with.
fn named_values(ruleset: &Ruleset, field: Field, is_chosen: fn(&[Step]) -> bool) -> impl Iterator<Item = u128> {
    let rules = ruleset.chains.iter().flat_map(|chain| chain.rules.iter()).filter(move |steps| is_chosen(steps));
    let steps = rules.flatten().filter(move |step| matches!(step.selectors(), [only] if only.field == field));
    let ranges = steps.flat_map(|step| match (step, step.set()) {
        (&Step::Test(Test::Range { low, high, .. }), _) => vec![(low, high)],
        (_, set) => set.and_then(|set| ruleset.sets[set as usize].few_ranges(256)).unwrap_or_default(),
    });
    let mut seen = BTreeSet::new();
    // A prefix's first address is no host's.
    ranges.map(|(low, high)| high.min(low + 1)).filter(move |&value| seen.insert(value)).take(MAX_VALUES)
}

/// Only such a rule's source addresses are a good guess at the DHCP server's.
fn is_about_dhcp(steps: &[Step]) -> bool {
    steps.iter().any(|step| match *step {
        Step::Test(Test::Range { selector, low, high, .. }) => {
            matches!(selector.field, Field::Port { .. }) && low >= 67 && high <= 68
        }
        _ => false,
    })
}

/// The frames that every wire must pass, in their order, each with whether a host sends it and not the router.
pub fn essential_frames(vlan: Option<u16>) -> impl Iterator<Item = (bool, Vec<u8>)> {
    let messages = ESSENTIAL.iter().flat_map(|protocol| protocol.lines).flat_map(|line| line.1);
    messages.map(move |&(sender, message)| {
        (sender == Sender::Host, message.frame(sender, Network { vlan, ..Network::UNNAMED }))
    })
}
