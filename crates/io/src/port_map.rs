//! Which port a replayed frame comes in on, and leaves by. A capture does not say.

use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use flowcache_packet::{Decap, Frame, Keying, Link, Packet, Part};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

/// One `NAME=MATCH,…` of the command line or configuration.
#[derive(Clone, Debug, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct PortSpec {
    name: String,
    matches: Vec<Match>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Match {
    Rest,
    Prefix(IpNet),
    Vlan(u16),
    Mac([u8; 6]),
}

impl Match {
    /// The most specific match wins.
    fn rank(&self) -> u16 {
        match self {
            Self::Rest => 0,
            Self::Prefix(prefix) => 1 + u16::from(prefix.prefix_len()),
            Self::Vlan(_) => 200,
            Self::Mac(_) => 201,
        }
    }
}

impl FromStr for Match {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let octets: Option<Vec<u8>> = text
            .split([':', '-'])
            .map(|octet| u8::from_str_radix(octet, 16).ok().filter(|_| octet.len() == 2))
            .collect();
        let vlan = text.strip_prefix("vlan").map_or(text, |id| id.trim_start_matches([':', ' ', '=']));
        if let "rest" | "*" = text {
            Ok(Self::Rest)
        } else if let Some(mac) = octets.and_then(|octets| octets.try_into().ok()) {
            Ok(Self::Mac(mac))
        } else if let Ok(id @ 1..=4095) = vlan.parse() {
            Ok(Self::Vlan(id))
        } else {
            let prefix = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
            let help = |_| format!("`{text}` is not a prefix (10.0.0.0/8), a MAC address, a VLAN (vlan:10) or `rest`");
            prefix.map(Self::Prefix).map_err(help)
        }
    }
}

impl FromStr for PortSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once('=') {
            Some((name, matches)) if !name.trim().is_empty() => {
                let matches = matches.split(',').map(|text| text.trim().parse()).collect::<Result<_, _>>()?;
                Ok(Self { name: name.trim().into(), matches })
            }
            _ => Err(format!("`{text}` is not a side: write a name and what comes in there, as in lan=10.0.0.0/8")),
        }
    }
}

impl TryFrom<String> for PortSpec {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// A frame that no port claims comes in on one more, which has no name.
#[derive(Clone, Debug, Default)]
pub struct PortMap {
    names: Vec<String>,
    /// Most specific first.
    matches: Vec<(Match, u8)>,
    decap: Decap,
}

impl PortMap {
    /// With the port that has no name, as many as a gateway has interfaces.
    const MOST: usize = 254;

    pub fn new(ports: &[PortSpec]) -> Result<Self, String> {
        let (mut names, mut matches) = (Vec::new(), Vec::<(Match, u8)>::new());
        for port in ports {
            if !names.contains(&port.name) {
                names.push(port.name.clone());
            }
            let index = names.iter().take_while(|name| **name != port.name).count();
            if index == Self::MOST {
                return Err(format!("a replay has at most {} sides", Self::MOST));
            }
            for &claim in &port.matches {
                let rival = matches.iter().find(|(taken, by)| *taken == claim && usize::from(*by) != index);
                if let Some(other) = rival.map(|&(_, by)| &names[usize::from(by)]) {
                    return Err(format!("the sides {other} and {} claim the same packets", port.name));
                }
                matches.push((claim, index as u8));
            }
        }
        matches.sort_by_key(|(claim, _)| std::cmp::Reverse(claim.rank()));
        Ok(Self { names, matches, decap: Decap::default() })
    }

