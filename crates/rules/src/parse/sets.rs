//! Named sets and maps, and the elements of any set.

use flowcache_packet::Verdict;

use super::builder::RuleBuilder;
use super::lexer::{Class, Token};
use super::parsed::{Family, Name, Object, Set, Table, push};
use super::parser::{Parser, Shape};
use super::term::{Form, Term};
use crate::diagnostic::{Result, Span, quote, suggestion};
use crate::rule::{Action, DATATYPES, Statement, Type};
use crate::set::{AllOptions, Bounds, Elements, MAX_KEY, NamedSet, Options};

/// Wildcard interfaces in a concatenation multiply.
const MAX_EXPANSION: usize = 4096;
const OTHER_TYPES: [&str; 6] = ["counter", "quota", "limit", "ct", "synproxy", "secmark"];

impl<'a> Parser<'a> {
    pub(super) fn set_block(&mut self, table: usize, id: u32, is_map: bool, name: Span) -> Result<()> {
        let mut set = Set { table: Some(table), is_map, ..Set::default() };
        let (mut elements, errors) = (None, self.errors.met);
        self.block(&mut |parser| {
            // The elements of a map that we cannot run need not be readable.
            if set.problem.is_some() {
                return parser.skip_item(parser.braces);
            }
            set.problem = parser.tolerating(|parser| parser.set_item(table, &mut set, &mut elements))?;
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
                let types = |parser: &mut Self| match keyword.text {
                    "type" => parser.key_types(),
                    _ => Ok(parser.key(&mut RuleBuilder::new(table, parser.parsed.tables[table].family))?.1),
                };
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

    fn key_types(&mut self) -> Result<Vec<Type>> {
        let mut key = Vec::new();
        while key.is_empty() || self.eat(".") {
            let word = self.word("a type")?;
            match DATATYPES.iter().find(|(name, ..)| *name == word.text) {
                _ if key.len() == MAX_KEY => {
                    return Err(word.span.unsupported(format!("a key of over {MAX_KEY} fields")));
                }
                Some(&(_, found, ..)) => key.push(found),
                None if OTHER_TYPES.contains(&word.text) => {
                    return Err(word.span.unsupported(format!("type {}", word.text)));
                }
                None => {
                    let hint = suggestion(word.text, DATATYPES.iter().map(|(name, ..)| *name));
                    return Err(word.span.error(format!("there is no type {}{hint}", quote(word.text))));
                }
            }
        }
        Ok(key)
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
    fn fill(&mut self, table: usize, id: u32, term: &Term<'a>) -> Result<()> {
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

    fn add_to(&mut self, table: usize, set: &mut Set, term: &Term<'a>) -> Result<()> {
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
            _ if set.key != *key => {
                format!("holds {}, but the rule looks up {}", Type::describe(&set.key), Type::describe(key))
            }
            _ => return Ok(()),
        };
        Err(name.span.error(format!("{} {message}", quote(name.text))))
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
