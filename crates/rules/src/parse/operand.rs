//! Fields with operators and maps applied to them: what matches test, and what statements set.

use super::builder::{RuleBuilder, reads_fragment_bits};
use super::fields::NEEDS_VERSION;
use super::parsed::push;
use super::parser::{Parser, Shape};
use crate::diagnostic::Result;
use crate::rule::section::Section;
use crate::rule::{Expression, Field, Layer, Operator, Selector, SetKey, Type, all_ones, ether_type};
use crate::set::MAX_KEY;

/// From the loosest to the tightest.
const OPERATORS: [&[(&str, &str, Operator)]; 4] = [
    &[("|", "or", Operator::Or)],
    &[("^", "xor", Operator::Xor)],
    &[("&", "and", Operator::And)],
    &[("<<", "lshift", Operator::Left), (">>", "rshift", Operator::Right)],
];
/// In one rule. It bounds the depth of an expression.
const MAX_OPERATORS: usize = 64;

impl Parser<'_> {
    /// One field, or several joined by dots.
    pub(super) fn key(&mut self, rule: &mut RuleBuilder) -> Result<(SetKey, Vec<Type>)> {
        let first = self.operation(rule, None, 0)?;
        self.rest_of_key(rule, first)
    }

    fn rest_of_key(&mut self, rule: &mut RuleBuilder, first: (Expression, Type)) -> Result<(SetKey, Vec<Type>)> {
        let (mut parts, mut without_version) = (vec![first], rule.address_without_version.take());
        while self.eat(".") {
            if parts.len() == MAX_KEY {
                return Err(self.token.span.unsupported(format!("a key of over {MAX_KEY} fields")));
            } else if !self.is_at_field() && (self.is_at_constant() || matches!(self.after_next(), "." | "@")) {
                return Err(self.token.span.unsupported("a constant in a key"));
            }
            parts.push(self.operation(rule, None, 0)?);
            without_version = without_version.or(rule.address_without_version.take());
        }
        if let Some(span) = without_version.filter(|_| parts.len() > 1 || matches!(self.next(), "map" | "vmap")) {
            return Err(span.error(NEEDS_VERSION));
        }
        rule.address_without_version = without_version;
        let (key, types): (Vec<_>, _) = parts.into_iter().map(|(part, of)| (self.selector(rule, part), of)).unzip();
        Ok((key.into(), types))
    }

    /// Whether a number, an address, a string or a variable comes next.
    pub(super) fn is_at_constant(&self) -> bool {
        self.next().starts_with(|first: char| first.is_ascii_digit() || matches!(first, '$' | '"'))
    }

    pub(super) fn selector(&mut self, rule: &mut RuleBuilder, expression: Expression) -> Selector {
        let Expression::Read(selector) = expression else {
            return Field::Computed(push(&mut self.parsed.expressions, expression)).into();
        };
        // A raw field may be of either IP version, unless the rule has said which.
        rule.reads_fragment_bits |=
            rule.network.is_none_or(|network| network == ether_type::IP) && reads_fragment_bits(selector);
        selector
    }

    /// What a statement sets something of this type to. A map may give `more` beside it.
    pub(super) fn source(&mut self, rule: &mut RuleBuilder, of: Type, more: Option<Type>) -> Result<Expression> {
        let start = self.token.span;
        let (first, found) = self.operation(rule, Some(of), 0)?;
        if !matches!(self.next(), "." | "map") {
            let is_number = |of: Type| {
                matches!(of, Type::Integer(_) | Type::Mark | Type::Dscp | Type::Ecn | Type::Service | Type::ClassId)
            };
            let fits =
                (is_number(found) || found == Type::Ipv4 && of == Type::Mark) && found.bits() <= of.bits().max(32);
            if found == Type::InterfaceIndex && of == Type::Mark {
                rule.leave_to_linux(start.to(self.previous), "an interface's index as a mark");
            } else if found != of && !(fits && is_number(of)) {
                let message = format!("expected a value of type {}, but this is {}", of.name(), found.name());
                return Err(start.to(self.previous).error(message));
            }
            return Ok(first);
        }
        let (key, types) = self.rest_of_key(rule, (first, found))?;
        self.expect("map")?;
        let term = self.primary()?;
        let data = [of].into_iter().chain(more.filter(|_| term.maps_to_several())).collect();
        Ok(Expression::Lookup { key, set: self.set_for(rule, Shape { key: types, data: Some(data) }, &term)? })
    }

    /// Operands joined by the operators from `level` on. Constants are allowed if their type is `expected`.
    pub(super) fn operation(
        &mut self,
        rule: &mut RuleBuilder,
        expected: Option<Type>,
        level: usize,
    ) -> Result<(Expression, Type)> {
        let Some(operators) = OPERATORS.get(level) else { return self.operand(rule, expected) };
        let (mut left, mut of) = self.operation(rule, expected, level + 1)?;
        while let Some(&(.., operator)) = operators.iter().find(|(sign, word, _)| self.eat(sign) || self.eat(word)) {
            rule.operators += 1;
            if !of.is_numeric() {
                return Err(self.previous.unsupported(format!("a mask on type {}", of.name())));
            } else if rule.operators > MAX_OPERATORS {
                return Err(self.previous.unsupported(format!("a rule with over {MAX_OPERATORS} operators")));
            }
            let is_shift = matches!(operator, Operator::Left | Operator::Right);
            // As in nft, a narrow field is widened to the number that it is put in.
            of = expected.filter(|&wanted| wanted == Type::Mark && of.bits() < wanted.bits()).unwrap_or(of);
            let (right, _) = self.operation(rule, Some(if is_shift { Type::Integer(8) } else { of }), level + 1)?;
            if is_shift && matches!(right, Expression::Constant(by) if by >= of.bits().max(32).into()) {
                return Err(self.previous.error("this shifts every bit out"));
            }
            left = Expression::binary(operator, left, right);
            if operator == Operator::Left {
                left = Expression::binary(Operator::And, left, Expression::Constant(all_ones(of.bits())));
            }
        }
        Ok((left, of))
    }

    fn operand(&mut self, rule: &mut RuleBuilder, expected: Option<Type>) -> Result<(Expression, Type)> {
        let start = self.token.span;
        rule.address_without_version = None;
        if self.eat("(") {
            let inner = self.nested(|parser| parser.operation(rule, expected, 0))?;
            return self.expect(")").map(|()| inner);
        }
        if let Some(of) = expected.filter(|_| !self.is_at_field()) {
            return Ok((Expression::Constant(self.value(of)?), of));
        }
        if matches!(self.next(), "numgen" | "jhash" | "symhash") {
            return Ok((self.generator(rule)?, Type::Integer(32)));
        }
        let (field, of) = self.field(rule)?;
        if let Field::Protocol
        | Field::Port { .. }
        | Field::TcpFlags { .. }
        | Field::Section { section: Section::TcpOption(_) | Section::Payload, bits: 1.., .. }
        | Field::Header { layer: Layer::Transport, .. } = field
        {
            self.need_transport(rule, start);
        }
        rule.usage.fields.push(field);
        Ok((Expression::Read(field.into()), of))
    }
}
