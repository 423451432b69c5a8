//! `chain` blocks: hook, priority and policy.

use flowcache_packet::Verdict;

use super::parsed::{Base, Chain, Family, Hook, Parsed, Set, TRACKING_PRIORITY, push};
use super::parser::Parser;
use super::value;
use crate::diagnostic::{Result, quote};
use crate::rule::Type;

const HOOKS: [(&str, Hook); 7] = [
    ("prerouting", Hook::Prerouting),
    ("input", Hook::Input),
    ("forward", Hook::Forward),
    ("output", Hook::Output),
    ("postrouting", Hook::Postrouting),
    ("ingress", Hook::Ingress),
    ("egress", Hook::Egress),
];

impl Parser<'_> {
    pub(super) fn chain_block(&mut self, id: u32) -> Result<()> {
        let errors = self.errors.met;
        self.block(&mut |parser| parser.chain_item(id))?;
        let chain = &self.parsed.chains[id as usize];
        match (chain.base, chain.policy) {
            (None, Some((_, span))) => {
                Err(span.error("only a chain with a hook can have a policy").consequence_if(self.errors.met > errors))
            }
            _ => Ok(()),
        }
    }

    fn chain_item(&mut self, id: u32) -> Result<()> {
        match self.next() {
            "type" => self.hook(id),
            "policy" => self.policy(id),
            "devices" => self.devices(id).map(drop),
            _ if self.eat("comment") => self.comment().map(drop),
            _ if self.eat("flags") => self.expect("offload"),
            _ => {
                let rule = self.rule(id)?;
                self.parsed.chains[id as usize].rules.push_back(rule);
                Ok(())
            }
        }
    }

    fn policy(&mut self, id: u32) -> Result<()> {
        let start = self.advance().span;
        let word = self.name("`accept` or `drop`")?;
        let policy = match word.text {
            "accept" => Verdict::Accept,
            "drop" => Verdict::Drop,
            other => return Err(word.span.error(format!("a policy is `accept` or `drop`, not {}", quote(other)))),
        };
        self.parsed.chains[id as usize].policy = Some((policy, start.to(self.previous)));
        Ok(())
    }

    fn hook(&mut self, id: u32) -> Result<()> {
        let start = self.advance().span;
        let family = self.parsed.tables[self.parsed.chains[id as usize].table].family;
        let chain_type = self.one_of(&["filter", "nat", "route"])?;
        self.expect("hook")?;
        let hook = self.choice(&HOOKS)?;
        let span = start.to(self.previous);
        if !exists(family, chain_type, hook) {
            return Err(span.error(format!("family {} has no such type of chain on this hook", family.name())));
        }
        let devices = matches!(hook, Hook::Ingress | Hook::Egress).then(|| self.devices(id)).transpose()?;
        self.expect("priority")?;
        let base = Base { hook, priority: self.priority(family, hook)?, is_nat: chain_type == "nat", devices, span };
        if base.is_nat && base.priority <= TRACKING_PRIORITY {
            return Err(self.previous.error(format!("a NAT chain needs a priority above {TRACKING_PRIORITY}")));
        }
        match self.parsed.chains[id as usize].base.replace(base) {
            None => self.parsed.hooked.push(id),
            Some(old) if (old.hook, old.priority, old.is_nat) == (base.hook, base.priority, base.is_nat) => {}
            Some(_) => return Err(span.error("this chain already has another type, hook or priority")),
        }
        Ok(())
    }

    /// The set of the interfaces that a chain is attached to, with any that are named next.
    fn devices(&mut self, chain: u32) -> Result<u32> {
        let Parsed { chains, sets, .. } = &mut self.parsed;
        let Chain { table, devices, .. } = &mut chains[chain as usize];
        let empty = || Set { key: vec![Type::InterfaceName], has_intervals: true, merges: true, ..Set::default() };
        let (table, id) = (*table, *devices.get_or_insert_with(|| push(sets, empty())));
        if self.eat("device") || self.eat("devices") && self.expect("=").map(|()| true)? {
            let term = self.term()?;
            self.fill(table, id, &term)?;
            self.note_absent_interfaces(Some(chain));
        }
        self.parsed.sets[id as usize].problem.take().map_or(Ok(id), Err)
    }

    /// A number, or a name with an optional offset. A variable may hold either as one string.
    fn priority(&mut self, family: Family, hook: Hook) -> Result<i32> {
        let start = self.token.span;
        let mut text = String::from(if self.eat("-") { "-" } else { "" });
        text += self.name("a priority")?.text;
        if matches!(self.next(), "+" | "-") {
            text += self.advance().text;
            text += self.word("a number")?.text;
        }
        let (name, offset) =
            text.split_at(text.find(|letter: char| !letter.is_ascii_alphabetic()).unwrap_or(text.len()));
        let named = if name.is_empty() { Some(0) } else { named_priority(name, family, hook) };
        let offset = offset.replace(' ', "");
        let size = if offset.is_empty() { Some(0) } else { value::number(offset.trim_start_matches(['+', '-'])) };
        let size = size.and_then(|size| i64::try_from(size).ok());
        let offset = size.map(|size| if offset.starts_with('-') { -size } else { size });
        let priority = named.zip(offset).and_then(|(named, offset)| named.checked_add(offset)?.try_into().ok());
        priority.ok_or_else(|| {
            start.to(self.previous).error(format!("{} is no priority for this family and hook", quote(&text)))
        })
    }
}

fn exists(family: Family, chain_type: &str, hook: Hook) -> bool {
    let is_ip = matches!(family, Family::Ip | Family::Ip6 | Family::Inet);
    match (chain_type, family) {
        ("nat", _) => is_ip && !matches!(hook, Hook::Forward | Hook::Ingress | Hook::Egress),
        ("route", _) => is_ip && hook == Hook::Output,
        (_, Family::Netdev) => matches!(hook, Hook::Ingress | Hook::Egress),
        (_, Family::Arp) => matches!(hook, Hook::Input | Hook::Output),
        _ => hook != Hook::Egress && (hook != Hook::Ingress || family == Family::Inet),
    }
}

fn named_priority(name: &str, family: Family, hook: Hook) -> Option<i64> {
    Some(match (family, name, hook) {
        (Family::Bridge, "dstnat", Hook::Prerouting) => -300,
        (Family::Bridge, "filter", _) => -200,
        (Family::Bridge, "out", Hook::Output) => 100,
        (Family::Bridge, "srcnat", Hook::Postrouting) => 300,
        (_, "filter", _) => 0,
        (Family::Bridge | Family::Arp | Family::Netdev, ..) => return None,
        (_, "raw", _) => -300,
        (_, "mangle", _) => -150,
        (_, "dstnat", Hook::Prerouting | Hook::Output) => -100,
        (_, "security", _) => 50,
        (_, "srcnat", Hook::Postrouting | Hook::Input) => 100,
        _ => return None,
    })
}
