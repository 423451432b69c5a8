//! `fib`, which asks the routing tables about one of the packet's addresses.

use super::builder::RuleBuilder;
use super::for_linux::IP_OR_NETDEV;
use super::parsed::{Family, Restricted};
use super::parser::Parser;
use crate::diagnostic::Result;
use crate::rule::{Fib, FibResult, Field, Type};

impl Parser<'_> {
    pub(super) fn fib(&mut self, rule: &mut RuleBuilder) -> Result<(Field, Type)> {
        let (start, mut keys) = (self.previous, Vec::new());
        while keys.is_empty() || self.eat(".") {
            keys.push(self.one_of(&["saddr", "daddr", "mark", "iif", "oif"])?);
        }
        let (has, word) = (|key| keys.contains(&key), self.one_of(&["oif", "oifname", "type", "check"])?);
        let span = start.to(self.previous);
        if has("saddr") == has("daddr") || has("oif") && (has("iif") || word != "type") {
            return Err(span.error("`fib` takes `saddr` or `daddr`, and may take `iif`, or for a type `oif`"));
        }
        rule.need_family(IP_OR_NETDEV, span)?;
        rule.usage.restricted.push(match has("oif") {
            true => Restricted::WayOut,
            false if has("iif") || word != "type" => Restricted::WayIn,
            false => Restricted::Fib,
        });
        if !self.values.context.is_gateway() {
            return Err(span.needs_gateway("`fib`"));
        } else if rule.family == Family::Netdev {
            return Err(span.unsupported("`fib` in a netdev table"));
        }
        let is_operator = matches!(self.next(), "==" | "eq" | "!=" | "ne" | ">" | "gt");
        let value = if is_operator { self.after_next() } else { self.token.text };
        let (result, of) = match word {
            "type" => (FibResult::Type, Type::AddressKind),
            _ if word == "check" || matches!(value, "exists" | "missing" | "0") => (FibResult::Exists, Type::Boolean),
            // Linux's other interfaces have no numbers here.
            _ if !has("iif") && !self.values.is_known_interface(value) => {
                return Err(span.unsupported("comparing a route's interface with anything but one of our own"));
            }
            "oif" => (FibResult::Interface, Type::InterfaceIndex),
            _ => (FibResult::Interface, Type::InterfaceName),
        };
        let by_out = (has("iif") || has("oif")).then_some(has("oif"));
        Ok((Field::Fib(Fib { is_destination: has("daddr"), has_mark: has("mark"), by_out, result }), of))
    }
}
