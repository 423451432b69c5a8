//! `snat`, `dnat`, `masquerade` and `redirect`.

use super::builder::RuleBuilder;
use super::parsed::{Family, Restricted};
use super::parser::Parser;
use crate::diagnostic::Result;
use crate::rule::{Expression, Nat, NatKind, Pool, Translation, Type, ether_type};

const FLAGS: [&str; 3] = ["random", "fully-random", "persistent"];
const NO_PROTOCOL: &str = "a port can be translated only after a match on the transport protocol";

impl Parser<'_> {
    pub(super) fn translation(&mut self, rule: &mut RuleBuilder) -> Result<Translation> {
        let word = self.advance();
        let (kind, restricted) = match word.text {
            "snat" => (NatKind::Snat, Restricted::Snat),
            "dnat" => (NatKind::Dnat, Restricted::Dnat),
            "masquerade" => (NatKind::Masquerade, Restricted::Masquerade),
            _ => (NatKind::Redirect, Restricted::Dnat),
        };
        rule.needs_tracking = true;
        if !matches!(rule.family, Family::Ip | Family::Ip6 | Family::Inet) {
            return Err(word.span.error("NAT is for ip, ip6 and inet tables"));
        }
        rule.usage.restricted.push(restricted);
        if !self.values.context.is_gateway() {
            return Err(word.span.needs_gateway("NAT"));
        }
        let nat = Nat { kind, addresses: None, ports: None, is_random: false, is_persistent: false, is_prefix: false };
        let mut to = Translation { nat, addresses: None, ports: None };
        let has_ports = match kind {
            NatKind::Snat | NatKind::Dnat => self.nat_addresses(rule, &mut to)?,
            _ => self.eat("to") && (self.eat(":") || kind == NatKind::Redirect || self.expect(":").map(|()| true)?),
        };
        if has_ports {
            to.ports = Some(self.pool(rule, Type::Service, None)?);
            if !rule.knows_protocol() {
                return Err(self.previous.error(NO_PROTOCOL));
            }
        }
        while FLAGS.contains(&self.next()) {
            let flags = self.some_of(&FLAGS)?;
            to.nat.is_random |= flags.iter().any(|flag| flag.ends_with("random"));
            to.nat.is_persistent |= flags.contains(&"persistent");
        }
        Ok(to)
    }

    /// Says whether ports follow.
    fn nat_addresses(&mut self, rule: &mut RuleBuilder, to: &mut Translation) -> Result<bool> {
        let start = self.previous;
        if matches!(self.after_next(), "to" | "prefix" | "interval" | "addr")
            && let Some(network) = self.ip_version()
        {
            rule.need_network(network, start.to(self.previous))?;
        }
        to.nat.is_prefix = self.eat("prefix");
        let maps_ports = !self.eat("interval") && self.eat_all(&["addr", ".", "port"]);
        self.eat("to");
        if self.next() != ":" {
            // A map's key may be what tells the version.
            let of = match rule.network.or(self.next_ip_version()) {
                Some(ether_type::IP) => Type::Ipv4,
                Some(_) => Type::Ipv6,
                None => return Err(start.error("in an inet table, say which addresses these are, as in `dnat ip to`")),
            };
            to.addresses = Some(self.pool(rule, of, Some(Type::Service))?);
        }
        if maps_ports && !rule.knows_protocol() {
            return Err(start.to(self.previous).error(NO_PROTOCOL));
        }
        Ok(self.eat(":") || maps_ports && self.eat("."))
    }

    pub(super) fn pool(&mut self, rule: &mut RuleBuilder, of: Type, more: Option<Type>) -> Result<Pool> {
        if self.is_at_field() || self.next() == "(" {
            return Ok(match self.source(rule, of, more)? {
                Expression::Lookup { key, set } => Pool::Map { key, set },
                expression => Pool::Single(expression),
            });
        }
        let (term, mut ranges) = (self.interval()?, Vec::new());
        self.values.ranges(term.only_element(), of, &mut ranges)?;
        Ok(Pool::Range(ranges[0].0, ranges[0].1))
    }
}
