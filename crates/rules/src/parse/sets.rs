//! The declarations of named sets and maps, and the commands that change them.

use super::builder::RuleBuilder;
use super::lexer::Token;
use super::parsed::Set;
use super::parser::{Parser, Shape};
use super::term::{Form, Term};
use crate::diagnostic::{Result, Span, quote, suggestion};
use crate::rule::{DATATYPES, Type};
use crate::set::MAX_KEY;

/// Those that only Linux's rules can use.
const OTHER_TYPES: [&str; 8] = ["counter", "quota", "limit", "ct", "synproxy", "secmark", "queue", "cgroupsv2"];

impl<'a> Parser<'a> {
    pub(super) fn set_block(&mut self, table: usize, id: u32, is_map: bool, name: Span) -> Result<()> {
        let mut set = Set { table: Some(table), is_map, ..Set::default() };
        let (mut elements, errors) = (None, self.errors.met);
        self.block(&mut |parser| {
            // The elements of a map that we cannot run need not be readable.
            if set.problem.is_some() {
                return parser.skip_item(parser.braces);
            }
            set.problem = parser.tolerating(|parser| {
                loop {
                    let needs_separator = !matches!(parser.next(), "elements" | "auto-merge");
                    parser.set_item(table, &mut set, &mut elements)?;
                    if needs_separator || parser.at_item_end() {
                        return Ok(());
                    }
                }
            })?;
            Ok(())
        })?;
        if self.errors.met > errors {
            set.problem.get_or_insert(self.consequence());
        }
        if set.problem.is_none() && set.key.is_empty() {
            return Err(name.error("this set needs a `type` or `typeof`"));
        }
        if set.merges && !set.has_intervals && set.problem.is_none() {
            return Err(name.error("`auto-merge` needs `flags interval`"));
        }
        if set.is_constant && set.defaults.has_timeouts {
            return Err(name.error("a set with `flags constant` cannot have timeouts"));
        }
        set.merges &= !is_map;
        let old = &mut self.parsed.sets[id as usize];
        if old.key.is_empty() && old.problem.is_none() {
            // A rule may have named it before this.
            *old = Set { changes: std::mem::take(&mut old.changes), is_changed_unseen: old.is_changed_unseen, ..set };
        } else if set.problem.is_some() {
            old.problem = set.problem;
        } else if old.problem.is_none()
            && (&old.key, &old.data, old.is_map, old.has_intervals) != (&set.key, &set.data, is_map, set.has_intervals)
        {
            return Err(name.error("this set exists already, with another type or other flags"));
        }
        elements.map_or(Ok(()), |elements| self.fill(table, id, &elements))
    }

    fn set_item(&mut self, table: usize, set: &mut Set, elements: &mut Option<Term<'a>>) -> Result<()> {
        if matches!(self.next(), "counter" | "limit" | "quota" | "ct" | "last") {
            return self.declared_statements(&mut set.defaults);
        }
        let keyword = self.word("a property of the set")?;
        match keyword.text {
            "type" | "typeof" => {
                let types = |parser: &mut Self| parser.key_types(table, keyword.text == "typeof");
                set.key = types(self)?;
                if set.is_map {
                    self.expect(":")?;
                    if !self.eat("verdict") {
                        self.eat("interval");
                        set.data = types(self)?;
                    }
                }
            }
            "flags" => {
                let flags = self.some_of(&["interval", "constant", "dynamic", "timeout"])?;
                set.is_constant |= flags.contains(&"constant");
                set.has_intervals |= flags.contains(&"interval");
                set.defaults.has_timeouts |= flags.contains(&"timeout");
            }
            "elements" => {
                self.expect("=")?;
                *elements = Some(self.set_term()?);
            }
            "auto-merge" => set.merges = true,
            "size" => set.size = self.set_size()?,
            "timeout" => {
                set.defaults.timeout = self.duration()?;
                set.defaults.has_timeouts |= set.defaults.timeout != 0;
            }
            "gc-interval" => _ = self.duration()?,
            "policy" => _ = self.one_of(&["performance", "memory"])?,
            "comment" => drop(self.comment()?),
            other => return Err(keyword.span.error(format!("a set has no property {}", quote(other)))),
        }
        Ok(())
    }

    /// Joined by dots: their names, or fields that have them.
    fn key_types(&mut self, table: usize, are_fields: bool) -> Result<Vec<Type>> {
        let mut key = Vec::new();
        while key.is_empty() || self.eat(".") {
            let is_field = are_fields && self.next() == "ct" && !matches!(self.after_next(), "timeout" | "expectation");
            if key.len() == MAX_KEY {
                return Err(self.token.span.unsupported(format!("a key of over {MAX_KEY} fields")));
            } else if OTHER_TYPES.contains(&self.next()) && !is_field {
                return Err(self.token.span.unsupported(format!("type {}", self.next())));
            }
            key.push(match are_fields {
                true => self.operation(&mut RuleBuilder::new(table, self.parsed.tables[table].family), None, 0)?.1,
                false => self.datatype()?,
            });
        }
        Ok(key)
    }

