//! Top-level commands and `table` blocks.

use std::collections::HashMap;

use super::flowtable::FLOWTABLE;
use super::lexer::{Class, Token};
use super::parsed::{Family, Object, Table};
use super::parser::{Parser, Reference};
use crate::diagnostic::{Problem, Result, quote, suggestion};
use crate::set::Elements;

const MAX_NAME: usize = 255;

fn object_named(word: &str) -> Option<Object> {
    match word {
        "chain" => Some(Object::Chain),
        "set" | "map" => Some(Object::Set),
        "counter" => Some(Object::Counter),
        "limit" => Some(Object::Limit),
        "flowtable" => Some(FLOWTABLE),
        "synproxy" => Some(Object::Inert("synproxy")),
        "secmark" => Some(Object::Inert("secmark")),
        "quota" => Some(Object::Quota),
        _ => None,
    }
}

impl<'a> Parser<'a> {
    pub(super) fn command(&mut self) -> Result<()> {
        let result = self.carry_out();
        if result.is_ok() || !self.is_at_limit() {
            // A command that failed may declare names in its rest.
            for reference in std::mem::take(&mut self.references) {
                let checked = self.check(reference).map_err(|problem| problem.consequence_if(result.is_err()));
                self.errors.note(checked);
            }
        }
        result
    }

    fn carry_out(&mut self) -> Result<()> {
        match self.next() {
            verb @ ("add" | "create") if self.eat(verb) => self.add(verb == "create"),
            _ if self.eat("insert") => self.expect("rule").and_then(|()| self.add_rule(true)),
            "flush" => self.flush(),
            "delete" | "destroy" => self.delete(),
            // Every load starts with counts of zero.
            "reset" if matches!(self.after_next(), "counter" | "counters" | "rules") => self.skip_item(self.braces),
            "list" | "describe" => self.skip_item(self.braces),
            // The translation of iptables-save's output keeps the lines that it cannot express.
            "-" => Err(self.token.span.error("this rule of iptables has no exact translation into nftables")),
            verb @ ("replace" | "rename" | "reset" | "get") => Err(self.token.span.unsupported(quote(verb))),
            _ => self.add(false),
        }
    }

    fn check(&mut self, Reference { table, object, name, lookup }: Reference<'a>) -> Result<()> {
        let found = *self.parsed.name(table, object, name.text);
        if !found.is_declared {
            if object == Object::Set {
                self.mark_set_unusable(found.id);
            }
            return Err(self.unknown(table, object, name));
        }
        lookup.map_or(Ok(()), |shape| self.check_lookup(found.id, &shape, name))
    }

    fn unknown(&self, table: usize, object: Object, name: Token) -> Problem {
        self.undeclared(name.text, || {
            let table = &self.parsed.tables[table];
            let known = table.names.iter().filter(|((kind, _), found)| *kind == object && found.is_declared);
            let hint = suggestion(name.text, known.map(|((_, name), _)| *name));
            name.span.error(format!("table `{}` has no {} {}{hint}", table.name, object.name(), quote(name.text)))
        })
    }

    fn add(&mut self, must_be_new: bool) -> Result<()> {
        let keyword = self.next();
        if self.eat("table") {
            self.add_table(must_be_new)
        } else if self.eat("element") {
            let (table, set) = self.existing(Object::Set)?;
            self.add_elements(table, set)
        } else if let Some(object) = self.object()? {
            let table = self.existing_table()?;
            self.declare(table, object, keyword == "map", must_be_new)
        } else if self.eat("rule")
            || Family::named(keyword).is_some()
            || self.tables.contains_key(&(Family::Ip, keyword))
        {
            self.add_rule(false)
        } else {
            Err(self.expected("a command such as `table`, `add rule` or `define`"))
        }
    }

