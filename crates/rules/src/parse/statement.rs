//! Rules, and the statements in them that are not matches.

use flowcache_packet::Nanos;
use flowcache_packet::protocol::TCP;

use super::builder::RuleBuilder;
use super::iptables::is_doubtful;
use super::lexer::Class;
use super::parsed::{Chain, Family, Object, Restricted, Rule, push};
use super::parser::Parser;
use crate::diagnostic::{Result, Span, quote};
use crate::rule::{Action, Rate, Reject, Step, Test, Type, ether_type};

const MAX_STEPS: usize = 128;
const MAX_LOG_PREFIX: usize = 127;
const DEFAULT_BURST: u64 = 5;
const PORT_UNREACHABLE: (u8, u8) = (3, 4);

pub(super) const BYTE_UNITS: [(&str, u64); 3] = [("bytes", 1), ("kbytes", 1 << 10), ("mbytes", 1 << 20)];
const LOG_LEVELS: [&str; 9] = ["emerg", "alert", "crit", "err", "warn", "notice", "info", "debug", "audit"];

/// The codes of ICMP and ICMPv6 for each reason that both can give.
const ICMPX_CODES: [(&str, (u8, u8)); 4] = [
    ("no-route", (0, 0)),
    ("port-unreachable", PORT_UNREACHABLE),
    ("host-unreachable", (1, 3)),
    ("admin-prohibited", (13, 1)),
];

