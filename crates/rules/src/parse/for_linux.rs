//! The matches and statements that need something which only Linux has. They are read only to find their mistakes.

use super::builder::RuleBuilder;
use super::lexer::{Class, Token};
use super::parsed::{Family, Object, Restricted};
use super::parser::Parser;
use super::term::{Form, Term};
use super::value::check_label_bit;
use crate::diagnostic::{Result, Span, quote};
use crate::rule::{Action, Field, Meta, Step, Type, ether_type};

/// What a field is for the packets that we forward.
#[derive(Clone, Copy)]
enum Ours {
    /// Only Linux can tell.
    Unknown,
    /// They have no socket, unless they are a host's own.
    NoSocket,
    /// This or missing, since Linux forwards all connections of IPsec and of helpers.
    Always(Option<u8>),
}

/// A packet passes at most this many transforms of IPsec.
const MAX_TRANSFORMS: u64 = 6;

pub const IP: &[Family] = &[Family::Ip, Family::Ip6, Family::Inet];
pub const IP_OR_NETDEV: &[Family] = &[Family::Ip, Family::Ip6, Family::Inet, Family::Netdev];
const IPV4: &[Family] = &[Family::Ip, Family::Inet];
const BRIDGE: &[Family] = &[Family::Bridge];
const ANY: &[Family] = &[];

/// The words, the type, the families that have it, and where it may stand.
type Row = (&'static [&'static str], Type, &'static [Family], Option<Restricted>, Ours);

/// These may follow `meta`, and most may stand alone.
#[rustfmt::skip]
const META: &[Row] = &[
    (&["skuid"], Type::User, ANY, None, Ours::NoSocket),
    (&["skgid"], Type::Group, ANY, None, Ours::NoSocket),
    (&["cgroup"], Type::Integer(32), ANY, None, Ours::NoSocket),
    (&["ipsec"], Type::Boolean, IP_OR_NETDEV, Some(Restricted::WayIn), Ours::Always(Some(0))),
    (&["secpath"], Type::Boolean, IP_OR_NETDEV, Some(Restricted::WayIn), Ours::Always(Some(0))),
    (&["cpu"], Type::Integer(32), ANY, None, Ours::Unknown),
    (&["rtclassid"], Type::Realm, ANY, None, Ours::Unknown),
    (&["iifkind"], Type::Text, ANY, None, Ours::Unknown),
    (&["oifkind"], Type::Text, ANY, None, Ours::Unknown),
    (&["sdif"], Type::Text, IP, Some(Restricted::Routed), Ours::Unknown),
    (&["sdifname"], Type::Text, IP, Some(Restricted::Routed), Ours::Unknown),
    (&["ibrname"], Type::Text, BRIDGE, None, Ours::Unknown),
    (&["obrname"], Type::Text, BRIDGE, None, Ours::Unknown),
    (&["ibrpvid"], Type::Integer(16), BRIDGE, None, Ours::Unknown),
    (&["ibrvproto"], Type::EtherProtocol, BRIDGE, None, Ours::Unknown),
];

#[rustfmt::skip]
const FIELDS: &[Row] = &[
    (&["ct", "helper"], Type::Text, ANY, None, Ours::Always(None)),
    (&["ct", "id"], Type::Integer(32), ANY, None, Ours::Unknown),
    (&["rt", "ipsec"], Type::Boolean, IP, None, Ours::Always(Some(0))),
    (&["rt", "classid"], Type::Realm, IP, None, Ours::Unknown),
    (&["rt", "ip", "nexthop"], Type::Ipv4, IPV4, None, Ours::Unknown),
    (&["rt", "ip6", "nexthop"], Type::Ipv6, &[Family::Ip6, Family::Inet], None, Ours::Unknown),
    (&["socket", "transparent"], Type::Boolean, IP, Some(Restricted::Socket), Ours::Unknown),
    (&["socket", "wildcard"], Type::Boolean, IP, Some(Restricted::Socket), Ours::Unknown),
    (&["socket", "mark"], Type::Mark, IP, Some(Restricted::Socket), Ours::Unknown),
];

/// The statements that name an object, each with its kind.
const OBJECTS: &[(&[&str], &str)] = &[
    (&["ct", "helper", "set"], "ct helper"),
    (&["ct", "timeout", "set"], "ct timeout"),
    (&["ct", "expectation", "set"], "ct expectation"),
    (&["synproxy", "name"], "synproxy"),
];

