//! Gives the elements of any set their types, and enters them in it.

use flowcache_packet::Verdict;

use super::lexer::{Class, Token};
use super::parsed::{Family, Name, Object, Set, Table, push};
use super::parser::{Parser, Shape};
use super::term::{Form, Term};
use crate::diagnostic::{Result, Span, quote};
use crate::rule::{Action, Statement, Type};
use crate::set::{AllOptions, Bounds, Elements, NamedSet, Options};

/// Wildcard interfaces in a concatenation multiply.
const MAX_EXPANSION: usize = 4096;

impl<'a> Parser<'a> {
    /// A set written inside a rule.
    pub(super) fn anonymous_set(&mut self, table: usize, Shape { key, data }: Shape, term: &Term<'a>) -> Result<u32> {
        let (is_map, data) = (data.is_some(), data.unwrap_or_default());
        let mut set =
            Set { merges: !is_map && key.len() == 1, key, is_map, data, has_intervals: true, ..Set::default() };
        self.add_to(table, &mut set, term)?;
        if set.elements.entries.is_empty() && set.elements.catch_all.is_none() {
            return Err(term.span.error("a set inside a rule cannot be empty"));
        }
        Ok(push(&mut self.parsed.sets, set))
    }

    pub(super) fn add_to(&mut self, table: usize, set: &mut Set, term: &Term<'a>) -> Result<()> {
        let (key, action) = match &term.form {
            Form::Set(elements) => return elements.iter().try_for_each(|element| self.add_to(table, set, element)),
            Form::Annotated(element) => return self.add_with_options(table, set, element, term.span),
            Form::Datum(pair) if !set.data.is_empty() => (&pair[0], self.datum(&pair[1], &set.data)?),
            Form::Datum(pair) if set.is_map => {
                return Err(pair[1].span.error("expected a verdict (accept, drop, continue, return, jump or goto)"));
            }
            Form::Datum(_) => return Err(term.span.error("only a map's elements have values")),
            _ if !set.data.is_empty() => {
                return Err(term.span.error(format!("this map's elements need `: {}`", Type::describe(&set.data))));
            }
            Form::Mapping(mapping) if set.is_map => (&mapping.0, self.action(table, mapping.1, mapping.2)),
            Form::Mapping(_) => return Err(term.span.error("only a verdict map's elements have verdicts")),
            _ if set.is_map => return Err(term.span.error("a map's element needs `: VERDICT`")),
            _ => (term, Action::Continue),
        };
        self.add_key(set, key, action)
    }

