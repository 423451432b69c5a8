//! The parser's state, and how it reads tokens, items and blocks.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::Path;

use super::iptables;
use super::lexer::{Class, Lexer, Token};
use super::parsed::{Family, Object, Parsed};
use super::term::Variables;
use super::value::{self, Values};
use crate::budget;
use crate::context::Environment;
use crate::diagnostic::{Errors, Problem, Result, Source, Sources, Span, quote, suggestion};
use crate::rule::Type;
use crate::set::Deletions;

/// How deep braces, parentheses and variables may nest.
pub const MAX_NESTING: usize = 32;
/// Commands, declarations and rules in a whole ruleset.
pub const MAX_ITEMS: usize = 2_000_000;

pub struct Parser<'a> {
    pub lexer: Lexer<'a>,
    /// The next token, and the place of the one before it.
    pub token: Token<'a>,
    pub previous: Span,
    /// How many braces are open.
    pub braces: usize,
    pub nesting: usize,
    pub items_read: usize,
    pub sources: &'a Sources,
    pub including: Vec<&'a Path>,
    pub variables: Variables<'a>,
    pub values: Values<'a>,
    pub parsed: Parsed<'a>,
    pub tables: BTreeMap<(Family, &'a str), usize>,
    /// By table: the chains that have been given rules since it was last flushed.
    pub filled: HashMap<usize, Vec<u32>>,
    /// By set.
    pub deletions: HashMap<u32, Deletions>,
    /// Names used in the command in hand, to be checked at its end.
    pub references: Vec<Reference<'a>>,
    pub errors: Errors,
    pub recovery: Recovery<'a>,
}

pub struct Reference<'a> {
    pub table: usize,
    pub object: Object,
    pub name: Token<'a>,
    pub lookup: Option<Shape>,
}

/// What a rule expects of a set.
#[derive(Clone)]
pub struct Shape {
    pub key: Vec<Type>,
    /// What it has to give, if it has to be a map. Empty for verdicts.
    pub data: Option<Vec<Type>>,
}

impl Shape {
    pub fn set(key: Vec<Type>) -> Self {
        Self { key, data: None }
    }
}

/// What the errors so far have left unknown.
#[derive(Default)]
pub struct Recovery<'a> {
    /// The names that skipped items may have declared.
    pub names: HashSet<&'a str>,
    /// Some file was not read to its end, and may declare any name.
    pub has_unread_text: bool,
    /// By file, once it has had an error.
    pub braces_pair_up: HashMap<u32, bool>,
    /// The last file whose rest was skipped.
    pub abandoned: Option<u32>,
}

/// Parses one item of a file or block.
pub type Item<'p, 'a> = &'p mut dyn FnMut(&mut Parser<'a>) -> Result<()>;

impl<'a> Parser<'a> {
    pub fn new(file: &'a Source, sources: &'a Sources, environment: Environment<'a>) -> Self {
        let mut lexer = Lexer::new(file);
        let token = lexer.token();
        Self {
            lexer,
            token,
            previous: token.span,
            braces: 0,
            nesting: 0,
            items_read: 0,
            sources,
            including: vec![&file.path],
            variables: Variables::new(sources),
            values: Values::new(environment),
            parsed: Parsed::default(),
            tables: BTreeMap::new(),
            filled: HashMap::new(),
            deletions: HashMap::new(),
            references: Vec::new(),
            errors: Errors::default(),
            recovery: Default::default(),
        }
    }

