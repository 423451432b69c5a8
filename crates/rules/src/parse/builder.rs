//! A rule as it is read, and the tests that its matches imply: `tcp dport 22` first asks whether the packet is TCP.

use flowcache_packet::protocol::{ICMP, ICMPV6, IGMP};

use super::keywords::{HEADERS, Needs};
use super::parsed::{Family, Usage};
use crate::diagnostic::{Problem, Result, Span};
use crate::rule::{CtKey, Field, IPV4, IPV6, Layer, Selector, Step, Test, Type, ether_type};

/// Where an Ethernet header ends, and the size of a tag, in bits.
const ETHERNET_BITS: u16 = 112;
const TAG_BITS: u16 = 32;
const MAX_TAGS: u16 = 8;
/// IPv4's "more fragments" flag and fragment offset, as bits of its header.
const FRAGMENT_BITS: std::ops::Range<u32> = 50..64;

/// A rule so far, and what its matches have established about the packet.
#[derive(Default)]
pub struct RuleBuilder {
    pub table: usize,
    pub family: Family,
    pub steps: Vec<Step>,
    pub usage: Usage,
    pub needs_tracking: bool,
    pub reads_fragment_bits: bool,
    pub operators: usize,
    /// Why only Linux can run the statement in hand. It is read to its end all the same, to find its mistakes.
    pub for_linux: Option<Problem>,
    /// The same for the first such statement.
    pub problem: Option<Problem>,
    /// All that a gateway's netdev tables see is IP.
    pub is_routed: bool,
    tags: u16,
    /// An EtherType.
    pub network: Option<u128>,
    /// The transport protocols that it may be. Empty if unknown.
    pub protocols: Vec<u128>,
    /// It has a match on the transport protocol, if only against a named set or one with no header.
    pub tests_protocol: bool,
    /// Only `ct protocol` has told the protocol. nft then tests no more, even of an ICMP error about the connection.
    is_protocol_assumed: bool,
    /// A `ct original saddr` or the like without `ip` or `ip6`, which can be compared, but not looked up.
    pub address_without_version: Option<Span>,
    pub icmp_types: Vec<u128>,
}

impl RuleBuilder {
    pub fn new(table: usize, family: Family) -> Self {
        let network = match family {
            Family::Ip => Some(ether_type::IP),
            Family::Ip6 => Some(ether_type::IP6),
            Family::Arp => Some(ether_type::ARP),
            _ => None,
        };
        Self { table, family, network, ..Self::default() }
    }

    pub fn is_link_family(&self) -> bool {
        matches!(self.family, Family::Bridge | Family::Netdev)
    }

    pub fn knows_protocol(&self) -> bool {
        let has_port = self.usage.fields.iter().any(|field| matches!(field, Field::Port { .. }));
        self.tests_protocol || !self.protocols.is_empty() || has_port
    }

    pub fn leave_to_linux(&mut self, span: Span, what: impl std::fmt::Display) {
        self.for_linux.get_or_insert_with(|| span.unsupported(what));
    }

    /// What `meta protocol` reads.
    pub fn protocol_field(&self) -> Field {
        if self.is_link_family() && !self.is_routed { Field::BridgedType } else { Field::RoutedType }
    }

    /// Adds a test, unless the rule has it already.
    pub fn require(&mut self, field: Field, value: u128) {
        let test = Test::Range { selector: field.into(), low: value, high: value, is_negated: false };
        if !self.steps.iter().any(|step| matches!(step, Step::Test(other) if *other == test)) {
            self.steps.push(Step::Test(test));
        }
    }

    /// The EtherType after the tags that the rule has named.
    fn inner_type(&self) -> Field {
        Field::Header { layer: Layer::Link, offset: ETHERNET_BITS + TAG_BITS * self.tags - 16, bits: 16 }
    }

    pub fn need_network(&mut self, wanted: u128, span: Span) -> Result<()> {
        let is_arp = wanted == ether_type::ARP;
        match self.network.replace(wanted) {
            Some(known) if known != wanted => return Err(conflict(span, Type::EtherProtocol, known, wanted)),
            Some(_) => {}
            None if self.is_link_family() && (is_arp || self.tags > 0) => self.require(self.inner_type(), wanted),
            None if self.is_link_family() => self.require(self.protocol_field(), wanted),
            None if is_arp => return Err(span.error("an inet table never sees ARP; use a bridge table")),
            None => self.require(Field::Family, if wanted == ether_type::IP { IPV4 } else { IPV6 }),
        }
        Ok(())
    }