    fn add_with_options(
        &mut self,
        table: usize,
        set: &mut Set,
        element: &(Term<'a>, Options),
        span: Span,
    ) -> Result<()> {
        let ((element, options), mut before) = (element, (set.elements.entries.len(), set.elements.catch_all));
        // Inside a rule nothing expires, and nothing lists a counter.
        let options = match set.table {
            Some(_) => set.defaults.check(options, span).map(|()| options.clone())?,
            None if options.statements.iter().any(Statement::decides) => {
                return Err(span.unsupported("outside a named set, a limit on an element"));
            }
            None => Options { timeout: 0, expires: 0, ..options.clone() },
        };
        self.add_to(table, set, element)?;
        before.1 = set.elements.catch_all.filter(|&now| Some(now) != before.1);
        for &(_, key) in set.elements.entries[before.0..].iter().chain(&before.1) {
            set.options.insert(key, options.clone());
        }
        Ok(())
    }

    /// What an element of a map gives.
    fn datum(&mut self, term: &Term<'a>, types: &[Type]) -> Result<Action> {
        let parts = if let Form::Concatenation(parts) = &term.form { parts } else { std::slice::from_ref(term) };
        let mut bounds = Vec::new();
        parts.iter().zip(types).try_for_each(|(part, &of)| self.values.ranges(part, of, &mut bounds))?;
        if parts.len() != types.len() || bounds.len() != types.len() {
            return Err(term.span.error(format!("expected a value of type {}", Type::describe(types))));
        }
        let next = self.parsed.data.len() as u32;
        Ok(Action::Data(*self.parsed.data.entry(bounds.into()).or_insert(next)))
    }

    fn add_key(&mut self, set: &mut Set, key: &Term<'a>, action: Action) -> Result<()> {
        let parts = match &key.form {
            Form::Set(keys) => return keys.iter().try_for_each(|key| self.add_key(set, key, action)),
            Form::Any => {
                let is_new = set.elements.catch_all.replace((action, key.span)).is_none_or(|(old, _)| old == action);
                return if is_new { Ok(()) } else { Err(key.span.error("the map has a `*` already")) };
            }
            Form::Concatenation(parts) => parts,
            _ => std::slice::from_ref(key),
        };
        if parts.len() != set.key.len() {
            return Err(key.span.error(format!("expected an element of type {}", Type::describe(&set.key))));
        }
        let is_interval = |(part, of): &(&Term, &Type)| match part.form {
            Form::Text(text) => of.is_interface() && text.ends_with('*'),
            _ => matches!(part.form, Form::Prefix(_) | Form::Range(_)),
        };
        if let Some((part, _)) = parts.iter().zip(&set.key).find(is_interval).filter(|_| !set.has_intervals) {
            return Err(part.span.error("a set needs `flags interval` to hold prefixes, ranges or wildcards"));
        }
        let mut ranges = Vec::new();
        match parts {
            [only] => self.values.ranges(only, set.key[0], &mut ranges)?,
            _ => ranges = self.combinations(parts, &set.key)?.concat(),
        }
        self.variables.count(ranges.len() - parts.len(), key.span)?;
        set.elements.entries.extend(std::iter::repeat_n((action, key.span), ranges.len() / parts.len()));
        set.elements.bounds.extend(ranges);
        Ok(())
    }

    fn combinations(&mut self, parts: &[Term<'a>], key: &[Type]) -> Result<Vec<Vec<Bounds>>> {
        let mut all = vec![Vec::new()];
        for (part, &of) in parts.iter().zip(key) {
            let mut ranges = Vec::new();
            self.values.ranges(part, of, &mut ranges)?;
            if all.len() * ranges.len() > MAX_EXPANSION {
                return Err(part.span.unsupported(format!("an element that stands for over {MAX_EXPANSION} others")));
            }
            all =
                all.iter().flat_map(|start| ranges.iter().map(move |&range| [&start[..], &[range]].concat())).collect();
        }
        Ok(all)
    }

    /// A verdict's word, and the chain after `jump` or `goto`.
    pub(super) fn action(&mut self, table: usize, verdict: Token, chain: Option<Token<'a>>) -> Action {
        match (verdict.text, chain.map(|name| self.refer(table, Object::Chain, name, None))) {
            ("jump", Some(chain)) => Action::Jump(chain),
            (_, Some(chain)) => Action::Goto(chain),
            ("accept", _) => Action::Decide(Verdict::Accept),
            ("drop", _) => Action::Decide(Verdict::Drop),
            ("return", _) => Action::Return,
            _ => Action::Continue,
        }
    }

    /// Reads the elements of a change to a set. Commas or line ends part them, and braces may surround them.
    pub fn changed_elements(mut self, named: &'a NamedSet, is_deletion: bool) -> Result<(Elements, AllOptions)> {
        let target =
            |(name, id): &'a (String, u32)| ((Object::Chain, name.as_str()), Name { id: *id, is_declared: true });
        let names = named.targets.iter().map(target).collect();
        self.parsed.tables.push(Table { family: Family::Inet, name: "", names, is_dormant: false, is_deleted: false });
        let mut set = Set { key: named.key.clone(), has_intervals: named.has_intervals, ..Set::default() };
        (set.table, set.defaults) = (Some(0), named.defaults.clone());
        loop {
            while self.eat("\n") || self.eat(",") {}
            if self.token.class == Class::End {
                break;
            }
            let element = self.element()?;
            let bare = if let Form::Annotated(inner) = &element.form { &inner.0 } else { &element };
            // A map's element is deleted by its key, but a listing with verdicts will do too.
            set.is_map = named.is_map && (!is_deletion || matches!(bare.form, Form::Mapping(_)));
            self.add_to(0, &mut set, &element)?;
            if self.token.class != Class::End && !matches!(self.next(), "\n" | ",") {
                return Err(self.expected("`,` or the end of the line"));
            }
        }
        let is_target = |name: &str| named.targets.iter().any(|(target, _)| target == name);
        match self.references.iter().map(|reference| reference.name).find(|name| !is_target(name.text)) {
            None => Ok((set.elements, set.options)),
            Some(name) => Err(name.span.error(format!(
                "the map did not lead to chain {} when it was loaded; add this element to its file, and reload",
                quote(name.text)
            ))),
        }
    }
}
