//! Filters that choose packets or flows, in a subset of tcpdump's language.
//!
//! ```text
//! filter  = term {"or" term}
//! term    = factor {["and"] factor}
//! factor  = "not" factor | "(" filter ")" | test
//! ```

use std::iter::Peekable;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::{FromStr, SplitWhitespace};

use flowcache_engine::{Record, Trace};
use flowcache_packet::protocol::{GRE, ICMP, ICMPV6, SCTP, TCP, UDP};
use flowcache_packet::{Frame, Key, Keying, Packet, Part, Verdict};
use ipnet::IpNet;

const MAX_DEPTH: usize = 32;
const TESTS: &str = "[src|dst] host ADDRESS, [src|dst] net PREFIX, [src|dst] port N[-M], vlan N, tunnel N, \
                     frame N[-M], proto N, tcp, udp, sctp, icmp, icmp6, gre, ip, ip6, accepted, dropped or all";

#[derive(Clone, Debug, PartialEq)]
pub enum Filter {
    Any(Vec<Filter>),
    All(Vec<Filter>),
    Not(Box<Filter>),
    /// `Some(true)` looks only at the source, `Some(false)` only at the destination.
    Net(Option<bool>, IpNet),
    Port(Option<bool>, RangeInclusive<u64>),
    Vlan(RangeInclusive<u64>),
    Tunnel(RangeInclusive<u64>),
    Frame(RangeInclusive<u64>),
    Protocol(RangeInclusive<u64>),
    Family {
        is_ipv6: bool,
    },
    Dropped,
}

/// What the tests look at.
struct Facts<'a> {
    /// The key, and whether the source is its second endpoint.
    flow: Option<(&'a Key, bool)>,
    frame: u64,
    is_dropped: bool,
}

impl Filter {
    pub fn matches(&self, trace: &Trace) -> bool {
        let flow = trace.flow.as_ref().map(|(key, flipped)| (key, *flipped));
        self.passes(&Facts { flow, frame: trace.number, is_dropped: trace.outcome.drop_cause().is_some() })
    }

    /// A flow's source is its client, and its verdict is that of its latest packet.
    pub fn chooses_flow(&self, record: &Record) -> bool {
        let is_dropped = matches!(record.verdict, Some(Verdict::Drop | Verdict::Reject));
        self.passes(&Facts { flow: Some((&record.key, record.client_is_second)), frame: 0, is_dropped })
    }

    /// For a frame that has no verdict yet.
    pub fn chooses_frame(&self, frame: &Frame, keying: Keying) -> bool {
        let packet = Packet::of(frame, keying);
        let flow = (packet.part != Part::None).then_some((&packet.key, packet.flipped));
        self.passes(&Facts { flow, frame: frame.number, is_dropped: false })
    }

    /// Itself, and every filter inside it.
    pub fn tests(&self) -> Box<dyn Iterator<Item = &Self> + '_> {
        let parts = match self {
            Self::Any(parts) | Self::All(parts) => &parts[..],
            Self::Not(inner) => std::slice::from_ref(&**inner),
            _ => &[],
        };
        Box::new(std::iter::once(self).chain(parts.iter().flat_map(Self::tests)))
    }

    fn passes(&self, facts: &Facts) -> bool {
        let ends = |source: Option<bool>| {
            let wanted = [true, false].into_iter().filter(move |&end| source.is_none_or(|source| source == end));
            wanted.filter_map(|is_source| facts.flow.map(|(key, flipped)| key.endpoint(flipped == is_source)))
        };
        let key = facts.flow.map(|(key, _)| key);
        match self {
            Self::Any(parts) => parts.iter().any(|part| part.passes(facts)),
            Self::All(parts) => parts.iter().all(|part| part.passes(facts)),
            Self::Not(inner) => !inner.passes(facts),
            Self::Net(source, net) => ends(*source).any(|end| net.contains(&end.address)),
            Self::Port(source, ports) => {
                key.is_some_and(|key| key.has_transport_ports())
                    && ends(*source).any(|end| ports.contains(&end.port.into()))
            }
            Self::Vlan(ids) => key.is_some_and(|key| key.vlans().any(|id| ids.contains(&id.into()))),
            Self::Tunnel(ids) => key.and_then(|key| key.tunnel()?.id).is_some_and(|id| ids.contains(&id.into())),
            Self::Frame(numbers) => numbers.contains(&facts.frame),
            Self::Protocol(numbers) => key.is_some_and(|key| numbers.contains(&key.protocol().into())),
            Self::Family { is_ipv6 } => key.is_some_and(|key| key.is_ipv6() == *is_ipv6),
            Self::Dropped => facts.is_dropped,
        }
    }
}

impl FromStr for Filter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let spaced = text
            .replace('(', " ( ")
            .replace(')', " ) ")
            .replace('!', " not ")
            .replace("&&", " and ")
            .replace("||", " or ");
        let mut parser = Parser { words: spaced.split_whitespace().peekable() };
        let filter = parser.filter(0)?;
        parser.words.next().map_or(Ok(filter), |word| Err(format!("`{word}` has no `(` before it")))
    }
}

struct Parser<'a> {
    words: Peekable<SplitWhitespace<'a>>,
}

