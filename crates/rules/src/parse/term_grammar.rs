//! The grammar of values as they are written, and of the definitions of variables.

use std::collections::HashMap;
use std::rc::Rc;

use flowcache_packet::Nanos;

use super::lexer::Class;
use super::parser::{MAX_NESTING, Parser};
use super::term::{Form, Term, Variable};
use super::value;
use crate::diagnostic::{Result, Span, quote, suggestion};
use crate::rule::{Operator, Type};

/// A variable's value is read again at each use.
const MAX_VALUE_TEXT: usize = 255;

impl<'a> Parser<'a> {
    pub(super) fn definition(&mut self) -> Result<()> {
        let (verb, name) = (self.advance().text, self.word("a variable's name")?);
        if verb == "undefine" {
            let removed = self.variables.scopes.iter_mut().rev().find_map(|scope| scope.remove(name.text));
            let undefined = || name.span.error("this variable is not defined");
            return removed.map(drop).ok_or_else(|| self.undeclared(name.text, undefined));
        }
        if verb == "define" && self.variables.find(name.text).is_some() {
            return Err(name.span.error("this variable is defined already; `redefine` changes it"));
        }
        self.expect("=")?;
        let before = self.variables.values;
        self.variables.deepest = self.nesting;
        let term = self.joined(&[","], Self::term, |parts| Form::Bitwise(Operator::Or, parts))?;
        let (size, depth) = (self.variables.values - before, self.variables.deepest - self.nesting + 1);
        if let Some(scope) = self.variables.scopes.last_mut() {
            scope.insert(name.text, Variable { term, size, depth });
        }
        Ok(())
    }