    fn datatype(&mut self) -> Result<Type> {
        let word = self.word("a type")?;
        DATATYPES.iter().find(|(name, ..)| *name == word.text).map(|&(_, found, ..)| found).ok_or_else(|| {
            let hint = suggestion(word.text, DATATYPES.iter().map(|(name, ..)| *name));
            word.span.error(format!("there is no type {}{hint}", quote(word.text)))
        })
    }

    /// Elements in braces. Only a variable may hold none.
    fn set_term(&mut self) -> Result<Term<'a>> {
        let is_literal = self.next() == "{";
        let term = self.primary()?;
        match &term.form {
            Form::Set(elements) if elements.is_empty() && is_literal => {
                Err(term.span.error("a set cannot be written empty"))
            }
            Form::Set(_) => Ok(term),
            _ => Err(term.span.error("expected elements in braces")),
        }
    }

    pub(super) fn add_elements(&mut self, table: usize, id: u32) -> Result<()> {
        if self.parsed.sets[id as usize].problem.is_some() {
            return self.skip_item(self.braces);
        }
        let problem = self.tolerating(|parser| parser.set_term().and_then(|term| parser.fill(table, id, &term)))?;
        let set = &mut self.parsed.sets[id as usize];
        set.problem = set.problem.take().or(problem);
        Ok(())
    }

    pub(super) fn delete_elements(&mut self, table: usize, id: u32, may_be_absent: bool) -> Result<()> {
        let old = &self.parsed.sets[id as usize];
        if old.problem.is_some() {
            return self.skip_item(self.braces);
        }
        if old.merges {
            return Err(self.token.span.unsupported("deleting from a set with `auto-merge`"));
        }
        let (mut deleted, width) = (Set { key: old.key.clone(), has_intervals: true, ..Set::default() }, old.key.len());
        let term = self.set_term()?;
        self.add_to(table, &mut deleted, &term)?;
        let elements = &mut self.parsed.sets[id as usize].elements;
        self.deletions.entry(id).or_default().add(elements, &deleted.elements, width, may_be_absent)
    }

    /// Adds to a named set. An element that we cannot run spoils the set, not the ruleset.
    pub(super) fn fill(&mut self, table: usize, id: u32, term: &Term<'a>) -> Result<()> {
        let mut set = std::mem::take(&mut self.parsed.sets[id as usize]);
        let elements = if let Form::Set(elements) = &term.form { elements } else { std::slice::from_ref(term) };
        let (mut result, mut last_message) = (Ok(()), String::new());
        for element in elements {
            if set.problem.is_some() || result.is_err() {
                break;
            }
            match self.add_to(table, &mut set, element).map_err(|problem| self.excuse(problem)) {
                Ok(()) => {}
                Err(problem) if problem.only_if_used => set.problem = Some(problem),
                Err(problem) if self.is_at_limit() => result = Err(problem),
                // A flag that the set lacks is one mistake, however many elements need it.
                Err(problem) => {
                    let is_repeat = std::mem::replace(&mut last_message, problem.message.clone()) == problem.message;
                    self.errors.add(problem.consequence_if(is_repeat));
                }
            }
        }
        self.parsed.sets[id as usize] = set;
        result
    }

    pub(super) fn check_lookup(&self, id: u32, Shape { key, data }: &Shape, name: Token) -> Result<()> {
        let set = &self.parsed.sets[id as usize];
        let gives = |types: &[Type]| if types.is_empty() { "verdicts".into() } else { Type::describe(types) };
        let message = match data {
            _ if set.problem.is_some() => return Ok(()),
            _ if set.is_meter => "is a meter, which no other rule can use".into(),
            Some(data) if data.is_empty() && !set.is_map => "is a set, and `vmap` needs a verdict map".into(),
            Some(_) if !set.is_map => "is a set, and `map` needs a map".into(),
            // NAT takes ports from a map that has them.
            Some(data) if set.data != *data && !matches!(set.data[..], [of, Type::Service] if *data == [of]) => {
                format!("gives {}, but the rule needs {}", gives(&set.data), gives(data))
            }
            _ if set.key.len() != key.len() || !key.iter().zip(&set.key).all(can_look_up) => {
                format!("holds {}, but the rule looks up {}", Type::describe(&set.key), Type::describe(key))
            }
            _ => return Ok(()),
        };
        Err(name.span.error(format!("{} {message}", quote(name.text))))
    }
}

/// A bare number may stand for a port.
fn can_look_up((&field, &key): (&Type, &Type)) -> bool {
    field == key || matches!((field, key), (Type::Integer(16), Type::Service))
}
