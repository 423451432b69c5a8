//! Matches, and the tests that they imply: `tcp dport 22` first asks whether the packet is TCP.

use flowcache_packet::protocol::{ICMP, ICMPV6};

use super::keywords::{self, CT_KEYS, Fields, HEADERS, META_KEYS, Needs};
use super::lexer::Token;
use super::parsed::{Family, Object, Set, push};
use super::parser::Parser;
use super::term::{Form, Term};
use crate::diagnostic::{Problem, Result, Span, quote, suggestion};
use crate::rule::{Action, Field, IPV4, IPV6, Layer, Selector, SetKey, Step, Test, Type, all_ones, ether_type};
use crate::set::{Elements, MAX_KEY};

/// Where an Ethernet header ends, and the size of a tag, in bits.
const ETHERNET_BITS: u16 = 112;
const TAG_BITS: u16 = 32;
const MAX_TAGS: u16 = 8;
/// IPv4's "more fragments" flag and fragment offset, as bits of its header.
const FRAGMENT_BITS: std::ops::Range<u32> = 50..64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operator {
    Implicit,
    Equal,
    Unequal,
    /// `!`: none of the flags.
    NoneOf,
    Below,
    AtMost,
    Above,
    AtLeast,
}

/// A rule so far, and what its matches have established about the packet.
#[derive(Default)]
pub struct RuleBuilder {
    pub table: usize,
    pub family: Family,
    pub steps: Vec<Step>,
    pub needs_tracking: bool,
    pub reads_fragment_bits: bool,
    tags: u16,
    /// An EtherType.
    network: Option<u128>,
    /// The transport protocols that it may be. Empty if unknown.
    protocols: Vec<u128>,
    icmp_types: Vec<u128>,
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

    fn is_link_family(&self) -> bool {
        matches!(self.family, Family::Bridge | Family::Netdev)
    }

    /// Adds a test, unless the rule has it already.
    fn require(&mut self, field: Field, value: u128) {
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
            None if self.is_link_family() => self.require(Field::BridgedType, wanted),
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
        if self.protocols.is_empty() && self.network.is_none() && matches!(wanted, ICMP | ICMPV6) {
            let network = if wanted == ICMP { ether_type::IP } else { ether_type::IP6 };
            if self.is_link_family() {
                self.require(self.inner_type(), network);
                self.network = Some(network);
            }
            self.need_network(network, span)?;
        }
        self.protocols = vec![wanted.into()];
        self.require(Field::Protocol, wanted.into());
        Ok(())
    }