impl<'a> Parser<'a> {
    pub(super) fn rule(&mut self, chain: u32) -> Result<Rule<'a>> {
        let (start, table) = (self.token.span, self.parsed.chains[chain as usize].table);
        let (mut rule, mut comment) = (RuleBuilder::new(table, self.parsed.tables[table].family), None);
        rule.is_routed = rule.family == Family::Netdev && self.values.context.is_gateway();
        self.note_absent_interfaces(None);
        let (lexer, first) = (self.lexer, self.token);
        let problem = self.tolerating(|parser| {
            parser.statement(&mut rule, chain)?;
            while !parser.at_item_end() {
                if parser.eat("comment") {
                    comment = Some(parser.comment()?);
                    break;
                }
                parser.statement(&mut rule, chain)?;
            }
            Ok(())
        })?;
        let first_problem = rule.problem.take().or(rule.for_linux.take());
        let problem = match problem {
            Some(problem) if !problem.is_for_linux => Some(problem),
            problem => first_problem.or(problem),
        };
        self.note_absent_interfaces(Some(chain));
        if problem.is_some() && self.values.context.is_gateway() {
            self.note_changed_sets(
                table,
                std::iter::successors(Some((first, lexer)), |&(_, mut lexer)| Some((lexer.token(), lexer)))
                    .map(|(token, _)| token),
            );
        }
        // Each rule's description has copies of these, and the catalog of rules copies that.
        let names = [self.parsed.tables[table].name, self.parsed.chains[chain as usize].name];
        let copied = self.lexer.source.path.as_os_str().len() + names[0].len() + names[1].len();
        self.sources.charge(2 * (copied + comment.map_or(0, str::len)), start)?;
        self.filled.entry(table).or_default().push(chain);
        let RuleBuilder { steps, usage, needs_tracking, reads_fragment_bits, .. } = rule;
        Ok(Rule { span: start.to(self.previous), steps, usage, comment, needs_tracking, reads_fragment_bits, problem })
    }

    pub(super) fn note_absent_interfaces(&mut self, chain: Option<u32>) {
        self.parsed.absent_interfaces.extend(self.values.absent_met.drain(..).map(|name| (name, chain)));
    }

    fn statement(&mut self, rule: &mut RuleBuilder, chain: u32) -> Result<()> {
        if self.token.class == Class::Symbol && !matches!(self.next(), "(" | "@") {
            // What came before may have been only the start of a match.
            rule.steps.pop();
        } else if matches!(rule.steps.last(), Some(last @ (Step::Act(_) | Step::Translate(_))) if !matches!(last, Step::Act(Action::Continue | Action::LeaveToLinux)))
        {
            return Err(self.token.span.error("nothing but a comment can follow a verdict"));
        }
        if rule.steps.len() > MAX_STEPS {
            return Err(self.token.span.error(format!("a rule may have at most {MAX_STEPS} statements")));
        }
        self.variables.count(1, self.token.span)?;
        let (start, steps, fields) = (self.token.span, rule.steps.len(), rule.usage.fields.len());
        let sequences = self.parsed.sequences;
        self.one_statement(rule, chain)?;
        if let Some(problem) = rule.for_linux.take() {
            // The rule's later tests still say which packets need not go to Linux.
            let stand_in = match rule.steps.pop() {
                Some(Step::Test(_)) => Step::Test(Test::ALWAYS),
                _ => Step::Act(Action::LeaveToLinux),
            };
            rule.steps.push(stand_in);
            rule.problem.get_or_insert(problem);
        } else if self.parsed.sequences > sequences && matches!(rule.steps.last(), Some(Step::Test(_))) {
            // This test takes a number, so steps that do nothing keep the others from being moved past it.
            rule.steps.insert(rule.steps.len() - 1, Step::Act(Action::Continue));
            rule.steps.push(Step::Act(Action::Continue));
        }
        if is_doubtful(&rule.steps[steps.min(rule.steps.len())..], &rule.usage.fields[fields..]) {
            rule.usage.doubtful.get_or_insert((start.to(self.previous), steps));
        }
        Ok(())
    }

    fn one_statement(&mut self, rule: &mut RuleBuilder, chain: u32) -> Result<()> {
        let start = self.token.span;
        let step = match self.next() {
            "accept" | "drop" | "continue" | "return" | "jump" | "goto" => Step::Act(self.verdict(chain)?),
            "snat" | "dnat" | "masquerade" | "redirect" => Step::Translate(self.translation(rule)?.into()),
            _ if self.eat("reject") => Step::Act(Action::Reject(self.reject(rule)?)),
            _ if self.eat("counter") => Step::Count(self.counter(rule.table)?),
            _ if self.eat("limit") => Step::Limit(self.limit(rule.table)?),
            _ if self.eat("log") => Step::Log(self.log()?),
            _ if self.is_at_stateful() => Step::Stateful(self.stateful(rule)?.into()),
            _ if self.eat("notrack") => Step::NoTrack,
            _ if self.eat_all(&["reset", "tcp", "option"]) => self.strip_option(rule, start)?,
            _ if self.eat_all(&["flow", "add"]) || self.eat_all(&["flow", "offload"]) => return self.flow_add(rule),
            // This only chooses what ctnetlink announces.
            _ if self.eat_all(&["ct", "event", "set"]) => {
                rule.needs_tracking = true;
                return self.flags().and_then(|events| self.values.single(&events, Type::Event)).map(drop);
            }
            // This only feeds `nft monitor trace`.
            _ if self.eat_all(&["meta", "nftrace", "set"]) || self.eat_all(&["nftrace", "set"]) => {
                return self.one_of(&["0", "1"]).map(drop);
            }
            _ => match self.statement_for_linux(rule)? {
                Some(step) => step,
                None => return self.match_statement(rule),
            },
        };
        rule.steps.push(step);
        Ok(())
    }

    /// Takes these words, or none of them.
    pub(super) fn eat_all(&mut self, words: &[&str]) -> bool {
        let mut lexer = self.lexer;
        let is_next = self.next() == words[0] && words[1..].iter().all(|&word| lexer.token().text == word);
        is_next && words.iter().all(|word| self.eat(word))
    }

    fn need_tcp(&mut self, rule: &mut RuleBuilder, span: Span) -> Result<()> {
        self.need_transport(rule, span);
        rule.need_protocol(TCP, span)
    }

    fn verdict(&mut self, chain: u32) -> Result<Action> {
        let verdict = self.advance();
        let Chain { table, name, .. } = self.parsed.chains[chain as usize];
        let has_target = matches!(verdict.text, "jump" | "goto");
        if has_target && self.next() == "{" {
            let inner = push(&mut self.parsed.chains, Chain { table, name, ..Chain::default() });
            self.block(&mut |parser| {
                parser.rule(inner).map(|rule| parser.parsed.chains[inner as usize].rules.push_back(rule))
            })?;
            return Ok(if verdict.text == "jump" { Action::Jump(inner) } else { Action::Goto(inner) });
        }
        let target = has_target.then(|| self.name("a chain's name")).transpose()?;
        Ok(self.action(table, verdict, target))
    }

    fn reject(&mut self, rule: &mut RuleBuilder) -> Result<Reject> {
        let start = self.previous;
        rule.usage.restricted.push(Restricted::Reject);
        let (mut v4_code, mut v6_code) = PORT_UNREACHABLE;
        if !self.eat("with") {
            return Ok(Reject::Icmp { v4_code, v6_code });
        }
        let with = self.one_of(&["tcp", "icmp", "icmpv6", "icmpx"])?;
        if with == "tcp" {
            self.expect("reset")?;
            return self.need_tcp(rule, start.to(self.previous)).map(|()| Reject::TcpReset);
        }
        self.eat("type");
        let span = start.to(self.token.span);
        match with {
            "icmpx" if matches!(rule.family, Family::Ip | Family::Ip6) => {
                return Err(span.error("`icmpx` is for inet and bridge tables"));
            }
            "icmpx" => (v4_code, v6_code) = self.choice(&ICMPX_CODES)?,
            "icmp" => {
                v4_code = rule.need_network(ether_type::IP, span).and_then(|()| self.value(Type::IcmpCode))? as u8
            }
            _ => v6_code = rule.need_network(ether_type::IP6, span).and_then(|()| self.value(Type::Icmpv6Code))? as u8,
        }
        Ok(Reject::Icmp { v4_code, v6_code })
    }

    pub(super) fn value(&mut self, of: Type) -> Result<u128> {
        let term = self.primary()?;
        self.values.single(&term, of)
    }

    /// What follows `name`: a counter or limit that the table declares.
    pub(super) fn named(&mut self, table: usize, object: Object) -> Result<u32> {
        if matches!(
            self.next(),
            "ip" | "ip6" | "tcp" | "udp" | "th" | "meta" | "ct" | "ether" | "iifname" | "oifname" | "mark"
        ) {
            let start = self.token.span;
            self.object_choice(&mut RuleBuilder::new(table, self.parsed.tables[table].family), object)?;
            return Err(start.unsupported(format!("choosing a {} through a map", object.name())));
        }
        let name = self.name("a name")?;
        Ok(self.refer(table, object, name, None))
    }

    fn counter(&mut self, table: usize) -> Result<u32> {
        if self.eat("name") {
            return self.named(table, Object::Counter);
        }
        self.saved_counts()?;
        Ok(push(&mut self.parsed.counters, None))
    }

    /// The figures that `nft list ruleset` prints. Our counts start from zero.
    pub(super) fn saved_counts(&mut self) -> Result<()> {
        while self.eat("packets") || self.eat("bytes") {
            self.number()?;
        }
        Ok(())
    }

    fn limit(&mut self, table: usize) -> Result<u32> {
        if self.eat("name") {
            return self.named(table, Object::Limit);
        }
        let rate = self.rate()?;
        Ok(push(&mut self.parsed.limits, Some(rate)))
    }

    pub(super) fn rate(&mut self) -> Result<Rate> {
        let start = self.token.span;
        self.expect("rate")?;
        let is_over = !self.eat("until") && self.eat("over");
        let count = self.number()?;
        let (unit, period) = self.rate_unit()?;
        let mut burst = Some(if unit.is_some() { 0 } else { DEFAULT_BURST });
        if self.eat("burst") {
            let size = self.number()?;
            burst = match unit {
                Some(_) => size.checked_mul(self.choice(&BYTE_UNITS)?),
                None => self.expect("packets").map(|()| Some(size).filter(|&size| size > 0))?,
            };
        }
        match (count.checked_mul(unit.unwrap_or(1)), burst) {
            (Some(amount @ 1..), Some(burst)) => {
                Ok(Rate { amount, period, burst, counts_bytes: unit.is_some(), is_over })
            }
            _ => Err(start.to(self.previous).error("this rate or its burst is zero or too large")),
        }
    }

    /// `/second` or `kbytes/second`, as a size in bytes, if there is one, and a period.
    fn rate_unit(&mut self) -> Result<(Option<u64>, Nanos)> {
        if self.eat("/") {
            return Ok((None, self.choice(&Rate::PERIODS)?));
        }
        let Some((unit, period)) = self.next().split_once('/') else {
            let unit =
                self.choice(&BYTE_UNITS).map_err(|_| self.expected("a unit such as `/second` or `kbytes/second`"))?;
            return self.expect("/").and_then(|()| Ok((Some(unit), self.choice(&Rate::PERIODS)?)));
        };
        let word = self.advance();
        let find = |units: &[(&str, u64)], text| units.iter().find(|(name, _)| *name == text).map(|&(_, size)| size);
        let found =
            find(&BYTE_UNITS, unit).zip(find(&Rate::PERIODS, period)).map(|(unit, period)| (Some(unit), period));
        found.ok_or_else(|| word.span.error(format!("{} is not a unit such as `kbytes/second`", quote(word.text))))
    }

    /// Only the prefix matters to us, but the other options have to be well formed.
    fn log(&mut self) -> Result<u32> {
        let (start, mut prefix, mut options) = (self.previous, String::new(), Vec::new());
        loop {
            options.push(if self.next() == "level" && self.after_next() == "audit" { "audit" } else { self.next() });
            match self.next() {
                _ if self.eat("prefix") => prefix = self.log_prefix()?,
                _ if self.eat("level") => _ = self.one_of(&LOG_LEVELS)?,
                _ if self.eat("flags") => {
                    if matches!(self.one_of(&["tcp", "ip", "skuid", "ether", "all"])?, "tcp" | "ip") {
                        self.some_of(&["sequence", "options"])?;
                    }
                }
                "group" | "snaplen" | "queue-threshold" => {
                    self.advance();
                    self.number()?;
                }
                _ => break,
            }
        }
        options.pop();
        let has = |words: &[&str]| options.iter().any(|option| words.contains(option));
        if has(&["audit"]) && options.len() > 1
            || has(&["group", "snaplen", "queue-threshold"]) && has(&["level", "flags"])
        {
            return Err(start
                .to(self.previous)
                .error("`level audit` takes no other option, and a `group` takes no `level` or `flags`"));
        }
        Ok(push(&mut self.parsed.log_prefixes, prefix))
    }

    fn log_prefix(&mut self) -> Result<String> {
        let mut pieces = self.short_text("a log prefix", MAX_LOG_PREFIX)?.split('$');
        let mut prefix = String::from(pieces.next().unwrap_or_default());
        for piece in pieces {
            let end = piece.find(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
            let (name, rest) = piece.split_at(end.unwrap_or(piece.len()));
            let value = if name.is_empty() { Some("$") } else { self.variables.text(name) };
            let no_text = || self.previous.error(format!("variable {} holds no text", quote(name)));
            let value = value.ok_or_else(|| self.undeclared(name, no_text))?;
            prefix.extend(value.chars().take(MAX_LOG_PREFIX).chain(rest.chars()));
        }
        Ok(prefix)
    }
}