    /// The words that start a declaration, if they come next.
    fn object(&mut self) -> Result<Option<Object>> {
        if self.eat("ct") {
            let kinds = [("helper", "ct helper"), ("timeout", "ct timeout"), ("expectation", "ct expectation")];
            return self.choice(&kinds).map(|kind| Some(Object::Inert(kind)));
        }
        Ok(object_named(self.next()).inspect(|_| _ = self.advance()))
    }

    fn family(&mut self) -> Option<Family> {
        Family::named(self.next()).inspect(|_| _ = self.advance())
    }

    fn identifier(&mut self, what: &str) -> Result<Token<'a>> {
        let what = format!("the name of a {what}");
        if self.token.text.starts_with(|letter: char| letter.is_ascii_digit()) && self.token.class == Class::Word {
            return Err(self.expected(&what));
        }
        let text = self.short_text(&what, MAX_NAME)?;
        Ok(Token { class: Class::Word, text, span: self.previous })
    }

    fn table_name(&mut self) -> Result<(Family, Token<'a>)> {
        Ok((self.family().unwrap_or(Family::Ip), self.identifier("table")?))
    }

    fn existing_table(&mut self) -> Result<usize> {
        let (family, name) = self.table_name()?;
        let found = self.tables.get(&(family, name.text)).copied();
        found.ok_or_else(|| {
            let message = || format!("there is no table {} in family {}", quote(name.text), family.name());
            self.undeclared(name.text, || name.span.error(message()))
        })
    }

    /// A table and something in it.
    fn existing(&mut self, object: Object) -> Result<(usize, u32)> {
        let (table, name) = (self.existing_table()?, self.identifier(object.name())?);
        let found = self.parsed.tables[table].names.get(&(object, name.text));
        found.map(|found| (table, found.id)).ok_or_else(|| self.unknown(table, object, name))
    }

    fn add_table(&mut self, must_be_new: bool) -> Result<()> {
        let (family, name) = self.table_name()?;
        let new = self.parsed.tables.len();
        let table = *self.tables.entry((family, name.text)).or_insert(new);
        if table == new {
            let names = HashMap::new();
            self.parsed.tables.push(Table { family, name: name.text, names, is_dormant: false, is_deleted: false });
        } else if must_be_new {
            return Err(name.span.error("this table exists already"));
        }
        // Naming a table again without the flag wakes it.
        self.parsed.tables[table].is_dormant = false;
        self.block(&mut |parser| parser.table_item(table))
    }

    fn table_item(&mut self, table: usize) -> Result<()> {
        let keyword = self.next();
        if let Some(object) = self.object()? {
            self.declare(table, object, keyword == "map", false)
        } else if self.eat("flags") {
            self.parsed.tables[table].is_dormant |=
                self.some_of(&["dormant", "owner", "persist"])?.contains(&"dormant");
            Ok(())
        } else if self.eat("comment") {
            self.comment().map(drop)
        } else {
            Err(self.expected("`chain`, `set`, `map`, `counter`, `limit` or `quota`"))
        }
    }

    fn declare(&mut self, table: usize, object: Object, is_map: bool, must_be_new: bool) -> Result<()> {
        let name = self.identifier(object.name())?;
        let found = self.parsed.name(table, object, name.text);
        if std::mem::replace(&mut found.is_declared, true) && must_be_new {
            return Err(name.span.error(format!("this {} exists already", object.name())));
        }
        let (id, errors) = (found.id, self.errors.met);
        match object {
            Object::Chain => self.chain_block(id),
            Object::Inert(_) => {
                if object == FLOWTABLE {
                    self.note_flowtable(name.span);
                }
                self.skip_item(self.braces)
            }
            Object::Set => self.set_block(table, id, is_map, name.span).inspect_err(|_| self.mark_set_unusable(id)),
            Object::Counter | Object::Limit | Object::Quota => {
                match self.next() {
                    "{" => self.block(&mut |parser| parser.object_items(object, id))?,
                    _ => self.object_items(object, id)?,
                }
                let lacks_rate = object == Object::Limit && self.parsed.limits[id as usize].is_none();
                let is_only_error = lacks_rate && self.errors.met == errors;
                if is_only_error { Err(name.span.error("this limit needs a `rate`")) } else { Ok(()) }
            }
        }
    }

    /// They need no separators.
    fn object_items(&mut self, object: Object, id: u32) -> Result<()> {
        while !self.at_item_end() {
            match object {
                _ if self.eat("comment") => drop(self.comment()?),
                Object::Limit => self.parsed.limits[id as usize] = Some(self.rate()?),
                Object::Quota => self.parsed.objects[id as usize] = self.quota()?,
                _ if matches!(self.next(), "packets" | "bytes") => self.saved_counts()?,
                _ => return Err(self.expected("`packets`, `bytes` or `comment`")),
            }
        }
        Ok(())
    }

    fn add_rule(&mut self, goes_before: bool) -> Result<()> {
        let (_, chain) = self.existing(Object::Chain)?;
        let count = self.parsed.chains[chain as usize].rules.len();
        let place = match self.next() {
            "position" | "handle" => return Err(self.token.span.unsupported("placing a rule by its handle")),
            "index" => {
                self.advance();
                let index = usize::try_from(self.number()?).ok().filter(|&index| index < count);
                index.ok_or_else(|| self.previous.error("the chain has no rule with this index"))?
                    + usize::from(!goes_before)
            }
            _ if goes_before => 0,
            _ => count,
        };
        let rule = self.rule(chain)?;
        self.parsed.chains[chain as usize].rules.insert(place, rule);
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.advance();
        match self.one_of(&["ruleset", "table", "chain", "set", "map", "meter"])? {
            "ruleset" => {
                let family = self.family();
                let tables = self.tables.range((family.unwrap_or(Family::Ip), "")..).map(|(&key, &table)| (key, table));
                let deleted: Vec<_> =
                    tables.take_while(|((other, _), _)| family.is_none_or(|family| family == *other)).collect();
                for (key, table) in deleted {
                    self.tables.remove(&key);
                    self.parsed.tables[table].is_deleted = true;
                }
            }
            "table" => {
                let table = self.existing_table()?;
                for chain in self.filled.remove(&table).unwrap_or_default() {
                    self.parsed.chains[chain as usize].rules.clear();
                }
            }
            "chain" => {
                let (_, chain) = self.existing(Object::Chain)?;
                self.parsed.chains[chain as usize].rules.clear();
            }
            _ => {
                let (_, set) = self.existing(Object::Set)?;
                self.parsed.sets[set as usize].elements = Elements::default();
                self.deletions.remove(&set);
            }
        }
        Ok(())
    }

    /// `destroy` is `delete` that does not mind if there is nothing to delete.
    fn delete(&mut self) -> Result<()> {
        let may_be_absent = self.advance().text == "destroy";
        if self.eat("element") {
            let (table, set) = self.existing(Object::Set)?;
            return self.delete_elements(table, set, may_be_absent);
        } else if self.next() == "rule" {
            return Err(self.token.span.unsupported("deleting a rule by its handle"));
        }
        let object = match self.eat("table") {
            true => None,
            false => Some(self.object()?.ok_or_else(|| self.expected("what to delete, such as `table` or `chain`"))?),
        };
        let table = match self.existing_table() {
            Err(_) if may_be_absent => return self.skip_item(self.braces),
            table => table?,
        };
        let Some(object) = object else {
            let table = &mut self.parsed.tables[table];
            table.is_deleted = true;
            self.tables.remove(&(table.family, table.name));
            return Ok(());
        };
        let name = self.identifier(object.name())?;
        match self.parsed.tables[table].names.remove(&(object, name.text)) {
            Some(found) if object == Object::Chain => self.parsed.chains[found.id as usize].is_deleted = true,
            Some(found) if object == Object::Set => self.parsed.sets[found.id as usize].is_deleted = true,
            Some(_) => {}
            None if may_be_absent => {}
            None => return Err(self.unknown(table, object, name)),
        }
        Ok(())
    }
}
