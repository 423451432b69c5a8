//! Matches: a key, an operator and a value or set.

use super::builder::RuleBuilder;
use super::fields::NEEDS_VERSION;
use super::lexer::Token;
use super::parsed::Object;
use super::parser::{Parser, Shape};
use super::term::{Form, Term};
use crate::diagnostic::Result;
use crate::rule::{Field, Selector, SetKey, Step, Test, Type, all_ones};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operator {
    Implicit,
    Equal,
    Unequal,
    /// `!`: none of the flags.
    NoneOf,
    Below,
    AtMost,
    Above,
    AtLeast,
}

impl<'a> Parser<'a> {
    /// A match, or a verdict map.
    pub(super) fn match_statement(&mut self, rule: &mut RuleBuilder) -> Result<()> {
        let (start, reads_fragment_bits) = (self.token.span, rule.reads_fragment_bits);
        let (key, types) = self.key(rule)?;
        match self.next() {
            "set" => {
                rule.reads_fragment_bits = reads_fragment_bits;
                return self.assignment(rule, &key, &types, start);
            }
            "map" => return Err(start.to(self.token.span).unsupported("a test of what a map gives")),
            _ => {}
        }
        if self.eat("vmap") {
            let term = self.primary()?;
            let set = self.set_for(rule, Shape { key: types, data: Some(Vec::new()) }, &term)?;
            rule.steps.push(Step::Map { key, set });
            return Ok(());
        }
        let operator = self.operator();
        let is_list = matches!(types[..], [of] if of.is_flags() || of == Type::Label) && self.after_next() != "-";
        let term = if is_list { self.flags()? } else { self.term()? };
        if self.next() == "," {
            return Err(self.token.span.error("a list of these values goes in braces: { a, b }"));
        }
        if let (Form::Set(_) | Form::Named(_), Some(span)) = (&term.only_element().form, rule.address_without_version) {
            return Err(span.error(NEEDS_VERSION));
        }
        let test = match (&term.form, &types[..]) {
            (Form::Set(_) | Form::Named(_), _) => self.membership(rule, key, types, operator, &term)?,
            (_, &[of]) => self.comparison(rule, key[0], of, operator, &term)?,
            _ => return Err(term.span.error("a concatenation is matched against a set: put this in braces")),
        };
        rule.steps.push(Step::Test(test));
        Ok(())
    }

    fn operator(&mut self) -> Operator {
        let operator = match self.next() {
            "==" | "eq" => Operator::Equal,
            "!=" | "ne" => Operator::Unequal,
            "!" | "not" => Operator::NoneOf,
            "<" | "lt" => Operator::Below,
            "<=" | "le" => Operator::AtMost,
            ">" | "gt" => Operator::Above,
            ">=" | "ge" => Operator::AtLeast,
            _ => return Operator::Implicit,
        };
        self.advance();
        operator
    }

    pub(super) fn set_for(&mut self, rule: &mut RuleBuilder, shape: Shape, term: &Term<'a>) -> Result<u32> {
        let set = match term.form {
            Form::Named(text) => {
                self.refer(rule.table, Object::Set, Token { text, span: term.span, ..self.token }, Some(shape))
            }
            _ => self.anonymous_set(rule.table, shape, term)?,
        };
        rule.usage.sets.push((set, rule.steps.len()));
        Ok(set)
    }

    fn membership(
        &mut self,
        rule: &mut RuleBuilder,
        key: SetKey,
        types: Vec<Type>,
        operator: Operator,
        term: &Term<'a>,
    ) -> Result<Test> {
        if !matches!(operator, Operator::Implicit | Operator::Equal | Operator::Unequal) {
            return Err(term.span.error("several values can be compared only with == or !="));
        }
        let (is_negated, of) = (operator == Operator::Unequal, types[0]);
        rule.tests_protocol |= *key == [Field::Protocol.into()] && !is_negated;
        let set = self.set_for(rule, Shape::set(types), term)?;
        let written = &self.parsed.sets[set as usize];
        if key.len() == 1 && key[0].mask == u128::MAX && !is_negated && written.table.is_none() {
            let bounds = &written.elements.bounds;
            if bounds.iter().all(|(low, high)| low == high) && written.elements.catch_all.is_none() {
                rule.learn(key[0].field, of, &bounds.iter().map(|&(value, _)| value).collect::<Vec<_>>());
            }
        }
        Ok(Test::Member { key, set, is_negated })
    }

    fn comparison(
        &mut self,
        rule: &mut RuleBuilder,
        mut selector: Selector,
        of: Type,
        operator: Operator,
        term: &Term<'a>,
    ) -> Result<Test> {
        let mut ranges = Vec::new();
        self.values.ranges(term, of, &mut ranges)?;
        let [(low, high)] = ranges[..] else {
            return self.membership(rule, [selector].into(), vec![of], operator, term);
        };
        if of.is_flags() && self.eat("/") {
            let mask = self.flags()?;
            selector.mask &= self.values.single(&mask, of)?;
        }
        let is_whole = selector.mask == u128::MAX;
        let is_single = of.is_numeric() && !matches!(term.form, Form::Prefix(_) | Form::Range(_));
        let is_flags = is_single && of.is_flags();
        let (mask, low, high, is_negated) = match operator {
            Operator::Implicit if is_flags && is_whole => (low, 0, 0, true),
            Operator::NoneOf if is_flags => (low, 0, 0, false),
            Operator::Implicit | Operator::Equal => {
                if is_single && is_whole {
                    rule.learn(selector.field, of, &[low]);
                }
                (u128::MAX, low, high, false)
            }
            Operator::Unequal => (u128::MAX, low, high, true),
            Operator::AtMost | Operator::Above if is_single => (u128::MAX, 0, low, operator == Operator::Above),
            Operator::AtLeast | Operator::Below if is_single => {
                (u128::MAX, low, all_ones(of.bits()), operator == Operator::Below)
            }
            Operator::NoneOf => return Err(term.span.error("`!` goes with flags; other values are negated with `!=`")),
            _ => return Err(term.span.error("this can be compared only with == or !=")),
        };
        selector.mask &= mask;
        if let Field::TcpFlags { is_steady } = &mut selector.field {
            // A plain acknowledgement has ACK, and any of PSH, URG, ECE and CWR.
            let is_within = |flags: u128| (low..=high).contains(&(flags & selector.mask));
            *is_steady =
                (0..=0xff).filter(|flags| flags & 0x17 == 0x10).all(|flags| is_within(flags) == is_within(0x10));
        }
        Ok(Test::Range { selector, low, high, is_negated })
    }
}