impl<'a> Parser<'a> {
    fn eat(&mut self, word: &str) -> bool {
        self.words.next_if_eq(&word).is_some()
    }

    fn word(&mut self, wanted: &str) -> Result<&'a str, String> {
        self.words.next().ok_or_else(|| format!("the filter ends where it needs {wanted}"))
    }

    fn filter(&mut self, depth: usize) -> Result<Filter, String> {
        let mut terms = Vec::new();
        while terms.is_empty() || self.eat("or") {
            let mut factors = vec![self.factor(depth)?];
            while self.eat("and") || self.words.peek().is_some_and(|word| !["or", ")"].contains(word)) {
                factors.push(self.factor(depth)?);
            }
            terms.push(Filter::All(factors));
        }
        Ok(Filter::Any(terms))
    }

    fn factor(&mut self, depth: usize) -> Result<Filter, String> {
        if depth > MAX_DEPTH {
            return Err(format!("the filter nests more than {MAX_DEPTH} deep"));
        }
        let protocol = |number: u8| Filter::Protocol(number.into()..=number.into());
        Ok(match self.word(TESTS)? {
            "not" => Filter::Not(Box::new(self.factor(depth + 1)?)),
            "(" => {
                let inner = self.filter(depth + 1)?;
                self.word("a `)`")?;
                inner
            }
            end @ ("src" | "dst") => {
                let word = self.word("an address, or host, net or port")?;
                self.endpoint(word, Some(end == "src"))?
            }
            "vlan" => Filter::Vlan(self.range(4095)?),
            "tunnel" => Filter::Tunnel(self.range(u32::MAX.into())?),
            "frame" => Filter::Frame(self.range(u64::MAX)?),
            "proto" => Filter::Protocol(self.range(255)?),
            "tcp" => protocol(TCP),
            "udp" => protocol(UDP),
            "sctp" => protocol(SCTP),
            "icmp" => protocol(ICMP),
            "icmp6" | "icmpv6" => protocol(ICMPV6),
            "gre" => protocol(GRE),
            family @ ("ip" | "ip6") => Filter::Family { is_ipv6: family == "ip6" },
            "dropped" => Filter::Dropped,
            "accepted" => Filter::Not(Box::new(Filter::Dropped)),
            "all" => Filter::All(Vec::new()),
            word => self.endpoint(word, None)?,
        })
    }

    fn endpoint(&mut self, word: &'a str, source: Option<bool>) -> Result<Filter, String> {
        if let "port" | "portrange" = word {
            return Ok(Filter::Port(source, self.range(65_535)?));
        }
        let is_named = matches!(word, "host" | "net");
        let word = if is_named { self.word("an address")? } else { word };
        match word.parse().or_else(|_| word.parse::<IpAddr>().map(IpNet::from)) {
            Ok(net) => Ok(Filter::Net(source, net)),
            Err(_) if is_named => Err(format!("`{word}` is not an address or prefix")),
            Err(_) => Err(format!("`{word}` is not a test: write {TESTS}")),
        }
    }

    fn range(&mut self, most: u64) -> Result<RangeInclusive<u64>, String> {
        let word = self.word("a number")?;
        let (low, high) = word.split_once('-').unwrap_or((word, word));
        match (low.parse(), high.parse()) {
            (Ok(low), Ok(high)) if low <= high && high <= most => Ok(low..=high),
            _ => Err(format!("`{word}` is not a number up to {most}, or a range of them")),
        }
    }
}

#[cfg(test)]
mod tests {
    use flowcache_packet::{DropCause, Outcome, build};

    use super::*;

    fn matches(filter: &str) -> bool {
        let packet = build::parse(&build::tagged(&build::udp("10.0.0.9:5353", "10.0.0.1:53", 0), 7));
        let (flow, outcome) = (Some((packet.key, packet.flipped)), Outcome::Drop(DropCause::Rule));
        let trace = Trace {
            routed: None,
            number: 12,
            time: 0,
            in_port: 0,
            wire_len: 60,
            flow,
            tcp_flags: 0,
            outcome,
            explanation: Default::default(),
        };
        filter.parse::<Filter>().unwrap().matches(&trace)
    }

    #[test]
    fn tests_and_their_combinations() {
        for filter in [
            "all",
            "udp port 53",
            "src 10.0.0.9 && dst port 50-60",
            "tcp or vlan 7",
            "!(ip6 or accepted)",
            "frame 10-12",
        ] {
            assert!(matches(filter), "{filter}");
        }
        for filter in
            ["src port 53", "dst host 10.0.0.9", "net 10.1.0.0/16", "udp and not dropped", "tcp and port 1 or port 2"]
        {
            assert!(!matches(filter), "{filter}");
        }
    }

    #[test]
    fn mistakes_are_named() {
        for (filter, cause) in [
            ("", "ends"),
            ("prot 53", "`prot`"),
            ("port 70000", "`70000`"),
            ("(tcp", "`)`"),
            ("tcp)", "no `(`"),
            (&"(".repeat(99), "deep"),
        ] {
            assert!(filter.parse::<Filter>().unwrap_err().contains(cause), "{filter}");
        }
    }
}
