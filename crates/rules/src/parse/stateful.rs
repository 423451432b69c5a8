//! The statements that change sets, the options of elements, `quota`, and the `ct` keys that count.

use flowcache_packet::Nanos;

use super::builder::RuleBuilder;
use super::fields::NEEDS_VERSION;
use super::lexer::{Class, Token};
use super::limit::BYTE_UNITS;
use super::parsed::{Object, Set, push};
use super::parser::{Parser, Shape};
use super::term::{Form, Term};
use crate::diagnostic::{Result, Span, quote};
use crate::rule::{
    AccountKey, Expression, Field, MAX_STATEMENTS, Operation, SetKey, SetStatement, Stateful, Statement, Type,
};
use crate::set::{Defaults, MAX_KEY, NEVER, Options};

const OPERATIONS: [(&str, Operation); 3] =
    [("add", Operation::Add), ("update", Operation::Update), ("delete", Operation::Delete)];

/// A statement and its state, as `nft list ruleset` prints that.
type Written = (Statement, [u64; 2]);

impl<'a> Parser<'a> {
    pub(super) fn is_at_stateful(&self) -> bool {
        match self.next() {
            "add" | "update" | "delete" | "set" | "meter" | "quota" => true,
            word => matches!([word, self.after_next()], ["ct", "count"] | ["flow", "table"]),
        }
    }

    pub(super) fn stateful(&mut self, rule: &mut RuleBuilder) -> Result<Stateful> {
        let start = self.token.span;
        let change = match self.next() {
            _ if self.eat_all(&["quota", "name"]) => {
                return self.named(rule.table, Object::Quota).map(Stateful::Object);
            }
            "quota" | "ct" => {
                rule.needs_tracking |= self.next() == "ct";
                let written = self.element_statement()?.ok_or_else(|| self.expected("a statement"))?;
                return Ok(Stateful::Object(push(&mut self.parsed.objects, written)));
            }
            _ if self.eat("meter") || self.eat_all(&["flow", "table"]) => self.meter(rule)?,
            _ => self.set_statement(rule)?,
        };
        rule.needs_tracking |= change.statements.iter().any(Statement::counts_connections);
        rule.usage.sets.push((change.set, rule.steps.len()));
        self.parsed.sets[change.set as usize].changes.push((change.clone(), start.to(self.previous)));
        Ok(Stateful::Change(change))
    }

    /// `add @name { KEY OPTIONS }`, or in the old form `set add KEY OPTIONS @name`.
    fn set_statement(&mut self, rule: &mut RuleBuilder) -> Result<SetStatement> {
        let (is_old, operation) = (self.eat("set"), self.choice(&OPERATIONS)?);
        let name = |parser: &mut Self| match parser.primary()? {
            Term { form: Form::Named(text), span } => Ok(Token { class: Class::Word, text, span }),
            other => Err(other.span.error("expected `@` and a set's name")),
        };
        let early = (!is_old).then(|| name(self).and_then(|name| self.expect("{").map(|()| name))).transpose()?;
        let declared = early.map(|name| self.parsed.name(rule.table, Object::Set, name.text).id as usize);
        let declared = declared.map(|set| self.parsed.sets[set].key.clone()).unwrap_or_default();
        let (key, types, Options { timeout, statements, .. }) = self.new_element(rule, &declared)?;
        let name = early.map_or_else(|| name(self), Ok)?;
        let set = self.refer(rule.table, Object::Set, name, Some(Shape::set(types)));
        let mut data = Vec::new();
        if !is_old && self.eat(":") {
            let Set { data: types, key, problem, .. } = &self.parsed.sets[set as usize];
            let types = types.clone();
            if key.is_empty() || problem.is_some() {
                return Err(name.span.unsupported("changing a map that is declared later, or of this type,"));
            } else if types.is_empty() {
                return Err(name.span.error(format!("{} is no map to data", quote(name.text))));
            }
            for of in types {
                (!data.is_empty()).then(|| self.expect(".")).transpose()?;
                data.push(self.datum_of(rule, of)?);
            }
        }
        (!is_old).then(|| self.expect("}")).transpose()?;
        Ok(SetStatement { operation, key, set, timeout, statements, data: data.into() })
    }