    pub(super) fn variable(&mut self) -> Result<Term<'a>> {
        let start = self.advance().span;
        let name = self.word("a variable's name")?;
        let span = start.to(name.span);
        let Some(Variable { term, size, depth }) = self.variables.find(name.text) else {
            return Err(self.undeclared(name.text, || {
                let hint = suggestion(name.text, self.variables.scopes.iter().flat_map(HashMap::keys).copied());
                span.error(format!("variable {} is not defined{hint}", quote(name.text)))
            }));
        };
        let (term, size, depth) = (term.clone(), *size, self.nesting + depth);
        if depth > MAX_NESTING {
            return Err(span.error(format!("this is nested more than {MAX_NESTING} deep")));
        }
        self.variables.deepest = self.variables.deepest.max(depth);
        self.variables.count(size, span)?;
        Ok(term)
    }

    pub(super) fn term(&mut self) -> Result<Term<'a>> {
        self.joined(&["."], Self::interval, Form::Concatenation)
    }

    /// Flags joined by commas or bars.
    pub(super) fn flags(&mut self) -> Result<Term<'a>> {
        self.joined(&[",", "|", "or"], Self::exclusive_or, |parts| Form::Bitwise(Operator::Or, parts))
    }

    fn exclusive_or(&mut self) -> Result<Term<'a>> {
        let and = |parser: &mut Self| {
            parser.joined(&["&", "and"], Self::primary, |parts| Form::Bitwise(Operator::And, parts))
        };
        self.joined(&["^", "xor"], and, |parts| Form::Bitwise(Operator::Xor, parts))
    }

    fn joined(
        &mut self,
        joints: &[&str],
        part: fn(&mut Self) -> Result<Term<'a>>,
        form: fn(Rc<[Term<'a>]>) -> Form<'a>,
    ) -> Result<Term<'a>> {
        let start = self.token.span;
        let first = part(self)?;
        if !joints.contains(&self.next()) {
            return Ok(first);
        }
        let mut parts = vec![first];
        while joints.contains(&self.next()) {
            self.advance();
            parts.push(part(self)?);
        }
        Ok(Term { form: form(parts.into()), span: start.to(self.previous) })
    }

    pub(super) fn interval(&mut self) -> Result<Term<'a>> {
        let start = self.token.span;
        let first = self.joined(&["|", "or"], Self::exclusive_or, |parts| Form::Bitwise(Operator::Or, parts))?;
        let form = match self.next() {
            "/" => Form::Prefix,
            "-" => Form::Range,
            _ => return Ok(first),
        };
        self.advance();
        let form = form(Rc::new([first, self.primary()?]));
        Ok(Term { form, span: start.to(self.previous) })
    }

    pub(super) fn primary(&mut self) -> Result<Term<'a>> {
        let start = self.token.span;
        let form = match self.next() {
            "$" => return self.variable(),
            "(" => {
                self.advance();
                let term = self.nested(Self::term)?;
                return self.expect(")").map(|()| term);
            }
            "{" => Form::Set(Rc::new(self.nested(Self::elements)?)),
            _ if self.eat("[") => Form::Text(self.bracketed_address()?),
            _ if self.eat("*") => Form::Any,
            _ if self.eat("@") => Form::Named(self.word("a set's name")?.text),
            _ if self.eat("-") => {
                Form::Negative(self.word("a number").map(|word| self.sources.text(start.to(word.span)))?)
            }
            _ if matches!(self.token.class, Class::Word | Class::Quoted) => Form::Text(self.advance().text),
            _ => return Err(self.expected("a value")),
        };
        if matches!(form, Form::Text(text) | Form::Negative(text) | Form::Named(text) if text.len() > MAX_VALUE_TEXT) {
            return Err(start.error(format!("a value may have at most {MAX_VALUE_TEXT} bytes")));
        }
        self.variables.count(1, start)?;
        let span = start.to(self.previous);
        // nft 1.0.6 lists this after each of a connection's ports in a set.
        self.eat_all(&["[", "invalid", "type", "]"]);
        Ok(Term { form, span })
    }

    fn bracketed_address(&mut self) -> Result<&'a str> {
        if self.next().parse::<std::net::Ipv6Addr>().is_err() {
            return Err(self.expected("an IPv6 address"));
        }
        let address = self.advance().text;
        self.expect("]").map(|()| address)
    }

    fn elements(&mut self) -> Result<Vec<Term<'a>>> {
        self.advance();
        let mut elements = Vec::new();
        loop {
            while self.eat("\n") || !elements.is_empty() && self.eat(",") {}
            if self.eat("}") {
                return Ok(elements);
            }
            elements.push(self.element()?);
            self.skip_newlines();
            if !self.eat(",") && self.next() != "}" {
                return Err(self.expected("`,` or `}`"));
            }
        }
    }

    pub(super) fn element(&mut self) -> Result<Term<'a>> {
        let start = self.token.span;
        let (key, options) = (self.term()?, self.element_options()?);
        let element = self.rest_of_element(key, start)?;
        let Some(options) = options else { return Ok(element) };
        Ok(Term { form: Form::Annotated(Rc::new((element, options))), span: start.to(self.previous) })
    }

    fn rest_of_element(&mut self, key: Term<'a>, start: Span) -> Result<Term<'a>> {
        if !self.eat(":") {
            return Ok(key);
        }
        if !matches!(self.next(), "accept" | "drop" | "continue" | "return" | "jump" | "goto") {
            return Ok(Term { form: Form::Datum(Rc::new([key, self.term()?])), span: start.to(self.previous) });
        }
        let verdict = self.advance();
        let chain = matches!(verdict.text, "jump" | "goto").then(|| self.name("a chain's name")).transpose()?;
        Ok(Term { form: Form::Mapping(Rc::new((key, verdict, chain))), span: start.to(self.previous) })
    }

    pub(super) fn value(&mut self, of: Type) -> Result<u128> {
        let term = self.primary()?;
        self.values.single(&term, of)
    }

    pub(super) fn duration(&mut self) -> Result<Nanos> {
        let token = self.name("a time")?;
        let error = || token.span.error(format!("{} is not a time such as `1h30m`", quote(token.text)));
        value::duration(token.text).ok_or_else(error)
    }
}
