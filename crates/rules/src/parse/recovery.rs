//! Reads on after an error, so that one check finds them all, and keeps it from causing false ones.

use super::lexer::{Class, Lexer, Token};
use super::parser::{MAX_ITEMS, Parser};
use crate::diagnostic::{Problem, Result, Source};

#[derive(Clone, Copy)]
pub struct ItemStart<'a> {
    lexer: Lexer<'a>,
    token: Token<'a>,
    braces: usize,
}

impl<'a> Parser<'a> {
    pub(super) fn item_start(&self) -> ItemStart<'a> {
        ItemStart { lexer: self.lexer, token: self.token, braces: self.braces }
    }

    /// Notes an item's error and moves to its end. At a limit it gives the error back, to end the reading.
    pub(super) fn recover(&mut self, mut problem: Problem, start: ItemStart<'a>) -> Result<()> {
        if self.is_at_limit() {
            return Err(problem);
        }
        let source = self.lexer.source;
        if self.recovery.abandoned == Some(source.id) {
            self.errors.add(problem.consequence_if(true));
            return Ok(());
        }
        let (is_at_start, was_at_end) = (problem.span == start.token.span, self.token.class == Class::End);
        let spans_lines = self.skip_bad_item(start);
        // With a brace missing, an item that is out of place or that runs on shows that the blocks are misread.
        if (is_at_start || spans_lines || self.token.class == Class::End)
            && !*self.recovery.braces_pair_up.entry(source.id).or_insert_with(|| braces_pair_up(source))
        {
            if !was_at_end {
                problem.message += " (the file's braces do not pair up, so the rest of it is not checked)";
                problem.is_consequence = false;
            }
            self.abandon_file();
        }
        self.errors.add(problem);
        Ok(())
    }

    pub(super) fn is_at_limit(&self) -> bool {
        self.errors.is_full()
            || self.items_read > MAX_ITEMS
            || self.variables.are_too_many()
            || self.sources.budget.is_spent()
    }

    /// Says whether it passed the end of a line.
    fn skip_bad_item(&mut self, start: ItemStart<'a>) -> bool {
        let (mut spans_lines, mut is_in_quotes) = (false, false);
        while self.token.class != Class::End
            && (self.braces > start.braces || !self.at_item_end() || is_in_quotes && self.next() == ";")
        {
            spans_lines |= self.next() == "\n";
            is_in_quotes |= self.token.class == Class::Unclosed;
            self.advance();
        }
        let ItemStart { mut lexer, mut token, .. } = start;
        let mut before = "";
        while token.span.start < self.token.span.start {
            let after = lexer.token();
            let ends_heading = matches!(after.text, "{" | "=" | "\n" | ";" | "");
            let is_use = matches!(before, "$" | "@" | "jump" | "goto" | "name");
            if !is_use && (ends_heading || matches!(before, "define" | "redefine" | "limit" | "counter")) {
                self.recovery.names.insert(token.text);
            }
            (before, token) = (token.text, after);
        }
        spans_lines
    }

    pub(super) fn abandon_file(&mut self) {
        self.recovery.has_unread_text |= self.token.class != Class::End;
        self.recovery.abandoned = Some(self.lexer.source.id);
        while self.token.class != Class::End {
            self.advance();
        }
    }

    /// The error for a name that is not declared, which is no news if an earlier error may have hidden it.
    pub(super) fn undeclared(&self, name: &str, problem: impl FnOnce() -> Problem) -> Problem {
        let is_doubtful = self.recovery.has_unread_text || self.recovery.names.contains(name) || self.errors.is_full();
        if is_doubtful { self.consequence() } else { problem() }
    }

    pub(super) fn consequence(&self) -> Problem {
        self.previous.error("an earlier error leaves this unknown").consequence_if(true)
    }

    /// Keeps the uses of a set that could not be declared from being errors too.
    pub(super) fn mark_set_unusable(&mut self, id: u32) {
        let problem = self.consequence();
        self.parsed.sets[id as usize].problem.get_or_insert(problem);
    }
}

fn braces_pair_up(source: &Source) -> bool {
    let (mut lexer, mut open) = (Lexer::new(source), 0_i64);
    loop {
        let token = lexer.token();
        match (token.class, token.text) {
            (Class::End, _) => return open == 0,
            (Class::Symbol, "{") => open += 1,
            (Class::Symbol, "}") => open -= 1,
            _ => {}
        }
    }
}