    /// After errors the result has all that could be read. `None` if a limit ended the reading.
    pub fn ruleset(mut self, errors: &mut Errors) -> Option<Parsed<'a>> {
        let read = self.file(&mut Parser::command);
        self.note_absent_interfaces(None);
        *errors = self.errors;
        errors.note(read)?;
        if self.items_read == 0 && errors.met == 0 && !self.values.context.is_from_linux() {
            errors.add(Span::default().error("the file is empty: it has no tables or commands"));
        }
        self.parsed.host_name = self.values.host_name.get();
        for (id, deletions) in self.deletions {
            let set = &mut self.parsed.sets[id as usize];
            deletions.apply(&mut set.elements, set.key.len());
        }
        if self.values.context.is_from_linux() {
            iptables::distrust_translations(&mut self.parsed);
        }
        Some(self.parsed)
    }

    pub fn advance(&mut self) -> Token<'a> {
        match self.next() {
            "{" => self.braces += 1,
            "}" => self.braces = self.braces.saturating_sub(1),
            _ => {}
        }
        self.previous = self.token.span;
        std::mem::replace(&mut self.token, self.lexer.token())
    }

    /// The next token's text, unless it is a string.
    pub fn next(&self) -> &'a str {
        if self.token.class == Class::Quoted { "\"" } else { self.token.text }
    }

    pub fn after_next(&self) -> &'a str {
        let mut lexer = self.lexer;
        lexer.token().text
    }

    pub fn eat(&mut self, text: &str) -> bool {
        let is_next = self.next() == text;
        if is_next {
            self.advance();
        }
        is_next
    }

    /// Takes these words, or none of them.
    pub fn eat_all(&mut self, words: &[&str]) -> bool {
        let mut lexer = self.lexer;
        let is_next = self.next() == words[0] && words[1..].iter().all(|&word| lexer.token().text == word);
        is_next && words.iter().all(|word| self.eat(word))
    }

    pub fn expect(&mut self, text: &str) -> Result<()> {
        if self.eat(text) { Ok(()) } else { Err(self.expected(&format!("`{text}`"))) }
    }

    pub fn expected(&self, what: &str) -> Problem {
        let found = match self.token.class {
            Class::End => "the end of the file".into(),
            Class::Unclosed => "a quote that is not closed on its line".into(),
            _ if self.next() == "\n" => "the end of the line".into(),
            _ => quote(self.token.text),
        };
        self.token.span.error(format!("expected {what}, found {found}"))
    }

    pub fn word(&mut self, what: &str) -> Result<Token<'a>> {
        if self.token.class == Class::Word { Ok(self.advance()) } else { Err(self.expected(what)) }
    }

    /// A word, a string, or a variable that holds either.
    pub fn name(&mut self, what: &str) -> Result<Token<'a>> {
        if self.next() == "$" {
            let term = self.variable()?;
            return Ok(Token { class: Class::Word, text: term.text(what)?, span: term.span });
        }
        if self.token.class == Class::Quoted { Ok(self.advance()) } else { self.word(what) }
    }

    pub fn number(&mut self) -> Result<u64> {
        let token = self.name("a number")?;
        let number = value::number(token.text).and_then(|number| number.try_into().ok());
        number.ok_or_else(|| token.span.error(format!("expected a number, found {}", quote(token.text))))
    }

    /// A number, whose unit may follow it without a space.
    pub fn amount(&mut self) -> Result<u64> {
        if self.next().ends_with("bytes") {
            self.token = self.lexer.split_number(self.token);
        }
        self.number()
    }

    /// One of the words in `choices`, as the value beside it.
    pub fn choice<T: Copy>(&mut self, choices: &[(&str, T)]) -> Result<T> {
        let Some(&(_, value)) = choices.iter().find(|(word, _)| *word == self.next()) else {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            let mut problem = self.expected(&format!("one of {}", words.join(", ")));
            problem.message += &suggestion(self.next(), words);
            return Err(problem);
        };
        self.advance();
        Ok(value)
    }

    pub fn one_of(&mut self, words: &[&'static str]) -> Result<&'static str> {
        self.choice(&words.iter().map(|&word| (word, word)).collect::<Vec<_>>())
    }

    /// One or more of the words, with commas between.
    pub fn some_of(&mut self, words: &[&'static str]) -> Result<Vec<&'static str>> {
        let mut found = Vec::new();
        while found.is_empty() || self.eat(",") {
            found.push(self.one_of(words)?);
        }
        Ok(found)
    }

    /// The string after `comment`.
    pub fn comment(&mut self) -> Result<&'a str> {
        self.short_text("a comment", 128)
    }

    pub fn short_text(&mut self, what: &str, limit: usize) -> Result<&'a str> {
        let token = self.name(what)?;
        if token.text.len() > limit {
            return Err(token.span.error(format!("{what} may have at most {limit} bytes")));
        }
        Ok(token.text)
    }

    pub fn at_item_end(&self) -> bool {
        matches!(self.token.class, Class::Separator | Class::End) || self.next() == "}"
    }

    pub fn skip_newlines(&mut self) {
        while self.eat("\n") {}
    }

    /// The items of a whole file. Like [`Self::items`], it fails only at a limit.
    pub fn file(&mut self, item: Item<'_, 'a>) -> Result<()> {
        self.items(item)?;
        if self.token.class != Class::End {
            self.errors.add(self.token.span.error("this `}` closes nothing"));
            self.abandon_file();
        }
        Ok(())
    }

    /// Items up to a `}` or the end of the file. One that has an error is noted and skipped.
    fn items(&mut self, item: Item<'_, 'a>) -> Result<()> {
        loop {
            while self.eat("\n") || self.eat(";") {}
            if self.token.class == Class::End || self.next() == "}" {
                return Ok(());
            }
            let start = self.item_start();
            if let Err(problem) = self.one_item(item) {
                self.recover(problem, start)?;
            }
        }
    }

    /// An item, a definition or an include.
    fn one_item(&mut self, item: Item<'_, 'a>) -> Result<()> {
        self.items_read += 1;
        if self.items_read > MAX_ITEMS {
            return Err(self.token.span.error(format!("a ruleset may have at most {MAX_ITEMS} rules and commands")));
        }
        match self.next() {
            "include" => self.include(item)?,
            "define" | "redefine" | "undefine" => self.definition()?,
            _ => item(self)?,
        }
        self.sources.charge(budget::ITEM, self.previous)?;
        if self.at_item_end() { Ok(()) } else { Err(self.expected("the end of the line or `;`")) }
    }

    /// Items in braces, if any follow. What they define is local to them.
    pub fn block(&mut self, item: Item<'_, 'a>) -> Result<()> {
        let open = self.token.span;
        if !self.eat("{") {
            return Ok(());
        }
        self.variables.scopes.push(HashMap::new());
        let result = self.nested(|parser| parser.items(item));
        self.variables.scopes.pop();
        result?;
        if self.eat("}") { Ok(()) } else { Err(open.error("this `{` is never closed")) }
    }

    pub fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.nesting == MAX_NESTING {
            return Err(self.previous.error(format!("this is nested more than {MAX_NESTING} deep")));
        }
        self.nesting += 1;
        self.variables.deepest = self.variables.deepest.max(self.nesting);
        let result = parse(self);
        self.nesting -= 1;
        result
    }

    /// Parses an item. If it holds something that we cannot run, skips the rest and returns why.
    pub fn tolerating(&mut self, parse: impl FnOnce(&mut Self) -> Result<()>) -> Result<Option<Problem>> {
        let braces = self.braces;
        match parse(self).map_err(|problem| self.excuse(problem)) {
            Err(problem) if problem.only_if_used => self.skip_item(braces).map(|()| Some(problem)),
            result => result.map(|()| None),
        }
    }

    /// What Linux has loaded is no mistake, but something that we do not know.
    pub fn excuse(&self, problem: Problem) -> Problem {
        let is_excused = self.values.context.is_from_linux() && !self.is_at_limit();
        if is_excused { Problem { only_if_used: true, is_for_linux: true, ..problem } } else { problem }
    }

    /// Moves to the end of the item that began with so many braces open.
    pub fn skip_item(&mut self, braces: usize) -> Result<()> {
        while self.braces > braces || !self.at_item_end() {
            if matches!(self.token.class, Class::End | Class::Unclosed) {
                return Err(self.expected("the rest of the statement"));
            }
            self.advance();
        }
        Ok(())
    }

    /// The id of something that has to be declared by the end of the command.
    pub fn refer(&mut self, table: usize, object: Object, name: Token<'a>, lookup: Option<Shape>) -> u32 {
        self.references.push(Reference { table, object, name, lookup });
        self.parsed.name(table, object, name.text).id
    }
}
