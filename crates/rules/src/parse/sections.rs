//! The names of TCP options, IPv4 options and IPv6 extension headers, and of their fields.

use super::builder::RuleBuilder;
use super::fields::unknown_field;
use super::keywords::{
    EXTENSION_START, EXTENSIONS, Fields, IP_OPTION_START, IP_OPTIONS, TCP_OPTION_START, TCP_OPTIONS,
};
use super::parser::Parser;
use crate::diagnostic::Result;
use crate::rule::section::Section;
use crate::rule::{Field, Type, ether_type};

/// The most addresses that a routing header holds.
const MAX_SEGMENTS: u64 = 127;
const MAX_OPTION_BITS: u16 = 320;

impl Parser<'_> {
    /// `None` if something else comes next.
    pub(super) fn section_field(&mut self, rule: &mut RuleBuilder) -> Result<Option<(Field, Type)>> {
        let first = self.token;
        let (section, found) = if self.eat_all(&["tcp", "option"]) {
            if self.eat("@") {
                return self.raw_option().map(Some);
            }
            let (kind, fields) = self.tcp_option()?;
            if self.next() == "kind" {
                return Err(self.token.span.cannot_run(format!(
                    "nft no longer has `kind`: write `tcp option {kind} exists`, or `tcp option @{kind},0,8` for its byte"
                )));
            }
            (Section::TcpOption(kind), self.field_among(if kind > 1 { TCP_OPTION_START } else { &[] }, fields))
        } else if self.eat_all(&["ip", "option"]) {
            rule.need_network(ether_type::IP, first.span.to(self.previous))?;
            let (kind, fields) = self.row(IP_OPTIONS)?;
            (Section::IpOption(kind), self.field_among(IP_OPTION_START, fields))
        } else if self.eat("exthdr") {
            (Section::Extension(self.row(EXTENSIONS)?.0), None)
        } else if self.is_at_extension() {
            let (kind, fields) = self.row(EXTENSIONS)?;
            let Some((mut offset, of)) = self.field_among(EXTENSION_START, fields) else {
                let known = EXTENSION_START.iter().chain(fields).map(|(name, ..)| *name);
                return Err(unknown_field(first, self.word("a field of the header")?, known, &[]));
            };
            if of == Type::Ipv6 {
                offset += 128 * self.address_index()?;
            }
            (Section::Extension(kind), Some((offset, of)))
        } else {
            return Ok(None);
        };
        if matches!(section, Section::Extension(_)) {
            rule.need_network(ether_type::IP6, first.span.to(self.previous))?;
        }
        let (offset, bits, of) = found.map_or((0, 0, Type::Boolean), |(offset, of)| (offset, of.bits(), of));
        Ok(Some((Field::Section { section, offset, bits }, of)))
    }

    /// `rt` also starts what is asked of a route.
    fn is_at_extension(&self) -> bool {
        match self.next() {
            "rt" => !matches!(self.after_next(), "mtu" | "classid" | "nexthop" | "ip" | "ip6" | "ipsec"),
            word => EXTENSIONS.iter().any(|(name, ..)| *name == word),
        }
    }

    /// By name or by number.
    pub(super) fn tcp_option(&mut self) -> Result<(u8, Fields)> {
        match self.next().starts_with(|letter: char| letter.is_ascii_digit()) {
            true => Ok((self.value(Type::Integer(8))? as u8, &[])),
            false => self.row(TCP_OPTIONS),
        }
    }

    fn row(&mut self, table: &[(&'static str, u8, Fields)]) -> Result<(u8, Fields)> {
        self.choice(&table.iter().map(|&(name, kind, fields)| (name, (kind, fields))).collect::<Vec<_>>())
    }

    fn field_among(&mut self, common: Fields, own: Fields) -> Option<(u16, Type)> {
        own.iter().chain(common).find(|(name, ..)| self.eat(name)).map(|&(_, offset, of)| (offset, of))
    }

    /// `[1]` is the first.
    fn address_index(&mut self) -> Result<u16> {
        let number = self.expect("[").and_then(|()| self.number())?;
        if !(1..=MAX_SEGMENTS).contains(&number) {
            return Err(self.previous.error(format!("addresses are numbered from 1 to {MAX_SEGMENTS}")));
        }
        self.expect("]").map(|()| number as u16 - 1)
    }

    /// The rest of `tcp option @KIND,OFFSET,BITS`.
    fn raw_option(&mut self) -> Result<(Field, Type)> {
        let (start, (kind, _)) = (self.previous, self.tcp_option()?);
        let offset = self.expect(",").and_then(|()| self.number())?;
        let bits = self.expect(",").and_then(|()| self.number())?;
        let (offset, bits) = self.raw_place(offset, bits, start)?;
        if offset > MAX_OPTION_BITS {
            return Err(start.to(self.previous).error(format!("TCP's options have at most {MAX_OPTION_BITS} bits")));
        }
        Ok((Field::Section { section: Section::TcpOption(kind), offset, bits }, Type::Integer(bits)))
    }
}
