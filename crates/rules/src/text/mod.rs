//! Reads nftables text into a draft, in one pass.
//!
//! This file has the parser's state and its ways with tokens. The others each add a part of the
//! grammar, from `command` at the top down to `term`.

mod chain;
mod command;
mod deletions;
mod headers;
mod include;
mod lexer;
mod matches;
mod names;
mod recovery;
mod sets;
mod statement;
mod term;
mod value;

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

pub use lexer::without_comments;
pub use value::Type;

use self::lexer::{Class, Lexer, Token};
use super::diagnostic::{Errors, Problem, Result, Source, Sources, Span};
use super::draft::{Draft, Family, Object};
use super::{Context, Files, budget};

/// How deep braces, parentheses and variables may nest.
const MAX_NESTING: usize = 32;
/// Commands, declarations and rules in a whole ruleset.
const MAX_ITEMS: usize = 2_000_000;

/// After errors the draft has all that could be read. `None` if a limit ended the reading.
pub fn parse<'a>(
    file: &'a Source,
    sources: &'a Sources,
    context: &'a Context,
    files: &'a dyn Files,
    errors: &mut Errors,
) -> Option<Draft<'a>> {
    let mut parser = Parser::new(file, sources, context, files);
    let read = parser.file(&mut Parser::command);
    parser.note_absent_interfaces(None);
    *errors = parser.errors;
    errors.note(read)?;
    if parser.items_read == 0 && errors.met() == 0 {
        errors.add(Span::default().error("the file is empty: it has no tables or commands"));
    }
    for (id, deletions) in parser.deletions {
        let set = &mut parser.draft.sets[id as usize];
        deletions.apply(&mut set.elements, set.key.len());
    }
    Some(parser.draft)
}

struct Parser<'a> {
    lexer: Lexer<'a>,
    /// The next token, and the place of the one before it.
    token: Token<'a>,
    previous: Span,
    /// How many braces are open.
    braces: usize,
    nesting: usize,
    items_read: usize,
    sources: &'a Sources,
    files: &'a dyn Files,
    including: Vec<&'a Path>,
    variables: term::Variables<'a>,
    values: value::Values<'a>,
    draft: Draft<'a>,
    tables: BTreeMap<(Family, &'a str), usize>,
    /// By table: the chains that have been given rules since it was last flushed.
    filled: HashMap<usize, Vec<u32>>,
    /// By set.
    deletions: HashMap<u32, deletions::Deletions>,
    /// Names used in the command in hand, to be checked at its end.
    references: Vec<Reference<'a>>,
    errors: Errors,
    damage: recovery::Damage<'a>,
}

struct Reference<'a> {
    table: usize,
    object: Object,
    name: Token<'a>,
    /// For a set: the key that it is looked up by, and whether it has to be a verdict map.
    lookup: Option<(Vec<Type>, bool)>,
}

/// Parses one item of a file or block.
type Item<'p, 'a> = &'p mut dyn FnMut(&mut Parser<'a>) -> Result<()>;

