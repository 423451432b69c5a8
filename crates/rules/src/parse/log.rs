//! `log` and its options.

use super::builder::RuleBuilder;
use super::lexer::Class;
use super::parsed::push;
use super::parser::Parser;
use crate::diagnostic::{Result, quote};

const MAX_PREFIX: usize = 127;
const LEVELS: [&str; 9] = ["emerg", "alert", "crit", "err", "warn", "notice", "info", "debug", "audit"];

impl Parser<'_> {
    /// Only the prefix matters to us, but the other options have to be well formed.
    pub(super) fn log(&mut self, rule: &mut RuleBuilder) -> Result<u32> {
        let (start, mut prefix, mut options) = (self.previous, String::new(), Vec::new());
        loop {
            options.push(if self.next() == "level" && self.after_next() == "audit" { "audit" } else { self.next() });
            match self.next() {
                _ if self.eat("prefix") => prefix = self.log_prefix()?,
                _ if self.eat("level") => {
                    // It may stand in quotes.
                    self.token.class = if self.next() == "\"" { Class::Word } else { self.token.class };
                    self.one_of(&LEVELS)?;
                }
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
        if has(&["audit", "group"]) {
            rule.usage.diverted_log = Some(start.to(self.previous));
        }
        Ok(push(&mut self.parsed.log_prefixes, prefix))
    }

    fn log_prefix(&mut self) -> Result<String> {
        let mut pieces = self.short_text("a log prefix", MAX_PREFIX)?.split('$');
        let mut prefix = String::from(pieces.next().unwrap_or_default());
        for piece in pieces {
            let end = piece.find(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
            let (name, rest) = piece.split_at(end.unwrap_or(piece.len()));
            let value = if name.is_empty() { Some("$") } else { self.variables.text(name) };
            let no_text = || self.previous.error(format!("variable {} holds no text", quote(name)));
            let value = value.ok_or_else(|| self.undeclared(name, no_text))?;
            prefix.extend(value.chars().take(MAX_PREFIX).chain(rest.chars()));
        }
        Ok(prefix)
    }
}