    /// Goes by the packets inside these tunnels.
    pub fn inside(self, decap: Decap) -> Self {
        Self { decap, ..self }
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    pub fn unnamed(&self) -> u8 {
        self.names.len() as u8
    }

    /// A port that [`out_port`](Self::out_port) can never give, because only VLANs define it.
    pub fn entry_only(&self) -> Option<String> {
        let has_exit = |port| self.matches.iter().any(|&(claim, by)| by == port && !matches!(claim, Match::Vlan(_)));
        let port = (0..self.unnamed()).find(|&port| self.names.len() > 2 && !has_exit(port))?;
        Some(self.names[usize::from(port)].clone())
    }

    /// The routes that the sides stand for. With one side named, the rest lies beyond the other port.
    pub fn prefixes(&self) -> Vec<(IpNet, u8)> {
        let everything = [Ipv4Net::default().into(), Ipv6Net::default().into()];
        let implied = (self.names.len() == 1).then_some((Match::Rest, self.unnamed()));
        let prefixes = |(claim, port)| match claim {
            Match::Rest => everything.map(|prefix| (prefix, port)).into(),
            Match::Prefix(prefix) => vec![(prefix.trunc(), port)],
            Match::Vlan(_) | Match::Mac(_) => Vec::new(),
        };
        self.matches.iter().copied().chain(implied).flat_map(prefixes).collect()
    }

    pub fn in_port(&self, frame: &Frame) -> u8 {
        self.claim(frame, true)
    }

    /// Two ports are the ends of a wire. Among more, a frame leaves by its destination's.
    pub fn out_port(&self, frame: &Frame) -> u8 {
        if self.names.len() <= 2 && frame.in_port < 2 { frame.in_port ^ 1 } else { self.claim(frame, false) }
    }

    fn claim(&self, frame: &Frame, by_source: bool) -> u8 {
        let packet = Packet::of(frame, Keying { decap: self.decap, ..Keying::default() });
        let ethernet = if let (Link::Ethernet, bytes) = packet.link_bytes(frame) { bytes } else { &[] };
        let mac = ethernet.get(if by_source { 6..12 } else { 0..6 });
        let (vlan, payload) = match ethernet.get(12..).unwrap_or_default() {
            [0x81, 0, high, low, rest @ ..] | [0x88, 0xa8, high, low, rest @ ..] => {
                (Some(u16::from_be_bytes([high & 0x0f, *low])), rest)
            }
            rest => (packet.key.vlans().next(), rest),
        };
        let address = match packet.part {
            Part::None => arp_address(payload, by_source),
            _ => Some(packet.key.endpoint(packet.flipped == by_source).address),
        };
        let holds = |claim: &Match| match claim {
            Match::Rest => true,
            Match::Prefix(prefix) => address.is_some_and(|address| prefix.contains(&address)),
            // A tag says where a frame came from, not where it is going.
            Match::Vlan(id) => by_source && vlan == Some(*id),
            Match::Mac(wanted) => mac == Some(wanted),
        };
        self.matches.iter().find(|(claim, _)| holds(claim)).map_or(self.unnamed(), |&(_, port)| port)
    }
}

/// `payload` starts at the EtherType.
fn arp_address(payload: &[u8], of_sender: bool) -> Option<IpAddr> {
    let arp = payload.strip_prefix(&[8, 6, 0, 1, 8, 0, 6, 4])?;
    Some(Ipv4Addr::from(*arp.get(if of_sender { 8 } else { 18 }..)?.first_chunk::<4>()?).into())
}

#[cfg(test)]
mod tests {
    use flowcache_packet::build;

    use super::*;

    fn ports(texts: &[&str]) -> Result<PortMap, String> {
        PortMap::new(&texts.iter().map(|text| text.parse()).collect::<Result<Vec<_>, _>>()?)
    }

    fn ways(ports: &PortMap, bytes: &[u8]) -> (u8, u8) {
        let frame = build::frame(bytes, 0);
        let port = ports.in_port(&frame);
        (port, ports.out_port(&Frame { in_port: port, ..frame }))
    }

    #[test]
    fn the_most_specific_match_wins_in_any_order() {
        let three = ports(&["wan=rest", "lan=10.0.0.0/8,fd00::/8", "dmz=10.9.0.0/16", "dmz=vlan:7"]).unwrap();
        assert_eq!(ways(&three, &build::udp("10.1.0.1:1", "10.9.0.1:2", 0)), (1, 2));
        assert_eq!(ways(&three, &build::udp("[2001:db8::1]:1", "[fd00::1]:2", 0)), (0, 1));
        assert_eq!(ways(&three, &build::tagged(&build::udp("10.1.0.1:1", "192.0.2.1:2", 0), 7)), (2, 0));
    }

    #[test]
    fn two_ports_are_a_wire_and_strangers_have_no_name() {
        let two = ports(&["lan=10.0.0.0/8", "wan=192.0.2.0/24"]).unwrap();
        assert_eq!(ways(&two, &build::udp("10.0.0.1:1", "10.0.0.2:2", 0)), (0, 1));
        assert_eq!(ways(&two, &build::udp("198.51.100.1:1", "10.0.0.2:2", 0)), (2, 0));
        let by_mac = ports(&["lan=10.0.0.0/8", "wan=02:00:00:00:00:01"]).unwrap();
        assert_eq!(ways(&by_mac, &build::udp("10.0.0.1:1", "10.0.0.2:2", 0)), (1, 0));
    }

    #[test]
    fn mistakes_are_refused() {
        for texts in [&["lan"][..], &["=10.0.0.0/8"], &["lan=10.0.0/8"], &["lan=vlan:5000"], &["a=rest", "b=rest"]] {
            assert!(ports(texts).is_err(), "{texts:?}");
        }
    }
}