    /// Where a header starts, once the rule has made sure that it is there.
    fn need(&mut self, needs: Needs, span: Span) -> Result<(Layer, u16)> {
        match needs {
            Needs::Ethernet => Ok((Layer::Link, 0)),
            Needs::Tag => {
                if self.tags == 0 {
                    if let Some(network) = self.network.filter(|_| self.is_link_family()) {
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
    fn learn(&mut self, field: Field, of: Type, values: &[u128]) {
        let is_type = field == self.inner_type() || matches!(field, Field::BridgedType | Field::RoutedType);
        let has_header = |value: &u128| HEADERS.iter().any(|(_, needs, _)| *needs == Needs::Protocol(*value as u8));
        match (of, values) {
            (Type::Protocol, _) if !matches!(field, Field::Header { layer: Layer::Transport, .. }) => {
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
fn reads_fragment_bits(selector: Selector) -> bool {
    let Field::Header { layer: Layer::Network, offset, bits } = selector.field else { return false };
    let end = u32::from(offset) + u32::from(bits);
    (offset.into()..end).any(|bit| FRAGMENT_BITS.contains(&bit) && selector.mask >> (end - 1 - bit) & 1 == 1)
}

fn conflict(span: Span, of: Type, known: u128, wanted: u128) -> Problem {
    let name = |value| of.name_of(value).unwrap_or("?");
    span.error(format!("conflicting protocols: this needs {}, but the packet is {}", name(wanted), name(known)))
}

impl<'a> Parser<'a> {
    /// A match, or a verdict map.
    pub(super) fn match_statement(&mut self, rule: &mut RuleBuilder) -> Result<()> {
        let start = self.token.span;
        let (key, types) = self.key(rule)?;
        match self.next() {
            "set" => return Err(start.to(self.token.span).unsupported("changing a packet or its connection")),
            "map" => return Err(start.to(self.token.span).unsupported("a map to anything but verdicts")),
            _ => {}
        }
        if self.eat("vmap") {
            let term = self.primary()?;
            let set = self.set_for(rule.table, types, true, &term)?;
            rule.steps.push(Step::Map { key, set });
            return Ok(());
        }
        let operator = self.operator();
        let is_list = matches!(types[..], [of] if of.is_flags() || of == Type::Label) && self.after_next() != "-";
        let term = if is_list { self.flags()? } else { self.term()? };
        if self.next() == "," {
            return Err(self.token.span.error("a list of these values goes in braces: { a, b }"));
        }
        let test = match (&term.form, &types[..]) {
            (Form::Set(_) | Form::Named(_), _) => self.membership(rule, key, types, operator, &term)?,
            (_, &[of]) => self.comparison(rule, key[0], of, operator, &term)?,
            _ => return Err(term.span.error("a concatenation is matched against a set: put this in braces")),
        };
        rule.steps.push(Step::Test(test));
        Ok(())
    }

    fn operator(&mut self) -> Operator {
        let operator = match self.next() {
            "==" | "eq" => Operator::Equal,
            "!=" | "ne" => Operator::Unequal,
            "!" | "not" => Operator::NoneOf,
            "<" | "lt" => Operator::Below,
            "<=" | "le" => Operator::AtMost,
            ">" | "gt" => Operator::Above,
            ">=" | "ge" => Operator::AtLeast,
            _ => return Operator::Implicit,
        };
        self.advance();
        operator
    }

    fn set_for(&mut self, table: usize, key: Vec<Type>, is_map: bool, term: &Term<'a>) -> Result<u32> {
        match term.form {
            Form::Named(text) => {
                let name = Token { text, span: term.span, ..self.token };
                Ok(self.refer(table, Object::Set, name, Some((key, is_map))))
            }
            _ => self.anonymous_set(table, key, is_map, term),
        }
    }

    fn membership(
        &mut self,
        rule: &mut RuleBuilder,
        key: SetKey,
        types: Vec<Type>,
        operator: Operator,
        term: &Term<'a>,
    ) -> Result<Test> {
        if !matches!(operator, Operator::Implicit | Operator::Equal | Operator::Unequal) {
            return Err(term.span.error("several values can be compared only with == or !="));
        }
        let (is_negated, of) = (operator == Operator::Unequal, types[0]);
        let set = self.set_for(rule.table, types, false, term)?;
        let written = &self.parsed.sets[set as usize];
        if key.len() == 1 && key[0].mask == u128::MAX && !is_negated && written.table.is_none() {
            let bounds = &written.elements.bounds;
            if bounds.iter().all(|(low, high)| low == high) && written.elements.catch_all.is_none() {
                rule.learn(key[0].field, of, &bounds.iter().map(|&(value, _)| value).collect::<Vec<_>>());
            }
        }
        Ok(Test::Member { key, set, is_negated })
    }

    fn comparison(
        &mut self,
        rule: &mut RuleBuilder,
        mut selector: Selector,
        of: Type,
        operator: Operator,
        term: &Term<'a>,
    ) -> Result<Test> {
        let mut ranges = Vec::new();
        self.values.ranges(term, of, &mut ranges)?;
        let [(low, high)] = ranges[..] else {
            return self.membership(rule, [selector].into(), vec![of], operator, term);
        };
        if of.is_flags() && self.eat("/") {
            let mask = self.flags()?;
            selector.mask &= self.values.single(&mask, of)?;
        }
        let is_whole = selector.mask == u128::MAX;
        let is_single = of.is_numeric() && !matches!(term.form, Form::Prefix(_) | Form::Range(_));
        let is_flags = is_single && of.is_flags();
        let (mask, low, high, is_negated) = match operator {
            Operator::Implicit if is_flags && is_whole => (low, 0, 0, true),
            Operator::NoneOf if is_flags => (low, 0, 0, false),
            Operator::Implicit | Operator::Equal => {
                if is_single && is_whole {
                    rule.learn(selector.field, of, &[low]);
                }
                (u128::MAX, low, high, false)
            }
            Operator::Unequal => (u128::MAX, low, high, true),
            Operator::AtMost | Operator::Above if is_single => (u128::MAX, 0, low, operator == Operator::Above),
            Operator::AtLeast | Operator::Below if is_single => {
                (u128::MAX, low, all_ones(of.bits()), operator == Operator::Below)
            }
            Operator::NoneOf => return Err(term.span.error("`!` goes with flags; other values are negated with `!=`")),
            _ => return Err(term.span.error("this can be compared only with == or !=")),
        };
        selector.mask &= mask;
        Ok(Test::Range { selector, low, high, is_negated })
    }

    /// One field, or several joined by dots.
    pub(super) fn key(&mut self, rule: &mut RuleBuilder) -> Result<(SetKey, Vec<Type>)> {
        let (mut key, mut types) = (Vec::new(), Vec::new());
        while key.is_empty() || self.eat(".") {
            if key.len() == MAX_KEY {
                return Err(self.token.span.unsupported(format!("a key of over {MAX_KEY} fields")));
            }
            let (selector, of) = self.selector(rule)?;
            // A raw field may be of either IP version, unless the rule has said which.
            rule.reads_fragment_bits |=
                rule.network.is_none_or(|network| network == ether_type::IP) && reads_fragment_bits(selector);
            key.push(selector);
            types.push(of);
        }
        Ok((key.into(), types))
    }

    fn selector(&mut self, rule: &mut RuleBuilder) -> Result<(Selector, Type)> {
        let start = self.token.span;
        let (mut selector, of) = if self.eat("(") {
            let inner = self.nested(|parser| parser.selector(rule))?;
            self.expect(")").map(|()| inner)?
        } else {
            self.field(rule).map(|(field, of)| (field.into(), of))?
        };
        if let Field::Protocol | Field::Port { .. } | Field::Header { layer: Layer::Transport, .. } = selector.field {
            self.need_transport(rule, start);
        }
        while self.eat("&") || self.eat("and") {
            if !of.is_numeric() {
                return Err(self.previous.unsupported(format!("a mask on type {}", of.name())));
            }
            selector.mask &= self.value(of)? & all_ones(of.bits());
        }
        match self.next() {
            "|" | "or" | "^" | "xor" | "<<" | "lshift" | ">>" | "rshift" => {
                Err(self.token.span.unsupported("any operator but `&` on a field"))
            }
            _ => Ok((selector, of)),
        }
    }

    /// A Linux bridge finds no transport header under a second tag, PPPoE or MPLS.
    pub(super) fn need_transport(&mut self, rule: &mut RuleBuilder, span: Span) {
        if rule.is_link_family() && rule.network.is_none() {
            self.require_one_of(rule, Field::BridgedType, &[ether_type::IP, ether_type::IP6], span);
        }
    }

    fn require_one_of(&mut self, rule: &mut RuleBuilder, field: Field, values: &[u128], span: Span) {
        let bounds = values.iter().map(|&value| (value, value)).collect();
        let elements = Elements { bounds, entries: vec![(Action::Continue, span); values.len()], catch_all: None };
        let set = push(&mut self.parsed.sets, Set { elements, ..Set::default() });
        rule.steps.push(Step::Test(Test::Member { key: [field.into()].into(), set, is_negated: false }));
    }

    fn field(&mut self, rule: &mut RuleBuilder) -> Result<(Field, Type)> {
        let first = self.token;
        if let Some(&(_, needs, fields)) = HEADERS.iter().find(|(name, ..)| *name == self.next()) {
            return self.header_field(rule, needs, fields);
        }
        rule.needs_tracking |= matches!(self.next(), "ct" | "snat" | "dnat" | "masquerade" | "redirect");
        let (field, of) = match self.next() {
            word if META_KEYS.iter().any(|key| key.0 == word) && !keywords::QUALIFIED_META_KEYS.contains(&word) => {
                self.keyed(first, META_KEYS, &[])?
            }
            _ if self.eat("meta") => self.keyed(first, META_KEYS, keywords::OTHER_META_KEYS)?,
            _ if self.eat("ct") => self.keyed(first, CT_KEYS, keywords::OTHER_CT_KEYS)?,
            _ if self.eat("@") => self.raw_field(first.span)?,
            "snat" | "dnat" | "masquerade" | "redirect" => return Err(first.span.unsupported("NAT")),
            word if keywords::OTHER_KEYWORDS.contains(&word) => return Err(first.span.unsupported(quote(word))),
            word => {
                let mut problem = self.expected("a match or a statement");
                let known = HEADERS.iter().map(|(name, ..)| *name).chain(keywords::STATEMENTS);
                problem.message += &suggestion(word, known.chain(["iifname", "oifname", "meta"]));
                return Err(problem);
            }
        };
        match field {
            Field::Family if rule.family != Family::Inet => {
                Err(first.span.to(self.previous).error("`meta nfproto` is only for inet tables"))
            }
            Field::BridgedType if !rule.is_link_family() => Ok((Field::RoutedType, of)),
            _ => Ok((field, of)),
        }
    }

    fn keyed(&mut self, first: Token, keys: &[(&str, Field, Type)], others: &[&str]) -> Result<(Field, Type)> {
        let key = self.word("a key")?;
        let found = keys.iter().find(|(name, ..)| *name == key.text).map(|&(_, field, of)| (field, of));
        found.ok_or_else(|| unknown_field(first, key, keys.iter().map(|(name, ..)| *name), others))
    }

    fn header_field(&mut self, rule: &mut RuleBuilder, needs: Needs, fields: Fields) -> Result<(Field, Type)> {
        let header = self.advance();
        let word = self.word("a field of the header")?;
        let mut name = word.text.to_owned();
        if header.text == "arp" && matches!(word.text, "saddr" | "daddr") {
            name = format!("{name} {}", self.word("`ip` or `ether`")?.text);
        }
        let Some(&(_, offset, of)) = fields.iter().find(|(other, ..)| *other == name) else {
            return Err(unknown_field(header, word, fields.iter().map(|(name, ..)| *name), keywords::OTHER_FIELDS));
        };
        let span = header.span.to(self.previous);
        let (layer, start) = rule.need(needs, span)?;
        let field = match (header.text, word.text) {
            ("ip" | "ip6", "saddr" | "daddr") => {
                Field::Address { is_ipv6: of == Type::Ipv6, is_destination: word.text == "daddr" }
            }
            ("ip", "protocol") => Field::Protocol,
            (_, "sport" | "dport") => Field::Port { is_destination: word.text == "dport" },
            _ => Field::Header { layer, offset: start + offset, bits: of.bits() },
        };
        if let ("icmp" | "icmpv6", "id" | "sequence") = (header.text, word.text) {
            // As in nft, only echoes have these fields.
            let echoes = if header.text == "icmp" { &[0, 8] } else { &[128, 129] };
            if let Some(other) = rule.icmp_types.iter().find(|known| !echoes.contains(known)) {
                return Err(span.error(format!("this needs an echo request or reply, but the rule has type {other}")));
            }
            self.require_one_of(rule, Field::Header { layer, offset: 0, bits: 8 }, echoes, span);
        }
        Ok((field, of))
    }

    /// `@th,16,16`
    fn raw_field(&mut self, start: Span) -> Result<(Field, Type)> {
        if self.next() == "ih" {
            return Err(start.to(self.token.span).unsupported("`@ih`"));
        }
        let layer = self.choice(&[("ll", Layer::Link), ("nh", Layer::Network), ("th", Layer::Transport)])?;
        let offset = self.expect(",").and_then(|()| self.number())?;
        let bits = self.expect(",").and_then(|()| self.number())?;
        match (u16::try_from(offset), u8::try_from(bits)) {
            (Ok(offset), Ok(bits @ 1..)) if offset % 8 + u16::from(bits) <= 128 => {
                Ok((Field::Header { layer, offset, bits }, Type::Integer(bits)))
            }
            _ => Err(start.to(self.previous).unsupported("a raw field that is empty or spans over 16 bytes")),
        }
    }
}

fn unknown_field<'n>(first: Token, word: Token, known: impl Iterator<Item = &'n str>, others: &[&str]) -> Problem {
    if others.contains(&word.text) {
        return first.span.to(word.span).unsupported(format!("`{} {}`", first.text, word.text));
    }
    word.span.error(format!("`{}` has no field {}{}", first.text, quote(word.text), suggestion(word.text, known)))
}