impl<'a> Parser<'a> {
    fn new(file: &'a Source, sources: &'a Sources, context: &'a Context, files: &'a dyn Files) -> Self {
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
            files,
            including: vec![&file.path],
            variables: term::Variables::new(&sources.budget),
            values: value::Values::new(context, files),
            draft: Draft::default(),
            tables: BTreeMap::new(),
            filled: HashMap::new(),
            deletions: HashMap::new(),
            references: Vec::new(),
            errors: Errors::default(),
            damage: Default::default(),
        }
    }

    fn advance(&mut self) -> Token<'a> {
        match self.next() {
            "{" => self.braces += 1,
            "}" => self.braces = self.braces.saturating_sub(1),
            _ => {}
        }
        self.previous = self.token.span;
        std::mem::replace(&mut self.token, self.lexer.token())
    }

    /// The next token's text, unless it is a string.
    fn next(&self) -> &'a str {
        if self.token.class == Class::Quoted { "\"" } else { self.token.text }
    }

    fn after_next(&self) -> &'a str {
        let mut lexer = self.lexer;
        lexer.token().text
    }

    fn eat(&mut self, text: &str) -> bool {
        let is_next = self.next() == text;
        if is_next {
            self.advance();
        }
        is_next
    }

    fn expect(&mut self, text: &str) -> Result<()> {
        if self.eat(text) { Ok(()) } else { Err(self.expected(&format!("`{text}`"))) }
    }

    fn expected(&self, what: &str) -> Problem {
        let found = match self.token.class {
            Class::End => "the end of the file".into(),
            Class::Unclosed => "a quote that is not closed on its line".into(),
            _ if self.next() == "\n" => "the end of the line".into(),
            _ => quote(self.token.text),
        };
        self.token.span.error(format!("expected {what}, found {found}"))
    }

    fn word(&mut self, what: &str) -> Result<Token<'a>> {
        if self.token.class == Class::Word { Ok(self.advance()) } else { Err(self.expected(what)) }
    }

    /// A word, a string, or a variable that holds either.
    fn name(&mut self, what: &str) -> Result<Token<'a>> {
        if self.next() == "$" {
            let term = self.variable()?;
            return Ok(Token { class: Class::Word, text: term.text(what)?, span: term.span });
        }
        if self.token.class == Class::Quoted { Ok(self.advance()) } else { self.word(what) }
    }

    fn number(&mut self) -> Result<u64> {
        let token = self.name("a number")?;
        let number = value::number(token.text).and_then(|number| number.try_into().ok());
        number.ok_or_else(|| token.span.error(format!("expected a number, found {}", quote(token.text))))
    }

    /// One of the words in `choices`, as the value beside it.
    fn choice<T: Copy>(&mut self, choices: &[(&str, T)]) -> Result<T> {
        let Some(&(_, value)) = choices.iter().find(|(word, _)| *word == self.next()) else {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            let mut problem = self.expected(&format!("one of {}", words.join(", ")));
            problem.message += &suggestion(self.next(), words);
            return Err(problem);
        };
        self.advance();
        Ok(value)
    }

    /// The string after `comment`.
    fn comment(&mut self) -> Result<&'a str> {
        self.short_text("a comment", 128)
    }

    fn short_text(&mut self, what: &str, limit: usize) -> Result<&'a str> {
        let token = self.name(what)?;
        if token.text.len() > limit {
            return Err(token.span.error(format!("{what} may have at most {limit} bytes")));
        }
        Ok(token.text)
    }

    fn at_item_end(&self) -> bool {
        matches!(self.token.class, Class::Separator | Class::End) || self.next() == "}"
    }

    fn skip_newlines(&mut self) {
        while self.eat("\n") {}
    }

    /// The items of a whole file. Like [`Self::items`], it fails only at a limit.
    fn file(&mut self, item: Item<'_, 'a>) -> Result<()> {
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
        self.sources.budget.charge(budget::ITEM, self.previous)?;
        if self.at_item_end() { Ok(()) } else { Err(self.expected("the end of the line or `;`")) }
    }

    /// Items in braces, if any follow. What they define is local to them.
    fn block(&mut self, item: Item<'_, 'a>) -> Result<()> {
        let open = self.token.span;
        if !self.eat("{") {
            return Ok(());
        }
        self.variables.open_scope();
        let result = self.nested(|parser| parser.items(item));
        self.variables.close_scope();
        result?;
        if self.eat("}") { Ok(()) } else { Err(open.error("this `{` is never closed")) }
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.nesting == MAX_NESTING {
            return Err(self.previous.error(format!("this is nested more than {MAX_NESTING} deep")));
        }
        self.nesting += 1;
        self.variables.note_depth(self.nesting);
        let result = parse(self);
        self.nesting -= 1;
        result
    }

    /// Parses an item. If it holds something that we cannot run, skips the rest and returns why.
    fn tolerating(&mut self, parse: impl FnOnce(&mut Self) -> Result<()>) -> Result<Option<Problem>> {
        let braces = self.braces;
        match parse(self) {
            Err(problem) if problem.only_if_used => self.skip_item(braces).map(|()| Some(problem)),
            result => result.map(|()| None),
        }
    }

    /// Moves to the end of the item that began with so many braces open.
    fn skip_item(&mut self, braces: usize) -> Result<()> {
        while self.braces > braces || !self.at_item_end() {
            if matches!(self.token.class, Class::End | Class::Unclosed) {
                return Err(self.expected("the rest of the statement"));
            }
            self.advance();
        }
        Ok(())
    }

    /// The id of something that has to be declared by the end of the command.
    fn refer(&mut self, table: usize, object: Object, name: Token<'a>, lookup: Option<(Vec<Type>, bool)>) -> u32 {
        self.references.push(Reference { table, object, name, lookup });
        self.draft.name(table, object, name.text).id
    }
}

/// A user's word, fit to stand in a message.
fn quote(text: &str) -> String {
    let shown: String = text.chars().take(64).flat_map(char::escape_debug).collect();
    format!("`{shown}`")
}

/// The end of a message about an unknown name.
fn suggestion<'n>(name: &str, known: impl IntoIterator<Item = &'n str>) -> String {
    let name: String = name.chars().take(64).flat_map(char::to_lowercase).collect();
    let scored = known.into_iter().map(|known| (strsim::damerau_levenshtein(&name, &known.to_lowercase()), known));
    let nearest = scored.min().filter(|&(distance, _)| distance <= 2 && 2 * distance < name.len());
    nearest.map_or(String::new(), |(_, known)| format!("; did you mean `{known}`?"))
}