    pub fn need_protocol(&mut self, wanted: u8, span: Span) -> Result<()> {
        if let Some(&other) = self.protocols.iter().find(|&&other| other != wanted.into()) {
            return Err(conflict(span, Type::Protocol, other, wanted.into()));
        }
        // nft ties ICMP to its IP version only if the rule has said nothing of either.
        if self.protocols.is_empty() && self.network.is_none() && matches!(wanted, ICMP | ICMPV6 | IGMP) {
            let network = if wanted == ICMPV6 { ether_type::IP6 } else { ether_type::IP };
            if self.is_link_family() {
                self.require(self.inner_type(), network);
                self.network = Some(network);
            }
            self.need_network(network, span)?;
        }
        self.protocols = vec![wanted.into()];
        if !self.is_protocol_assumed {
            self.require(Field::Protocol, wanted.into());
        }
        Ok(())
    }

    /// Where a header starts, once the rule has made sure that it is there.
    pub fn need(&mut self, needs: Needs, span: Span) -> Result<(Layer, u16)> {
        match needs {
            Needs::Ethernet => Ok((Layer::Link, 0)),
            Needs::Tag => {
                if self.tags == 0 {
                    if self.network.is_some() && self.family == Family::Netdev {
                        self.leave_to_linux(span, "a VLAN's field after one of the packet inside it");
                    } else if let Some(network) = self.network.filter(|_| self.is_link_family()) {
                        return Err(conflict(span, Type::EtherProtocol, network, ether_type::VLAN));
                    }
                    self.require(self.inner_type(), ether_type::VLAN);
                    self.tags = 1;
                }
                Ok((Layer::Link, ETHERNET_BITS + TAG_BITS * (self.tags - 1)))
            }
            Needs::EtherType(network) => self.need_network(network, span).map(|()| (Layer::Network, 0)),
            Needs::Protocol(protocol) => self.need_protocol(protocol, span).map(|()| (Layer::Transport, 0)),
            Needs::AnyProtocol => Ok((Layer::Transport, 0)),
        }
    }

    /// Notes that a field has one of these values.
    pub fn learn(&mut self, field: Field, of: Type, values: &[u128]) {
        let is_type = field == self.inner_type() || matches!(field, Field::BridgedType | Field::RoutedType);
        let has_header = |value: &u128| HEADERS.iter().any(|(_, needs, _)| *needs == Needs::Protocol(*value as u8));
        match (of, values) {
            (Type::Protocol, _) if field == Field::Ct(CtKey::Protocol) && self.network.is_none() => {}
            (Type::Protocol, _)
                if !matches!(field, Field::Header { layer: Layer::Transport, .. } | Field::Section { .. }) =>
            {
                self.tests_protocol |= field == Field::Protocol;
                self.is_protocol_assumed = field == Field::Ct(CtKey::Protocol);
                self.protocols = values.iter().copied().filter(has_header).collect();
            }
            (Type::IcmpKind | Type::Icmpv6Kind, _) => self.icmp_types = values.into(),
            (Type::Family, [IPV4]) => self.network = Some(ether_type::IP),
            (Type::Family, [IPV6]) => self.network = Some(ether_type::IP6),
            (_, [ether_type::VLAN | ether_type::SERVICE_VLAN]) if field == self.inner_type() => {
                self.tags = MAX_TAGS.min(self.tags + 1);
            }
            (_, &[network @ (ether_type::IP | ether_type::IP6 | ether_type::ARP)]) if is_type => {
                self.network.get_or_insert(network);
            }
            _ => {}
        }
    }
}

/// Whether a selector on an IPv4 packet reads any of the bits that only a fragment has set.
pub fn reads_fragment_bits(selector: Selector) -> bool {
    let Field::Header { layer: Layer::Network, offset, bits } = selector.field else { return false };
    let end = u32::from(offset) + u32::from(bits);
    (offset.into()..end).any(|bit| FRAGMENT_BITS.contains(&bit) && selector.mask >> (end - 1 - bit) & 1 == 1)
}

fn conflict(span: Span, of: Type, known: u128, wanted: u128) -> Problem {
    let name = |value| of.name_of(value).map_or(value.to_string(), String::from);
    span.error(format!("conflicting protocols: this needs {}, but the packet is {}", name(wanted), name(known)))
}