impl RuleBuilder {
    pub(super) fn step_for_linux(&mut self, span: Span, what: impl std::fmt::Display) -> Step {
        self.leave_to_linux(span, what);
        Step::Act(Action::LeaveToLinux)
    }

    pub(super) fn need_family(&self, families: &[Family], span: Span) -> Result<()> {
        let is_fit = families.is_empty() || families.contains(&self.family);
        if is_fit {
            Ok(())
        } else {
            Err(span.error(format!("a table of family {} cannot have this", self.family.name())))
        }
    }
}

impl<'a> Parser<'a> {
    /// `None` if something else comes next.
    pub(super) fn field_of_linux(&mut self, rule: &mut RuleBuilder) -> Result<Option<(Field, Type)>> {
        let first = self.token;
        let Some((_, of, families, restricted, ours)) = self.row_of_linux(rule)? else { return Ok(None) };
        let (span, context) = (first.span.to(self.previous), self.values.context);
        let words = quote(self.sources.text(span));
        rule.need_family(families, span)?;
        rule.usage.restricted.extend(restricted);
        rule.needs_tracking |= first.text == "ct";
        let mut value = None;
        match ours {
            Ours::NoSocket if context.host.is_empty() => {}
            Ours::Always(always) if context.is_gateway() => {
                let note = format!("{words} is about connections that Linux forwards, and flowcache's own have none");
                (value, rule.usage.never_ours) = (always, Some(span.error(note)));
            }
            _ => rule.leave_to_linux(span, words),
        }
        Ok(Some((Field::Meta(Meta::Constant(value)), of)))
    }

    fn row_of_linux(&mut self, rule: &mut RuleBuilder) -> Result<Option<Row>> {
        let start = self.token.span;
        Ok(match self.next() {
            "meta" => META.iter().find(|row| self.eat_all(&["meta", row.0[0]])).copied(),
            "ipsec" if matches!(self.after_next(), "in" | "out") => Some(self.ipsec()?),
            "osf" if self.eat("osf") => {
                if self.eat("ttl") {
                    self.one_of(&["loose", "skip"])?;
                }
                self.one_of(&["name", "version"])?;
                Some((&[], Type::Text, IPV4, Some(Restricted::WayIn), Ours::Unknown))
            }
            "rt" if self.eat_all(&["rt", "nexthop"]) => {
                let unknown = || start.to(self.previous).error("say which address this is, as in `rt ip nexthop`");
                let of = if rule.network.ok_or_else(unknown)? == ether_type::IP6 { Type::Ipv6 } else { Type::Ipv4 };
                Some((&[], of, IP, None, Ours::Unknown))
            }
            _ => META.iter().chain(FIELDS).find(|row| self.eat_all(row.0)).copied(),
        })
    }

    fn ipsec(&mut self) -> Result<Row> {
        self.advance();
        let restricted = self.choice(&[("in", Restricted::WayIn), ("out", Restricted::WayOut)])?;
        if self.eat("spnum") && self.number()? >= MAX_TRANSFORMS {
            return Err(self.previous.error(format!("`spnum` must be below {MAX_TRANSFORMS}")));
        }
        let number = Type::Integer(32);
        let of = self.choice(&[("reqid", number), ("spi", number), ("ip", Type::Ipv4), ("ip6", Type::Ipv6)])?;
        if of != number {
            self.one_of(&["saddr", "daddr"])?;
        }
        Ok((&[], of, IP, Some(restricted), Ours::Always(None)))
    }

    /// `None` if something else comes next.
    pub(super) fn statement_for_linux(&mut self, rule: &mut RuleBuilder) -> Result<Option<Step>> {
        let first = self.token;
        let mut words = quote(first.text);
        if let Some(&(_, kind)) = OBJECTS.iter().find(|(words, _)| self.eat_all(words)) {
            words = quote(kind);
            rule.usage.restricted.extend((kind == "synproxy").then_some(Restricted::Routed));
            rule.needs_tracking = true;
            self.object_choice(rule, Object::Inert(kind))?;
        } else if self.eat_all(&["ct", "label", "set"]) {
            words = "`ct label set`".into();
            rule.needs_tracking = true;
            self.name("a label").and_then(|label| check_label_bit(label.text, label.span))?;
        } else if self.eat("queue") {
            self.queue(rule)?;
        } else if self.eat("tproxy") {
            self.tproxy(rule)?;
        } else if self.eat("synproxy") {
            rule.need_family(IP, first.span)?;
            rule.usage.restricted.push(Restricted::Routed);
            rule.needs_tracking = true;
            self.synproxy_options()?;
        } else if self.eat("dup") || self.eat("fwd") {
            self.copy_or_forward(rule, first)?;
        } else {
            return Ok(None);
        }
        Ok(Some(rule.step_for_linux(first.span.to(self.previous), words)))
    }