    /// One field of what a new element of a map gives.
    fn datum_of(&mut self, rule: &mut RuleBuilder, of: Type) -> Result<Expression> {
        let start = self.token.span;
        let (datum, found) = self.operation(rule, Some(of), 0)?;
        if found != of && !matches!(found, Type::Integer(_)) {
            return Err(start.to(self.previous).error(format!(
                "the map gives {}, but this is {}",
                of.name(),
                found.name()
            )));
        }
        Ok(datum)
    }

    /// A meter is a set that its one statement declares and updates.
    fn meter(&mut self, rule: &mut RuleBuilder) -> Result<SetStatement> {
        let name = self.word("the meter's name")?;
        let size = self.eat("size").then(|| self.set_size()).transpose()?.flatten();
        self.expect("{")?;
        let (key, types, Options { timeout, statements, .. }) = self.new_element(rule, &[])?;
        if statements.len() != 1 {
            return Err(name.span.error("a meter needs one statement, such as `limit rate 10/second`"));
        }
        self.expect("}")?;
        let found = self.parsed.name(rule.table, Object::Set, name.text);
        let (set, is_taken) = (found.id, std::mem::replace(&mut found.is_declared, true));
        let old = &self.parsed.sets[set as usize];
        if is_taken && !(old.is_meter && old.key == types) && !self.values.context.is_from_linux() {
            return Err(name.span.error("the table has a set of this name already, or a meter with another key"));
        }
        if !is_taken {
            let defaults = Defaults { has_timeouts: timeout != 0, ..Defaults::default() };
            self.parsed.sets[set as usize] =
                Set { table: Some(rule.table), key: types, size, defaults, is_meter: true, ..Set::default() };
        }
        Ok(SetStatement { operation: Operation::Update, key, set, timeout, statements, data: Box::default() })
    }

    /// A part of its key may be a constant, if the set's types are `declared`.
    fn new_element(&mut self, rule: &mut RuleBuilder, declared: &[Type]) -> Result<(SetKey, Vec<Type>, Options)> {
        let (mut key, mut types, mut without_version) = (Vec::new(), Vec::new(), None);
        while key.is_empty() || self.eat(".") {
            let expected = declared.get(key.len()).copied().filter(|of| of.is_numeric() && !self.is_at_field());
            if key.len() == MAX_KEY {
                return Err(self.token.span.unsupported(format!("a key of over {MAX_KEY} fields")));
            } else if expected.is_none() && self.is_at_constant() {
                return Err(self.token.span.unsupported("this constant in the key of a new element"));
            }
            let (part, of) = self.operation(rule, expected, 0)?;
            without_version = without_version.or(rule.address_without_version.take());
            key.push(self.selector(rule, part));
            types.push(of);
        }
        if let Some(span) = without_version.filter(|_| key.len() > 1) {
            return Err(span.error(NEEDS_VERSION));
        }
        Ok((key.into(), types, self.element_options()?.unwrap_or_default()))
    }

    pub(super) fn set_size(&mut self) -> Result<Option<u64>> {
        let size = u32::try_from(self.number()?).map_err(|_| self.previous.error("this size is too large"))?;
        Ok(Some(size.into()).filter(|&size| size > 0))
    }

    /// What follows an element's key, if anything but a comment does.
    pub(super) fn element_options(&mut self) -> Result<Option<Options>> {
        let mut options = None::<Options>;
        loop {
            let start = self.token.span;
            match self.next() {
                _ if self.eat("timeout") => options.get_or_insert_default().timeout = self.timeout()?,
                _ if self.eat("expires") => options.get_or_insert_default().expires = self.duration()?,
                _ if self.eat("comment") => drop(self.comment()?),
                _ if self.last_used()? => {}
                _ => {
                    let Some((statement, state)) = self.element_statement()? else { return Ok(options) };
                    let options = options.get_or_insert_default();
                    options.statements.try_push(statement).map_err(|_| too_many(start.to(self.previous)))?;
                    options.states[options.statements.len() - 1] = state;
                }
            }
        }
    }

    fn timeout(&mut self) -> Result<Nanos> {
        if self.eat("never") { Ok(NEVER) } else { self.duration() }
    }

