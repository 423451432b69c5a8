//! A rule, and which of the grammar's parts reads each of its statements.

use super::builder::RuleBuilder;
use super::iptables::is_doubtful;
use super::lexer::Class;
use super::parsed::{Chain, Family, Object, Rule, push};
use super::parser::Parser;
use crate::diagnostic::Result;
use crate::rule::{Action, Step, Test, Type};

const MAX_STEPS: usize = 128;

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
        let read = self.one_statement(rule, chain);
        if rule.needs_tracking && rule.family == Family::Netdev {
            return Err(start.to(self.previous).error("a netdev table has no connection tracking"));
        }
        read?;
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
        if is_doubtful(
            &rule.steps[steps.min(rule.steps.len())..],
            &rule.usage.fields[fields..],
            &self.parsed.expressions,
        ) {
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
            _ if self.eat("log") => Step::Log(self.log(rule)?),
            _ if self.is_at_stateful() => Step::Stateful(self.stateful(rule)?.into()),
            _ if self.eat("notrack") => Step::NoTrack,
            _ if self.eat_all(&["reset", "tcp", "option"]) => self.strip_option(rule, start)?,
            _ if self.eat_all(&["flow", "add"]) || self.eat_all(&["flow", "offload"]) => return self.flow_add(rule),
            _ if self.last_used()? => return Ok(()),
            // This only chooses what ctnetlink announces.
            _ if self.eat_all(&["ct", "event", "set"]) => {
                rule.needs_tracking = true;
                return self.flags().and_then(|events| self.values.single(&events, Type::Event)).map(drop);
            }
            // This only feeds `nft monitor trace`.
            _ if self.eat_all(&["meta", "nftrace", "set"]) || self.eat_all(&["nftrace", "set"]) => {
                return self.value(Type::Boolean).map(drop);
            }
            _ => match self.statement_for_linux(rule)? {
                Some(step) => step,
                None => return self.match_statement(rule),
            },
        };
        rule.steps.push(step);
        Ok(())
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
}
