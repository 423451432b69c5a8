//! The names of fields, each of which may add the tests that it implies.

use flowcache_packet::protocol::UDP;

use super::builder::RuleBuilder;
use super::for_linux::IP;
use super::keywords::{self, CT_KEYS, Fields, HEADERS, META_KEYS, Needs};
use super::lexer::Token;
use super::parsed::{Family, Restricted, Set, push};
use super::parser::Parser;
use crate::diagnostic::{Problem, Result, Span, quote, suggestion};
use crate::rule::section::Section;
use crate::rule::{Action, CtKey, Field, Layer, Meta, Step, Test, Type, ether_type};
use crate::set::Elements;

pub const NEEDS_VERSION: &str = "say which address this is, as in `ct original ip saddr`";
const ETHERNET_MTU: u16 = 1500;

impl Parser<'_> {
    /// Whether a field comes next, and not a value.
    pub(super) fn is_at_field(&self) -> bool {
        let word = self.next();
        HEADERS.iter().any(|(name, ..)| *name == word) && self.after_next().starts_with(char::is_alphabetic)
            || META_KEYS.iter().any(|key| key.0 == word)
            || matches!(word, "meta" | "ct" | "@")
            || keywords::OTHER_KEYWORDS.contains(&word)
    }

    /// `ip` or `ip6` as an EtherType, if either comes next.
    pub(super) fn next_ip_version(&self) -> Option<u128> {
        match self.next() {
            "ip" => Some(ether_type::IP),
            "ip6" => Some(ether_type::IP6),
            _ => None,
        }
    }

    pub(super) fn ip_version(&mut self) -> Option<u128> {
        self.next_ip_version().inspect(|_| _ = self.advance())
    }

    /// A Linux bridge finds no transport header under a second tag, PPPoE or MPLS.
    pub(super) fn need_transport(&mut self, rule: &mut RuleBuilder, span: Span) {
        if rule.protocol_field() == Field::BridgedType && rule.network.is_none() {
            self.require_one_of(rule, Field::BridgedType, &[ether_type::IP, ether_type::IP6], span);
        }
    }

    pub(super) fn require_one_of(&mut self, rule: &mut RuleBuilder, field: Field, values: &[u128], span: Span) {
        let bounds = values.iter().map(|&value| (value, value)).collect();
        let elements = Elements { bounds, entries: vec![(Action::Continue, span); values.len()], catch_all: None };
        let set = push(&mut self.parsed.sets, Set { elements, ..Set::default() });
        rule.steps.push(Step::Test(Test::Member { key: [field.into()].into(), set, is_negated: false }));
    }

    pub(super) fn field(&mut self, rule: &mut RuleBuilder) -> Result<(Field, Type)> {
        let first = self.token;
        if let Some(found) = self.section_field(rule)? {
            return Ok(found);
        } else if let Some(found) = self.field_of_linux(rule)? {
            return Ok(found);
        } else if let Some(&(_, needs, fields)) = HEADERS.iter().find(|(name, ..)| *name == self.next()) {
            return self.header_field(rule, needs, fields);
        }
        rule.needs_tracking |= self.next() == "ct";
        let (field, of) = match self.next() {
            word if META_KEYS.iter().any(|key| key.0 == word) && !keywords::QUALIFIED_META_KEYS.contains(&word) => {
                self.keyed(first, META_KEYS, &[])?
            }
            _ if self.eat("meta") => self.keyed(first, META_KEYS, keywords::OTHER_META_KEYS)?,
            _ if self.eat("ct") => self.ct_key(rule, first)?,
            _ if self.eat_all(&["rt", "mtu"]) => {
                rule.need_family(IP, first.span.to(self.previous))?;
                rule.usage.restricted.push(Restricted::WayOut);
                (Field::RouteMss { assumed_mtu: self.values.context.mtu.unwrap_or(ETHERNET_MTU) }, Type::Integer(16))
            }
            _ if self.eat("fib") => self.fib(rule)?,
            _ if self.eat("@") => self.raw_field(rule, first.span)?,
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
            Field::BridgedType => Ok((rule.protocol_field(), of)),
            // All other frames go to Linux, whatever the rules say.
            Field::Meta(Meta::PacketKind { .. }) if self.values.context.is_from_linux() => {
                Ok((Field::Meta(Meta::Constant(Some(0))), of))
            }
            Field::Meta(Meta::PacketKind { .. }) => {
                Ok((Field::Meta(Meta::PacketKind { is_bridged: rule.family == Family::Bridge }), of))
            }
            _ => Ok((field, of)),
        }
    }

    fn ct_key(&mut self, rule: &mut RuleBuilder, first: Token) -> Result<(Field, Type)> {
        if let Some(field) = self.account_key() {
            return Ok(field);
        }
        let is_reply = self.eat("reply");
        if !is_reply && !self.eat("original") {
            return self.keyed(first, CT_KEYS, keywords::OTHER_CT_KEYS);
        }
        let version = self.ip_version();
        let word = self.word("a key")?;
        let (span, is_destination) = (first.span.to(word.span), matches!(word.text, "daddr" | "proto-dst"));
        let (key, of) = match (word.text, version) {
            ("saddr" | "daddr", _) => {
                let unknown = || span.error(NEEDS_VERSION);
                let network = version.or(rule.network).ok_or_else(unknown)?;
                rule.need_network(network, span)?;
                rule.address_without_version = version.is_none().then_some(span);
                let is_ipv6 = network == ether_type::IP6;
                (CtKey::Address { is_reply, is_ipv6, is_destination }, if is_ipv6 { Type::Ipv6 } else { Type::Ipv4 })
            }
            ("proto-src" | "proto-dst", None) => (CtKey::Port { is_reply, is_destination }, Type::Service),
            ("l3proto", None) => (CtKey::Family, Type::Family),
            ("protocol", None) => (CtKey::Protocol, Type::Protocol),
            _ => {
                let known = ["saddr", "daddr", "proto-src", "proto-dst"].into_iter();
                return Err(unknown_field(first, word, known.chain(["bytes", "packets", "avgpkt", "zone"]), &[]));
            }
        };
        Ok((Field::Ct(key), of))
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
            ("tcp", "flags") => Field::TcpFlags { is_steady: false },
            (_, "sport" | "dport") => Field::Port { is_destination: word.text == "dport" },
            _ => Field::Header { layer, offset: start + offset, bits: of.bits() },
        };
        // The frame's bytes are as they came, whatever NAT has done since.
        if matches!((header.text, word.text), (_, "checksum") | ("icmp" | "icmpv6", "id"))
            && self.values.context.is_gateway()
        {
            rule.leave_to_linux(span, "in a gateway, a field that NAT changes");
        }
        if let Some(&(.., types)) = keywords::ICMP_TYPES.iter().find(|row| (row.0, row.1) == (header.text, word.text)) {
            if let Some(other) = rule.icmp_types.iter().find(|known| !types.contains(known)) {
                return Err(
                    span.error(format!("only messages of types {types:?} have this, but the rule has type {other}"))
                );
            }
            self.require_one_of(rule, Field::Header { layer, offset: 0, bits: 8 }, types, span);
        }
        Ok((field, of))
    }

    /// `@th,16,16`
    fn raw_field(&mut self, rule: &mut RuleBuilder, start: Span) -> Result<(Field, Type)> {
        let layers =
            [("ll", Some(Layer::Link)), ("nh", Some(Layer::Network)), ("th", Some(Layer::Transport)), ("ih", None)];
        let layer = self.choice(&layers)?;
        let offset = self.expect(",").and_then(|()| self.number())?;
        let bits = self.expect(",").and_then(|()| self.number())?;
        let (offset, bits) = self.raw_place(offset, bits, start)?;
        let overlaps = |from: u16, to: u16| offset < to && offset.saturating_add(bits.into()) > from;
        let is_translated = match layer {
            Some(Layer::Transport) if matches!((offset, bits), (0 | 16, 16)) => {
                return Ok((Field::Port { is_destination: offset == 16 }, Type::Integer(16)));
            }
            Some(Layer::Transport) => overlaps(0, 64) || overlaps(128, 144) && rule.protocols != [UDP.into()],
            Some(Layer::Network) => overlaps(80, 320),
            _ => false,
        };
        if is_translated && self.values.context.is_gateway() {
            rule.leave_to_linux(start.to(self.previous), "in a gateway, bytes that NAT may change");
        }
        let in_payload = Field::Section { section: Section::Payload, offset, bits };
        Ok((layer.map_or(in_payload, |layer| Field::Header { layer, offset, bits }), Type::Integer(bits)))
    }

    pub(super) fn raw_place(&self, offset: u64, bits: u64, start: Span) -> Result<(u16, u8)> {
        match (u16::try_from(offset), u8::try_from(bits)) {
            (_, Ok(0)) => Err(start.to(self.previous).error("a raw field cannot be empty")),
            (Ok(offset), Ok(bits)) if offset % 8 + u16::from(bits) <= 128 => Ok((offset, bits)),
            _ => Err(start.to(self.previous).unsupported("a raw field that spans over 16 bytes")),
        }
    }
}

pub(super) fn unknown_field<'n>(
    first: Token,
    word: Token,
    known: impl Iterator<Item = &'n str>,
    others: &[&str],
) -> Problem {
    if others.contains(&word.text) {
        return first.span.to(word.span).unsupported(format!("`{} {}`", first.text, word.text));
    }
    word.span.error(format!("`{}` has no field {}{}", first.text, quote(word.text), suggestion(word.text, known)))
}