    /// `last` only notes a time for a listing to show.
    pub(super) fn last_used(&mut self) -> Result<bool> {
        let is_next = self.eat("last");
        if is_next && self.eat("used") {
            self.timeout()?;
        }
        Ok(is_next)
    }

    /// The statements that a set's declaration gives to each element.
    pub(super) fn declared_statements(&mut self, defaults: &mut Defaults) -> Result<()> {
        let start = self.token.span;
        let statements = self.element_options()?.unwrap_or_default().statements;
        defaults.statements.try_extend_from_slice(&statements).map_err(|_| too_many(start.to(self.previous)))
    }

    fn element_statement(&mut self) -> Result<Option<Written>> {
        let mut state = [0; 2];
        let statement = match self.next() {
            _ if self.eat("counter") => {
                while let Some(place) = ["packets", "bytes"].iter().position(|word| self.eat(word)) {
                    state[place] = self.number()?;
                }
                Statement::Counter
            }
            _ if self.eat("limit") => Statement::Limit(self.rate()?),
            _ if self.eat("quota") => return self.quota().map(Some),
            _ if self.eat_all(&["ct", "count"]) => {
                let (is_over, most) = (self.eat("over"), self.number()?.try_into());
                Statement::Connections { most: most.map_err(|_| self.previous.error("this is too many"))?, is_over }
            }
            _ => return Ok(None),
        };
        Ok(Some((statement, state)))
    }

    /// What follows `quota`, or stands in the declaration of one.
    pub(super) fn quota(&mut self) -> Result<Written> {
        let is_over = !self.eat("until") && self.eat("over");
        let bytes = self.size()?;
        let used = if self.eat("used") { self.size()? } else { 0 };
        Ok((Statement::Quota { bytes, is_over }, [used, 0]))
    }

    fn size(&mut self) -> Result<u64> {
        let start = self.token.span;
        let bytes = self.amount()?.checked_mul(self.choice(&BYTE_UNITS)?);
        bytes
            .filter(|&bytes| bytes <= i64::MAX as u64)
            .ok_or_else(|| start.to(self.previous).error("this is too large"))
    }

    /// What follows `ct`, if that is a key of the connection's account.
    pub(super) fn account_key(&mut self) -> Option<(Field, Type)> {
        let is_reply = ["original", "reply"].iter().position(|&word| word == self.next()).map(|place| place == 1);
        let (key, of) = match if is_reply.is_some() { self.after_next() } else { self.next() } {
            "zone" => (AccountKey::Zone, Type::Integer(16)),
            "expiration" if is_reply.is_none() => (AccountKey::Expiration, Type::Duration),
            "packets" => (AccountKey::Packets(is_reply), Type::Integer(64)),
            "bytes" => (AccountKey::Bytes(is_reply), Type::Integer(64)),
            "avgpkt" => (AccountKey::AveragePacket(is_reply), Type::Integer(64)),
            _ => return None,
        };
        is_reply.map(|_| self.advance());
        self.advance();
        Some((Field::Computed(push(&mut self.parsed.expressions, Expression::Account(key))), of))
    }

    /// Finds the sets that a rule changes, among the tokens of one that we could not read. Linux will run it.
    pub(super) fn note_changed_sets(&mut self, table: usize, tokens: impl Iterator<Item = Token<'a>>) {
        let end = self.previous.end;
        let tokens: Vec<_> = tokens.take_while(|token| token.class != Class::End && token.span.start < end).collect();
        for (at, [verb, sign, name]) in tokens.array_windows().enumerate() {
            if matches!(verb.text, "add" | "update" | "delete") && sign.text == "@" {
                let id = self.parsed.name(table, Object::Set, name.text).id;
                let mut inside = tokens[at..].iter().take_while(|token| token.text != "}");
                let set = &mut self.parsed.sets[id as usize];
                set.is_changed_unseen = true;
                if inside.any(|token| matches!(token.text, "limit" | "quota" | "count")) {
                    set.problem
                        .get_or_insert(verb.span.to(name.span).unsupported("a limit that Linux's packets spend"));
                }
            }
        }
    }
}

fn too_many(span: Span) -> crate::diagnostic::Problem {
    span.error(format!("an element may have at most {MAX_STATEMENTS} statements"))
}
