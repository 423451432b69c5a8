//! Values as they are written, before a field gives them a type, and the variables that hold them.

use std::collections::HashMap;
use std::rc::Rc;

use super::lexer::Token;
use crate::budget;
use crate::diagnostic::{Result, Sources, Span};
use crate::rule::Operator;
use crate::set::Options;

/// Values and statements in a whole ruleset, counting a variable's at each use.
const MAX_VALUES: usize = 8_000_000;

#[derive(Clone)]
pub struct Term<'a> {
    pub form: Form<'a>,
    pub span: Span,
}

#[derive(Clone)]
pub enum Form<'a> {
    Text(&'a str),
    /// A negative number, which only a priority can be.
    Negative(&'a str),
    /// `*`
    Any,
    /// `@name`
    Named(&'a str),
    Prefix(Rc<[Term<'a>; 2]>),
    Range(Rc<[Term<'a>; 2]>),
    /// Joined by `|`, `^` or `&`. Outside braces, `a, b` is `a | b`.
    Bitwise(Operator, Rc<[Term<'a>]>),
    Concatenation(Rc<[Term<'a>]>),
    Set(Rc<Vec<Term<'a>>>),
    /// `key : verdict`, with the chain that the verdict names, if any.
    Mapping(Rc<(Term<'a>, Token<'a>, Option<Token<'a>>)>),
    /// `key : value`
    Datum(Rc<[Term<'a>; 2]>),
    /// An element with a timeout or statements.
    Annotated(Rc<(Term<'a>, Options)>),
}

impl<'a> Term<'a> {
    /// A variable that holds a set of one element can stand for that element.
    pub fn only_element(&self) -> &Self {
        match &self.form {
            Form::Set(elements) if elements.len() == 1 => elements[0].only_element(),
            _ => self,
        }
    }

    /// Whether it is a map whose elements give concatenations.
    pub fn maps_to_several(&self) -> bool {
        match &self.form {
            Form::Set(elements) => elements.first().is_some_and(Self::maps_to_several),
            Form::Annotated(element) => element.0.maps_to_several(),
            Form::Datum(pair) => matches!(pair[1].form, Form::Concatenation(_)),
            _ => false,
        }
    }

    pub fn text(&self, what: &str) -> Result<&'a str> {
        match self.form {
            Form::Text(text) | Form::Negative(text) => Ok(text),
            _ => Err(self.span.error(format!("expected {what}"))),
        }
    }
}

pub struct Variable<'a> {
    pub term: Term<'a>,
    pub size: usize,
    pub depth: usize,
}

/// Also keeps the measures that stop variables from multiplying a ruleset beyond reason.
pub struct Variables<'a> {
    pub scopes: Vec<HashMap<&'a str, Variable<'a>>>,
    pub values: usize,
    pub deepest: usize,
    sources: &'a Sources,
}

impl<'a> Variables<'a> {
    pub fn new(sources: &'a Sources) -> Self {
        Self { scopes: vec![HashMap::new()], values: 0, deepest: 0, sources }
    }

    pub fn find(&self, name: &str) -> Option<&Variable<'a>> {
        self.scopes.iter().rev().find_map(|scope| scope.get(name))
    }

    /// What a variable holds, if that is one word or string.
    pub fn text(&self, name: &str) -> Option<&'a str> {
        self.find(name)?.term.text("").ok()
    }

    pub fn are_too_many(&self) -> bool {
        self.values > MAX_VALUES
    }

    pub fn count(&mut self, values: usize, span: Span) -> Result<()> {
        self.values += values;
        if self.are_too_many() {
            return Err(span.error(format!("a ruleset may hold at most {MAX_VALUES} values and statements")));
        }
        self.sources.charge(values * budget::VALUE, span)
    }
}