    /// An object's name, or a map that gives one.
    pub(super) fn object_choice(&mut self, rule: &mut RuleBuilder, object: Object) -> Result<()> {
        if !self.is_at_field() {
            let name = self.name("a name")?;
            self.refer(rule.table, object, name, None);
            return Ok(());
        }
        self.key(rule)?;
        let map = self.expect("map").and_then(|()| self.primary())?;
        let mut refer =
            |object, text, span| _ = self.refer(rule.table, object, Token { class: Class::Word, text, span }, None);
        match &map.form {
            Form::Named(name) => refer(Object::Set, name, map.span),
            Form::Set(elements) => {
                for Term { form, span } in elements.iter() {
                    let Form::Datum(pair) = form else { return Err(span.error("a map's element needs `: NAME`")) };
                    refer(object, pair[1].text("a name")?, pair[1].span);
                }
            }
            _ => return Err(map.span.error("expected a map")),
        }
        Ok(())
    }

    fn queue(&mut self, rule: &mut RuleBuilder) -> Result<()> {
        loop {
            match self.next() {
                "bypass" | "fanout" => drop(self.some_of(&["bypass", "fanout"])?),
                _ if self.eat("flags") => drop(self.some_of(&["bypass", "fanout"])?),
                _ if self.eat("num") || self.eat("to") => drop(self.pool(rule, Type::Integer(16), None)?),
                _ => return Ok(()),
            }
        }
    }

    fn tproxy(&mut self, rule: &mut RuleBuilder) -> Result<()> {
        let start = self.previous;
        rule.need_family(IP, start)?;
        rule.usage.restricted.push(Restricted::Prerouting);
        let named = self.ip_version();
        named.map_or(Ok(()), |network| rule.need_network(network, start.to(self.previous)))?;
        self.expect("to")?;
        if self.next() != ":" {
            let network = named.or(rule.network.filter(|_| rule.family != Family::Inet));
            let network = network
                .ok_or_else(|| start.error("in an inet table, say which address this is, as in `tproxy ip to`"))?;
            self.source(rule, address_type(network), None)?;
        }
        if self.eat(":") {
            self.source(rule, Type::Service, None)?;
        }
        let no_protocol =
            || start.to(self.previous).error("`tproxy` needs a match on the transport protocol before it");
        if rule.knows_protocol() { Ok(()) } else { Err(no_protocol()) }
    }

    fn synproxy_options(&mut self) -> Result<()> {
        loop {
            match self.next() {
                _ if self.eat("mss") => drop(self.value(Type::Integer(16))?),
                _ if self.eat("wscale") => drop(self.value(Type::Integer(8))?),
                _ if self.eat("timestamp") || self.eat("sack-perm") => {}
                _ => return Ok(()),
            }
        }
    }

    /// `dup` and `fwd`.
    fn copy_or_forward(&mut self, rule: &mut RuleBuilder, word: Token) -> Result<()> {
        let is_dup = word.text == "dup";
        rule.need_family(
            if is_dup { &[Family::Ip, Family::Ip6, Family::Netdev] } else { &[Family::Netdev] },
            word.span,
        )?;
        let network = if is_dup { rule.network.filter(|_| rule.family != Family::Netdev) } else { self.ip_version() };
        self.expect("to")?;
        if let Some(network) = network {
            self.source(rule, address_type(network), None)?;
            if !self.eat("device") {
                return if is_dup { Ok(()) } else { Err(self.expected("`device`")) };
            }
        }
        if self.is_at_field() {
            self.source(rule, Type::InterfaceIndex, None).map(drop)
        } else {
            self.name("an interface").map(drop)
        }
    }
}

fn address_type(network: u128) -> Type {
    if network == ether_type::IP6 { Type::Ipv6 } else { Type::Ipv4 }
}
